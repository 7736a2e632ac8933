"""The change of a linear mixed model to and from internal units.

Internally the columns of X and of Z are orthonormal, so that no answer depends on the user's units. The
internal response is the residual of least squares, scaled. So the internal β starts at zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from workbench.arrays import Floats, all_true, read_only
from workbench.data.grouping import GroupingFactor
from workbench.data.orthonormal import MAX_INFLATION
from workbench.data.panel import Panel
from workbench.estimators.common.scaling import ColumnScaling
from workbench.estimators.lmm.block_diagonal import BlockDiagonal, block_diagonal
from workbench.kernels.linking import for_python
from workbench.kernels.lmm.fit import Units, original_loglik, to_estimates
from workbench.kernels.lmm.rows import Rows

_UNWEIGHTED = read_only(np.empty(0))
_to_estimates = for_python(to_estimates)
_original_loglik = for_python(original_loglik)


class Scaling(NamedTuple):
    """The maps of a Panel's columns, and what they do to the parameters."""

    fixed: ColumnScaling  # of [X y]
    random: ColumnScaling  # of Z, block by block, so that uncorrelated effects stay so
    structure: BlockDiagonal  # of Σ, and of Λ = Σ / σ² too

    @classmethod
    def of(cls, panel: Panel) -> "Scaling":
        if panel.several_factors:
            return cls._of_factors(panel, panel.several_factors)
        widths = tuple(panel.z_blocks) or (panel.z.shape[1],)
        fixed = ColumnScaling.of(panel.x, panel.y)
        return cls(fixed, ColumnScaling.of(panel.z, widths=widths), block_diagonal(widths))

    @classmethod
    def _of_factors(cls, panel: Panel, factors: Sequence[GroupingFactor]) -> "Scaling":
        """With the effects of all factors side by side. Their map is linear, so `random` has no centre."""
        structure = block_diagonal(tuple(width for factor in factors for width in factor.widths))
        size = structure.blocks[-1].stop
        matrix = np.eye(size)
        inflation = 1.0
        start = 0
        for factor in factors:
            stop = start + len(factor.z_names)
            is_intercept = stop == start + 1 and all_true(factor.z == 1)  # the usual case needs no map
            if not is_intercept:
                own = ColumnScaling.of(factor.z, widths=factor.widths)
                matrix[start:stop, start:stop] = own.matrix
                inflation = max(inflation, own.inflation)
            start = stop
        random = ColumnScaling(np.zeros(size), matrix, matrix, inflation)
        return cls(ColumnScaling.of(panel.x, panel.y), random, structure)

    @property
    def proves_full_ranks(self) -> bool:
        """Whether X and every Z are too far from collinear for rounding to matter."""
        return self.fixed.inflation < MAX_INFLATION and self.random.inflation < MAX_INFLATION

    @property
    def units(self) -> Units:
        return Units(self.fixed.matrix, self.random.matrix, self.structure.rows, self.structure.columns)

    @property
    def unit(self) -> float:
        """One unit of the internal response, in the units of y."""
        return 1 / self.fixed.mix.item(-1)

    @property
    def beta_map(self) -> Floats:
        """The derivative of the user's β in the internal β."""
        return self.fixed.matrix[:-1, :-1] * self.unit

    @property
    def effect_map(self) -> Floats:
        """The derivative of the user's random effects in the internal ones."""
        return self.random.matrix * self.unit

    def rows_of(self, panel: Panel) -> Rows:
        """A Panel with one grouping factor and these columns, as the kernels take it."""
        weights = _UNWEIGHTED if panel.weights is None else panel.weights
        maps = (self.fixed.centre, self.fixed.mix, self.random.centre, self.random.mix)
        return Rows(panel.x.T, panel.y, panel.z.T, panel.offsets, weights, *maps)

    def to_estimates(self, point: Floats, variance: float) -> Floats:
        """The user's β, free entries of Σ, and σ², from a point: the internal β, then the entries of Λ."""
        return _to_estimates(point, variance, self.units)

    def to_internal(self, estimate: Floats) -> Floats:
        """The point of a vector of estimates."""
        p = len(self.beta_map)
        least_squares = -self.fixed.matrix[:-1, -1] * self.unit
        beta = solve_triangular(self.beta_map, estimate[:p] - least_squares)
        sigma = self.structure.matrix(estimate[p:-1])
        inverse = solve_triangular(self.random.matrix, np.eye(len(sigma)))
        return np.append(beta, inverse @ sigma @ inverse.T / estimate[-1])

    def original_loglik(self, loglik: float, n: float, reml: bool) -> float:
        """The log-likelihood in the user's units. `n` is the degrees of freedom of σ²."""
        return _original_loglik(loglik, n, reml, self.fixed.matrix)
