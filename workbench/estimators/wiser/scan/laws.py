"""Short summaries of the laws of the scores and of the candidates, for the saddlepoint approximation."""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats

_BIN_WIDTH = 0.4  # on the scale of asinh(score / mean absolute score), which is logarithmic in the tails
_TWO_VALUES = 1e-9  # kurtosis - skewness² - 1 is zero for a law with two values


class Histogram(NamedTuple):
    """Values with sum 0 and sum of squares 1, and how many subjects have each."""

    values: Floats
    counts: Floats


class Levels(NamedTuple):
    """A row for each candidate: three values with mean 0 and variance 1, and their chances."""

    values: Floats
    shares: Floats

    def carriers(self, observed: Floats) -> Floats:
        """The effective number of subjects away from the most common value. It is exact for two values."""
        usual = np.take_along_axis(self.values, self.shares.argmax(axis=1)[:, None], axis=1)
        away = np.abs(self.values - usual)
        return observed * (self.shares * away).sum(axis=1) ** 2 / (self.shares * away**2).sum(axis=1)

    def with_missing(self, seen: Floats) -> "Levels":
        """Add a fourth value, the mean, which stands for all but the share `seen` of the subjects."""
        seen = seen[:, None]
        values = np.hstack((self.values / np.sqrt(seen), np.zeros_like(seen)))
        return Levels(values, np.hstack((self.shares * seen, 1 - seen)))


def histogram(scores: Floats, weights: Floats) -> Histogram:
    """Each bin becomes two values with its mean and variance, so an outlier in a bin of its own is kept."""
    scores = scores - weights @ scores / weights.sum()
    scores /= np.sqrt(weights @ scores**2)
    bins = np.floor(np.arcsinh(scores * weights.sum() / (weights @ np.abs(scores))) / _BIN_WIDTH)
    bins = np.unique(bins, return_inverse=True)[1]
    counts = np.bincount(bins, weights)
    means = np.bincount(bins, weights * scores) / counts
    sds = np.sqrt(np.bincount(bins, weights * (scores - means[bins]) ** 2) / counts)
    wide = sds > 1e-9 * np.abs(means)
    values = np.concatenate((means - sds, (means + sds)[wide]))
    return Histogram(values, np.concatenate((counts / (1 + wide), counts[wide] / 2)))


def levels_of(moments: Floats) -> Levels:
    """From the central moments 2 to 5, the law on three values that has them (Golub and Welsch's method).

    For a covariate with two or three values, such as a genotype, that is its own law.
    """
    third, fourth, fifth = np.nan_to_num(moments[:, 1:] / moments[:, :1] ** [1.5, 2, 2.5]).T
    excess = fourth - third**2 - 1
    three = excess > _TWO_VALUES * fourth
    jacobi = np.zeros((len(moments), 3, 3))
    jacobi[:, 1, 0], jacobi[:, 1, 1], jacobi[:, 2, 1] = 1, third, np.sqrt(excess * three)
    jacobi[three, 2, 2] = (fifth - 2 * third * fourth + third**3)[three] / excess[three]
    values, vectors = np.linalg.eigh(jacobi)
    return Levels(values, vectors[:, 0] ** 2)
