"""Orthonormal columns from a Gram matrix, which BLAS forms several times faster than a QR factorisation."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dpotrf, dtrtri

from workbench.arrays import Floats

_MOST_INFLATION = 1e5  # of a coefficient's variance, and so of rounding errors in the Gram matrix
_SHIFT = 1e-10  # keeps the Cholesky factor alive when rounding has made a Gram matrix singular
_MOST_ROUNDS = 4


class Orthonormal(NamedTuple):
    """Q = `columns @ mix` has Q'Q = N I, and is never formed. The design is `Q @ triangle`."""

    columns: Floats  # (N, p) the design itself, unless that is badly conditioned
    mix: Floats  # (p, p) upper triangular
    triangle: Floats  # (p, p)

    def clears(self, share: float) -> bool:
        """Whether each column keeps this share of its length, once those before it are taken out."""
        return bool((self.triangle.diagonal() > share * np.linalg.norm(self.triangle, axis=0)).all())

    def regress(self, response: Floats) -> Floats:
        """Overwrite the response with its least-squares residual, and return its coefficients on Q."""
        coefficients = np.zeros(len(self.mix))
        for _ in range(2):  # the second sweep removes what rounding left of the first
            found = response @ self.columns @ self.mix / len(response)
            response -= self.columns @ (self.mix @ found)
            coefficients += found
        return coefficients


def orthonormal(design: Floats) -> Orthonormal:
    """Cholesky QR. A badly conditioned design takes more rounds, as in Fukaya and others (2020).

    A column that depends on those before it leaves a tiny entry on the diagonal of `triangle`.
    """
    columns, triangle = design, np.eye(design.shape[1])
    for rounds in range(1, _MOST_ROUNDS + 1):
        gram = columns.T @ columns / len(columns)
        safe = safe_factors(gram)
        factor, mix = safe or _factors(gram + np.diag(_SHIFT * gram.diagonal() + (gram.diagonal() == 0)))
        factor[gram.diagonal() == 0] = 0.0
        triangle = factor if rounds == 1 else factor @ triangle
        if safe or rounds == _MOST_ROUNDS:
            break
        columns = dtrmm(1.0, mix, columns, side=1, overwrite_b=rounds > 1)
    return Orthonormal(columns, mix, triangle)


def safe_factors(gram: Floats) -> tuple[Floats, Floats] | None:
    """The upper triangular R of gram = R'R and its inverse, or None if the columns are near collinear."""
    factor, inverse = _factors(gram)
    with np.errstate(all="ignore"):
        inflation = gram.diagonal() * (inverse * inverse).sum(axis=1)
    return (factor, inverse) if (inflation < _MOST_INFLATION).all() else None


def _factors(gram: Floats) -> tuple[Floats, Floats]:
    factor, failed = dpotrf(gram)
    return (np.full_like(gram, np.nan),) * 2 if failed else (factor, dtrtri(factor)[0])
