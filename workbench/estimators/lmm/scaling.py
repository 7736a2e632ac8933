"""The change of a linear mixed model to and from internal units.

Internally the columns of X and of Z are orthonormal, so that no answer depends on the user's units. The
internal response is the residual of least squares, scaled. So the internal β starts at zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from workbench.arrays import Floats
from workbench.data.grouping import GroupingFactor
from workbench.data.panel import Panel
from workbench.estimators.common.scaling import ColumnScaling
from workbench.estimators.lmm.block_diagonal import BlockDiagonal, block_diagonal


@dataclass(frozen=True)
class Scaling:
    """The maps of a Panel's columns, and what they do to the parameters."""

    fixed: ColumnScaling  # of [X y]
    random: ColumnScaling  # of Z, block by block, so that uncorrelated effects stay so
    structure: BlockDiagonal  # of Σ, and of Λ = Σ / σ² too

    @classmethod
    def of(cls, panel: Panel) -> "Scaling":
        structure = block_diagonal(tuple(panel.z_blocks) or (panel.z.shape[1],))
        fixed = ColumnScaling.of(panel.x, panel.y)
        return cls(fixed, ColumnScaling.by_parts(panel.z, structure.blocks), structure)

    @classmethod
    def of_factors(cls, panel: Panel, factors: Sequence[GroupingFactor]) -> "Scaling":
        """With the effects of all factors side by side. Their map is linear, so `random` has no centre."""
        structure = block_diagonal(tuple(width for factor in factors for width in factor.widths))
        size = structure.blocks[-1].stop
        matrix = np.eye(size)
        start = 0
        for factor in factors:
            own = slice(start, start + len(factor.z_names))
            is_intercept = factor.z.shape[1] == 1 and (factor.z == 1).all()  # the usual case needs no map
            if not is_intercept:
                matrix[own, own] = ColumnScaling.by_parts(
                    factor.z, block_diagonal(factor.widths).blocks
                ).matrix
            start = own.stop
        return cls(ColumnScaling.of(panel.x, panel.y), ColumnScaling(np.zeros(size), matrix), structure)

    @cached_property
    def unit(self) -> float:
        """One unit of the internal response, in the units of y."""
        return float(1 / self.fixed.mix[-1, -1])

    @cached_property
    def beta_map(self) -> Floats:
        """The derivative of the user's β in the internal β."""
        return self.fixed.matrix[:-1, :-1] * self.unit

    @cached_property
    def effect_map(self) -> Floats:
        """The derivative of the user's random effects in the internal ones."""
        return self.random.matrix * self.unit

    @property
    def _least_squares(self) -> Floats:
        """The user's β where the internal one is zero."""
        return -self.fixed.matrix[:-1, -1] * self.unit

    def to_estimates(self, beta: Floats, cov: Floats, variance: Floats) -> Floats:
        """(r, k) the user's β, free entries of Σ, and σ², from the internal β, Λ and σ² of r fits."""
        coefficients = self._least_squares + beta @ self.beta_map.T
        sigma = self.effect_map @ (variance[:, None, None] * cov) @ self.effect_map.T
        free_entries = sigma[:, self.structure.rows, self.structure.columns]
        return np.concatenate((coefficients, free_entries, variance[:, None] * self.unit**2), axis=1)

    def to_internal(self, estimate: Floats) -> tuple[Floats, Floats]:
        """The internal β and Λ of one vector of estimates."""
        p = len(self.beta_map)
        beta = solve_triangular(self.beta_map, estimate[:p] - self._least_squares)
        sigma = self.structure.matrix(estimate[p:-1])
        inverse = solve_triangular(self.random.matrix, np.eye(len(sigma)))
        return beta, inverse @ sigma @ inverse.T / estimate[-1]

    def original_loglik(self, loglik: float, n: float, reml: bool) -> float:
        """The log-likelihood in the user's units. `n` is the degrees of freedom of σ²."""
        loglik = loglik - n * np.log(self.unit)
        if reml:  # log|X'V⁻¹X| depends on the units of X
            loglik += np.log(self.fixed.mix.diagonal()[:-1]).sum()
        return float(loglik)
