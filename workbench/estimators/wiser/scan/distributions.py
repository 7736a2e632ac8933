"""Small discrete distributions that stand in for the subjects' scores and for each candidate.

The saddlepoint approximation costs one term for each pair of a score and a candidate's value. With these
summaries that is about a hundred terms, however many subjects there are.
"""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats

_BIN_WIDTH = 0.4  # on the scale of asinh(score / mean absolute score), which is logarithmic in the tails
_TWO_VALUES = 1e-9  # kurtosis - skewness² - 1 is zero for a distribution with two values


class Histogram(NamedTuple):
    """Values with sum 0 and sum of squares 1, and how many subjects have each."""

    values: Floats
    counts: Floats


class CandidateDistributions(NamedTuple):
    """A row for each candidate: a few values with mean 0 and variance 1, and their probabilities."""

    values: Floats
    probabilities: Floats

    def carriers(self, n_observed: Floats) -> Floats:
        """The effective number of subjects away from the most common value. It is exact for two values."""
        mode = np.take_along_axis(self.values, self.probabilities.argmax(axis=1)[:, None], axis=1)
        distance = np.abs(self.values - mode)
        mean_distance = (self.probabilities * distance).sum(axis=1)
        mean_square = (self.probabilities * distance**2).sum(axis=1)
        return n_observed * mean_distance**2 / mean_square

    def with_missing(self, observed_share: Floats) -> "CandidateDistributions":
        """Add one more value, the mean, for the subjects whose own is missing. The variance stays 1."""
        observed = observed_share[:, None]
        values = np.hstack((self.values / np.sqrt(observed), np.zeros_like(observed)))
        probabilities = np.hstack((self.probabilities * observed, 1 - observed))
        return CandidateDistributions(values, probabilities)


def histogram(scores: Floats, weights: Floats) -> Histogram:
    """Each bin becomes two values with its mean and variance, so an outlier in a bin of its own is kept."""
    scores = scores - weights @ scores / weights.sum()
    scores /= np.sqrt(weights @ scores**2)
    relative = scores * weights.sum() / (weights @ np.abs(scores))
    _, bins = np.unique(np.floor(np.arcsinh(relative) / _BIN_WIDTH), return_inverse=True)
    counts = np.bincount(bins, weights)
    means = np.bincount(bins, weights * scores) / counts
    sds = np.sqrt(np.bincount(bins, weights * (scores - means[bins]) ** 2) / counts)

    has_spread = sds > 1e-9 * np.abs(means)  # a bin without any needs only one value
    values = np.concatenate((means - sds, (means + sds)[has_spread]))
    lower_counts = np.where(has_spread, counts / 2, counts)
    return Histogram(values, np.concatenate((lower_counts, counts[has_spread] / 2)))


def three_point_distributions(moments: Floats) -> CandidateDistributions:
    """From each row's central moments 2 to 5, the distribution on three values that has them.

    For a covariate with two or three values, such as a genotype, that is its own distribution. By Golub and
    Welsch's method, the values are the eigenvalues of a Jacobi matrix.
    """
    variance, higher_moments = moments[:, :1], moments[:, 1:]
    third, fourth, fifth = np.nan_to_num(higher_moments / variance ** [1.5, 2, 2.5]).T
    excess = fourth - third**2 - 1
    has_three = excess > _TWO_VALUES * fourth
    jacobi = np.zeros((len(moments), 3, 3))  # only the lower triangle is read
    jacobi[:, 1, 0] = 1
    jacobi[:, 1, 1] = third
    jacobi[:, 2, 1] = np.sqrt(excess * has_three)
    jacobi[has_three, 2, 2] = (fifth - 2 * third * fourth + third**3)[has_three] / excess[has_three]
    values, vectors = np.linalg.eigh(jacobi)
    return CandidateDistributions(values, vectors[:, 0] ** 2)
