"""The functions that a formula may call, with R's names and arguments. Dots in a name are underscores.

One whose first parameter is `context` learns from the first table, or may warn.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from workbench.data.formulas import factors
from workbench.data.formulas.values import (
    Context,
    Factor,
    Logical,
    column,
    flag,
    level_name,
    listed,
    numbers,
    scalar,
)

_AS_IN_NUMPY = "sqrt abs sin cos tan sinh cosh tanh exp exp2 expm1 log2 log10 log1p floor trunc sign"
_RENAMED: dict[str, Any] = {"ceiling": np.ceil, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
_RENAMED |= {"exp10": partial(np.power, 10.0), "offset": np.asarray}


def _elementwise(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: tuple(function(numbers(x)).tolist()) if isinstance(x, tuple) else function(numbers(x))


def _summary(statistic: Callable[[Any], Any]) -> Callable[..., Any]:
    """A summary of the first table's column, which later rows use in place of their own."""
    return lambda context, x, *, na_rm=True: context.remember(statistic(numbers(x)))


def _pooled(statistic: Callable[[Any], Any]) -> Callable[..., Any]:
    """Likewise, of all the values of all its arguments."""
    return lambda context, *values, na_rm=True: context.remember(
        statistic(np.concatenate([numbers(each).ravel() for each in values]))
    )


def _parallel(function: np.ufunc) -> Callable[..., Any]:
    return lambda first, *others: reduce(function, map(column, (first, *others)))


def _quantile(context: Context, x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), *, na_rm: Any = True) -> Any:
    return context.remember(tuple(np.quantile(column(x), listed(probs)).tolist()))


def _sequence(from_: Any, to: Any, by: Any = None) -> tuple[float, ...]:
    start, end = scalar(from_, "the start"), scalar(to, "the end")
    step = (1 if end >= start else -1) if by is None else scalar(by, "by")
    if not 0 <= (count := (end - start) / step + 1e-10) < 1e6:
        raise ValueError("the sequence never reaches its end, or is too long")
    return tuple((start + step * np.arange(int(count) + 1)).tolist())


def _round(x: Any, digits: Any = 0, *, decimals: Any = None) -> Any:
    """To the nearer neighbour as it is stored, and to the even one in a tie."""
    values, power = column(x), 10.0 ** round(scalar(decimals or digits, "digits"))
    steps = np.floor(values * power)
    below, above = steps / power, np.ceil(values * power) / power
    down = (values - below < above - values) | (values - below == above - values) & (steps % 2 == 0)
    return np.where(down, below, above)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    chosen, branches = column(test), (yes, no)
    if any(isinstance(each, str) for each in branches) or all(isinstance(each, Factor) for each in branches):
        text = np.where(chosen != 0, *map(_text, branches))
        return Factor(pd.Categorical(np.where(np.isnan(chosen), None, text)), is_text=True)
    values = np.where(np.isnan(chosen), np.nan, np.where(chosen != 0, *map(column, branches)))
    return Logical(values) if all(isinstance(each, Logical | bool) for each in branches) else values


def _text(value: Any) -> Any:
    if isinstance(value, str):
        return np.array(value, dtype=object)
    found = factors.as_factor(value if isinstance(value, Factor) else np.atleast_1d(column(value))).values
    return np.array([*map(level_name, found.categories), None], dtype=object)[found.codes]


def _scale(context: Context, x: Any, center: Any = True, scale: Any = True, *, ddof: Any = 1) -> Any:
    values = column(x)
    if not context.state:
        origin = values.mean() * center if isinstance(center, bool) else scalar(center, "center")
        spread = np.sqrt(((values - origin) ** 2).sum() / (len(values) - ddof))
        context.remember(
            (origin, spread if scale is True else 1 if scale is False else scalar(scale, "scale"))
        )
    origin, unit = context.state["value"]
    return (values - origin) / unit


def _as_date(context: Context, x: Any) -> Any:
    if isinstance(x, str):
        return context.days(x)
    if context.first_day is None:
        raise ValueError("the column does not hold dates")
    return np.floor(column(x) + context.first_day + 1e-9) - context.first_day


