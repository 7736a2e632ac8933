"""Statistics that pool the scores of replicates, with Monte Carlo SEs (Morris, White and Crowther 2019).

Each also gives its influence values: to first order, the statistic's error is their mean. Two methods see
the same replicates, so the SE of a difference between them comes from the difference of these values.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from workbench.arrays import Floats


class PooledValue(NamedTuple):
    """The value of a statistic over replicates."""

    value: float
    mcse: float
    influence: Floats  # one for each replicate


Statistic = Callable[[Floats], PooledValue]


def _standard_error(values: Floats) -> float:
    """The SE of their mean."""
    if len(values) < 2:
        return np.nan
    return float(np.std(values, ddof=1) / np.sqrt(len(values)))


def mean(x: Floats) -> PooledValue:
    return PooledValue(x.mean(), _standard_error(x), x - x.mean())


def proportion(x: Floats) -> PooledValue:
    """The mean of zeros and ones, with the binomial SE."""
    p = x.mean()
    mcse = np.sqrt(p * (1 - p) / len(x)) if len(x) > 1 else np.nan
    return PooledValue(p, mcse, x - p)


def count(x: Floats) -> PooledValue:
    """The total over replicates."""
    n = len(x)
    return PooledValue(x.sum(), n * _standard_error(x), n * (x - x.mean()))


def root_mean(x: Floats) -> PooledValue:
    """The square root of the mean, with its SE by the delta method."""
    root = np.sqrt(x.mean())
    influence = (x - x.mean()) / _slope_of_square(root)
    return PooledValue(root, _standard_error(influence), influence)


def standard_deviation(x: Floats) -> PooledValue:
    """Its SE uses the fourth moment, not normality: var(s²) = (μ₄ − σ⁴ (n − 3) / (n − 1)) / n."""
    n = len(x)
    squares = (x - x.mean()) ** 2
    if n < 2:
        return PooledValue(np.nan, np.nan, x * np.nan)
    sd = np.sqrt(squares.sum() / (n - 1))
    second_moment = squares.mean()
    fourth_moment = (squares**2).mean()
    se_of_variance = np.sqrt((fourth_moment - second_moment**2 * (n - 3) / (n - 1)) / n)
    slope = _slope_of_square(sd)
    return PooledValue(sd, se_of_variance / slope, (squares - second_moment) / slope)


def _slope_of_square(root: float) -> float:
    """The delta method divides by this. At a root of zero every deviation is zero too, so 1 serves."""
    return 2 * root if root else 1


def quantile(x: Floats, p: float) -> PooledValue:
    """Its SE comes from the order statistics that bound a 95% interval for the quantile."""
    n = len(x)
    se_of_p = np.sqrt(p * (1 - p) / n)
    low_p, high_p = np.clip(p + ndtri(0.975) * se_of_p * np.array([-1, 1]), 0, 1)
    lower, value, upper = np.quantile(x, [low_p, p, high_p])
    inverse_density = (upper - lower) / (high_p - low_p)
    mcse = inverse_density * se_of_p if n > 1 else np.nan
    return PooledValue(value, mcse, inverse_density * (p - (x <= value)))


def median(x: Floats) -> PooledValue:
    return quantile(x, 0.5)


def relative_se_error(x: Floats) -> PooledValue:
    """The model SE over the empirical SE, less 1. The columns of x are estimates and squared SEs.

    Its SE is by the delta method, which needs the estimates neither normal nor independent of their SEs.
    """
    estimates, squared_ses = x.T
    empirical = standard_deviation(estimates)
    model = root_mean(squared_ses)
    ratio = model.value / np.float64(empirical.value)
    influence = (model.influence - ratio * empirical.influence) / empirical.value
    return PooledValue(ratio - 1, _standard_error(influence), influence)


def bias_eliminated_coverage(x: Floats) -> PooledValue:
    """The share of intervals that hold the mean estimate. The columns of x are estimate, lower and upper."""
    estimates, lower, upper = x.T
    centre = estimates.mean()
    return proportion(((lower <= centre) & (centre <= upper)).astype(float))


_BY_NAME: dict[str, Statistic] = {"mean": mean, "median": median, "root_mean": root_mean, "count": count}


def named(summary: str | float) -> Statistic:
    """The statistic that a registered measure asks for in `summary=`. A number asks for that quantile."""
    if isinstance(summary, float):
        return partial(quantile, p=summary)
    return _BY_NAME[summary]


def difference(a: PooledValue, b: PooledValue) -> PooledValue:
    """a - b, for two statistics of the same replicates."""
    influence = a.influence - b.influence
    return PooledValue(a.value - b.value, _standard_error(influence), influence)


def variance_ratio(a: PooledValue, b: PooledValue) -> PooledValue:
    """(b / a)², for two standard deviations of the same replicates: how much more precise a is."""
    ratio = (b.value / a.value) ** 2
    influence = 2 * ratio * (b.influence / b.value - a.influence / a.value)
    return PooledValue(ratio, _standard_error(influence), influence)
