"""A fitted model as prediction and diagnostics need it."""

from dataclasses import dataclass

from numpy.random import Generator

from workbench.estimators.ngme.mesh import Mesh
from workbench.estimators.ngme.parameters import Parameters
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
    def gaussian(self) -> bool:
        """Then one pass gives the exact posterior, and nothing need be sampled."""
        return not any(part.law.mixed for part in self.parameters.parts)

    def chain(self, rng: Generator, data: Scaled, mesh: Mesh, burn_in: int) -> Chain:
        chain = Chain.start(rng, Model.on(mesh, data, self.parameters), self.shared_noise)
        for _ in range(0 if self.gaussian else burn_in):
            chain.condition()
            chain.mix()
        return chain
