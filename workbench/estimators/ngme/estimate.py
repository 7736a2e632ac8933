"""Where a fit of non-normal laws ended, in its own coordinates."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from workbench.arrays import Floats
from workbench.estimators.ngme.parameters import Coordinates, Parameters


@dataclass(frozen=True)
class Estimate:
    coordinates: Coordinates
    vector: Floats
    covariance: Floats  # the inverse information plus `monte_carlo`; 0 for a coordinate at its bound
    monte_carlo: Floats
    unsettled: NDArray[np.bool_]  # (k,) whether a coordinate fails the stopping rule

    @classmethod
    def failed(cls, coordinates: Coordinates, vector: Floats) -> "Estimate":
        unknown = np.full((len(vector),) * 2, np.nan)
        return cls(coordinates, vector, unknown, unknown, np.ones(len(vector), dtype=bool))

    @property
    def parameters(self) -> Parameters:
        return self.coordinates.parameters(self.vector)
