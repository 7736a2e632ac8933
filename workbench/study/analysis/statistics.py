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


class Estimate(NamedTuple):
    value: float
    mcse: float
    influence: Floats


def _standard_error(influence: Floats) -> float:
    return float(np.std(influence, ddof=1) / np.sqrt(len(influence))) if len(influence) > 1 else np.nan


def mean(x: Floats) -> Estimate:
    return Estimate(x.mean(), _standard_error(x), x - x.mean())


def proportion(x: Floats) -> Estimate:
    p = x.mean()
    return Estimate(p, np.sqrt(p * (1 - p) / len(x)) if len(x) > 1 else np.nan, x - p)


def count(x: Floats) -> Estimate:
    return Estimate(x.sum(), len(x) * _standard_error(x), len(x) * (x - x.mean()))


def root_mean(x: Floats) -> Estimate:
    root = np.sqrt(x.mean())
    influence = (x - x.mean()) / (2 * root or 1)
    return Estimate(root, _standard_error(influence), influence)


def standard_deviation(x: Floats) -> Estimate:
    """Its SE uses the fourth moment, not normality: var(s²) = (μ₄ − σ⁴ (n − 3) / (n − 1)) / n."""
    n, squares = len(x), (x - x.mean()) ** 2
    if n < 2:
        return Estimate(np.nan, np.nan, x * np.nan)
    s, variance = np.sqrt(squares.sum() / (n - 1)), squares.mean()
    spread = np.sqrt(((squares**2).mean() - variance**2 * (n - 3) / (n - 1)) / n)
    return Estimate(s, spread / (2 * s or 1), (squares - variance) / (2 * s or 1))


def quantile(x: Floats, p: float) -> Estimate:
    """Its SE comes from the order statistics that bound a 95% interval for the quantile."""
    n = len(x)
    share_se = np.sqrt(p * (1 - p) / n)
    low, high = np.clip(p + ndtri(0.975) * share_se * np.array([-1, 1]), 0, 1)
    lower, value, upper = np.quantile(x, [low, p, high])
    slope = (upper - lower) / (high - low)  # 1 / density
    return Estimate(value, slope * share_se if n > 1 else np.nan, slope * (p - (x <= value)))


median = partial(quantile, p=0.5)


def named(statistic: str | float) -> Callable[[Floats], Estimate]:
    """The function for a measure's `summary`."""
    if isinstance(statistic, float):
        return partial(quantile, p=statistic)
    functions: dict[str, Callable[[Floats], Estimate]]
    functions = {"mean": mean, "median": median, "root_mean": root_mean, "count": count}
    return functions[statistic]


def difference(a: Estimate, b: Estimate) -> Estimate:
    influence = a.influence - b.influence
    return Estimate(a.value - b.value, _standard_error(influence), influence)


def variance_ratio(a: Estimate, b: Estimate) -> Estimate:
    """(b / a)², for two standard deviations: how much more precise a is."""
    ratio = (b.value / a.value) ** 2
    influence = 2 * ratio * (b.influence / b.value - a.influence / a.value)
    return Estimate(ratio, _standard_error(influence), influence)
