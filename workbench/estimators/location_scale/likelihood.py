"""The log-likelihood and its scores, in parameters that are free of units and of constraints.

θ holds the changes in β and τ from the start, on orthonormal designs, and then the free entries of K, the
Cholesky factor of the joint covariance Ω = KK' of the random effects and the random scale, which is last.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.special import roots_hermitenorm

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.estimators.threads import map_blocks
from workbench.kernels.location_scale import integrate, make_scratch

_BLOCK_ROWS = 32_768


@dataclass(frozen=True)
class Point:
    """The likelihood at one θ, on one quadrature rule."""

    theta: Floats
    nodes: int
    loglik: float
    gradient: Floats
    integrals: Floats  # (m, columns) the kernel's output
    chain: Floats  # (columns, k) from a row of `integrals` to that subject's score of θ


class Likelihood:
    """One panel's likelihood under one of the three models, about a start (β, τ, Σ)."""

    def __init__(
        self, panel: Panel, random_scale: str, beta: Floats, tau: Floats, random_cov: Floats, jobs: int | None
    ) -> None:
        self.panel, self.jobs = panel, jobs
        self.weights = np.ones(panel.n_subjects) if panel.weights is None else panel.weights
        self.q = q = len(random_cov)
        self.origin = np.concatenate([beta, tau])
        self._residual, self._log_precision = panel.y - panel.x @ beta, -(panel.w @ tau)

        unit = np.exp(-self._log_precision.mean() / 2)
        to_x, to_w, to_z = unit * _whitener(panel.x), _whitener(panel.w), unit * _whitener(panel.z)
        # Principal axes, largest first, so that a singular Σ has its zeros at the end of K's diagonal.
        variances, axes = np.linalg.eigh(np.linalg.solve(to_z, np.linalg.solve(to_z, random_cov).T))
        self.start_variances, to_z = variances[::-1], to_z @ axes[:, ::-1]
        self.x, self.z, self.w = (
            np.ascontiguousarray(to.T @ design.T)
            for to, design in ((to_x, panel.x), (to_z, panel.z), (to_w, panel.w))
        )
        self.to_coefficients, self.to_effects = block_diag(to_x, to_w), np.eye(q + 1)
        self.to_effects[:q, :q] = to_z

        free = np.tri(q + 1, dtype=bool)
        free[q, :q], free[q, q] = random_scale == "correlated", random_scale != "none"
        self.free = np.nonzero(free)
        self.within = slice(len(beta), len(self.origin))

        row_weights = np.repeat(self.weights, panel.counts)
        self._constant = 0.5 * row_weights @ (self._log_precision - np.log(2 * np.pi))
        self._w_total = self.w @ row_weights
        cuts = np.searchsorted(panel.offsets, np.arange(0, panel.n_obs, _BLOCK_ROWS))
        cuts = np.unique([*cuts, panel.n_subjects])
        longest = np.maximum.reduceat(panel.counts, cuts[:-1])
        self._blocks = list(zip(cuts[:-1], cuts[1:], longest, strict=True))

    def factor(self, theta: Floats) -> Floats:
        """(q + 1, q + 1) K."""
        factor = np.zeros((self.q + 1, self.q + 1))
        factor[self.free] = theta[len(self.origin) :]
        return factor

    def __call__(self, theta: Floats, nodes: int) -> Point:
        factor, count = self.factor(theta), len(self.origin)
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
            residual = self._residual - theta[: len(self.x)] @ self.x
            precision = np.exp(self._log_precision - theta[self.within] @ self.w)
            law, rule = _given_scale(factor), _rule(nodes)
            integrals = np.empty((len(self.weights), 1 + count + self.q + 1 + len(self._triangle)))

            def work(block: tuple[int, int, int]) -> None:
                first, last, longest = block
                data = self.x, self.z, self.w, residual, precision, self.panel.offsets[first : last + 1]
                integrate(*data, *law, rule, make_scratch(self.q, nodes, longest), integrals[first:last])

            map_blocks(work, self._blocks, self.jobs)
            chain = np.zeros((integrals.shape[1], len(theta)))
            chain[1 : 1 + count, :count] = np.eye(count)
            rows, columns = self.free
            chain[-len(self._triangle) :, count:] = (self._triangle @ factor)[:, rows, columns]
            total = self.weights @ integrals
            loglik = total[0] + self._constant - 0.5 * self._w_total @ theta[self.within]
            return Point(theta, nodes, float(loglik), total @ chain, integrals, chain)

    def outer_product(self, point: Point) -> Floats:
        """The sum of the subjects' squared scores."""
        scores = point.integrals @ point.chain
        return (scores.T * self.weights) @ scores

    def effect_derivatives(self, point: Point) -> tuple[Floats, Floats]:
        """Each subject's E[∇g / g], (m, q + 1), and E[∇²g / g], (m, q + 1, q + 1): see the kernel."""
        first, second = np.split(point.integrals[:, 1 + len(self.origin) :], [self.q + 1], axis=1)
        return first, np.tensordot(second, self._triangle, 1)

    @cached_property
    def _triangle(self) -> Floats:
        """A symmetric matrix of zeros and ones for each entry of a lower triangle."""
        rows, columns = np.tril_indices(self.q + 1)
        entries = np.arange(len(rows))
        basis = np.zeros((len(rows), self.q + 1, self.q + 1))
        basis[entries, rows, columns] = basis[entries, columns, rows] = 1
        return basis


def _given_scale(factor: Floats) -> tuple[float, Floats, Floats]:
    """σ, a and F, such that s = σu and γ = au + Fε have the joint covariance KK'."""
    location, shared, own = factor[:-1, :-1].copy(), factor[-1, :-1], abs(factor[-1, -1])
    sigma = float(np.linalg.norm(factor[-1]))
    if sigma == 0:
        return 0.0, np.zeros(len(shared)), location
    loading = location @ shared / sigma
    return sigma, loading, location - np.outer(loading, shared / (sigma + own))


def _whitener(design: Floats) -> Floats:
    """T such that the columns of `design @ T` are orthogonal, with a mean square of 1."""
    return np.linalg.inv(np.linalg.qr(design, mode="r")) * np.sqrt(len(design))


@cache
def _rule(nodes: int) -> Floats:
    points, weights = roots_hermitenorm(nodes)
    return np.array([points, np.log(weights / weights.sum()) + points**2 / 2])