def _natural_spline(
    context: Context, x: Any, df: Any = 1, knots: Any = None, *, Boundary_knots: Any = None
) -> Any:
    """R's `ns`: cubic B-splines, combined so as to be linear beyond the boundary knots."""
    from scipy.interpolate import BSpline  # slow to load, and seldom needed

    values = column(x)
    if not context.state:
        low, high = (values.min(), values.max()) if Boundary_knots is None else sorted(listed(Boundary_knots))
        count = _count(df or 1, "df")
        within = values[(low <= values) & (values <= high)]
        inner = np.quantile(within, np.arange(1, count) / count) if knots is None else sorted(listed(knots))
        context.remember(np.concatenate([[low] * 4, inner, [high] * 4]))
    all_knots = context.state["value"]
    ends = all_knots[[0, -1]]
    splines = BSpline(all_knots, np.eye(len(all_knots) - 4)[:, 1:], 3)
    inside = np.clip(values, *ends)
    basis = splines(inside) + (values - inside)[:, None] * splines(inside, 1)
    return basis @ np.linalg.qr(splines(ends, 2).T, "complete").Q[:, 2:]


def _b_spline(
    context: Context,
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    Boundary_knots: Any = None,
    **others: Any,
) -> Any:
    if Boundary_knots is not None:
        others["lower_bound"], others["upper_bound"] = sorted(listed(Boundary_knots))
    others.setdefault("include_intercept", flag(intercept, "intercept"))
    inner = {"df": df and _count(df, "df")} if knots is None else {"knots": sorted(listed(knots))}
    return _formulaic("bs", context, x, degree=_count(degree, "degree", 0), **inner, **others)


def _polynomial(context: Context, x: Any, degree: Any = 1, raw: Any = False) -> Any:
    degree, raw = _count(degree, "degree"), flag(raw, "raw")
    if context.is_first and not raw and len(np.unique(column(x))) <= degree:
        raise ValueError("the degree must be less than the number of distinct values")
    return _formulaic("poly", context, x, degree=degree, raw=raw)


def _formulaic(name: str, context: Context, x: Any, *arguments: Any, **options: Any) -> Any:
    from formulaic.transforms import TRANSFORMS  # slow to load, and seldom needed

    basis = TRANSFORMS[name](column(x), *arguments, **options, _state=context.state)
    basis = getattr(basis, "__wrapped__", basis)
    return np.column_stack(list(basis.values())) if isinstance(basis, dict) else basis


def _count(value: Any, name: str, least: int = 1) -> int:
    if (count := scalar(value, name)) < least or count % 1:
        raise ValueError(f"{name} must be a whole number of at least {least}")
    return int(count)


def _refuse_is_na(x: Any) -> None:
    raise ValueError("rows with a missing value are dropped first. Make this column in the table")


# formulaic's `lag` would run across subjects, and its `hashed` makes columns that no one can interpret.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _elementwise(getattr(np, name)) for name in _AS_IN_NUMPY.split()},
    **{name: _elementwise(function) for name, function in _RENAMED.items()},
    **{name: partial(_formulaic, name) for name in ("cc", "cr", "cs", "standardize")},
    **{name: _summary(getattr(np, name)) for name in ("mean", "median")},
    **{name: _pooled(getattr(np, name)) for name in ("min", "max", "sum")},
    **dict.fromkeys(("factor", "as_factor"), factors.factor),
    **dict.fromkeys(("as_numeric", "as_double"), factors.as_numeric),
    "as_character": factors.as_character,
    "as_Date": _as_date,
    "as_integer": lambda context, x: np.trunc(factors.as_numeric(context, x)),
    "bs": _b_spline,
    "C": factors.coded,
    "c": lambda *values: tuple(each for value in values for each in listed(value)),
    "center": lambda context, x: _scale(context, x, scale=False),
    "cut": factors.cut,
    "I": lambda x: x,
    "ifelse": _ifelse,
    "is_na": _refuse_is_na,
    "log": lambda x, base=np.e: np.log(column(x)) / np.log(column(base)),
    "ns": _natural_spline,
    "pmax": _parallel(np.maximum),
    "pmin": _parallel(np.minimum),
    "poly": _polynomial,
    "quantile": _quantile,
    "relevel": factors.relevel,
    "round": _round,
    "scale": _scale,
    "sd": _summary(partial(np.std, ddof=1)),
    "seq": _sequence,
    "var": _summary(partial(np.var, ddof=1)),
}
