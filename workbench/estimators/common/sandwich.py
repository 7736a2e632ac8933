"""Sandwich (cluster-robust) covariances, their corrections for few subjects, and their degrees of freedom.

A sandwich is B⁻¹ M B⁻¹. The bread B is the total information, and the meat M sums each subject's score times
its transpose. With many subjects a model needs only those two sums, and `sandwich_covariance`.

With few subjects it hands its `Clusters` to one of `SANDWICHES`. In their whitened units a subject has the
design D, the residuals r, the score D'r and the leverage S = D'D, and H = DD' is its block of the hat matrix.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from workbench.arrays import Floats
from workbench.errors import InputError
from workbench.estimators.common.clusters import MAX_LEVERAGE, Clusters, WhitenedRows, inverse_root
from workbench.estimators.common.degrees import Degrees

JointTest = Literal["hotelling", "fai_cornelius"]

_FAY_GRAUBARD_BOUND = 0.75  # their b, so that no entry of a score is more than doubled
_MAX_VALUES_AT_ONCE = 2**13  # subjects times contrasts


def sandwich_covariance(information: Floats, meat: Floats) -> Floats:
    """(p, p) B⁻¹ M B⁻¹, or NaN if the information is singular. Only the lower triangle of B is read."""
    factor, failed = dpotrf(information, lower=1)
    if failed:
        return np.full_like(meat, np.nan)
    half = dpotrs(factor, meat, lower=1)[0]
    return dpotrs(factor, half.T, lower=1)[0]


class Sandwich:
    """The plain sandwich (CR0), built from each subject's influence. Its subclasses correct the scores."""

    def __init__(self, clusters: Clusters) -> None:
        self.root = clusters.root
        self.leverages = clusters.leverages
        self.copies = clusters.copies
        self.left_out = clusters.left_out
        self.influences = self._corrected_scores(clusters) @ self.root.T  # (m, k) in the user's units

    @property
    def covariance(self) -> Floats:
        """(k, k) in the user's units."""
        return self.influences.T * self.copies @ self.influences

    @property
    def covariance_root(self) -> Floats:
        """(k, m) an R with RR' equal to the covariance."""
        return self.influences.T * np.sqrt(self.copies)

    def moments(self, contrasts: Floats) -> tuple[Floats, Floats]:
        """g'g (m, r) and D'g (m, p, r), where g'r is one of `contrasts` (1, p, r) of the corrected score."""
        corrected = self._correct_contrasts(contrasts)
        overlaps = self.leverages.times(corrected)
        return (corrected * overlaps).sum(axis=1), overlaps

    def _corrected_scores(self, clusters: Clusters) -> Floats:
        """(m, p) K times the score. Unless a subclass says otherwise, its correction K is symmetric."""
        return self._correct_contrasts(clusters.scores[:, :, None])[:, :, 0]

    def _correct_contrasts(self, vectors: Floats) -> Floats:
        """K' times `vectors` (m or 1, p, r)."""
        return vectors


class ManclDeRouen(Sandwich):
    """Mancl and DeRouen (2001), or CR3: (I - H)⁻¹r, which leaves the subject out of the bread."""

    def __init__(self, clusters: Clusters) -> None:
        _require_no_lone_subject(clusters)
        super().__init__(clusters)

    def _correct_contrasts(self, vectors: Floats) -> Floats:
        return self.leverages.solve_without(self.left_out, vectors)


class KauermannCarroll(Sandwich):
    """Kauermann and Carroll (2001): (I - H)^-½ r, which is unbiased if the working model is right."""

    def _correct_contrasts(self, vectors: Floats) -> Floats:
        return self.leverages.solve_root_without(self.left_out, vectors)


class FayGraubard(Sandwich):
    """Fay and Graubard (2001): each entry of a score is divided by √(1 - h).

    h is on the diagonal of the subject's information times B⁻¹, in the user's units. So this correction alone
    depends on how the terms are coded.
    """

    def __init__(self, clusters: Clusters) -> None:
        self._inverse_root = np.linalg.inv(clusters.root)
        diagonals = (self._inverse_root * clusters.leverages.times(clusters.root.T[None])).sum(axis=1)
        self._factors = inverse_root(np.minimum(clusters.left_out[:, None] * diagonals, _FAY_GRAUBARD_BOUND))
        super().__init__(clusters)

    def _corrected_scores(self, clusters: Clusters) -> Floats:
        return (clusters.scores @ self._inverse_root * self._factors) @ self.root

    def _correct_contrasts(self, vectors: Floats) -> Floats:
        return self._inverse_root @ (self._factors[:, :, None] * (self.root @ vectors))


