"""The two functions that WiSER minimises: the Gaussian likelihood, and the moment objective of one round.

Both add up a kernel's sums over the blocks of the data. A point is (beta, tau, vech Sigma) in internal units.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg.lapack import dposv

from workbench.arrays import Floats
from workbench.estimators.common.symmetric import square_root
from workbench.estimators.wiser import wide
from workbench.estimators.wiser.layout import empty_lanes
from workbench.estimators.wiser.minimise import Evaluation, Objective
from workbench.estimators.wiser.tiled import TiledPanel
from workbench.kernels.wiser.likelihood import likelihood
from workbench.kernels.wiser.moments import fix_residuals, fix_weights, moments
from workbench.kernels.wiser.woodbury import N_ROW_TERMS, N_SUBJECT_TERMS
from workbench.vech import unvech


def split_point(data: TiledPanel, point: Floats) -> tuple[Floats, Floats, Floats]:
    """Views of beta, tau and vech(Sigma)."""
    p, _, l = data.sizes
    return point[:p], point[p : p + l], point[p + l :]


def likelihood_objective(data: TiledPanel, intercept: Floats) -> Objective:
    p, _, l = data.sizes
    return Objective(partial(evaluate_likelihood, data), slice(p, p + l), intercept, data.n_rows)


def evaluate_likelihood(data: TiledPanel, point: Floats, with_matrices: bool) -> Evaluation:
    """Minus the Gaussian log-likelihood, less its constant."""
    beta, tau, sigma = split_point(data, point)
    matrices_by_blas = with_matrices and data.is_wide
    value, gradient, mean_information, variance_information, meat = data.add_up(
        likelihood, _contrast(beta), tau, square_root(sigma), with_matrices and not matrices_by_blas
    )
    if matrices_by_blas:  # under its own weights, a round has the likelihood's matrices
        of_round = evaluate_round(data, point, working=point[len(beta) :])
        return of_round._replace(value=value, gradient=gradient)
    if not with_matrices:
        return Evaluation(value, gradient, information=meat, meat=meat)  # both are empty
    return Evaluation(value, gradient, _block_diagonal(mean_information, variance_information), meat)


class MomentEquations:
    """Equation (4) of the paper: a function of (tau, vech Sigma), with the weights and beta held fixed.

    A round calls `fix_weights`, then `fix_beta`, and then minimises. The next round uses the same arrays.
    """

    working: Floats  # the (tau, vech Sigma) of the weights
    _products: Floats  # (X, y)'P(X, y) under those weights

    def __init__(self, data: TiledPanel) -> None:
        self._data = data
        p, q, l = data.sizes
        self._p, self._l = p, l
        n_parameters = p + l + q * (q + 1) // 2
        self._blocks: list[tuple[Any, ...]] = []
        for block in data.blocks:
            n_rows, n_tiles = len(block.x), len(block.weights)
            row_terms, subject_terms, scores = empty_lanes(
                (n_rows, N_ROW_TERMS), (n_tiles, N_SUBJECT_TERMS, q, q), (n_tiles, n_parameters)
            )
            self._blocks.append((*block, row_terms, subject_terms, scores))

    def fix_weights(self, working: Floats) -> None:
        self.working = working
        tau, sigma = working[: self._l], working[self._l :]
        kernel = wide.fix_weights if self._data.is_wide else fix_weights
        (self._products,) = self._data.add_up(kernel, tau, square_root(sigma), True, blocks=self._blocks)

    def least_squares_beta(self) -> Floats:
        """The weighted least-squares estimate. It is NaN if none exists, which `minimise` then reports."""
        p = self._p
        xpx, xpy = self._products[:p, :p], self._products[p, :p]
        if p == 0:
            return xpy
        _, beta, singular = dposv(xpx, xpy)
        return np.full_like(xpy, np.nan) if singular else beta

    def fix_beta(self, beta: Floats) -> None:
        self._data.add_up(fix_residuals, _contrast(beta), blocks=self._blocks)

    def objective(self, intercept: Floats) -> Objective:
        return Objective(self.evaluate, slice(0, self._l), intercept, self._data.n_rows)

    def evaluate(self, variances: Floats, with_matrices: bool) -> Evaluation:
        """At `variances` = (tau, vech Sigma). The meat covers beta too, but the information does not."""
        l = self._l
        tau_change = variances[:l] - self.working[:l]
        kernel = wide.moments if self._data.is_wide else moments
        sums = self._data.add_up(
            kernel, tau_change, unvech(variances[l:]), with_matrices, blocks=self._blocks
        )
        return Evaluation(*sums)

    def with_beta_information(self, evaluation: Evaluation) -> Evaluation:
        """The same evaluation, with an information matrix that covers all the parameters."""
        xpx = self._products[: self._p, : self._p]
        return evaluation._replace(information=_block_diagonal(xpx, evaluation.information))


def evaluate_round(data: TiledPanel, point: Floats, working: Floats) -> Evaluation:
    """The sandwich's matrices at `point`, for a round whose weights are at `working` = (tau, vech Sigma)."""
    p, _, _ = data.sizes
    equations = MomentEquations(data)
    equations.fix_weights(working)
    equations.fix_beta(point[:p])
    return equations.with_beta_information(equations.evaluate(point[p:], True))


def _contrast(beta: Floats) -> Floats:
    """(-beta, 1), which turns a row of (x, y) into its residual."""
    return np.concatenate((-beta, [1.0]))


def _block_diagonal(first: Floats, second: Floats) -> Floats:
    """SciPy's `block_diag` would take longer than a small fit's pass over the data."""
    p = len(first)
    size = p + len(second)
    joined = np.zeros((size, size))
    joined[:p, :p] = first
    joined[p:, p:] = second
    return joined
