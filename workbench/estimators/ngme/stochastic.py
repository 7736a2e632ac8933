"""Maximum likelihood by stochastic gradient: from the start, through both stages, to limiting laws."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats, Ints
from workbench.estimators.ngme.estimate import Estimate
from workbench.estimators.ngme.limits import at_bounds, normal_looking, with_normal
from workbench.estimators.ngme.mesh import Mesh, automatic_spacing, build_mesh, time_unit
from workbench.estimators.ngme.parameters import NOISE, Coordinates, Parameters
from workbench.estimators.ngme.progress import Progress
from workbench.estimators.ngme.refine import refine
from workbench.estimators.ngme.sampler import Chain, Model
from workbench.estimators.ngme.scaling import Scaled, runs
from workbench.estimators.ngme.search import search
from workbench.estimators.ngme.start import Start
from workbench.estimators.ngme.subsample import grouped_subsample

_SEARCH_ROWS, _SEARCH_SUBJECTS = 30_000, 200  # the automatic subsample has this many of each, at least
_MOST_MESHES = 6
_RUNG = math.sqrt(2)  # the factor by which the spacing changes
# Python's overhead would swamp a sweep over fewer rows and nodes, so a chain samples copies of small data.
_LEAST_WORK = 4000


@dataclass(frozen=True)
class Options:
    operator: int
    shared_noise: bool
    mesh: float | None
    subsample: float | None
    chains: int
    tolerance: float
    jobs: int | None


def fit_stochastic(
    rng: Generator, data: Scaled, start: Start, options: Options, progress: Progress
) -> tuple[Estimate | None, float]:
    """The estimate, or None if every law that was not normal has ended as normal; and the mesh's spacing."""
    gaussian = start.gaussian
    climb = _Climb(rng, data, start, options, progress, automatic_spacing(data, options.operator, gaussian))
    first = start.parameters(time_unit(climb.spacing))
    try:
        shaped = [k for k, part in enumerate(first.parts) if part.law.nu_range and k not in start.outlying()]
        tame = replace(data, y=data.y - start.total)
        chain = Chain.start(rng, Model.on(climb.mesh(tame, gaussian), tame, gaussian), options.shared_noise)
        for index in normal_looking(chain, shaped, progress):
            first = first.with_part(index, gaussian.parts[index])
        estimate = climb.fit(first) if first.mixed or set(start.laws) == {"normal"} else None
    except (FloatingPointError, OverflowError, np.linalg.LinAlgError):
        last = progress.trace[-1][2] if progress.trace else first
        estimate = Estimate.failed(climb.coordinates(last), climb.coordinates(last).vector(last))
    return estimate, climb.spacing


@dataclass
class _Climb:
    """What the stages of one fit share. `spacing` is the mesh's automatic one, which follows κ."""

    rng: Generator
    data: Scaled
    start: Start
    options: Options
    progress: Progress
    spacing: float

    def fit(self, found: Parameters) -> Estimate | None:
        """Search and refine, and begin again if a law gives way to its limit or the mesh no longer suits."""
        options, progress, m = self.options, self.progress, self.data.n_subjects
        asked_mixed, found, meshes = found.mixed, self.warm_start(found), 1
        while found.mixed or not asked_mixed:
            chains = self.searched(np.arange(m), np.ones(m), found, options.chains)
            found, unit = chains[0].model.parameters, time_unit(self.spacing)
            lighter = [k for k, part in enumerate(found.parts) if part.nu > self.start.first_nu(k, unit)]
            if normal := normal_looking(chains[0], lighter, progress):
                found = with_normal(found, normal)
                continue
            coordinates, remesh = self.coordinates(found), meshes < _MOST_MESHES and not options.mesh

            def outgrown(vector: Floats, own: Coordinates = coordinates, remesh: bool = remesh) -> bool:
                return bool(at_bounds(own, vector)) or remesh and self.misfit(own.parameters(vector)) < 0

            estimate = refine(chains, coordinates, options.tolerance, outgrown, progress, options.jobs)
            if progress.exhausted or not outgrown(estimate.vector):
                return estimate
            found, meshes = at_bounds(coordinates, estimate.vector) or estimate.parameters, meshes + 1
            self.spacing *= _RUNG ** self.misfit(found)
        return None

    def warm_start(self, first: Parameters) -> Parameters:
        """With large data, search a subsample first."""
        asked, data = self.options.subsample, self.data
        share = asked or max(_SEARCH_ROWS / len(data.y), _SEARCH_SUBJECTS / data.n_subjects)
        if share >= (1 if asked else 0.5):
            return first
        return self.searched(*grouped_subsample(self.rng, data, share), first, 1)[0].model.parameters

    def searched(self, subjects: Ints, weights: Floats, found: Parameters, n_chains: int) -> list[Chain]:
        """Chains near the maximum for these subjects, on a mesh that suits the parameters there."""
        for remaining in reversed(range(_MOST_MESHES)):
            chains = self.chains(subjects, found, n_chains)
            copies = chains[0].model.data.copies
            spread = np.tile(weights / copies, copies)
            search(chains, self.coordinates(found), spread, self.progress, self.options.jobs)
            found = chains[0].model.parameters
            if not (remaining and (rungs := self.misfit(found))):
                break
            self.spacing *= _RUNG**rungs
        return chains

    def misfit(self, parameters: Parameters) -> int:
        """By how many rungs the spacing should grow to suit κ.

        Whole rungs give most seeds the same mesh, so that its error does not add to the Monte Carlo error.
        """
        if not parameters.kappa:
            return 0
        rungs = math.log(
            automatic_spacing(self.data, self.options.operator, parameters) / self.spacing, _RUNG
        )
        return 0 if -0.8 < rungs < 2.5 else round(rungs)

    def chains(self, subjects: Ints, parameters: Parameters, count: int) -> list[Chain]:
        data = self.data if len(subjects) == self.data.n_subjects else self.data.subjects(subjects)
        mesh, rows = self.mesh(data, parameters), runs(self.data.offsets[subjects], np.diff(data.offsets))
        if (copies := _LEAST_WORK // (len(data.y) + len(mesh.nodes))) > 1:
            data = data.repeated(copies)
            mesh = self.mesh(data, parameters)
        model = Model.on(mesh, data, parameters)
        chains = [Chain.start(rng, model, self.options.shared_noise) for rng in self.rng.spawn(count)]
        for chain in chains if parameters.parts[NOISE].law.mixed else []:
            chain.doubt(np.tile(self.start.excess.rows[rows], data.copies))
        return chains

    def mesh(self, data: Scaled, parameters: Parameters) -> Mesh:
        spacing = self.options.mesh or self.spacing
        return build_mesh(data.time, data.offsets, self.options.operator, spacing, parameters.kappa)

    def coordinates(self, template: Parameters) -> Coordinates:
        return Coordinates(template, time_unit(self.spacing))