class BellMcCaffrey(Sandwich):
    """Bell and McCaffrey (2002), or CR2, as Pustejovsky and Tipton (2018) extend it to any working V.

    It multiplies the raw residuals by the symmetric matrix that gives them the covariance V. In whitened
    units that is Kauermann and Carroll's (I - H)^-½, followed by a rotation.
    """

    def __init__(self, clusters: Clusters) -> None:
        m, p = clusters.scores.shape
        # A corrected score is G'r. These are G'r, G'G and D'G.
        self._scores = np.zeros((m, p))
        self._squares = np.zeros((m, p, p))
        self._overlaps = np.zeros((m, p, p))
        for rows in clusters.rows:
            g = _corrected_design(rows, clusters.left_out[rows.positions])
            self._scores[rows.positions] = np.einsum("cnp,cn->cp", g, rows.residuals)
            self._squares[rows.positions] = g.mT @ g
            self._overlaps[rows.positions] = rows.design.mT @ g
        super().__init__(clusters)

    def moments(self, contrasts: Floats) -> tuple[Floats, Floats]:
        return (contrasts * (self._squares @ contrasts)).sum(axis=1), self._overlaps @ contrasts

    def _corrected_scores(self, clusters: Clusters) -> Floats:
        return self._scores


SANDWICHES: dict[str, type[Sandwich]] = {
    "sandwich": Sandwich,
    "bell_mccaffrey": BellMcCaffrey,
    "mancl_derouen": ManclDeRouen,
    "kauermann_carroll": KauermannCarroll,
    "fay_graubard": FayGraubard,
}


def make_sandwich(errors: str, clusters: Clusters) -> Sandwich:
    """The sandwich that the option `errors` names."""
    if errors == "bell_mccaffrey" and not clusters.rows:  # V is a multiple of I, so nothing is rotated
        return KauermannCarroll(clusters)
    return SANDWICHES[errors](clusters)


def _corrected_design(rows: WhitenedRows, left_out: Floats) -> Floats:
    """(c, n, p) G = (I - H)^-½ O'D, where the rotation O is the polar factor of L'L (I - H)^½.

    The usual formula takes the inverse root of a matrix with the condition number of V², and this does not.
    """
    axes, singular_values, _ = np.linalg.svd(rows.design, full_matrices=False)
    leverages = (left_out[:, None] * singular_values**2)[:, None]
    identity = np.eye(axes.shape[1])
    inverse_roots = inverse_root(leverages)
    shrink = identity + axes * ((1 - leverages) * inverse_roots - 1) @ axes.mT
    stretch = identity + axes * (inverse_roots - 1) @ axes.mT
    left, _, right = np.linalg.svd(rows.factor.mT @ rows.factor @ shrink)
    return stretch @ (right.mT @ (left.mT @ rows.design))


def _require_no_lone_subject(clusters: Clusters) -> None:
    squares = clusters.leverages.squares()
    left_out = clusters.left_out
    traces = left_out * squares.trace(axis1=1, axis2=2)
    for subject in np.flatnonzero(traces > MAX_LEVERAGE).tolist():  # no eigenvalue is above the trace
        if left_out[subject] * np.linalg.eigvalsh(squares[subject])[-1] > MAX_LEVERAGE:
            raise InputError(
                f"Subject {clusters.labels[subject]} alone determines a coefficient, so the Mancl-DeRouen "
                "correction does not exist. Drop that term, merge the rare levels of factors, or use "
                "errors='sandwich'."
            )


