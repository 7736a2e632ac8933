"""The layout of a GEE with a wide design, one very long series, or sampling weights: the Panel's own rows.

Nothing is padded, the design is not copied, and its products are left to BLAS. The information is the one
expensive sum, so scoring keeps the last one for as long as it predicts the curvature along each step.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from workbench.arrays import Floats, read_only
from workbench.data.orthonormal import Orthonormal
from workbench.data.panel import Panel
from workbench.data.size_limits import show_step
from workbench.estimators.common.weights import subject_weights
from workbench.kernels.gee import rows as passes
from workbench.kernels.gee.blocks import (
    AR1,
    EXCHANGEABLE,
    GAP,
    OCCASION,
    OFFSET,
    UNSTRUCTURED,
    WEIGHT,
    WorkingModel,
)
from workbench.kernels.gee.scoring import MAX_STEP_LENGTH, MAX_STEPS, OVERSHOOT
from workbench.kernels.lanes import WIDTH
from workbench.kernels.links import GAUSSIAN

_STALE = 0.1  # the relative error of a step's curvature, past which the information is computed again
_CHUNK_ROWS = 4096  # whitened at a time, rounded up to whole subjects


class _Lags(NamedTuple):
    """What whitening needs of an AR(1) correlation."""

    alpha: float
    rho: Floats  # (N,) each row's correlation with the row before it
    scale: Floats  # (N,) 1 / √(1 - ρ²)


class RowLayout:
    """Stands in for `BlockLayout` in a single GEE, and has the same methods.

    It remembers the linear predictor, residuals and slopes dμ/dη at the last coefficients. The residuals and
    slopes are divided by the response's SD, and multiplied by the root of the row's weight.
    """

    def __init__(self, panel: Panel, table: Floats, design: Orthonormal) -> None:
        n = panel.n_obs
        self.table = table
        self.offsets = panel.offsets.copy()
        self.counts = panel.counts
        self.firsts = self.offsets[:-1]
        self.weights = table[WEIGHT]
        self.copies = subject_weights(panel)
        self.n_subjects = panel.n_subjects
        self.n_terms = len(design.mix)
        self._x = read_only(design.columns.T)  # times `_mix`, it is orthonormal
        self._mix = design.mix

        # Kernels see the rows in tiles of WIDTH. The three vectors are flat views of the tiled state.
        self._tiles = np.pad(table, ((0, 0), (0, -n % WIDTH))).reshape(len(table), -1, WIDTH)
        self._tiled_state = np.zeros((3, *self._tiles.shape[1:]))
        self._eta, self._residuals, self._slopes = self._tiled_state.reshape(3, -1)[:, :n]
        self._eta[:] = table[OFFSET]
        self._beta = np.zeros(self.n_terms)
        self._residuals_are_current = False
        self._lags: _Lags | None = None
        # The Cholesky factor of the last information. Without weights, that of least squares is known.
        is_unweighted = panel.weights is None and panel.sampling_weights is None
        self._factor = math.sqrt(n) * np.eye(self.n_terms) if is_unweighted else None

    @cached_property
    def patterns(self) -> set[tuple[int, ...]]:
        """The distinct sets of occasions at which subjects were seen."""
        occasions = self.table[OCCASION].astype(np.int64).tolist()
        return {tuple(occasions[first:last]) for first, last in pairwise(self.offsets.tolist())}

    def linear_predictor(self, coefficients: Floats) -> Floats:
        """(N,) for coefficients (p,)."""
        return self.table[OFFSET] + self._mix @ coefficients @ self._x

    def residuals(self, model: WorkingModel, coefficients: Floats) -> Floats:
        """Move to these coefficients (1, p), and return the Pearson residuals there."""
        if not np.array_equal(coefficients[0], self._beta):
            self._beta[:] = coefficients[0]
            self._eta[:] = self.linear_predictor(coefficients[0])
            self._residuals_are_current = False
        if not self._residuals_are_current:
            passes.row_moments(model, self._tiles, *self._tiled_state)
            self._residuals_are_current = True
        return self._residuals

    def update_coefficients(
        self, model: WorkingModel, alpha: Floats, coefficients: Floats, tolerance: float
    ) -> float | None:
        """Fisher scoring, in place, under the rules of `solve_groups`."""
        max_length = math.inf if model.family == GAUSSIAN else MAX_STEP_LENGTH
        damping = 1.0
        previous = np.zeros(self.n_terms)
        for iteration in range(MAX_STEPS):
            with np.errstate(all="ignore"):
                step = self._scoring_step(model, alpha, coefficients)
            if step is None:
                return None
            direction, eta_change = step
            length = math.sqrt(direction @ direction)
            if iteration == 0:
                first_length = length
            if direction @ previous < -OVERSHOOT * (previous @ previous):
                damping /= 2
            previous = direction
            scale = damping * max_length / length if length > max_length else damping
            coefficients += scale * direction
            eta_change *= scale
            self._eta += eta_change
            self._beta[:] = coefficients[0]
            self._residuals_are_current = False
            if length < tolerance:
                return first_length
        return None

    def information_and_scores(
        self, model: WorkingModel, alpha: Floats, coefficients: Floats
    ) -> tuple[Floats, Floats]:
        """D'V⁻¹D (p, p), and each subject's score (m, p)."""
        scores = passes.subject_sums(self._x, self._row_scores(model, alpha, coefficients), self.offsets)
        return self._information(model, alpha), scores.T @ self._mix

    def subject_products(self, model: WorkingModel, alpha: Floats, coefficients: Floats) -> Floats:
        """(m, p + 1, p + 1) the lower triangle of each subject's [D r]'V⁻¹[D r]."""
        residuals = self._whitened_residuals(model, alpha, coefficients)
        products = np.empty((self.n_subjects, self.n_terms + 1, self.n_terms + 1))
        for subjects, design in self._whitened_design(model, alpha):
            offsets = self.offsets[subjects.start : subjects.stop + 1]
            columns = np.vstack((self._mix.T @ design, residuals[:, offsets[0] : offsets[-1]]))
            by_subject = np.split(columns, offsets[1:-1] - offsets[0], axis=1)
            for subject, own in zip(subjects, by_subject, strict=True):
                np.matmul(own, own.T, out=products[subject])
        products *= np.tri(self.n_terms + 1)
        return products

    # The sums from which `correlation` estimates the working correlation, as in `kernels.gee.residuals`.

    def pair_moments(self, residuals: Floats, weights: Floats) -> tuple[float, float]:
        squares = residuals @ residuals
        totals = np.add.reduceat(residuals, self.firsts)
        total_weight = weights.sum()
        root_totals = np.add.reduceat(np.sqrt(weights), self.firsts)
        n_pairs = root_totals @ root_totals - total_weight  # each weighs the root of its two rows' weights
        has_pairs = n_pairs > 1e-12 * total_weight
        mean_product = float((totals @ totals - squares) / n_pairs) if has_pairs else 0.0
        return float(squares / total_weight), mean_product

    def ar1_derivatives(
        self, residuals: Floats, weights: Floats, dispersion: float, alpha: float
    ) -> tuple[float, float]:
        first, second = passes.ar1_sums(residuals, weights, self.table[GAP], self._rho(alpha), dispersion)
        return first / alpha, second / alpha**2

    def occasion_moments(self, residuals: Floats, weights: Floats, size: int) -> Floats:
        grids = np.zeros((2, self.n_subjects, size))
        subjects = np.repeat(np.arange(self.n_subjects), self.counts)
        occasions = self.table[OCCASION].astype(np.int64)
        grids[:, subjects, occasions] = residuals, np.sqrt(weights)
        products, n_pairs = grids.mT @ grids
        return products / np.maximum(n_pairs, 1e-300)

    def _scoring_step(
        self, model: WorkingModel, alpha: Floats, coefficients: Floats
    ) -> tuple[Floats, Floats] | None:
        """The change of the coefficients and of η, or None if some direction has no information."""
        score = self._x @ self._row_scores(model, alpha, coefficients) @ self._mix
        if self._factor is not None:
            direction = dpotrs(self._factor, score)[0]
            eta_change = self._mix @ direction @ self._x
            whitened = self._whiten(model, alpha, (self._slopes * eta_change)[None])[0]
            predicted_curvature = score @ direction
            if abs(whitened @ whitened - predicted_curvature) <= _STALE * predicted_curvature < math.inf:
                return direction, eta_change
        self._factor = _regular_factor(self._information(model, alpha))
        if self._factor is None:
            return None
        direction = dpotrs(self._factor, score)[0]
        if not np.isfinite(direction).all():
            return None
        return direction, self._mix @ direction @ self._x

    def _whitened_residuals(self, model: WorkingModel, alpha: Floats, coefficients: Floats) -> Floats:
        return self._whiten(model, alpha, self.residuals(model, coefficients)[None].copy())

    def _row_scores(self, model: WorkingModel, alpha: Floats, coefficients: Floats) -> Floats:
        """(N,) u, such that the score is X'u."""
        whitened = self._whitened_residuals(model, alpha, coefficients)
        row_scores = self._whiten(model, alpha, whitened, transposed=True)[0]
        row_scores *= self._slopes
        return row_scores

    def _information(self, model: WorkingModel, alpha: Floats) -> Floats:
        """D'V⁻¹D at the present coefficients."""
        show_step("the information matrix")
        products = sum(design @ design.T for _, design in self._whitened_design(model, alpha))
        return self._mix.T @ products @ self._mix

    def _whitened_design(self, model: WorkingModel, alpha: Floats) -> Iterator[tuple[range, Floats]]:
        """Some subjects at a time, and their V^-½ D (p, rows) before the mix."""
        cuts = np.searchsorted(self.offsets, np.arange(0, self.offsets[-1], _CHUNK_ROWS))
        for first, last in pairwise(np.unique(np.append(cuts, self.n_subjects))):
            subjects = range(first, last)
            rows = slice(self.offsets[first], self.offsets[last])
            columns = np.multiply(self._x[:, rows], self._slopes[rows], order="C")
            yield subjects, self._whiten(model, alpha, columns, subjects)

    def _whiten(
        self,
        model: WorkingModel,
        alpha: Floats,
        columns: Floats,
        subjects: range | None = None,
        transposed: bool = False,
    ) -> Floats:
        """Overwrite the `columns` (c, rows) of some subjects with W times them, where W'W = R⁻¹."""
        offsets = self.offsets[subjects.start : subjects.stop + 1] if subjects else self.offsets
        rows = slice(offsets[0], offsets[-1])
        offsets = offsets - offsets[0]
        if model.structure == EXCHANGEABLE:
            passes.whiten_exchangeable(columns, offsets, alpha[0, 0])
        elif model.structure == AR1:
            lags = self._lags_at(alpha[0, 0])
            passes.whiten_ar1(columns, lags.rho[rows], lags.scale[rows], transposed)
        elif model.structure == UNSTRUCTURED:
            passes.whiten_unstructured(columns, offsets, self.table[OCCASION, rows], alpha, transposed)
        return columns

    def _lags_at(self, alpha: float) -> _Lags:
        if self._lags is None or self._lags.alpha != alpha:
            rho = self._rho(alpha)
            self._lags = _Lags(alpha, rho, 1 / np.sqrt(1 - rho * rho))
        return self._lags

    def _rho(self, alpha: float) -> Floats:
        """(N,) each row's AR(1) correlation with the row before it."""
        rho = passes.lag_powers(self._tiles, alpha).ravel()[: len(self.weights)]
        rho[self.firsts] = 0.0
        return rho


def _regular_factor(information: Floats) -> Floats | None:
    """The upper Cholesky factor, or None if some direction has no information."""
    factor, failed = dpotrf(information)
    informed = factor.diagonal() ** 2 >= 1e-8 + 1e-12 * information.diagonal()
    return None if failed or not informed.all() else factor
