"""The likelihood of a GLMM with several grouping factors, which is one integral over all of their effects.

The equations are those of kernels/glmm/likelihood.py, with the whole data as one subject: η = fixed + Au,
h = Σ ℓ(η) - u'u / 2, H = I + A'WA, and Laplace's approximation is h - log det(H) / 2 at the mode of h.
Here H is large and sparse. The gradient needs H⁻¹ only at the pairs of effects that share a row.
"""

import math
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.estimators.common.optimiser import Point
from workbench.estimators.glmm.design import RandomDesign
from workbench.estimators.glmm.rows import Modes, Rows
from workbench.estimators.glmm.sparse_cholesky import Cholesky
from workbench.kernels.glmm.rows import (
    CURVATURE,
    CURVATURE_IN_ALPHA,
    CURVATURE_SLOPE,
    N_DERIVATIVES,
    SCORE,
    SCORE_IN_ALPHA,
    VALUE_IN_ALPHA,
    row_derivatives,
)
from workbench.kernels.lanes import WIDTH

_MAX_STEPS = 200  # of Newton's method, for the mode
_MAX_HALVINGS = 30
# Sizes of a step, as the largest change that it makes in η.
_TOLERANCE = 1e-10
_ROUNDING = 1e-6  # a smaller step that fails to shrink is rounding error, as with very large counts
_SAFE_STEP = 1e-3  # a smaller one is not checked against h
_LONG_STEP = 0.5  # a longer one is cut, as in the kernel for one factor


class _Trial(NamedTuple):
    """h at some u."""

    u: Floats
    eta: Floats
    value: float
    gradient: Floats


class _State(NamedTuple):
    mode: Floats
    a: Floats
    w: Floats
    cholesky: Cholesky  # of H


