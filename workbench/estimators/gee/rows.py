"""A GEE on rows in the Panel's own order: for a wide design, or for a series far longer than the rest.

Nothing is padded, the design is not copied, and its products are left to BLAS. The information is the one
expensive sum, so scoring keeps the last one for as long as it predicts the curvature along each step.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from workbench.arrays import Floats, read_only
from workbench.data.orthonormal import Orthonormal
from workbench.data.panel import Panel
from workbench.data.width import show_step
from workbench.kernels.gee import rows as passes
from workbench.kernels.gee.blocks import (
    AR1,
    EXCHANGEABLE,
    GAP,
    GAUSSIAN,
    OCCASION,
    OFFSET,
    UNSTRUCTURED,
    WEIGHT,
    Model,
)
from workbench.kernels.gee.scoring import LONGEST_STEP, MOST_STEPS, OVERSHOOT
from workbench.kernels.lanes import WIDTH

_STALE = 0.1  # the relative error of a step's curvature, past which the information is computed again
_CHUNK = 4096  # rows that are whitened at a time, rounded up to whole subjects


class Rows:
    """Stands in for `Blocks` in a single GEE. Its residuals and slopes hold the root of the row's weight."""

    def __init__(self, panel: Panel, table: Floats, design: Orthonormal) -> None:
        self.table, self.offsets, self.counts = table, panel.offsets.copy(), panel.counts
        self.firsts, self.weights = self.offsets[:-1], table[WEIGHT]
        self.n_subjects, self.n_terms, n = panel.n_subjects, len(design.mix), panel.n_obs
        self.copies = self.weights[self.firsts]
        self._x, self._mix = read_only(design.columns.T), design.mix
        self._tiles = np.pad(table, ((0, 0), (0, -n % WIDTH))).reshape(len(table), -1, WIDTH)
        self._state = np.zeros((3, *self._tiles.shape[1:]))
        self._eta, self._residuals, self._slopes = self._state.reshape(3, -1)[:, :n]
        self._eta[:], self._beta, self._current = table[OFFSET], np.zeros(self.n_terms), False
        self._lags: tuple[float, Floats, Floats] | None = None
        # The Cholesky factor of the last information. Without weights, that of least squares is known.
        self._factor = math.sqrt(n) * np.eye(self.n_terms) if panel.weights is None else None

    def linear(self, coefficients: Floats) -> Floats:
        """(N,) the linear predictor."""
        return self.table[OFFSET] + self._mix @ coefficients @ self._x

    def residuals(self, model: Model, coefficients: Floats) -> Floats:
        """Move to these coefficients (1, p), and return the Pearson residuals there."""
        if not np.array_equal(coefficients[0], self._beta):
            self._beta[:], self._eta[:], self._current = coefficients[0], self.linear(coefficients[0]), False
        if not self._current:
            passes.row_moments(model, self._tiles, *self._state)
            self._current = True
        return self._residuals

    def score(self, model: Model, alpha: Floats, coefficients: Floats, tolerance: float) -> float | None:
        """Update `coefficients`, under the rules of `solve_groups`."""
        reach = math.inf if model.family == GAUSSIAN else LONGEST_STEP
        lengths, damping, last = [], 1.0, np.zeros(self.n_terms)
        for _ in range(MOST_STEPS):
            with np.errstate(all="ignore"):
                found = self._step(model, alpha, coefficients)
            if found is None:
                return None
            direction, change = found
            lengths.append(math.sqrt(direction @ direction))
            if direction @ last < -OVERSHOOT * (last @ last):
                damping /= 2
            scale, last = damping * reach / lengths[-1] if lengths[-1] > reach else damping, direction
            coefficients += scale * direction
            change *= scale
            self._eta += change
            self._beta[:], self._current = coefficients[0], False
            if lengths[-1] < tolerance:
                return lengths[0]
        return None

    def _step(self, model: Model, alpha: Floats, coefficients: Floats) -> tuple[Floats, Floats] | None:
        """The scoring step and its change of η, or None if some direction has no information."""
        score = self._x @ self._row_scores(model, alpha, coefficients) @ self._mix
        if self._factor is not None:
            direction = dpotrs(self._factor, score)[0]
            change = self._mix @ direction @ self._x
            white = self._whiten(model, alpha, (self._slopes * change)[None])[0]
            if abs(white @ white - score @ direction) <= _STALE * (score @ direction) < math.inf:
                return direction, change
        self._factor = self._factorise(model, alpha)
        if self._factor is None:
            return None
        direction = dpotrs(self._factor, score)[0]
        return (direction, self._mix @ direction @ self._x) if np.isfinite(direction).all() else None

    def _row_scores(self, model: Model, alpha: Floats, coefficients: Floats) -> Floats:
        """(N,) u, such that the score is X'u."""
        white = self._whiten(model, alpha, self.residuals(model, coefficients)[None].copy())
        solved = self._whiten(model, alpha, white, transposed=True)[0]
        solved *= self._slopes
        return solved

    def _factorise(self, model: Model, alpha: Floats) -> Floats | None:
        """The upper Cholesky factor of D'V⁻¹D at the present coefficients, or None if that is singular."""
        show_step("the information matrix")
        products = sum(white @ white.T for _, white in self._whitened_design(model, alpha))
        information = self._mix.T @ products @ self._mix
        factor, failed = dpotrf(information)
        informed = factor.diagonal() ** 2 >= 1e-8 + 1e-12 * information.diagonal()
        return None if failed or not informed.all() else factor

    def _whitened_design(self, model: Model, alpha: Floats) -> Iterator[tuple[range, Floats]]:
        """Some subjects at a time, and their V^-½ D (p, rows) before the mix."""
        cuts = np.searchsorted(self.offsets, np.arange(0, self.offsets[-1], _CHUNK))
        for first, last in pairwise(np.unique(np.append(cuts, self.n_subjects))):
            rows, subjects = slice(self.offsets[first], self.offsets[last]), range(first, last)
            columns = np.multiply(self._x[:, rows], self._slopes[rows], order="C")
            yield subjects, self._whiten(model, alpha, columns, subjects)

    def _whiten(
        self,
        model: Model,
        alpha: Floats,
        columns: Floats,
        subjects: range | None = None,
        transposed: bool = False,
    ) -> Floats:
        """Overwrite the `columns` (c, rows) of some subjects with W times them, where W'W = R⁻¹."""
        offsets = self.offsets[subjects.start : subjects.stop + 1] if subjects else self.offsets
        rows, offsets = slice(offsets[0], offsets[-1]), offsets - offsets[0]
        if model.structure == EXCHANGEABLE:
            passes.whiten_exchangeable(columns, offsets, alpha[0, 0])
        elif model.structure == AR1:
            if self._lags is None or self._lags[0] != alpha[0, 0]:
                rho = self._rho(alpha[0, 0])
                self._lags = alpha[0, 0], rho, 1 / np.sqrt(1 - rho * rho)
            passes.whiten_ar1(columns, self._lags[1][rows], self._lags[2][rows], transposed)
        elif model.structure == UNSTRUCTURED:
            passes.whiten_unstructured(columns, offsets, self.table[OCCASION, rows], alpha, transposed)
        return columns

    def _rho(self, alpha: float) -> Floats:
        """(N,) each row's AR(1) correlation with the row before it."""
        rho = passes.lag_powers(self._tiles, alpha).ravel()[: len(self.weights)]
        rho[self.firsts] = 0.0
        return rho

    def sandwich(self, model: Model, alpha: Floats, coefficients: Floats) -> Floats:
        """(p, p) the uncorrected covariance of the coefficients."""
        scores = passes.subject_sums(self._x, self._row_scores(model, alpha, coefficients), self.offsets)
        scores /= np.sqrt(np.where(self.copies > 0, self.copies, 1.0))
        if (factor := self._factorise(model, alpha)) is None:
            return np.full((self.n_terms,) * 2, np.nan)
        bread = dpotrs(factor, self._mix.T)[0]
        return bread @ (scores @ scores.T) @ bread.T

    def subject_products(self, model: Model, alpha: Floats, coefficients: Floats) -> Floats:
        """(m, p + 1, p + 1) the lower triangle of each subject's [D r]'V⁻¹[D r]."""
        residuals = self._whiten(model, alpha, self.residuals(model, coefficients)[None].copy())
        out = np.empty((self.n_subjects, self.n_terms + 1, self.n_terms + 1))
        for subjects, white in self._whitened_design(model, alpha):
            offsets = self.offsets[subjects.start : subjects.stop + 1]
            both = np.vstack((self._mix.T @ white, residuals[:, offsets[0] : offsets[-1]]))
            for i, own in zip(subjects, np.split(both, offsets[1:-1] - offsets[0], axis=1), strict=True):
                np.matmul(own, own.T, out=out[i])
        out *= np.tri(self.n_terms + 1)
        return out

    def pair_moments(self, residuals: Floats, weights: Floats) -> tuple[float, float]:
        squares, sums = residuals @ residuals, np.add.reduceat(residuals, self.firsts)
        rows = weights[self.firsts] * self.counts
        pairs = rows @ (self.counts - 1.0)
        return float(squares / rows.sum()), float((sums @ sums - squares) / pairs) if pairs else 0.0

    def ar1_derivatives(
        self, residuals: Floats, weights: Floats, dispersion: float, alpha: float
    ) -> tuple[float, float]:
        first, second = passes.ar1_sums(residuals, weights, self.table[GAP], self._rho(alpha), dispersion)
        return first / alpha, second / alpha**2

    def occasion_moments(self, residuals: Floats, weights: Floats, size: int) -> Floats:
        grid = np.zeros((2, self.n_subjects, size))
        subjects = np.repeat(np.arange(self.n_subjects), self.counts)
        grid[:, subjects, self.table[OCCASION].astype(np.int64)] = residuals, np.sqrt(weights)
        products, pairs = grid.mT @ grid
        return products / np.maximum(pairs, 1e-300)

    @cached_property
    def patterns(self) -> set[tuple[int, ...]]:
        occasions = self.table[OCCASION].astype(np.int64).tolist()
        return {tuple(occasions[first:last]) for first, last in pairwise(self.offsets.tolist())}
