"""The start for non-normal laws: a Gaussian fit without the outliers, given tails that reach them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.ngme.laws import LAWS
from workbench.estimators.ngme.outliers import Excess
from workbench.estimators.ngme.parameters import EFFECTS, NOISE, PROCESS, Parameters, Part

_MOST_WIDENING = 1500.0  # where ν meets its lower bound


@dataclass(frozen=True)
class Start:
    gaussian: Parameters  # fitted to the responses less their excess
    excess: Excess  # in the units of the scaled data
    laws: list[str]

    @property
    def total(self) -> Floats:
        return self.excess.subjects + self.excess.rows

    def ignoring_outliers(self, gaussian: Parameters) -> "Start":
        """The start from a Gaussian fit to the responses as they are."""
        return Start(gaussian, Excess.none(len(self.total)), self.laws)

    def outlying(self) -> dict[int, float]:
        """The parts that must account for outliers, and the variance that those add to each."""
        heavy = [index for index, name in enumerate(self.laws) if LAWS[name].mixed]
        found: dict[int, float] = {}
        for index, excess in zip(heavy[:1] + heavy[-1:], self.excess, strict=False):
            if excess.any():
                found[index] = found.get(index, 0.0) + float(np.mean(excess**2))
        return found

    def first_nu(self, index: int, time_unit: float) -> float:
        """Moderate tails; for the process, over its unit of time."""
        return LAWS[self.laws[index]].nu_start / (time_unit if index == PROCESS else 1.0)

    def parameters(self, time_unit: float) -> Parameters:
        parts, outlying = [], self.outlying()
        for index, (part, name) in enumerate(zip(self.gaussian.parts, self.laws, strict=True)):
            root, nu = part.root, self.first_nu(index, time_unit)
            if name == "cauchy":
                root = root / math.sqrt(time_unit)
            if name == "nig" and index in outlying:
                # Its tails are exponential in the end. This widens them, and leaves its core as it is.
                own = self.gaussian.parts[EFFECTS if index == EFFECTS else NOISE].scale ** 2
                widening = min(1 + outlying[index] / own, _MOST_WIDENING)
                root, nu = root * math.sqrt(widening), nu / widening
            parts.append(Part(root, part.skew, LAWS[name], nu))
        return replace(self.gaussian, parts=tuple(parts))
