"""A fitted model as prediction and diagnostics need it."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats, Ints
from workbench.data.panel import offsets_from_counts
from workbench.estimators.ngme.mesh import Mesh, build_mesh
from workbench.estimators.ngme.parameters import Parameters
from workbench.estimators.ngme.quadrature import integrable
from workbench.estimators.ngme.sampler import NO_PAST, Chain, Model
from workbench.estimators.ngme.scaling import Scaled, Units

BURN_IN = 40
_BATCH_ROWS = 15_000  # at a time: few enough to stay in the cache
SLOPE_CELL = 0.1  # of the spacing: the cell after a row, over which its slope is taken


@dataclass(frozen=True)
class Fitted:
    units: Units
    parameters: Parameters
    operator: int
    shared_noise: bool
    spacing: float

    @property
    def by_quadrature(self) -> bool:
        """Whether one integral gives the posterior. The sampler would crawl under a very skewed law."""
        effects, _, noise = self.parameters.parts
        return integrable(self.operator, effects.size) and not (self.shared_noise and noise.law.mixed)

    def chain(self, rng: Generator, data: Scaled, mesh: Mesh, burn_in: int, past: Floats = NO_PAST) -> Chain:
        chain = Chain.start(rng, Model.on(mesh, data, self.parameters), self.shared_noise, past)
        for _ in range(burn_in if self.parameters.mixed else 0):
            chain.condition()
            chain.mix()
        return chain

    def mesh_through(self, times: list[tuple[Floats, Ints]], heads: Floats) -> Mesh:
        """One mesh for several sets of times, each with its offsets."""
        time = np.concatenate([each for each, _ in times])
        owners = np.concatenate([np.repeat(np.arange(len(each) - 1), np.diff(each)) for _, each in times])
        time, offsets = time[np.lexsort((time, owners))], offsets_from_counts(np.bincount(owners))
        return build_mesh(
            time, offsets, self.operator, self.spacing, self.parameters.kappa, SLOPE_CELL, heads
        )


def batches(rows: Ints) -> list[Ints]:
    """Runs of subjects with so many rows, for one chain each."""
    return np.split(np.arange(len(rows)), np.flatnonzero(np.diff(np.cumsum(rows) // _BATCH_ROWS)) + 1)
