"""The location-scale log-likelihood and its scores, in parameters θ that have no units and no constraints.

θ holds the changes in β and τ from the start, on orthonormal designs, and then the free entries of K. That is
the Cholesky factor of Ω = KK', the joint covariance of the random effects γ and the random scale s, which is
last. `kernels/location_scale.py` integrates over them, and explains g, σ, a and F.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import roots_hermitenorm

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.estimators.common.threads import map_blocks
from workbench.estimators.common.weights import row_weights, subject_weights
from workbench.estimators.location_scale.scaling import scaling_of
from workbench.kernels.location_scale import LOGLIK, integrate, make_workspace

_BLOCK_ROWS = 32_768


@dataclass(frozen=True)
class LikelihoodValue:
    """The likelihood at one θ, on one quadrature rule."""

    theta: Floats
    nodes: int
    loglik: float
    gradient: Floats
    integrals: Floats  # (m, columns) the kernel's result
    to_scores: Floats  # (columns, k) the chain rule, from a row of `integrals` to that subject's score of θ


class Problem:
    """One Panel, prepared for its likelihood under one kind of `random_scale`, about a start (β, τ, Σ)."""

    def __init__(
        self, panel: Panel, random_scale: str, beta: Floats, tau: Floats, random_cov: Floats, jobs: int | None
    ) -> None:
        self.panel = panel
        self.jobs = jobs
        self.weights = subject_weights(panel)
        self.q = len(random_cov)
        self.has_random_scale = random_scale != "none"

        # The parts of θ
        self.n_coefficients = len(beta) + len(tau)
        self.beta = slice(len(beta))
        self.tau = slice(len(beta), self.n_coefficients)
        self.free_entries = _free_entries(self.q, random_scale)

        # The data at the start, and the internal designs, which have a row for each column
        self._residual = panel.y - panel.x @ beta
        self._log_precision = -(panel.w @ tau)
        typical_sd = np.exp(-self._log_precision.mean() / 2)
        self.scaling = scaling_of(panel, beta, tau, random_cov, typical_sd)
        self.x = np.ascontiguousarray(self.scaling.to_x.T @ panel.x.T)
        self.z = np.ascontiguousarray(self.scaling.to_z.T @ panel.z.T)
        self.w = np.ascontiguousarray(self.scaling.to_w.T @ panel.w.T)

        # The terms of the log-likelihood that the kernel leaves out
        weight_by_row = row_weights(panel)
        self._constant = 0.5 * weight_by_row @ (self._log_precision - np.log(2 * np.pi))
        self._w_total = self.w @ weight_by_row

        # The columns of the kernel's result
        self._unit_matrices = _triangle_basis(self.q + 1)
        self._coefficient_scores = slice(LOGLIK + 1, LOGLIK + 1 + self.n_coefficients)
        self._first_derivatives = slice(
            self._coefficient_scores.stop, self._coefficient_scores.stop + self.q + 1
        )
        self._n_columns = self._first_derivatives.stop + len(self._unit_matrices)
        self._second_derivatives = slice(self._first_derivatives.stop, self._n_columns)

        self._blocks = _subject_blocks(panel)

    def factor(self, theta: Floats) -> Floats:
        """(q + 1, q + 1) K."""
        factor = np.zeros((self.q + 1, self.q + 1))
        factor[self.free_entries] = theta[self.n_coefficients :]
        return factor

    def evaluate(self, theta: Floats, nodes: int) -> LikelihoodValue:
        factor = self.factor(theta)
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
            integrals = self._integrate(theta, factor, nodes)
            to_scores = self._chain_rule(factor, len(theta))
            total = self.weights @ integrals
            loglik = total[LOGLIK] + self._constant - 0.5 * self._w_total @ theta[self.tau]
            return LikelihoodValue(theta, nodes, float(loglik), total @ to_scores, integrals, to_scores)

    def meat(self, value: LikelihoodValue) -> Floats:
        """The sum of the outer products of the subjects' scores."""
        scores = value.integrals @ value.to_scores
        return (scores.T * self.weights) @ scores

    def effect_derivatives(self, value: LikelihoodValue) -> tuple[Floats, Floats]:
        """Each subject's E[∇g / g], (m, q + 1), and E[∇²g / g], (m, q + 1, q + 1)."""
        first = value.integrals[:, self._first_derivatives]
        triangles = value.integrals[:, self._second_derivatives]
        return first, np.tensordot(triangles, self._unit_matrices, 1)

    def _integrate(self, theta: Floats, factor: Floats, nodes: int) -> Floats:
        """(m, columns) the kernel's result for every subject."""
        residual = self._residual - theta[self.beta] @ self.x
        precision = np.exp(self._log_precision - theta[self.tau] @ self.w)
        sigma, loading, conditional_factor = _condition_on_scale(factor)
        rule = _quadrature_rule(nodes)
        integrals = np.empty((len(self.weights), self._n_columns))

        def integrate_block(block: tuple[int, int, int]) -> None:
            first, end, longest = block
            integrate(
                self.x, self.z, self.w, residual, precision, self.panel.offsets[first : end + 1],
                sigma, loading, conditional_factor, rule,
                make_workspace(self.q, nodes, longest), integrals[first:end],
            )  # fmt: skip

        map_blocks(integrate_block, self._blocks, self.jobs)
        return integrals

    def _chain_rule(self, factor: Floats, n_parameters: int) -> Floats:
        """The score of Ω is E[∇²g / g] / 2, so that of K is E[∇²g / g] K."""
        n = self.n_coefficients
        rows, columns = self.free_entries
        to_scores = np.zeros((self._n_columns, n_parameters))
        to_scores[self._coefficient_scores, :n] = np.eye(n)
        to_scores[self._second_derivatives, n:] = (self._unit_matrices @ factor)[:, rows, columns]
        return to_scores