@dataclass(frozen=True)
class WorkingModelDegrees(Degrees):
    """Satterthwaite's degrees of freedom for a sandwich, found as by Bell and McCaffrey (2002).

    A contrast's estimated variance is Σ (v'score)² over subjects, a quadratic form in the residuals. Its mean
    and variance under the working model give the degrees of freedom. They therefore depend on the subjects'
    leverages, and not on their residuals.
    """

    sandwich: Sandwich
    joint_test: JointTest  # how several contrasts are tested at once

    @property
    def n_terms(self) -> int:
        return len(self.sandwich.root)

    def df(self, contrasts: Floats) -> Floats:
        whitened = contrasts @ self.sandwich.root
        return np.concatenate([self._df(part) for part in _in_parts(whitened, self.sandwich.influences.size)])

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        if self.joint_test == "hotelling":
            return _hotelling(self.pooled_df(contrasts, self.sandwich.root), len(contrasts))
        return 1.0, self.pooled_df(contrasts, self.sandwich.covariance_root)

    def _df(self, whitened: Floats) -> Floats:
        """The covariance of v'score is `own` - t't within a subject, and -t't between two."""
        copies = self.sandwich.copies
        own, t = self.sandwich.moments(whitened.T[None])
        overlap = (t * t).sum(axis=1)
        by_contrast = np.ascontiguousarray(t.T)  # (r, p, m)
        between = (by_contrast * copies) @ by_contrast.mT
        mean = copies @ (own - overlap)
        half_variance = copies @ (own * (own - 2 * overlap)) + (between**2).sum(axis=(1, 2))
        with np.errstate(all="ignore"):
            return np.fmax(mean**2 / half_variance, 1.0)


@dataclass(frozen=True)
class SampledDegrees(WorkingModelDegrees):
    """The same under sampling weights, which do not make a response more precise.

    The whitened errors of a subject with the weight w have the variance w, and not 1. So a few heavy subjects
    cost more degrees of freedom than their leverages say.
    """

    variances: Floats  # (m,) of each subject's whitened errors

    @cached_property
    def _score_covariance(self) -> Floats:
        """(p, p) M = Σ w S, of the total score."""
        weights = self.sandwich.copies * self.variances
        axes = np.eye(self.sandwich.root.shape[1])
        return np.array([weights @ self.sandwich.leverages.times(a[None, :, None])[:, :, 0] for a in axes])

    def _df(self, whitened: Floats) -> Floats:
        """The covariance of v'score is w `own` within a subject, less t'b + b't for any two.

        Here b = (w - M / 2) t.
        """
        copies = self.sandwich.copies
        own, t = self.sandwich.moments(whitened.T[None])
        own = self.variances[:, None] * own
        b = self.variances[:, None, None] * t - self._score_covariance @ t / 2
        overlap = 2 * (t * b).sum(axis=1)
        tt = (t.T * copies) @ t.T.mT  # (r, p, p)
        tb = (t.T * copies) @ b.T.mT
        bb = (b.T * copies) @ b.T.mT
        mean = copies @ (own - overlap)
        half_variance = copies @ (own * (own - 2 * overlap)) + 2 * (tt * bb + tb * tb.mT).sum(axis=(1, 2))
        with np.errstate(all="ignore"):
            return np.fmax(mean**2 / half_variance, 1.0)


@dataclass(frozen=True)
class InfluenceDegrees(Degrees):
    """Satterthwaite's degrees of freedom for a sum of squared influences, from the spread of its terms.

    They need no working model, and fall where a few subjects decide the standard error, by leverage or by a
    heavy tail. Joint tests take Hotelling's form.
    """

    sandwich: Sandwich

    @property
    def n_terms(self) -> int:
        return len(self.sandwich.root)

    def df(self, contrasts: Floats) -> Floats:
        return np.concatenate([self._df(part) for part in _in_parts(contrasts, len(self.sandwich.copies))])

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        return _hotelling(self.pooled_df(contrasts, self.sandwich.covariance_root), len(contrasts))

    def _df(self, contrasts: Floats) -> Floats:
        copies = self.sandwich.copies
        n_subjects = copies.sum()
        with np.errstate(all="ignore"):
            squares = (self.sandwich.influences @ contrasts.T) ** 2
            proportions = squares / (copies @ squares)
            df = 2 / (copies @ (proportions - 1 / n_subjects) ** 2)
        return np.fmax(np.fmin(df, n_subjects - 1), 1.0)


def _hotelling(df: float, n_contrasts: int) -> tuple[float, float]:
    """`Degrees.joint` by Hotelling's T², for a covariance that has `df` degrees of freedom."""
    df = max(df, n_contrasts)
    denominator_df = df - n_contrasts + 1
    return denominator_df / df, denominator_df


def _in_parts(contrasts: Floats, values_for_each: int) -> list[Floats]:
    """The contrasts, so few at a time that their intermediate values take little memory."""
    size = max(1, _MAX_VALUES_AT_ONCE // values_for_each)
    return [contrasts[first : first + size] for first in range(0, max(len(contrasts), 1), size)]
