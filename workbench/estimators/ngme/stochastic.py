"""Maximum likelihood by stochastic gradient: from the Gaussian fit, through both stages, to limiting laws."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats
from workbench.estimators.ngme.laws import LAWS
from workbench.estimators.ngme.limits import at_bounds, normal_looking, with_normal
from workbench.estimators.ngme.mesh import automatic_spacing, build_mesh, time_unit
from workbench.estimators.ngme.parameters import PROCESS, Coordinates, Parameters, Part
from workbench.estimators.ngme.progress import Progress
from workbench.estimators.ngme.refine import Estimate, refine
from workbench.estimators.ngme.sampler import Chain, Model
from workbench.estimators.ngme.scaling import Scaled, runs
from workbench.estimators.ngme.search import search
from workbench.estimators.ngme.subsample import grouped_subsample

_SEARCH_ROWS, _SEARCH_SUBJECTS = 30_000, 200  # the automatic subsample has this many of each, at least
_MOST_MESHES = 6
_KAPPA_DRIFT = math.log(1.5)  # beyond this the mesh no longer suits κ, and is laid again


@dataclass(frozen=True)
class Options:
    operator: int
    shared_noise: bool
    mesh: float | None
    subsample: float | None
    chains: int
    tolerance: float
    jobs: int | None


@dataclass(frozen=True)
class StochasticFit:
    coordinates: Coordinates
    estimate: Estimate
    spacing: float

    @property
    def parameters(self) -> Parameters:
        return self.coordinates.parameters(self.estimate.vector)


def fit_stochastic(
    rng: Generator, data: Scaled, gaussian: Parameters, laws: list[str], options: Options, progress: Progress
) -> StochasticFit | None:
    """The fit from a Gaussian start, or None if every law that was not normal has ended as normal."""
    climb = _Climb(rng, options, progress, automatic_spacing(data, options.operator, gaussian))
    start = climb.with_laws(gaussian, laws)
    try:
        with np.errstate(all="ignore"):
            shaped = [index for index, part in enumerate(start.parts) if part.law.nu_range]
            for index in normal_looking(climb.chain(data, gaussian), shaped, progress):
                start = start.with_part(index, gaussian.parts[index])
            return climb.fit(data, start) if start.mixed or set(laws) == {"normal"} else None
    except (FloatingPointError, OverflowError, np.linalg.LinAlgError):
        last = progress.trace[-1][2] if progress.trace else start
        coordinates = climb.coordinates(last)
        return StochasticFit(coordinates, Estimate.failed(coordinates.vector(last)), climb.spacing)


@dataclass
class _Climb:
    """What the stages of one fit share. `spacing` is the mesh's automatic one, which follows κ."""

    rng: Generator
    options: Options
    progress: Progress
    spacing: float

    def fit(self, data: Scaled, start: Parameters) -> StochasticFit | None:
        """Search and refine, and begin again whenever a law gives way to its limit."""
        options, progress = self.options, self.progress
        asked_mixed, start = start.mixed, self.warm_start(data, start)
        while start.mixed or not asked_mixed:
            chain = self.searched(data, np.ones(data.n_subjects), start)
            found = chain.model.parameters
            lighter = [k for k, part in enumerate(found.parts) if part.nu > self.first_nu(k, part.law.name)]
            if normal := normal_looking(chain, lighter, progress):
                start = with_normal(found, normal)
                continue
            coordinates = self.coordinates(found)
            estimate = refine(chain, coordinates, options.chains, options.tolerance, progress, options.jobs)
            limited = at_bounds(coordinates, estimate.vector)
            if limited is None or progress.exhausted:
                return StochasticFit(coordinates, estimate, self.spacing)
            start = limited
        return None

    def first_nu(self, index: int, law: str) -> float:
        """Moderate tails; for the process, over its unit of time."""
        return LAWS[law].nu_start / (time_unit(self.spacing) if index == PROCESS else 1.0)

    def with_laws(self, gaussian: Parameters, laws: list[str]) -> Parameters:
        parts = []
        for index, (part, name) in enumerate(zip(gaussian.parts, laws, strict=True)):
            root = part.root / math.sqrt(time_unit(self.spacing)) if name == "cauchy" else part.root
            parts.append(Part(root, part.skew, LAWS[name], self.first_nu(index, name)))
        return replace(gaussian, parts=tuple(parts))

    def warm_start(self, data: Scaled, start: Parameters) -> Parameters:
        """With large data, search a subsample first."""
        asked = self.options.subsample
        share = asked or max(_SEARCH_ROWS / len(data.y), _SEARCH_SUBJECTS / data.n_subjects)
        if share >= (1 if asked else 0.5):
            return start
        chosen, weights = grouped_subsample(self.rng, data, share)
        counts = np.diff(data.offsets)[chosen]
        few = data.take(runs(data.offsets[chosen], counts), counts)
        return self.searched(few, weights, start).model.parameters

    def searched(self, data: Scaled, weights: Floats, start: Parameters) -> Chain:
        """A chain near the maximum, on a mesh that suits the κ there."""
        for remaining in reversed(range(_MOST_MESHES)):
            chain = self.chain(data, start)
            search(chain, self.coordinates(start), weights, self.progress)
            found = chain.model.parameters
            if not (remaining and start.kappa and abs(math.log(found.kappa / start.kappa)) > _KAPPA_DRIFT):
                break
            start, self.spacing = found, automatic_spacing(data, self.options.operator, found)
        return chain

    def chain(self, data: Scaled, parameters: Parameters) -> Chain:
        options = self.options
        mesh = build_mesh(
            data.time, data.offsets, options.operator, options.mesh or self.spacing, parameters.kappa
        )
        return Chain.start(self.rng, Model.on(mesh, data, parameters), options.shared_noise)

    def coordinates(self, template: Parameters) -> Coordinates:
        return Coordinates(template, time_unit(self.spacing))
