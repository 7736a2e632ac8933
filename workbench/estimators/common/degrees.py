"""Degrees of freedom of t and F tests, for coefficients whose covariance Φ is itself estimated.

Contrasts are the rows of an (r, p) matrix over the first p terms of a fit. Those are usually the coefficients
of the mean, and the other terms keep the normal law. The degrees of freedom of sandwiches are in `sandwich`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.estimators.common.weights import (
    weighted_row_count,
    weighted_subject_count,
    without_zero_weights,
)

DegreesName = Literal["satterthwaite", "kenward_roger"]

_NEGLIGIBLE = 1e-9  # of a column's range, or of a contrast's length


class Degrees(ABC):
    """How well a fit knows the variance of any contrast."""

    @property
    @abstractmethod
    def n_terms(self) -> int:
        """p, the number of terms that have degrees of freedom."""

    @abstractmethod
    def df(self, contrasts: Floats) -> Floats:
        """(r,) the degrees of freedom of each contrast's t statistic."""

    @abstractmethod
    def joint(self, contrasts: Floats) -> tuple[float, float]:
        """λ and ν, such that λ / r times Wald's statistic follows F on r and ν degrees of freedom."""

    def df_of_terms(self) -> Floats:
        """(p,) the degrees of freedom of each term by itself."""
        return self.df(np.eye(self.n_terms))

    def pooled_df(self, contrasts: Floats, root: Floats) -> float:
        """Fai and Cornelius (1996): the F with the mean of r independent squared t statistics.

        `root` is an R with RR' equal to the covariance of the coefficients.
        """
        if len(contrasts) == 1:
            return float(self.df(contrasts)[0])
        rotation = np.linalg.svd(contrasts @ root, full_matrices=False).U
        separate = self.df(rotation.T @ contrasts)
        if separate.min() <= 2:  # that F has no mean
            return float(np.clip(2, separate.min(), separate.max()))
        return float(2 + 1 / np.mean(1 / (separate - 2)))


@dataclass(frozen=True)
class Satterthwaite(Degrees):
    """The chi-square law with the variance that the delta method gives to an estimated variance."""

    root: Floats  # (p, p) R, with RR' = Φ
    spread: Floats  # (k, p, p) Φ's error is the sum of R spread[i] R', times independent standard normals

    @property
    def n_terms(self) -> int:
        return len(self.root)

    def df(self, contrasts: Floats) -> Floats:
        return self._df_of_whitened(contrasts.dot(self.root))

    def df_of_terms(self) -> Floats:
        return self._df_of_whitened(self.root)

    @np.errstate(all="ignore")
    def _df_of_whitened(self, whitened: Floats) -> Floats:
        relative_errors = np.vecdot(whitened @ self.spread, whitened) / np.vecdot(whitened, whitened)
        return 2 / np.vecdot(relative_errors.T, relative_errors.T)

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        return 1.0, self.pooled_df(contrasts, self.root)


class KenwardRoger(Satterthwaite):
    """Kenward and Roger (1997). One contrast has Satterthwaite's degrees of freedom; several differ."""

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        """Match the mean and variance of the statistic to those of an F, in the paper's letters."""
        r = len(contrasts)
        if r == 1:
            return super().joint(contrasts)
        axes = np.linalg.qr((contrasts @ self.root).T).Q
        errors = axes.T @ self.spread @ axes
        a1 = (errors.trace(axis1=1, axis2=2) ** 2).sum()
        a2 = (errors**2).sum()
        with np.errstate(all="ignore"):
            b = (a1 + 6 * a2) / (2 * r)
            g = ((r + 1) * a1 - (r + 4) * a2) / ((r + 2) * a2)
            c1, c2, c3 = np.array([g, r - g, r + 2 - g]) / (3 * r + 2 * (1 - g))
            mean = 1 / (1 - a2 / r)
            variance = 2 / r * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
            df = 4 + (r + 2) / (r * variance / (2 * mean**2) - 1)
            scale = df / (mean * (df - 2))
        if df <= 0 or scale <= 0:
            raise InputError(
                f"There are too few subjects for Kenward and Roger's test of {r} contrasts at once. "
                'Test fewer, or fit with df="satterthwaite".'
            )
        return float(scale), float(df)


@dataclass(frozen=True)
class GivenDegrees(Degrees):
    """One number for every contrast."""

    value: float
    p: int

    @property
    def n_terms(self) -> int:
        return self.p

    def df(self, contrasts: Floats) -> Floats:
        return np.full(len(contrasts), self.value)

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        return 1.0, self.value


@dataclass(frozen=True)
class BetweenWithin(Degrees):
    """The residual degrees of freedom, split as in the analysis of variance (Schluchter and Elashoff 1990).

    A contrast has those within subjects if the changes within subjects suffice to estimate it. Otherwise it
    has those between them: the subjects, less the coefficients that only their differences can give.
    """

    sizes: Floats  # (p,) of the design's columns
    between_axes: Floats  # (p, b) orthonormal: the combinations of scaled columns that no subject changes
    between: float
    within: float

    @classmethod
    def of(cls, panel: Panel) -> "BetweenWithin":
        panel = without_zero_weights(panel)
        sizes = np.abs(panel.x - panel.x[0]).max(axis=0)
        sizes[sizes == 0] = 1.0
        changes = (panel.x - panel.x[np.repeat(panel.offsets[:-1], panel.counts)]) / sizes
        _, lengths, axes = np.linalg.svd(np.linalg.qr(changes, "r"))
        n_within = int((lengths > _NEGLIGIBLE).sum())
        n_between = len(sizes) - n_within
        n_subjects = weighted_subject_count(panel)
        between = n_subjects - n_between
        within = weighted_row_count(panel) - n_subjects - n_within
        if between <= 0 or (n_within and within <= 0):
            where = "between" if between <= 0 else "within"
            raise InputError(
                f"The terms leave no degrees of freedom {where} subjects. Drop some, or give df a number."
            )
        return cls(sizes, axes[n_within:].T, between, within)

    @property
    def n_terms(self) -> int:
        return len(self.sizes)

    def df(self, contrasts: Floats) -> Floats:
        scaled = contrasts / self.sizes
        between_part = np.linalg.norm(scaled @ self.between_axes, axis=1)
        is_within = between_part < _NEGLIGIBLE * np.linalg.norm(scaled, axis=1)
        return np.where(is_within, float(self.within), float(self.between))

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        return 1.0, float(self.df(contrasts).min())


def kenward_roger_covariance(root: Floats, spread: Floats, second_order: Floats) -> Floats:
    """(p, p) Φ, inflated for its own bias and for the error that estimated weights add to β.

    `second_order` is R'QR, where Q sums X'V⁻¹V_iV⁻¹V_jV⁻¹X over each two variance parameters, times their
    covariance. The term in V's second derivatives is left out, so the parameterisation does not matter.
    """
    inflation = second_order - (spread @ spread).sum(axis=0)
    return root @ (np.eye(len(root)) + inflation + inflation.T) @ root.T
