"""Sandwich errors, with the degrees of freedom of Bell and McCaffrey (2002)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.errors import InputError
from workbench.estimators.degrees import Degrees

Errors = Literal["model", "sandwich", "mancl_derouen"]
_ALONE = 1e-8  # a leverage this near to 1


@dataclass(frozen=True)
class Sandwich(Degrees):
    """If the fitted covariance is right, a sandwich variance is a known quadratic form in normal errors.

    Satterthwaite's chi-square has the mean and variance of that form.
    """

    root: Floats  # (p, p) R, with RR' = (X'V⁻¹X)⁻¹
    design: Floats  # (m, T, p) each subject's XR, whitened by its covariance
    adjusted: Floats  # (m, T, p) what multiplies the subject's whitened residuals in its score
    residuals: Floats  # (m, T) whitened
    weights: Floats  # (m,)

    @classmethod
    def of(cls, root: Floats, whitened: Floats, weights: Floats, corrected: bool) -> "Sandwich":
        """From (m, T, p + 1) whitened [XR r]. If `corrected`, residuals are inflated by their leverage."""
        design = adjusted = np.ascontiguousarray(whitened[:, :, :-1])
        if corrected:
            left = np.eye(design.shape[1]) - design @ design.mT
            if np.linalg.eigvalsh(left).min() < _ALONE:
                raise InputError(
                    "One subject alone determines a coefficient, so Mancl and DeRouen's errors do not exist. "
                    'Merge the rare levels of factors, or use errors="model".'
                )
            adjusted = np.asarray(np.linalg.solve(left, design), float)
        return cls(root, design, adjusted, whitened[:, :, -1], weights)

    @property
    def covariance_root(self) -> Floats:
        """(p, m) each subject's influence on β. Times its transpose, it is the sandwich."""
        return self.root @ np.einsum("mtp,mt,m->pm", self.adjusted, self.residuals, np.sqrt(self.weights))

    def df(self, contrasts: Floats) -> Floats:
        return np.array([self._df(each) for each in contrasts @ self.root])

    def _df(self, contrast: Floats) -> float:
        """The form's matrix is diag(own) - shared shared', with a row for each subject."""
        loadings = self.adjusted @ contrast
        own, shared = (loadings**2).sum(axis=1), (loadings[:, None] @ self.design)[:, 0]
        lost = (shared**2).sum(axis=1)
        squares = self.weights @ (own * (own - 2 * lost)) + ((shared.T * self.weights @ shared) ** 2).sum()
        with np.errstate(all="ignore"):
            return float((self.weights @ (own - lost)) ** 2 / squares)

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        return 1.0, self._pooled(contrasts, self.covariance_root)


def whiten(rows: Floats, places: Ints, covariances: Floats, arm: Ints) -> Floats:
    """(m, T, k) each subject's `rows`, divided by the Cholesky factor of the covariance of its visits."""
    seen = places >= 0
    kinds = np.column_stack((arm, np.packbits(seen, axis=1)))
    _, firsts, owners = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
    pairs = seen[firsts, :, None] & seen[firsts, None]
    factors = np.linalg.cholesky(np.where(pairs, covariances[arm[firsts]], np.eye(seen.shape[1])))
    return np.linalg.inv(factors)[owners.ravel()] @ rows[places]
