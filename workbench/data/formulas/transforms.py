"""The functions that a formula may call, under their R names and formulaic's."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

_AS_IN_NUMPY = ("sqrt", "abs", "sin", "cos", "tan", "log1p", "expm1", "floor", "sign", "round")


class Factor(NamedTuple):
    values: pd.Categorical
    contrasts: Any = None  # one of formulaic's; None compares each level with the first


def factor(values: Any, contrasts: Any = None, *, levels: Any = None) -> Factor:
    categories, inherited = values if isinstance(values, Factor) else (pd.Categorical(values), None)
    if isinstance(contrasts, list | np.ndarray) and np.ndim(contrasts) == 1:  # R's second argument
        contrasts, levels = None, contrasts
    if levels is not None:
        categories = categories.set_categories([_level(categories, name) for name in levels])
    return Factor(categories, contrasts() if isinstance(contrasts, type) else contrasts or inherited)


def _relevel(values: Any, ref: Any) -> Factor:
    return factor(values, TRANSFORMS["contr"].treatment(_level(factor(values).values, ref)))


def _level(values: pd.Categorical, name: Any) -> Any:
    """R's levels are text, so there '3' names the level 3."""
    if isinstance(name, str) and pd.api.types.is_numeric_dtype(values.categories):
        return next((level for level in values.categories if f"{level:.15g}" == name), name)
    return name


def _cut(values: Any, breaks: list[float], right: bool = True, include_lowest: bool = False) -> Factor:
    if np.ndim(breaks) == 0:
        raise ValueError("give the breaks themselves, such as c(0, 40, 60, Inf)")
    return Factor(pd.cut(values, breaks, right=right, include_lowest=include_lowest).rename_categories(str))


def _log(values: Any, base: float = np.e) -> Any:
    return np.log(values) / np.log(base)


def _as_numeric(values: Any) -> Any:
    return np.asarray(values, dtype=float)


def _remembered(statistic: Callable[[Any], Any]) -> Any:
    """A summary of the first table's column, which later rows use in place of their own."""

    @stateful_transform
    def summary(values: Any, na_rm: bool = True, _state: Any = None) -> Any:
        return _state.setdefault("value", statistic(values))

    return summary


@stateful_transform
def _natural_spline(values: Any, df: int = 1, knots: Any = None, _state: Any = None) -> Any:
    """R's `ns`: cubic B-splines, combined so as to be linear beyond the range of the first table."""
    from scipy.interpolate import BSpline  # slow to load, and seldom needed

    if not _state:
        inner = np.quantile(values, np.arange(1, df) / df) if knots is None else np.sort(np.ravel(knots))
        _state["knots"] = np.concatenate([[values.min()] * 4, inner, [values.max()] * 4])
    ends = _state["knots"][[0, -1]]
    splines = BSpline(_state["knots"], np.eye(len(_state["knots"]) - 4)[:, 1:], 3)
    inside = np.clip(values, *ends)
    basis = splines(inside) + (values - inside)[:, None] * splines(inside, 1)
    return basis @ np.linalg.qr(splines(ends, 2).T, "complete").Q[:, 2:]


# `lag` would run across subjects, and `hashed` makes columns that no one can interpret.
FUNCTIONS: dict[str, Any] = {
    **{name: function for name, function in TRANSFORMS.items() if name not in ("lag", "hashed", "Q")},
    **{name: getattr(np, name) for name in _AS_IN_NUMPY},
    **dict.fromkeys(("factor", "as_factor", "C"), factor),
    **{name: _remembered(getattr(np, name)) for name in ("mean", "median", "min", "max")},
    "as_numeric": _as_numeric,
    "c": lambda *values: list(values),
    "ceiling": np.ceil,
    "cut": _cut,
    "ifelse": np.where,
    "log": _log,
    "ns": _natural_spline,
    "offset": _as_numeric,
    "pmax": np.maximum,
    "pmin": np.minimum,
    "relevel": _relevel,
    "sd": _remembered(partial(np.std, ddof=1)),
}
