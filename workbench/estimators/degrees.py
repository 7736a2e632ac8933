"""Degrees of freedom of t and F tests, for coefficients whose covariance Φ is itself estimated.

Contrasts are the rows of an (r, p) matrix over the coefficients of the mean.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from workbench.arrays import Floats
from workbench.errors import InputError, require_choice

DegreesName = Literal["satterthwaite", "kenward_roger"]
IN_WORDS = {"satterthwaite": "Satterthwaite", "kenward_roger": "Kenward-Roger"}


class Degrees(ABC):
    """How well a fit knows the variance of any contrast."""

    @abstractmethod
    def df(self, contrasts: Floats) -> Floats:
        """(r,) the degrees of freedom of each contrast's t statistic."""

    @abstractmethod
    def joint(self, contrasts: Floats) -> tuple[float, float]:
        """λ and ν, such that λ / r times Wald's statistic follows F on r and ν degrees of freedom."""

    def _pooled(self, contrasts: Floats, root: Floats) -> float:
        """Fai and Cornelius (1996): the F with the mean of r independent squared t statistics.

        `root` is an R with RR' equal to the covariance of the coefficients.
        """
        if len(contrasts) == 1:
            return float(self.df(contrasts)[0])
        each = self.df(np.linalg.svd(contrasts @ root, full_matrices=False)[0].T @ contrasts)
        if each.min() <= 2:  # that F has no mean
            return float(np.clip(2, each.min(), each.max()))
        return float(2 + 1 / np.mean(1 / (each - 2)))


@dataclass(frozen=True)
class Satterthwaite(Degrees):
    """The chi-square law with the variance that the delta method gives to an estimated variance."""

    root: Floats  # (p, p) R, with RR' = Φ
    spread: Floats  # (k, p, p) Φ's error is the sum of R spread[i] R', times independent standard normals

    def df(self, contrasts: Floats) -> Floats:
        white = contrasts @ self.root
        errors = ((white @ self.spread) * white).sum(axis=2)
        with np.errstate(all="ignore"):
            return 2 * (white**2).sum(axis=1) ** 2 / (errors**2).sum(axis=0)

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        return 1.0, self._pooled(contrasts, self.root)


class KenwardRoger(Satterthwaite):
    """Kenward and Roger (1997). One contrast has Satterthwaite's degrees of freedom; several differ."""

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        r = len(contrasts)
        if r == 1:
            return super().joint(contrasts)
        axes = np.linalg.qr((contrasts @ self.root).T)[0]
        errors = axes.T @ self.spread @ axes
        a1, a2 = (errors.trace(axis1=1, axis2=2) ** 2).sum(), (errors**2).sum()
        with np.errstate(all="ignore"):
            b, g = (a1 + 6 * a2) / (2 * r), ((r + 1) * a1 - (r + 4) * a2) / ((r + 2) * a2)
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


def kenward_roger_covariance(root: Floats, spread: Floats, second_order: Floats) -> Floats:
    """(p, p) Φ, inflated for its own bias and for the error that estimated weights add to β.

    `second_order` is R'QR, where Q sums X'V⁻¹V_iV⁻¹V_jV⁻¹X over each two variance parameters, times their
    covariance. The term in V's second derivatives is left out, so the parameterisation does not matter.
    """
    inflation = second_order - (spread @ spread).sum(axis=0)
    return root @ (np.eye(len(root)) + inflation + inflation.T) @ root.T


def df_of_terms(degrees: Degrees | None, p: int, k: int) -> Floats | None:
    """(k,) for a fit's table, whose first p terms are coefficients. The others keep the normal law."""
    return None if degrees is None else np.append(degrees.df(np.eye(p)), np.full(k - p, np.inf))


def f_law(degrees: Degrees | None, rows: Floats, p: int) -> tuple[float, float]:
    """`Degrees.joint` for (r, k) contrasts of all terms, or the chi-square law if they hold a variance."""
    return (1.0, np.inf) if degrees is None or rows[:, p:].any() else degrees.joint(rows[:, :p])


def require_degrees(df: object, reml: bool) -> None:
    """Check an estimator's options `df` and `reml`."""
    if hasattr(df, "columns"):
        raise InputError("df= chooses the degrees of freedom. Give the table second, or as data=.")
    require_choice("reml", reml, (False, True))
    require_choice("df", df, (*get_args(DegreesName), None))
    if df == "kenward_roger" and not reml:
        raise InputError('Kenward and Roger\'s method needs REML. Give reml=True, or df="satterthwaite".')
