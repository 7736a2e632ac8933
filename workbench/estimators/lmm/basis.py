"""Working coordinates, in which the columns of the data are orthonormal whatever their units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dpotrf, dtrtri

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.width import WIDE
from workbench.errors import InputError
from workbench.estimators.lmm.shape import Shape, shape_of

_SHIFT = 1e-12  # keeps the Cholesky factor alive when rounding has made a Gram matrix singular
_ROWS = 4096  # at a time, so that they stay in the cache


@dataclass(frozen=True)
class Columns:
    """An affine map of columns to nearly orthonormal ones, each a mix of those before it."""

    centre: Floats  # zero unless the first column is an intercept, which absorbs the shift
    mix: Floats
    intercept: int = 0  # the first column of the part that is centred

    @classmethod
    def of(cls, matrix: Floats, last: Floats | None = None) -> "Columns":
        width = matrix.shape[1] + (last is not None)
        centre = np.zeros(width)
        if width > 1 and matrix.shape[1] and (matrix[:, 0] == 1).all():
            centre[1 : matrix.shape[1]] = matrix[:, 1:].sum(axis=0)
            if last is not None:
                centre[-1] = last.sum()
            centre /= len(matrix)
        gram = np.zeros((width, width))
        for start in range(0, len(matrix), _ROWS):
            centred = _centred(matrix, last, centre, slice(start, start + _ROWS))
            gram += centred.T @ centred / len(matrix)
        diagonal = gram.reshape(-1)[:: width + 1]
        diagonal += _SHIFT * np.where(diagonal > 0, diagonal, 1)
        factor, failed = dpotrf(gram)
        if failed:
            raise InputError("Some values are too large to square. Divide the data by a power of ten.")
        return cls(centre, dtrtri(factor)[0] if width else factor)

    @classmethod
    def by_parts(cls, matrix: Floats, parts: list[slice]) -> "Columns":
        """The map that mixes columns only within each part."""
        if len(parts) == 1:
            return cls.of(matrix)
        q = matrix.shape[1]
        centre, mix, intercept = np.zeros(q), np.zeros((q, q)), 0
        for part in reversed(parts):
            own = cls.of(matrix[:, part])
            centre[part], mix[part, part] = own.centre, own.mix
            intercept = part.start if np.count_nonzero(own.centre) else intercept
        return cls(centre, mix, intercept)

    def apply(self, matrix: Floats, last: Floats | None = None) -> Floats:
        """The working columns, row-major."""
        working = np.empty((len(matrix), len(self.centre)))
        for start in range(0, len(matrix), _ROWS):
            rows = slice(start, start + _ROWS)
            centred = _centred(matrix, last, self.centre, rows)
            if len(self.centre) < WIDE:
                np.matmul(centred, self.mix, out=working[rows])
            else:  # a triangular product is half the work
                working[rows] = centred
                dtrmm(1.0, self.mix, working[rows].T, trans_a=1, overwrite_b=True)
        return working

    @cached_property
    def matrix(self) -> Floats:
        """T, such that the working columns are the original ones times T."""
        matrix = self.mix.copy()
        matrix[self.intercept] -= self.centre @ self.mix
        return matrix


def _centred(matrix: Floats, last: Floats | None, centre: Floats, rows: slice) -> Floats:
    part = matrix[rows]
    centred = np.empty((len(part), len(centre)), order="F")
    np.subtract(part, centre[: part.shape[1]], out=centred[:, : part.shape[1]])
    if last is not None:
        centred[:, -1] = last[rows] - centre[-1]
    return centred


@dataclass(frozen=True)
class Basis:
    """The working response is the least-squares residual, scaled; so the working β starts at zero."""

    fixed: Columns  # of [X y]
    random: Columns  # of Z
    shape: Shape  # of Σ, and of Λ too

    @classmethod
    def of(cls, panel: Panel) -> "Basis":
        shape = shape_of(tuple(panel.z_blocks) or (panel.z.shape[1],))
        return cls(Columns.of(panel.x, panel.y), Columns.by_parts(panel.z, shape.parts), shape)

    @cached_property
    def unit(self) -> float:
        """One unit of the working response, in the units of y."""
        return float(1 / self.fixed.mix[-1, -1])

    @cached_property
    def beta_map(self) -> Floats:
        """The derivative of β in the working β."""
        return self.fixed.matrix[:-1, :-1] * self.unit

    @cached_property
    def effect_map(self) -> Floats:
        """The derivative of a random effect in the working one."""
        return self.random.matrix * self.unit

    def estimates(self, beta: Floats, relative_cov: Floats, variance: Floats) -> Floats:
        """(r, k) β, the free entries of Σ and σ², from r working β, Λ and σ²."""
        origin = -self.fixed.matrix[:-1, -1] * self.unit
        cov = self.effect_map @ (variance[:, None, None] * relative_cov) @ self.effect_map.T
        rows, columns = self.shape.rows, self.shape.columns
        parts = origin + beta @ self.beta_map.T, cov[:, rows, columns], variance[:, None] * self.unit**2
        return np.concatenate(parts, axis=1)

    def working(self, estimate: Floats) -> tuple[Floats, Floats]:
        """The working β and Λ of one vector of estimates."""
        p, q = len(self.fixed.centre) - 1, len(self.random.centre)
        cov = self.shape.matrix(estimate[p:-1])
        inverse = solve_triangular(self.random.matrix, np.eye(q))
        beta = solve_triangular(self.beta_map, estimate[:p] + self.fixed.matrix[:-1, -1] * self.unit)
        return beta, inverse @ cov @ inverse.T / estimate[-1]
