"""Statistics of replicates, each with its Monte Carlo SE (Morris, White and Crowther 2019).

Each also gives its influence values: to first order, the statistic's error is their mean. Two methods
see the same replicates, so the SE of their difference is that of the difference of these.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from workbench.arrays import Floats


class Pooled(NamedTuple):
    """A statistic over replicates."""

    value: float
    mcse: float
    influence: Floats


def _standard_error(influence: Floats) -> float:
    return float(np.std(influence, ddof=1) / np.sqrt(len(influence))) if len(influence) > 1 else np.nan


def mean(x: Floats) -> Pooled:
    return Pooled(x.mean(), _standard_error(x), x - x.mean())


def proportion(x: Floats) -> Pooled:
    p = x.mean()
    return Pooled(p, np.sqrt(p * (1 - p) / len(x)) if len(x) > 1 else np.nan, x - p)


def count(x: Floats) -> Pooled:
    return Pooled(x.sum(), len(x) * _standard_error(x), len(x) * (x - x.mean()))


def root_mean(x: Floats) -> Pooled:
    root = np.sqrt(x.mean())
    influence = (x - x.mean()) / (2 * root or 1)
    return Pooled(root, _standard_error(influence), influence)


def standard_deviation(x: Floats) -> Pooled:
    """Its SE uses the fourth moment, not normality: var(s²) = (μ₄ − σ⁴ (n − 3) / (n − 1)) / n."""
    n, squares = len(x), (x - x.mean()) ** 2
    if n < 2:
        return Pooled(np.nan, np.nan, x * np.nan)
    s, variance = np.sqrt(squares.sum() / (n - 1)), squares.mean()
    spread = np.sqrt(((squares**2).mean() - variance**2 * (n - 3) / (n - 1)) / n)
    return Pooled(s, spread / (2 * s or 1), (squares - variance) / (2 * s or 1))


def quantile(x: Floats, p: float) -> Pooled:
    """Its SE comes from the order statistics that bound a 95% interval for the quantile."""
    n = len(x)
    share_se = np.sqrt(p * (1 - p) / n)
    low, high = np.clip(p + ndtri(0.975) * share_se * np.array([-1, 1]), 0, 1)
    lower, value, upper = np.quantile(x, [low, p, high])
    slope = (upper - lower) / (high - low)  # 1 / density
    return Pooled(value, slope * share_se if n > 1 else np.nan, slope * (p - (x <= value)))


median = partial(quantile, p=0.5)


def relative_se_error(x: Floats) -> Pooled:
    """The model SE over the empirical SE, less 1. The columns of x are estimates and squared SEs.

    Its SE is by the delta method, which needs the estimates neither normal nor independent of their SEs.
    """
    empirical, model = standard_deviation(x[:, 0]), root_mean(x[:, 1])
    ratio = model.value / np.float64(empirical.value)
    influence = (model.influence - ratio * empirical.influence) / empirical.value
    return Pooled(ratio - 1, _standard_error(influence), influence)


def bias_eliminated_coverage(x: Floats) -> Pooled:
    """The share of intervals that hold the mean estimate. The columns of x are estimate, lower and upper."""
    centre = x[:, 0].mean()
    return proportion(((x[:, 1] <= centre) & (centre <= x[:, 2])).astype(float))


def named(statistic: str | float) -> Callable[[Floats], Pooled]:
    """The function for a measure's `summary`."""
    if isinstance(statistic, float):
        return partial(quantile, p=statistic)
    functions: dict[str, Callable[[Floats], Pooled]]
    functions = {"mean": mean, "median": median, "root_mean": root_mean, "count": count}
    return functions[statistic]


def difference(a: Pooled, b: Pooled) -> Pooled:
    influence = a.influence - b.influence
    return Pooled(a.value - b.value, _standard_error(influence), influence)


def variance_ratio(a: Pooled, b: Pooled) -> Pooled:
    """(b / a)², for two standard deviations: how much more precise a is."""
    ratio = (b.value / a.value) ** 2
    influence = 2 * ratio * (b.influence / b.value - a.influence / a.value)
    return Pooled(ratio, _standard_error(influence), influence)