class SeveralFactors:
    """Integrates by Laplace's approximation."""

    def __init__(self, panel: Panel, rows: Rows) -> None:
        self.design = RandomDesign(panel, rows.z, rows.weights)
        self._rows = rows
        self._weight_lanes = _in_lanes(self.design.row_weights)
        self._count_lanes = np.stack([_in_lanes(counts) for counts in rows.counts], axis=1)
        # Every trial writes to the same memory, since fresh pages would cost more than the arithmetic.
        self._eta_lanes = np.zeros_like(self._weight_lanes)
        self._derivative_lanes = np.zeros((N_DERIVATIVES, *self._eta_lanes.shape))
        # (6, N) of each row's ℓ, at the latest trial
        self._derivatives = self._derivative_lanes.reshape(N_DERIVATIVES, -1)[:, : panel.n_obs]

    def integrate(self, parameters: Floats, alpha: float, near: Point | None, nodes: int) -> Point:
        """The search for the mode starts from that of `near`. There is always one node."""
        design = self.design
        rows = self._rows
        p = len(rows.x)
        root = parameters[p : p + len(rows.directions)] @ rows.directions
        a = design.scaled(root.reshape(len(rows.z), -1))
        fixed = parameters[:p] @ rows.x + rows.offset
        mode, cholesky, found = self._find_mode(fixed, a, alpha, None if near is None else near.state)
        state = _State(mode.u, a, self._derivatives[CURVATURE].copy(), cholesky)
        if not found:
            return Point(parameters, math.nan, parameters * math.nan, state)
        value = mode.value - design.effect_weights @ cholesky.log_diagonal()
        gradient = self._gradient(a, alpha, mode, cholesky)
        return Point(parameters, value, gradient[: len(parameters)], state)

    def modes(self, state: _State) -> list[Modes]:
        modes = self.design.by_factor(state.mode)
        covariances = self.design.diagonal_blocks(state.cholesky.inverse())
        return [Modes(*pair) for pair in zip(modes, covariances, strict=True)]

    def information(self, state: _State) -> Floats:
        """(p, p) X'V⁻¹X, which is nearly the information on the coefficients."""
        x = self._rows.x
        v_x = np.array([self.design.by_inverse_v(state.a, state.w, state.cholesky, column) for column in x])
        return (x * self.design.row_weights) @ v_x.T

    def _gradient(self, a: Floats, alpha: float, mode: _Trial, cholesky: Cholesky) -> Floats:
        """In the coefficients, R and α: of h, of log det H through A and w, and of both through the mode."""
        design = self.design
        score = self._derivatives[SCORE]
        w = self._derivatives[CURVATURE]
        a_inverse = design.times_symmetric(a, cholesky.inverse())
        eta_variances = np.einsum("qn,qn->n", a, a_inverse)
        through_w = -0.5 * self._derivatives[CURVATURE_SLOPE] * eta_variances

        # The mode moves by H⁻¹ times the change in h'.
        solved = cholesky.solve(mode.gradient + design.transposed_times(a, through_w))
        a_solved = design.times(a, solved)
        d_eta = score + through_w - w * a_solved
        d_root = design.outer_in_root(d_eta, mode.u) + design.outer_in_root(score, solved)
        d_root -= design.in_root(w, a_inverse)

        d_alpha = 0.0
        if alpha > 0:
            through_mode = self._derivatives[SCORE_IN_ALPHA] * a_solved
            through_curvature = -0.5 * self._derivatives[CURVATURE_IN_ALPHA] * eta_variances
            by_row = self._derivatives[VALUE_IN_ALPHA] + through_mode + through_curvature
            d_alpha = float(design.row_weights @ by_row)
        d_coefficients = self._rows.x @ (design.row_weights * d_eta)
        return np.concatenate((d_coefficients, self._rows.directions @ d_root.ravel(), [d_alpha]))

    def _find_mode(
        self, fixed: Floats, a: Floats, alpha: float, near: _State | None
    ) -> tuple[_Trial, Cholesky, bool]:
        """By Newton's method, whose first step borrows the H of `near`. Also says if it succeeded."""
        design = self.design
        u = np.zeros(design.n_effects) if near is None else near.mode
        current = self._trial(a, alpha, u, fixed + design.times(a, u))
        borrowed = None if near is None else near.cholesky
        last_size = math.inf
        for _ in range(_MAX_STEPS):
            cholesky = borrowed or design.factorise(a, self._derivatives[CURVATURE])
            step = cholesky.solve(current.gradient)
            change = design.times(a, step)
            # An effect whose variance is zero moves no η, but must still reach its mode.
            size = max(np.abs(change).max(), 1e-3 * np.abs(step).max())
            if not math.isfinite(size):
                break
            if not borrowed:
                if size < _TOLERANCE or last_size / 2 < size < _ROUNDING:
                    return current, cholesky, True
                last_size = size
            borrowed = None

            length = math.log1p(size) / size if size > _LONG_STEP else 1.0
            for _ in range(_MAX_HALVINGS):
                trial = self._trial(a, alpha, current.u + length * step, current.eta + length * change)
                if length * size < _SAFE_STEP or trial.value >= current.value:
                    break
                length /= 2
            current = trial
        return current, cholesky, False

    def _trial(self, a: Floats, alpha: float, u: Floats, eta: Floats) -> _Trial:
        design = self.design
        self._eta_lanes.ravel()[: len(eta)] = eta
        value = row_derivatives(
            self._rows.family, self._rows.link, alpha,
            self._eta_lanes, self._count_lanes, self._weight_lanes, self._derivative_lanes,
        )  # fmt: skip
        gradient = design.transposed_times(a, self._derivatives[SCORE]) - u
        return _Trial(u, eta, value - 0.5 * (design.effect_weights @ (u * u)), gradient)


def _in_lanes(values: Floats) -> Floats:
    """(slots, WIDTH) from (N,), with zeros at the end."""
    lanes = np.zeros((-(-len(values) // WIDTH), WIDTH))
    lanes.ravel()[: len(values)] = values
    return lanes
