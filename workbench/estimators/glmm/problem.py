"""From a Panel to a log-likelihood, in units on which no answer depends."""

from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import gammaln, xlogy

from workbench.arrays import Floats, Ints
from workbench.data.checks import require_full_ranks
from workbench.data.memory import require_memory
from workbench.data.panel import Panel, offsets_from_counts
from workbench.estimators.gee.families import LINKS
from workbench.estimators.glmm.climb import Point
from workbench.kernels.gee.linear import orthonormalise
from workbench.kernels.glmm.likelihood import integrate
from workbench.kernels.glmm.rows import POISSON
from workbench.kernels.lanes import WIDTH

MOST_NODES = 100
_LONG = 512  # rows, from which a series is folded


class Problem:
    """A model whose designs are orthonormal (X'X = N I), and whose weights have a mean of 1.

    Its parameters are p coefficients and then the free entries of a symmetric matrix R. The user's
    coefficients are `to_coefficients @ parameters[:p]`, and the random effects are `to_effects @ R @ u` for
    a standard normal u. R has no constraint, so a variance of zero is an ordinary stationary point.
    """

    def __init__(self, panel: Panel, family: str, link: str) -> None:
        (n, self.p), self.q = panel.x.shape, panel.z.shape[1]
        self.panel, self.family, self.link = panel, family, link
        self.law = POISSON if family == "poisson" else LINKS[link].code
        # The columns of z in each set of correlated effects, and the free entries of their covariance.
        self.blocks = np.split(np.arange(self.q), np.cumsum(panel.z_blocks[:-1], dtype=int))
        rows, columns = np.array([(a, b) for each in self.blocks for a in each for b in each if a <= b]).T
        self.entries, self.directions = (rows, columns), _directions(rows, columns, self.q)
        self.counts = _counts(panel, family)
        weights = np.ones(panel.n_subjects) if panel.weights is None else panel.weights
        self.weight_unit = float(weights[weights > 0].mean())
        self.row_weights = np.repeat(weights / self.weight_unit, panel.counts)

        # Subjects lie side by side in blocks, longest first, so that a block has few empty rows. A long
        # series has a block to itself.
        order, long = np.argsort(-panel.counts, kind="stable"), panel.counts >= _LONG
        ranks, ranked, self._n_folded = np.argsort(order), panel.counts[order], int(long.sum())
        self._ranks = ranks + (WIDTH - 1) * np.minimum(ranks, self._n_folded)
        lengths = -(-ranked[: self._n_folded] // WIDTH), ranked[self._n_folded :: WIDTH]
        self._starts = offsets_from_counts(np.concatenate(lengths))
        self._size = int(self._starts[-1]) * WIDTH
        needed = 8 * self._size * (2 * (self.p + self.q) + 12)
        require_memory(needed, f"A mixed model with {n:,} rows", "Fit fewer subjects.")
        block, lane = np.divmod(self._ranks, WIDTH)
        strides = np.where(long, 1, WIDTH)
        firsts = self._starts[block] * WIDTH + lane - panel.offsets[:-1] * strides
        self._places = np.repeat(firsts, panel.counts) + np.repeat(strides, panel.counts) * np.arange(n)

        self.x, self.to_coefficients = _orthonormal(panel.x, panel)
        self.z, self.to_effects = np.empty((self.q, n)), np.zeros((self.q, self.q))
        for columns in self.blocks:
            self.z[columns], self.to_effects[np.ix_(columns, columns)] = _orthonormal(
                panel.z[:, columns], panel
            )
        self.offset = np.zeros(n) if panel.linear_offset is None else panel.linear_offset
        self._x, self._offset = self._padded(self.x), self._padded(self.offset[None])[0]
        self._z, self._counts = self._by_slot(self.z), self._by_slot(self.counts * (self.row_weights > 0))
        self._weights = np.zeros((len(self._starts) - 1, WIDTH))
        self._weights.ravel()[self._ranks] = weights / self.weight_unit
        self._weights[: self._n_folded] = self._weights[: self._n_folded, :1]

    @property
    def is_log_binomial(self) -> bool:
        return (self.family, self.link) == ("binomial", "log")

    @property
    def has_quadrature(self) -> bool:
        """Under a binomial log link the outer nodes would have probabilities above 1."""
        return self.q == 1 and not self.is_log_binomial

    def evaluate(self, parameters: Floats, near: Point | None, nodes: int) -> Point:
        """The log-likelihood without its constant. The search for the modes starts from those of `near`."""
        shape = (len(self._weights), self.q, WIDTH)
        modes = np.zeros(shape) if near is None else near.modes.copy()
        spreads = np.empty((shape[0], self.q, self.q, WIDTH))
        fixed = (parameters[: self.p] @ self._x + self._offset).reshape(-1, WIDTH)
        d_fixed, d_root = np.empty_like(fixed), np.zeros((self.q, self.q))
        data = self.law, self._starts, self._n_folded, self._counts, self._z, self._weights
        value = integrate(*data, fixed, self.root(parameters), _rule(nodes), modes, spreads, d_fixed, d_root)
        gradient = np.concatenate((self._x @ d_fixed.ravel(), self.directions @ d_root.ravel()))
        return Point(parameters, value, gradient, modes, spreads)

    def root(self, parameters: Floats) -> Floats:
        return (parameters[self.p :] @ self.directions).reshape(self.q, self.q)

    def with_root(self, parameters: Floats, root: Floats) -> Floats:
        return np.concatenate((parameters[: self.p], self.directions @ root.ravel()))

    def loglik(self, point: Point) -> float:
        """With the constant, and the user's weights."""
        y, others = self.counts
        if self.family == "poisson":
            constant = (xlogy(y, y) - y - gammaln(y + 1)) @ self.row_weights
        elif self.panel.trials is None:
            constant = 0.0
        else:
            constant = (gammaln(y + others + 1) - gammaln(y + 1) - gammaln(others + 1)) @ self.row_weights
        return float(self.weight_unit * (point.value + constant))

    def by_subject(self, blocked: Floats) -> Floats:
        """(m, ...) in the Panel's order, from the kernel's (blocks, ..., WIDTH)."""
        return np.moveaxis(blocked, -1, 1).reshape(-1, *blocked.shape[1:-1])[self._ranks]

    def _padded(self, columns: Floats) -> Floats:
        padded = np.zeros((len(columns), self._size))
        padded[:, self._places] = columns
        return padded

    def _by_slot(self, columns: Floats) -> Floats:
        return self._padded(columns).reshape(len(columns), -1, WIDTH).swapaxes(0, 1).copy()


def _counts(panel: Panel, family: str) -> Floats:
    """(2, N): successes and failures, or Poisson counts and ones."""
    if family == "poisson":
        return np.array([panel.y, np.ones(panel.n_obs)])
    return np.array([panel.y, (1.0 if panel.trials is None else panel.trials) - panel.y])


def _directions(rows: Ints, columns: Ints, q: int) -> Floats:
    """(k, q²): an orthonormal basis of the symmetric matrices that have only these entries."""
    directions = np.zeros((len(rows), q, q))
    for k, (a, b) in enumerate(zip(rows, columns, strict=True)):
        directions[k, a, b] = directions[k, b, a] = 1 if a == b else np.sqrt(0.5)
    return directions.reshape(len(rows), -1)


def _orthonormal(design: Floats, panel: Panel) -> tuple[Floats, Floats]:
    """(columns, N) orthonormal columns, and the matrix that takes their coefficients to the design's."""
    columns = np.array(design.T, order="C")
    triangle, inverse, _ = orthonormalise(columns, np.zeros(len(design)))
    if not (triangle.diagonal() > 1e-7 * np.abs(triangle).max(axis=0, initial=0)).all():
        require_full_ranks(panel)
    return columns, inverse


@cache
def _rule(nodes: int) -> Floats:
    """(nodes, 2): each node x for a standard normal density, and log(weight) + x² / 2."""
    x, weights = hermegauss(nodes)
    return np.column_stack((x, np.log(weights / weights.sum()) + x * x / 2))
