"""The functions that a formula may call. `FUNCTIONS`, at the end, lists them all.

Functions and parameters have R's names, with underscores for dots. Users give arguments by those names, and
messages list them. A first parameter called `context` is filled in by the interpreter: such a function
learns something from the first table, or may warn.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from workbench.data.formulas import factor_functions
from workbench.data.formulas.values import (
    CallContext,
    Factor,
    Logical,
    level_name,
    to_column,
    to_constants,
    to_flag,
    to_numbers,
    to_scalar,
)

_SAME_NAME_IN_NUMPY = "sqrt abs sin cos tan sinh cosh tanh exp exp2 expm1 log2 log10 log1p floor trunc sign"
_ELEMENTWISE: dict[str, Any] = {
    **{name: getattr(np, name) for name in _SAME_NAME_IN_NUMPY.split()},
    "ceiling": np.ceil,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "exp10": partial(np.power, 10.0),
    "offset": np.asarray,
}
_MAX_SEQUENCE_LENGTH = 1e6
_SPLINE_ORDER = 4  # cubic


def _elementwise(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def apply(x: Any) -> Any:
        result = function(to_numbers(x))
        return tuple(result.tolist()) if isinstance(x, tuple) else result

    return apply


def _summary(statistic: Callable[[Any], Any]) -> Callable[..., Any]:
    """A function such as `mean`. Later tables get the value that it had in the first one.

    `na.rm` is accepted and has no effect, since rows with missing values are dropped first.
    """

    def summarise(context: CallContext, x: Any, *, na_rm: Any = True) -> Any:
        return context.remember(statistic(to_numbers(x)))

    return summarise


def _pooled_summary(statistic: Callable[[Any], Any]) -> Callable[..., Any]:
    """A function such as `max`: as `_summary`, but of all the values of all its arguments."""

    def summarise(context: CallContext, *values: Any, na_rm: Any = True) -> Any:
        pooled = np.concatenate([to_numbers(value).ravel() for value in values])
        return context.remember(statistic(pooled))

    return summarise


def _rowwise(function: np.ufunc) -> Callable[..., Any]:
    """A function such as `pmax`, which combines several columns row by row."""

    def combine(first: Any, *others: Any) -> Any:
        return reduce(function, map(to_column, (first, *others)))

    return combine


def _concatenate(*values: Any) -> tuple[Any, ...]:
    return tuple(constant for value in values for constant in to_constants(value))


def _log(x: Any, base: Any = math.e) -> Any:
    return np.log(to_column(x)) / np.log(to_column(base))


def _quantile(
    context: CallContext, x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), *, na_rm: Any = True
) -> Any:
    quantiles = np.quantile(to_column(x), to_constants(probs))
    return context.remember(tuple(quantiles.tolist()))


def sequence(from_: Any, to: Any, by: Any = None) -> tuple[float, ...]:
    """R's `seq`, and its `:` operator."""
    start = to_scalar(from_, "the start")
    end = to_scalar(to, "the end")
    default_step = 1 if end >= start else -1
    step = default_step if by is None else to_scalar(by, "by")
    n_steps = (end - start) / step + 1e-10  # R's allowance for rounding
    if not 0 <= n_steps < _MAX_SEQUENCE_LENGTH:
        raise ValueError("the sequence never reaches its end, or is too long")
    return tuple((start + step * np.arange(int(n_steps) + 1)).tolist())


def _round(x: Any, digits: Any = 0, *, decimals: Any = None) -> Any:
    """As R does: to the neighbour that is nearer in floating point, and to the even one in a tie."""
    values = to_column(x)
    power = 10.0 ** round(to_scalar(decimals or digits, "digits"))
    steps_below = np.floor(values * power)
    below = steps_below / power
    above = np.ceil(values * power) / power
    below_is_nearer = values - below < above - values
    is_tie = values - below == above - values
    return np.where(below_is_nearer | (is_tie & (steps_below % 2 == 0)), below, above)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    condition = to_column(test)
    has_text = isinstance(yes, str) or isinstance(no, str)
    both_factors = isinstance(yes, Factor) and isinstance(no, Factor)
    if has_text or both_factors:
        text = np.where(condition != 0, _to_text(yes), _to_text(no))
        return Factor(pd.Categorical(np.where(np.isnan(condition), None, text)), is_text=True)
    chosen = np.where(condition != 0, to_column(yes), to_column(no))
    values = np.where(np.isnan(condition), np.nan, chosen)
    both_logical = isinstance(yes, Logical | bool) and isinstance(no, Logical | bool)
    return Logical(values) if both_logical else values


def _to_text(value: Any) -> Any:
    """An array of strings, with None where a row has no value."""
    if isinstance(value, str):
        return np.array(value, dtype=object)
    if not isinstance(value, Factor):
        value = factor_functions.to_factor(np.atleast_1d(to_column(value)))
    names = np.array([*map(level_name, value.values.categories), None], dtype=object)
    return names[value.values.codes]


def _scale(context: CallContext, x: Any, center: Any = True, scale: Any = True, *, ddof: Any = 1) -> Any:
    """R's `scale`. `center` and `scale` may each be TRUE, FALSE or the number to use."""
    values = to_column(x)
    if not context.state:
        if isinstance(center, bool):
            origin = values.mean() if center else 0.0
        else:
            origin = to_scalar(center, "center")
        spread = np.sqrt(((values - origin) ** 2).sum() / (len(values) - ddof))
        if scale is True:
            unit = spread
        elif scale is False:
            unit = 1
        else:
            unit = to_scalar(scale, "scale")
        context.remember((origin, unit))
    origin, unit = context.remembered
    return (values - origin) / unit


def _center(context: CallContext, x: Any) -> Any:
    return _scale(context, x, scale=False)


