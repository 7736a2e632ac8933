"""A fitted model as prediction and diagnostics need it."""

from dataclasses import dataclass

from numpy.random import Generator

from workbench.estimators.ngme.mesh import Mesh
from workbench.estimators.ngme.parameters import Parameters
from workbench.estimators.ngme.quadrature import integrable
from workbench.estimators.ngme.sampler import Chain, Model
from workbench.estimators.ngme.scaling import Scaled, Units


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

    def chain(self, rng: Generator, data: Scaled, mesh: Mesh, burn_in: int) -> Chain:
        chain = Chain.start(rng, Model.on(mesh, data, self.parameters), self.shared_noise)
        for _ in range(burn_in if self.parameters.mixed else 0):
            chain.condition()
            chain.mix()
        return chain
