"""The prepared data of a GLMM, and its log-likelihood, in internal units on which no answer depends."""

from functools import cache
from itertools import accumulate, pairwise

import numpy as np

from workbench.arrays import Floats, Ints, read_only
from workbench.data.checks import require_full_ranks
from workbench.data.panel import Panel
from workbench.estimators.common.families import DISCRETE_FAMILIES, LINKS, DiscreteFamily, NegativeBinomial
from workbench.estimators.common.optimiser import Point
from workbench.estimators.common.weights import subject_weights
from workbench.estimators.glmm.one_factor import OneFactor
from workbench.estimators.glmm.rows import Rows
from workbench.estimators.glmm.several_factors import SeveralFactors
from workbench.kernels.gram_schmidt import is_clearly_independent, orthonormalise
from workbench.vech import vech_indices

MAX_NODES = 100


class Problem:
    """A model whose designs are orthonormal (X'X = N I), and whose weights have a mean of 1.

    Its parameters are p coefficients and then the free entries of a symmetric matrix R. The user's
    coefficients are `to_coefficients @ parameters[:p]`, and the random effects are `to_effects @ R @ u` for
    a standard normal u. R has no constraint, so a variance of zero is an ordinary stationary point.
    A negative binomial has a last parameter, whose square is α = 1 / θ, for the same reason.

    Attributes
    ----------
    x, z, offset
        (p, N) and (q, N) the internal designs, and (N,) the offset of the linear predictor.
    factors, columns
        The grouping factors, and the columns of z that each has. R has zeros between factors.
    counts
        (2, N) successes and failures. For a family without trials, the counts and ones.
    row_weights, weight_unit
        (N,) the internal weights, and the factor that turns them into the user's.
    blocks
        The columns of z in each set of correlated effects.
    entries, directions
        The rows and the columns of the k free entries of R, and (k, q²) the matrix that each stands for.
    of_root
        Where those k are among the parameters.
    integrator
        What integrates over the random effects.
    """

    def __init__(self, panel: Panel, family: str, link: str) -> None:
        self.panel = panel
        self.family = DISCRETE_FAMILIES[family]
        self.link = link
        self.p = panel.x.shape[1]
        self.has_theta = isinstance(self.family, NegativeBinomial)
        self.factors = panel.factors
        self.columns = _slices([len(factor.z_names) for factor in self.factors])
        self.q = self.columns[-1].stop
        widths = [width for factor in self.factors for width in factor.widths]
        self.blocks = _slices(widths)
        self.entries, self.directions = _free_entries(tuple(widths))
        self.of_root = slice(self.p, self.p + len(self.directions))

        self.weight_unit = 1.0 if panel.weights is None else float(panel.weights[panel.weights > 0].mean())
        weights = subject_weights(panel) / self.weight_unit
        self.row_weights = weights.repeat(panel.counts)
        self.counts = _counts(panel, self.family)
        self.offset = np.zeros(panel.n_obs) if panel.linear_offset is None else np.array(panel.linear_offset)
        self.x, self.to_coefficients = _orthonormal(panel.x, panel)
        z = np.hstack([factor.z for factor in self.factors]) if panel.several_factors else panel.z
        self.z, self.to_effects = _orthonormal_by_block(z, self.blocks, panel)

        counts = self.counts if panel.weights is None else self.counts * (self.row_weights > 0)
        law = self.family.code, LINKS[link].code
        rows = Rows(*law, self.x, self.z, self.offset, counts, weights, self.directions)
        self.integrator = SeveralFactors(panel, rows) if panel.several_factors else OneFactor(panel, rows)
        if self.has_theta:
            self._distinct_counts, codes = np.unique(panel.y, return_inverse=True)
            self._count_weights = np.bincount(codes, self.row_weights)

    @property
    def trials(self) -> Floats | float:
        """(N,) the trials of each row, or 1 for a family without them."""
        return self.counts.sum(axis=0) if self.family.has_trials else 1.0

    @property
    def is_binary(self) -> bool:
        """Whether each row is a single trial."""
        return self.family.has_trials and (self.panel.trials is None or self.panel.trials.max() <= 1)

    @property
    def can_exceed_one(self) -> bool:
        """Whether the mean is a probability, and the link does not keep it below 1."""
        return self.family.has_trials and self.link == "log"

    @property
    def has_quadrature(self) -> bool:
        """Whether more than one node can be used. The outer nodes must not meet probabilities above 1."""
        return self.q == 1 and not self.can_exceed_one

    def evaluate(self, parameters: Floats, near: Point | None, nodes: int) -> Point:
        """The log-likelihood without its constant, and its gradient. The `state` is the integrator's.

        The search for the modes starts from those of `near`.
        """
        alpha = self.alpha(parameters)
        point = self.integrator.integrate(parameters, alpha, near, nodes)
        if not self.has_theta:
            return point
        of_alpha, slopes = NegativeBinomial(alpha).loglik_of_alpha(self._distinct_counts)
        d_alpha = point.gradient[-1] + self._count_weights @ slopes
        point.gradient[-1] = 2 * parameters[-1] * d_alpha
        return point._replace(value=point.value + float(self._count_weights @ of_alpha))

    def root(self, parameters: Floats) -> Floats:
        """(q, q) R."""
        return parameters[self.of_root].dot(self.directions).reshape(self.q, self.q)

    def alpha(self, parameters: Floats) -> float:
        """1 / θ, or zero in a family that has no θ."""
        return float(parameters[-1] ** 2) if self.has_theta else 0.0

    def with_root(self, parameters: Floats, root: Floats) -> Floats:
        """The same parameters, but for another R."""
        others = parameters[self.of_root.stop :]
        return np.concatenate((parameters[: self.p], self.directions @ root.ravel(), others))

    def loglik(self, point: Point) -> float:
        """The log-likelihood with its constant, under the user's weights."""
        constant = self.family.loglik_constant(self.panel.y, self.panel.trials).dot(self.row_weights)
        return float(self.weight_unit * (point.value + constant))