def _as_integer(context: CallContext, x: Any) -> Any:
    return np.trunc(factor_functions.as_numeric(context, x))


def _as_date(context: CallContext, x: Any) -> Any:
    """A date that is written as text, or a column of dates without their times of day."""
    if isinstance(x, str):
        return context.days(x)
    if context.first_day is None:
        raise ValueError("the column does not hold dates")
    days_since_1970 = to_column(x) + context.first_day
    return np.floor(days_since_1970 + 1e-9) - context.first_day  # rounding must not move midnight back a day


def _natural_spline(
    context: CallContext, x: Any, df: Any = 1, knots: Any = None, *, Boundary_knots: Any = None
) -> Any:
    """R's `ns`: cubic B-splines, combined so as to be linear beyond the boundary knots."""
    from scipy.interpolate import BSpline  # slow to load, and seldom needed

    values = to_column(x)
    if not context.state:
        context.remember(_natural_spline_knots(values, df, knots, Boundary_knots))
    all_knots = context.remembered
    boundaries = all_knots[[0, -1]]
    without_intercept = np.eye(len(all_knots) - _SPLINE_ORDER)[:, 1:]
    splines = BSpline(all_knots, without_intercept, _SPLINE_ORDER - 1)
    # Beyond a boundary, each spline goes on along its tangent.
    inside = np.clip(values, *boundaries)
    basis = splines(inside) + (values - inside)[:, None] * splines(inside, nu=1)
    # Keep the combinations whose second derivative is zero at both boundaries.
    constraints = splines(boundaries, nu=2).T
    return basis @ np.linalg.qr(constraints, "complete").Q[:, 2:]


def _natural_spline_knots(values: Any, df: Any, knots: Any, boundary_knots: Any) -> Any:
    if boundary_knots is None:
        low, high = values.min(), values.max()
    else:
        low, high = sorted(to_constants(boundary_knots))
    n_columns = _to_count(df or 1, "df")
    within = values[(low <= values) & (values <= high)]
    if knots is None:
        inner = np.quantile(within, np.arange(1, n_columns) / n_columns)
    else:
        inner = sorted(to_constants(knots))
    return np.concatenate([[low] * _SPLINE_ORDER, inner, [high] * _SPLINE_ORDER])


def _b_spline(
    context: CallContext,
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    Boundary_knots: Any = None,
    **others: Any,
) -> Any:
    """R's `bs`, by formulaic's. `others` are options under formulaic's own names."""
    if Boundary_knots is not None:
        others["lower_bound"], others["upper_bound"] = sorted(to_constants(Boundary_knots))
    others.setdefault("include_intercept", to_flag(intercept, "intercept"))
    if knots is None:
        inner_knots = {"df": _to_count(df, "df") if df else df}
    else:
        inner_knots = {"knots": sorted(to_constants(knots))}
    degree = _to_count(degree, "degree", minimum=0)
    return _call_formulaic("bs", context, x, degree=degree, **inner_knots, **others)


def _polynomial(context: CallContext, x: Any, degree: Any = 1, raw: Any = False) -> Any:
    degree = _to_count(degree, "degree")
    raw = to_flag(raw, "raw")
    if context.is_first and not raw and len(np.unique(to_column(x))) <= degree:
        raise ValueError("the degree must be less than the number of distinct values")
    return _call_formulaic("poly", context, x, degree=degree, raw=raw)


def _call_formulaic(name: str, context: CallContext, x: Any, *arguments: Any, **options: Any) -> Any:
    """One of formulaic's transforms, with its result as a plain array."""
    from formulaic.transforms import TRANSFORMS  # slow to load, and seldom needed

    basis = TRANSFORMS[name](to_column(x), *arguments, **options, _state=context.state)
    basis = getattr(basis, "__wrapped__", basis)
    return np.column_stack(list(basis.values())) if isinstance(basis, dict) else basis


def _to_count(value: Any, name: str, minimum: int = 1) -> int:
    count = to_scalar(value, name)
    if count < minimum or count % 1:
        raise ValueError(f"{name} must be a whole number of at least {minimum}")
    return int(count)


def _refuse_is_na(x: Any) -> None:
    raise ValueError("rows with a missing value are dropped first. Make this column in the table")


# Two of formulaic's transforms are left out: `lag` would run across subjects, and `hashed` makes columns
# that no one can interpret.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _elementwise(function) for name, function in _ELEMENTWISE.items()},
    **{name: partial(_call_formulaic, name) for name in ("cc", "cr", "cs", "standardize")},
    "as_character": factor_functions.as_character,
    "as_Date": _as_date,
    "as_double": factor_functions.as_numeric,
    "as_factor": factor_functions.factor,
    "as_integer": _as_integer,
    "as_numeric": factor_functions.as_numeric,
    "bs": _b_spline,
    "C": factor_functions.with_contrasts,
    "c": _concatenate,
    "center": _center,
    "cut": factor_functions.cut,
    "factor": factor_functions.factor,
    "I": lambda x: x,
    "ifelse": _ifelse,
    "is_na": _refuse_is_na,
    "log": _log,
    "max": _pooled_summary(np.max),
    "mean": _summary(np.mean),
    "median": _summary(np.median),
    "min": _pooled_summary(np.min),
    "ns": _natural_spline,
    "pmax": _rowwise(np.maximum),
    "pmin": _rowwise(np.minimum),
    "poly": _polynomial,
    "quantile": _quantile,
    "relevel": factor_functions.relevel,
    "round": _round,
    "scale": _scale,
    "sd": _summary(partial(np.std, ddof=1)),
    "seq": sequence,
    "sum": _pooled_summary(np.sum),
    "var": _summary(partial(np.var, ddof=1)),
}
