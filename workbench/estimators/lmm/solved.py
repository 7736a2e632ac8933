"""What the numerics of `lmm` hand to the function that assembles its fit."""

from typing import NamedTuple

from workbench.arrays import Floats
from workbench.estimators.common.degrees import Degrees


class Solved(NamedTuple):
    """A maximum, in the user's units. The lists have an entry for each grouping factor."""

    estimate: Floats  # β, the free entries of Σ, and the noise's terms
    covariance: Floats
    degrees: Degrees | None  # Satterthwaite's or Kenward and Roger's, if they were asked for
    loglik: float
    converged: bool
    iterations: int
    singular: bool
    identified: bool
    random_covs: list[Floats]
    effects: list[Floats]
    effect_sds: list[Floats]
    notes: tuple[str, ...] = ()
