"""What a stochastic fit has spent, and where its parameters have been."""

from dataclasses import dataclass, field

from workbench.estimators.ngme.parameters import Parameters


@dataclass
class Progress:
    budget: int
    sweeps: int = 0  # of all chains together
    trace: list[tuple[int, int, Parameters]] = field(default_factory=list)  # sweep, chain, parameters

    @property
    def exhausted(self) -> bool:
        return self.sweeps >= self.budget

    def spend(self, sweeps: int) -> None:
        self.sweeps += sweeps

    def record(self, chain: int, parameters: Parameters) -> None:
        """Chain 0 is the search, and the others count from 1."""
        self.trace.append((self.sweeps, chain, parameters))