def _slices(widths: list[int]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(accumulate(widths, initial=0))]


def _counts(panel: Panel, family: DiscreteFamily) -> Floats:
    if not family.has_trials:
        return np.array([panel.y, np.ones(panel.n_obs)])
    trials = 1.0 if panel.trials is None else panel.trials
    return np.array([panel.y, trials - panel.y])


@cache
def _free_entries(widths: tuple[int, ...]) -> tuple[tuple[Ints, Ints], Floats]:
    """The rows and columns of vech in blocks of these widths, and (k, q²) an orthonormal basis for them."""
    q = sum(widths)
    rows, columns = vech_indices(q, widths)
    directions = np.zeros((len(rows), q, q))
    for k, (a, b) in enumerate(zip(rows, columns, strict=True)):
        directions[k, a, b] = directions[k, b, a] = 1 if a == b else np.sqrt(0.5)
    return (rows, columns), read_only(directions.reshape(len(rows), -1))


def _orthonormal(design: Floats, panel: Panel) -> tuple[Floats, Floats]:
    """(columns, N) orthonormal columns, and the matrix that takes their coefficients to the design's."""
    columns = np.array(design.T, order="C")
    triangle, inverse, _ = orthonormalise(columns, np.zeros(len(design)))
    if not is_clearly_independent(triangle):
        require_full_ranks(panel)
    return columns, inverse


def _orthonormal_by_block(design: Floats, blocks: list[slice], panel: Panel) -> tuple[Floats, Floats]:
    """`_orthonormal` for Z. Blocks are not mixed, so that uncorrelated effects stay so."""
    if len(blocks) == 1:
        return _orthonormal(design, panel)
    n, q = design.shape
    z = np.empty((q, n))
    to_effects = np.zeros((q, q))
    for block in blocks:
        z[block], to_effects[block, block] = _orthonormal(design[:, block], panel)
    return z, to_effects