def _free_entries(q: int, random_scale: str) -> tuple[Ints, ...]:
    """The rows and columns of the entries of K that are estimated. Row q is that of the random scale."""
    free = np.tri(q + 1, dtype=bool)
    free[q, :q] = random_scale == "correlated"
    free[q, q] = random_scale != "none"
    return np.nonzero(free)


def _triangle_basis(size: int) -> Floats:
    """A symmetric matrix of zeros and ones for each entry of a lower triangle, row by row."""
    rows, columns = np.tril_indices(size)
    entries = np.arange(len(rows))
    basis = np.zeros((len(rows), size, size))
    basis[entries, rows, columns] = 1
    basis[entries, columns, rows] = 1
    return basis


def _subject_blocks(panel: Panel) -> list[tuple[int, int, int]]:
    """The work of one thread at a time: a first subject, one past the last, and the longest's rows."""
    starts = np.searchsorted(panel.offsets, np.arange(0, panel.n_obs, _BLOCK_ROWS))
    cuts = np.unique([*starts, panel.n_subjects])
    longest = np.maximum.reduceat(panel.counts, cuts[:-1])
    return list(zip(cuts[:-1], cuts[1:], longest, strict=True))


def _condition_on_scale(factor: Floats) -> tuple[float, Floats, Floats]:
    """σ, a and F, such that s = σu and γ = au + Fε have the joint covariance KK'."""
    location = factor[:-1, :-1].copy()
    shared = factor[-1, :-1]  # the part of s that goes with γ
    own = abs(factor[-1, -1])
    sigma = float(np.linalg.norm(factor[-1]))
    if sigma == 0:
        return 0.0, np.zeros(len(shared)), location
    loading = location @ shared / sigma
    return sigma, loading, location - np.outer(loading, shared / (sigma + own))


@cache
def _quadrature_rule(nodes: int) -> Floats:
    """(2, nodes) the rule of `common.quadrature.adaptive_rule`, from SciPy, which suits hundreds of nodes."""
    points, weights = roots_hermitenorm(nodes)
    return np.array([points, np.log(weights / weights.sum()) + points**2 / 2])
