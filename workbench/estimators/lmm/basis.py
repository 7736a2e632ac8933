"""Working coordinates, in which the columns of the data are orthonormal whatever their units."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from workbench.arrays import Floats
from workbench.data.panel import Panel

_SHIFT = 1e-12  # keeps the Cholesky factor alive when rounding has made a Gram matrix singular
_ROWS = 4096  # at a time, so that they stay in the cache


@dataclass(frozen=True)
class Columns:
    """An affine map of columns to nearly orthonormal ones, each a mix of those before it."""

    centre: Floats  # zero unless the first column is an intercept, which absorbs the shift
    mix: Floats

    @classmethod
    def of(cls, matrix: Floats, last: Floats | None = None) -> "Columns":
        width = matrix.shape[1] + (last is not None)
        centre = np.zeros(width)
        if matrix.shape[1] and (matrix[:, 0] == 1).all():
            centre[1:] = [*matrix[:, 1:].mean(axis=0), *([] if last is None else [last.mean()])]
        gram = np.zeros((width, width))
        for start in range(0, len(matrix), _ROWS):
            centred = _centred(matrix, last, centre, slice(start, start + _ROWS))
            gram += centred.T @ centred / len(matrix)
        scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        factor = np.linalg.cholesky(gram / np.outer(scale, scale) + _SHIFT * np.eye(width))
        return cls(centre, solve_triangular(factor, np.diag(1 / scale), lower=True).T)

    def apply(self, matrix: Floats, last: Floats | None = None) -> Floats:
        """The working columns, row-major."""
        working = np.empty((len(matrix), len(self.centre)))
        for start in range(0, len(matrix), _ROWS):
            rows = slice(start, start + _ROWS)
            np.matmul(_centred(matrix, last, self.centre, rows), self.mix, out=working[rows])
        return working

    @property
    def matrix(self) -> Floats:
        """T, such that the working columns are the original ones times T."""
        matrix = self.mix.copy()
        matrix[0] -= self.centre @ self.mix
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

    @classmethod
    def of(cls, panel: Panel) -> "Basis":
        return cls(Columns.of(panel.x, panel.y), Columns.of(panel.z))

    @property
    def unit(self) -> float:
        """One unit of the working response, in the units of y."""
        return float(1 / self.fixed.mix[-1, -1])

    @property
    def beta_map(self) -> Floats:
        """The derivative of β in the working β."""
        return self.fixed.matrix[:-1, :-1] * self.unit

    @property
    def effect_map(self) -> Floats:
        """The derivative of a random effect in the working one."""
        return self.random.matrix * self.unit

    def estimates(self, beta: Floats, relative_cov: Floats, variance: Floats) -> Floats:
        """(r, k) β, the triangle of Σ and σ², from r working β, Λ and σ²."""
        origin = -self.fixed.matrix[:-1, -1] * self.unit
        cov = self.effect_map @ (variance[:, None, None] * relative_cov) @ self.effect_map.T
        rows, columns = np.triu_indices(cov.shape[1])
        return np.column_stack(
            (origin + beta @ self.beta_map.T, cov[:, rows, columns], variance * self.unit**2)
        )

    def working(self, estimate: Floats) -> tuple[Floats, Floats]:
        """The working β and Λ of one vector of estimates."""
        p, q = len(self.fixed.centre) - 1, len(self.random.centre)
        cov = np.empty((q, q))
        cov[np.triu_indices(q)] = cov.T[np.triu_indices(q)] = estimate[p:-1]
        inverse = solve_triangular(self.random.matrix, np.eye(q))
        beta = solve_triangular(self.beta_map, estimate[:p] + self.fixed.matrix[:-1, -1] * self.unit)
        return beta, inverse @ cov @ inverse.T / estimate[-1]
