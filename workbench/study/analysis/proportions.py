"""Exact intervals and tests for proportions of replicates, such as coverage and power.

The normal approximation fails near 0 and 1, which is where these proportions usually are.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import betaincinv, gammaln, ndtri, softmax

from workbench.arrays import Floats
from workbench.study.measures.performance import COVERAGES, DIFFERENCE, PERFORMANCE, REJECTION_RATE

_NEGLIGIBLE = 1e-40  # a probability; so an exact z is at most about 13


class EventCounts(NamedTuple):
    """A two-by-two table: how often something happened in our replicates, and in the authors'."""

    ours: int
    our_size: int
    theirs: int
    their_size: int

    @property
    def sd(self) -> float:
        """The SD of our count, given the total of both, if the two proportions are equal."""
        size = self.our_size + self.their_size
        total = self.ours + self.theirs
        return (self.our_size * self.their_size * total * (size - total) / (size**2 * (size - 1))) ** 0.5


class _CountDistribution(NamedTuple):
    """The probabilities of the counts `smallest`, `smallest + 1`, and so on."""

    smallest: int
    probabilities: Floats

    def without_negligible_tails(self) -> "_CountDistribution":
        kept = np.flatnonzero(self.probabilities > _NEGLIGIBLE)
        return _CountDistribution(self.smallest + int(kept[0]), self.probabilities[kept[0] : kept[-1] + 1])

    def plus(self, other: "_CountDistribution") -> "_CountDistribution":
        """The distribution of the sum of two independent counts."""
        probabilities = np.convolve(self.probabilities, other.probabilities)
        return _CountDistribution(self.smallest + other.smallest, probabilities).without_negligible_tails()


def _hypergeometric(table: EventCounts) -> _CountDistribution:
    """The distribution of our count, given the total of both, if the two proportions are equal."""
    total = table.ours + table.theirs
    ours = np.arange(max(0, total - table.their_size), min(total, table.our_size) + 1)
    four_cells = np.array([ours, table.our_size - ours, total - ours, table.their_size - total + ours])
    log_weights = -gammaln(four_cells + 1.0).sum(axis=0)
    return _CountDistribution(int(ours[0]), softmax(log_weights)).without_negligible_tails()


def exact_z(tables: Iterable[EventCounts]) -> float:
    """Fisher's exact test, as the normal deviate with the same tail. Independent tables are added up."""
    null = _CountDistribution(0, np.ones(1))
    observed = 0
    for table in tables:
        null = null.plus(_hypergeometric(table))
        observed += table.ours
    counts = null.smallest + np.arange(len(null.probabilities))
    lower_tail = null.probabilities[counts <= observed].sum()
    upper_tail = null.probabilities[counts >= observed].sum()
    magnitude = -float(ndtri(np.clip(min(lower_tail, upper_tail), _NEGLIGIBLE, 0.5)))
    z = magnitude if upper_tail < lower_tail else -magnitude
    return z + 0.0  # turns -0.0 into 0.0


def are_proportions(rows: pd.DataFrame) -> np.ndarray:
    """Which rows of a summary are proportions of replicates.

    A study's own measure is one if every row has the mean and the SE that only scores of 0 and 1 give.
    """
    measures = rows["measure"].to_numpy()
    looks_binary = _could_be_binary(rows)
    own = {name for name in measures if name not in PERFORMANCE and not name.endswith(DIFFERENCE)}
    own_proportions = [name for name in own if looks_binary[measures == name].all()]
    is_proportion = np.isin(measures, [*COVERAGES, REJECTION_RATE, *own_proportions])
    return is_proportion & (rows["n_used"].to_numpy(float) > 0)


def _could_be_binary(rows: pd.DataFrame) -> np.ndarray:
    p = rows["value"].to_numpy(float)
    n = rows["n_used"].to_numpy(float)
    mcse = rows["mcse"].to_numpy(float)
    has_whole_count = (p >= 0) & (p <= 1) & np.isclose(p * n, np.rint(p * n), rtol=0, atol=1e-6)
    has_binomial_se = np.isclose(mcse**2 * (n - 1), p * (1 - p), rtol=1e-6, atol=1e-15)
    return (n == 0) | (has_whole_count & (has_binomial_se | (n == 1)))


def exact_limits(proportion: ArrayLike, size: ArrayLike) -> Floats:
    """The 95% limits of Clopper and Pearson, of shape (2, proportions)."""
    n = np.asarray(size, float)
    events = np.rint(np.asarray(proportion, float) * n)
    lower = np.where(events == 0, 0.0, betaincinv(events, n - events + 1, 0.025))
    upper = np.where(events == n, 1.0, betaincinv(events + 1, n - events, 0.975))
    return np.array([lower, upper])


def error_bars(rows: pd.DataFrame) -> Floats:
    """The 95% Monte Carlo intervals of some rows of a summary, as Matplotlib's `errorbar` takes them.

    A proportion, such as coverage, gets Clopper and Pearson's exact limits. Any other measure gets 1.96
    Monte Carlo SEs on each side.

    Parameters
    ----------
    rows : DataFrame
        Rows of `Results.summary`, as `Results.select` gives them.

    Returns
    -------
    ndarray of shape (2, len(rows))
        How far each interval reaches below the row's value, and how far above.

    Examples
    --------
    >>> import workbench as wb
    >>> results = wb.import_results({"b": [0.4, 0.5, 0.9]}, estimate="b", truth=0.5, plots=[])
    >>> wb.error_bars(results.select("bias")).round(2).tolist()
    [[0.3], [0.3]]
    """
    bars = np.tile(1.96 * rows["mcse"].to_numpy(float), (2, 1))
    is_exact = are_proportions(rows)
    proportions = rows["value"].to_numpy(float)[is_exact]
    sizes = rows["n_used"].to_numpy()[is_exact]
    bars[:, is_exact] = np.abs(exact_limits(proportions, sizes) - proportions)
    return bars
