"""Exact intervals and tests for shares of replicates, where the normal approximation fails near 0 and 1."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import betaincinv, gammaln, ndtri, softmax

from workbench.arrays import Floats
from workbench.study.analysis.performance import COVERAGES, PERFORMANCE
from workbench.study.analysis.summary import DIFFERENCE

_BUILT_IN = (*COVERAGES, "rejection_rate")
_NEGLIGIBLE = 1e-40  # a probability; so an exact z is at most about 13


class Counts(NamedTuple):
    """How often something happened in our replicates, and in the authors'."""

    ours: int
    our_size: int
    theirs: int
    their_size: int

    @property
    def sd(self) -> float:
        """Of our count, given the total, if the two shares are equal."""
        size, total = self.our_size + self.their_size, self.ours + self.theirs
        return (self.our_size * self.their_size * total * (size - total) / (size**2 * (size - 1))) ** 0.5

    def law(self) -> tuple[int, Floats]:
        """That hypergeometric law: its least value, and the probabilities from there on."""
        total = self.ours + self.theirs
        k = np.arange(max(0, total - self.their_size), min(total, self.our_size) + 1)
        cells = np.array([k, self.our_size - k, total - k, self.their_size - total + k])
        return _trimmed(int(k[0]), softmax(-gammaln(cells + 1.0).sum(axis=0)))


def exact_z(tables: Iterable[Counts]) -> float:
    """Fisher's exact test, as the normal deviate with the same tail. Independent tables are added up."""
    least, law, observed = 0, np.ones(1), 0
    for table in tables:
        first, own = table.law()
        least, law = _trimmed(least + first, np.convolve(law, own))
        observed += table.ours
    values = least + np.arange(len(law))
    below, above = law[values <= observed].sum(), law[values >= observed].sum()
    z = -float(ndtri(np.clip(min(below, above), _NEGLIGIBLE, 0.5)))
    return (z if above < below else -z) + 0.0


def _trimmed(least: int, law: Floats) -> tuple[int, Floats]:
    kept = np.flatnonzero(law > _NEGLIGIBLE)
    return least + int(kept[0]), law[kept[0] : kept[-1] + 1]


def are_shares(rows: pd.DataFrame) -> np.ndarray:
    """Which rows of a summary are shares of replicates.

    A study's own measure is one if every row has the mean and the SE that only scores of 0 and 1 give.
    """
    p, n = rows["value"].to_numpy(float), rows["n_used"].to_numpy(float)
    whole = (p >= 0) & (p <= 1) & np.isclose(p * n, np.rint(p * n), rtol=0, atol=1e-6)
    spread = np.isclose(rows["mcse"].to_numpy(float) ** 2 * (n - 1), p * (1 - p), rtol=1e-6, atol=1e-15)
    binary = (n == 0) | whole & (spread | (n == 1))
    names = rows["measure"].to_numpy()
    own = {name for name in names if name not in PERFORMANCE and not name.endswith(DIFFERENCE)}
    return np.isin(names, [*_BUILT_IN, *(name for name in own if binary[names == name].all())]) & (n > 0)


def exact_limits(share: ArrayLike, size: ArrayLike) -> Floats:
    """(2, rows) the 95% limits of Clopper and Pearson."""
    n = np.asarray(size, float)
    k = np.rint(np.asarray(share, float) * n)
    lower, upper = betaincinv(k, n - k + 1, 0.025), betaincinv(k + 1, n - k, 0.975)
    return np.array([np.where(k == 0, 0.0, lower), np.where(k == n, 1.0, upper)])


def error_bars(rows: pd.DataFrame) -> Floats:
    """(2, rows) how far each row's 95% Monte Carlo interval reaches below its value, and above."""
    bars, exact = np.tile(1.96 * rows["mcse"].to_numpy(float), (2, 1)), are_shares(rows)
    shares = rows["value"].to_numpy(float)[exact]
    bars[:, exact] = np.abs(exact_limits(shares, rows["n_used"].to_numpy()[exact]) - shares)
    return bars
