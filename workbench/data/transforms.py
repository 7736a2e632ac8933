"""The functions that a formula may call, under their R names and formulaic's."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

_AS_IN_NUMPY = ("sqrt", "abs", "sin", "cos", "tan", "log1p", "expm1", "floor", "sign", "round")


class Factor(NamedTuple):
    values: pd.Categorical
    contrasts: Any = None  # one of formulaic's; None compares each level with the first


def factor(values: Any, contrasts: Any = None, *, levels: Any = None) -> Factor:
    categories, inherited = values if isinstance(values, Factor) else (pd.Categorical(values), None)
    if isinstance(contrasts, list):  # R's second argument
        contrasts, levels = None, contrasts
    if levels is not None:
        categories = categories.set_categories(levels)
    return Factor(categories, contrasts() if isinstance(contrasts, type) else contrasts or inherited)


def _relevel(values: Any, ref: Any) -> Factor:
    return factor(values, TRANSFORMS["contr"].treatment(ref))


def _cut(values: Any, breaks: list[float], right: bool = True, include_lowest: bool = False) -> Factor:
    if np.ndim(breaks) == 0:
        raise ValueError("give the breaks themselves, such as c(0, 40, 60, Inf)")
    return Factor(pd.cut(values, breaks, right=right, include_lowest=include_lowest).rename_categories(str))


def _log(values: Any, base: float = np.e) -> Any:
    return np.log(values) / np.log(base)


def _as_numeric(values: Any) -> Any:
    return np.asarray(values, dtype=float)


# `lag` would run across subjects, and `hashed` makes columns that no one can interpret.
FUNCTIONS: dict[str, Any] = {
    **{name: function for name, function in TRANSFORMS.items() if name not in ("lag", "hashed", "Q")},
    **{name: getattr(np, name) for name in _AS_IN_NUMPY},
    **dict.fromkeys(("factor", "as_factor", "C"), factor),
    "as_numeric": _as_numeric,
    "c": lambda *values: list(values),
    "ceiling": np.ceil,
    "cut": _cut,
    "ifelse": np.where,
    "log": _log,
    "offset": _as_numeric,
    "pmax": np.maximum,
    "pmin": np.minimum,
    "relevel": _relevel,
}
