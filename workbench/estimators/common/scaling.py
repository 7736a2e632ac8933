"""A change of a design's columns to orthonormal ones, so that no answer depends on units or origins."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dpotrf, dtrtri

from workbench.arrays import Floats
from workbench.data.size_limits import WIDE
from workbench.errors import InputError

_RIDGE = 1e-12  # keeps the Cholesky factor alive when rounding has made a Gram matrix singular
_CHUNK_ROWS = 4096  # handled at a time, so that they stay in the processor's cache


@dataclass(frozen=True)
class ColumnScaling:
    """An affine map of columns to nearly orthonormal ones, each a mix of those before it.

    The scaled columns are `(columns - centre) @ mix`, and have a mean square of 1.
    """

    centre: Floats  # zero unless the first column is an intercept, which absorbs the shift
    mix: Floats  # upper triangular
    intercept: int = 0  # the column that absorbs the shift

    @classmethod
    def of(cls, matrix: Floats, last: Floats | None = None) -> "ColumnScaling":
        """For the columns of `matrix` (N, p), followed by one more, `last` (N,), if that is given."""
        centre = _centre_of(matrix, last)
        width = len(centre)
        gram = np.zeros((width, width))
        for start in range(0, len(matrix), _CHUNK_ROWS):
            centred = _centred(matrix, last, centre, slice(start, start + _CHUNK_ROWS))
            gram += centred.T @ centred / len(matrix)
        diagonal = gram.reshape(-1)[:: width + 1]
        diagonal += _RIDGE * np.where(diagonal > 0, diagonal, 1)
        factor, failed = dpotrf(gram)
        if failed:
            raise InputError("Some values are too large to square. Divide the data by a power of ten.")
        return cls(centre, dtrtri(factor)[0] if width else factor)

    @classmethod
    def by_parts(cls, matrix: Floats, parts: list[slice]) -> "ColumnScaling":
        """The map that mixes columns only within each part."""
        if len(parts) == 1:
            return cls.of(matrix)
        width = matrix.shape[1]
        centre = np.zeros(width)
        mix = np.zeros((width, width))
        intercept = 0
        for part in reversed(parts):
            scaling = cls.of(matrix[:, part])
            centre[part] = scaling.centre
            mix[part, part] = scaling.mix
            if np.count_nonzero(scaling.centre):
                intercept = part.start
        return cls(centre, mix, intercept)

    def apply(self, matrix: Floats, last: Floats | None = None) -> Floats:
        """The scaled columns, row-major."""
        scaled = np.empty((len(matrix), len(self.centre)))
        for start in range(0, len(matrix), _CHUNK_ROWS):
            rows = slice(start, start + _CHUNK_ROWS)
            centred = _centred(matrix, last, self.centre, rows)
            if len(self.centre) < WIDE:
                np.matmul(centred, self.mix, out=scaled[rows])
            else:  # a triangular product is half the work
                scaled[rows] = centred
                dtrmm(1.0, self.mix, scaled[rows].T, trans_a=1, overwrite_b=True)
        return scaled

    @cached_property
    def matrix(self) -> Floats:
        """T, such that the scaled columns are the original ones times T."""
        matrix = self.mix.copy()
        matrix[self.intercept] -= self.centre @ self.mix
        return matrix


def _centre_of(matrix: Floats, last: Floats | None) -> Floats:
    """The means of the columns that follow an intercept. Without an intercept, zeros."""
    n_columns = matrix.shape[1]
    centre = np.zeros(n_columns if last is None else n_columns + 1)
    if len(centre) > 1 and n_columns > 0 and (matrix[:, 0] == 1).all():
        centre[1:n_columns] = matrix[:, 1:].sum(axis=0)
        if last is not None:
            centre[-1] = last.sum()
        centre /= len(matrix)
    return centre


def _centred(matrix: Floats, last: Floats | None, centre: Floats, rows: slice) -> Floats:
    chunk = matrix[rows]
    n_columns = chunk.shape[1]
    centred = np.empty((len(chunk), len(centre)), order="F")
    np.subtract(chunk, centre[:n_columns], out=centred[:, :n_columns])
    if last is not None:
        centred[:, -1] = last[rows] - centre[-1]
    return centred
