"""Maximum likelihood by stochastic gradient: from the Gaussian fit, through both stages, to limiting laws."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats
from workbench.estimators.ngme.laws import LAWS
from workbench.estimators.ngme.mesh import automatic_spacing, build_mesh, time_unit
from workbench.estimators.ngme.parameters import PROCESS, Coordinates, Parameters, Part
from workbench.estimators.ngme.progress import Progress
from workbench.estimators.ngme.refine import Estimate, refine
from workbench.estimators.ngme.sampler import Chain, Model
from workbench.estimators.ngme.scaling import Scaled, runs
from workbench.estimators.ngme.search import search
from workbench.estimators.ngme.subsample import grouped_subsample

_SEARCH_ROWS, _SEARCH_SUBJECTS = 30_000, 200  # the automatic subsample has this many of each, at least
_MOST_MESHES = 3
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

    def at_limits(self) -> Parameters | None:
        """The parameters with each law whose ν is at a bound replaced by its limit, or None if none is."""
        parameters = limited = self.parameters
        vector, (lower, upper) = self.estimate.vector, self.coordinates.bounds
        for index, (part, place) in enumerate(zip(parameters.parts, self.coordinates.places, strict=True)):
            if part.law.nu_range is None:
                continue
            nu = place.stop - 1
            if vector[nu] > upper[nu] - 1e-9:
                inflation = math.sqrt(1 + part.skew @ part.skew / part.nu)
                limited = limited.with_part(index, Part.normal(inflation * part.root))
            elif vector[nu] < lower[nu] + 1e-9 and part.law.heavy_limit:
                cauchy = Part(math.sqrt(part.nu) * part.root, 0 * part.skew, LAWS[part.law.heavy_limit])
                limited = limited.with_part(index, cauchy)
        return None if limited is parameters else limited


def _with_laws(gaussian: Parameters, laws: list[str], unit: float) -> Parameters:
    """A start: no skewness and moderate tails, over the process's time `unit`."""
    parts = []
    for index, (part, name) in enumerate(zip(gaussian.parts, laws, strict=True)):
        law, length = LAWS[name], unit if index == PROCESS else 1.0
        root = part.root if law.nu_range or not law.mixed else part.root / math.sqrt(length)
        parts.append(Part(root, part.skew, law, law.nu_start / length))
    return replace(gaussian, parts=tuple(parts))


def fit_stochastic(
    rng: Generator, data: Scaled, gaussian: Parameters, laws: list[str], options: Options, progress: Progress
) -> StochasticFit | None:
    """The fit from a Gaussian start, or None if every law that was not normal has ended as normal."""
    spacing = automatic_spacing(data, options.operator, gaussian)
    start = _with_laws(gaussian, laws, time_unit(spacing))
    try:
        with np.errstate(all="ignore"):
            fit = _fit_laws(
                rng, data, *_warm_start(rng, data, start, spacing, options, progress), options, progress
            )
            while not progress.exhausted and (limited := fit.at_limits()):
                if not any(part.law.mixed for part in limited.parts):
                    return None
                fit = _fit_laws(rng, data, limited, fit.spacing, options, progress)
            return fit
    except (FloatingPointError, OverflowError, np.linalg.LinAlgError):
        last = progress.trace[-1][2] if progress.trace else start
        coordinates = Coordinates(last, time_unit(spacing))
        return StochasticFit(coordinates, Estimate.failed(coordinates.vector(last)), spacing)


def _warm_start(
    rng: Generator, data: Scaled, start: Parameters, spacing: float, options: Options, progress: Progress
) -> tuple[Parameters, float]:
    """With large data, search a subsample first."""
    share = options.subsample or max(_SEARCH_ROWS / len(data.y), _SEARCH_SUBJECTS / data.n_subjects)
    if share >= (1 if options.subsample else 0.5):
        return start, spacing
    chosen, weights = grouped_subsample(rng, data, share)
    counts = np.diff(data.offsets)[chosen]
    few = data.take(runs(data.offsets[chosen], counts), counts)
    chain, spacing = _searched(rng, few, weights, start, spacing, options, progress)
    return chain.model.parameters, spacing


def _fit_laws(
    rng: Generator, data: Scaled, start: Parameters, spacing: float, options: Options, progress: Progress
) -> StochasticFit:
    chain, spacing = _searched(rng, data, np.ones(data.n_subjects), start, spacing, options, progress)
    coordinates = Coordinates(start, time_unit(spacing))
    estimate = refine(chain, coordinates, options.chains, options.tolerance, progress, options.jobs)
    return StochasticFit(coordinates, estimate, spacing)


def _searched(
    rng: Generator,
    data: Scaled,
    weights: Floats,
    start: Parameters,
    spacing: float,
    options: Options,
    progress: Progress,
) -> tuple[Chain, float]:
    """A chain near the maximum, on a mesh that suits the κ there, and that mesh's automatic spacing."""
    for remaining in reversed(range(_MOST_MESHES)):
        mesh = build_mesh(data.time, data.offsets, options.operator, options.mesh or spacing, start.kappa)
        chain = Chain.start(rng, Model.on(mesh, data, start), options.shared_noise)
        search(chain, Coordinates(start, time_unit(spacing)), weights, progress)
        found = chain.model.parameters
        if not (remaining and start.kappa and abs(math.log(found.kappa / start.kappa)) > _KAPPA_DRIFT):
            break
        start, spacing = found, automatic_spacing(data, options.operator, found)
    return chain, spacing
