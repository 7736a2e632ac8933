"""Make a design's columns orthonormal, so that a fit does not depend on their units or their correlation.

The method is Cholesky QR. It works from the Gram matrix X'X, which BLAS forms several times faster than a
QR factorisation.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dpotrf, dtrtri

from workbench.arrays import Floats

# The variance inflation factor also multiplies the rounding errors of the Gram matrix.
MAX_INFLATION = 1e5
_SHIFT = 1e-10  # added to the diagonal, so that a Gram matrix that rounding made singular still has a factor
_MAX_ROUNDS = 4


class Orthonormal(NamedTuple):
    """A design as `Q @ triangle`, where Q'Q = N I. Q is `columns @ mix`, and is never formed."""

    columns: Floats  # (N, p) the design itself, unless that is badly conditioned
    mix: Floats  # (p, p) upper triangular
    triangle: Floats  # (p, p)

    def clears(self, share: float) -> bool:
        """Whether each column keeps this share of its length, once those before it are taken out."""
        lengths = np.linalg.norm(self.triangle, axis=0)
        return bool((self.triangle.diagonal() > share * lengths).all())

    def regress(self, response: Floats) -> Floats:
        """Overwrite the response with its least-squares residual, and return its coefficients on Q."""
        coefficients = np.zeros(len(self.mix))
        for _ in range(2):  # the second pass removes the rounding error of the first
            step = response @ self.columns @ self.mix / len(response)
            response -= self.columns @ (self.mix @ step)
            coefficients += step
        return coefficients


def orthonormal(design: Floats) -> Orthonormal:
    """Cholesky QR. A badly conditioned design takes more rounds, as in Fukaya and others (2020).

    A column that depends on those before it leaves a tiny entry on the diagonal of `triangle`.
    """
    columns = design
    triangle = np.eye(design.shape[1])
    for round_number in range(1, _MAX_ROUNDS + 1):
        is_first_round = round_number == 1
        gram = columns.T @ columns / len(columns)
        accurate = well_conditioned_cholesky(gram)
        factor, mix = accurate or _shifted_cholesky(gram)
        factor[gram.diagonal() == 0] = 0.0
        triangle = factor if is_first_round else factor @ triangle
        if accurate or round_number == _MAX_ROUNDS:
            break
        # columns @ mix. The caller's design must not be overwritten, but our own copy may be.
        columns = dtrmm(1.0, mix, columns, side=1, overwrite_b=not is_first_round)
    return Orthonormal(columns, mix, triangle)


def well_conditioned_cholesky(gram: Floats) -> tuple[Floats, Floats] | None:
    """The upper triangular R of gram = R'R and its inverse, or None if the columns are nearly collinear."""
    factor, inverse = _cholesky(gram)
    with np.errstate(all="ignore"):
        inflation = gram.diagonal() * (inverse * inverse).sum(axis=1)
    return (factor, inverse) if (inflation < MAX_INFLATION).all() else None


def _shifted_cholesky(gram: Floats) -> tuple[Floats, Floats]:
    """R and its inverse after a small increase of the diagonal. A column of zeros gets a 1 there."""
    diagonal = gram.diagonal()
    shift = np.where(diagonal == 0, 1.0, _SHIFT * diagonal)
    return _cholesky(gram + np.diag(shift))


def _cholesky(gram: Floats) -> tuple[Floats, Floats]:
    """R and its inverse. Both are NaN if the matrix is not positive definite."""
    factor, failed = dpotrf(gram)
    if failed:
        undefined = np.full_like(gram, np.nan)
        return undefined, undefined
    inverse, _ = dtrtri(factor)
    return factor, inverse
