"""Read what a method returned, a Fit or a dict, as a table of estimates."""

import math
from collections.abc import Mapping
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtri

from workbench.arrays import Floats
from workbench.estimators.fit import Fit

ESTIMATE_COLUMNS = ("truth", "estimate", "se", "lower", "upper", "p_value")


def read_estimates(fit: Any, truth: Mapping[str, Any], level: float) -> tuple[tuple[str, ...], Floats]:
    """The parameters that a method estimated, and their ESTIMATE_COLUMNS."""
    if fit is None:
        raise TypeError("the method returned None, not a Fit or a dict")
    if isinstance(fit, Fit):
        names = tuple(term.key for term in fit.terms)
        columns = fit.estimate, fit.se, *fit.interval(level), fit.p_values()
        return names, np.array([[_true(truth, name) for name in names], *columns], dtype=float).T
    keys, rows = [], []
    for key, value in fit.items() if isinstance(fit, Mapping) else ():
        if numbers := _numbers(value):
            if math.isnan(numbers[0]) and fit.get("converged", True):
                raise ValueError(f"the estimate of {key} is NaN")
            keys.append(str(key))
            rows.append((_true(truth, str(key)), *_completed(level, *numbers)))
    return tuple(keys), np.array(rows, dtype=float).reshape(-1, len(ESTIMATE_COLUMNS))


def _completed(
    level: float, estimate: float, se: float = math.nan, lower: float = math.nan, upper: float = math.nan
) -> tuple[float, ...]:
    """With a p-value, and with Wald limits unless it has its own."""
    if math.isnan(lower):
        half = _quantile(level) * se
        lower, upper = estimate - half, estimate + half
    z = estimate / se if se else estimate * math.inf
    return estimate, se, lower, upper, math.erfc(abs(z) / math.sqrt(2))


@cache
def _quantile(level: float) -> float:
    return float(ndtri(0.5 + level / 2))


def _numbers(value: Any) -> list[float]:
    """A dict's entry as [estimate, ...], or nothing if it is something else."""
    numbers = value if isinstance(value, tuple | list) else (value,)
    if len(numbers) in (1, 2, 4) and all(_is_real(each) and not isinstance(each, bool) for each in numbers):
        return [float(each) for each in numbers]
    return []


def _true(truth: Mapping[str, Any], name: str) -> float:
    return truth[name] if _is_real(truth.get(name)) else math.nan


def _is_real(value: Any) -> bool:
    return isinstance(value, (float, Real))  # the first is the usual case, and far quicker to check
