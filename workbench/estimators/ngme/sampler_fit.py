"""The third of the three methods: maximum likelihood with gradients from a Gibbs sampler.

It serves any model. This file runs the two stages, `sampler_search` and `sampler_newton`, and starts them
again in two cases: when κ has moved so far that the mesh no longer suits it, and when a law has come so near
to its limit that the limit replaces it. The limit is the normal law as ν grows, and Cauchy's as ν falls.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats, Ints
from workbench.estimators.ngme.coordinates import (
    AT_BOUND,
    SearchCoordinates,
    SearchLog,
    SearchResult,
)
from workbench.estimators.ngme.mesh import Mesh, automatic_spacing, build_mesh, time_unit
from workbench.estimators.ngme.parameters import LAWS, NOISE, PROCESS, MixingLaw, NgmeParameters, RandomPart
from workbench.estimators.ngme.sampler_chain import GibbsChain, MeshModel
from workbench.estimators.ngme.sampler_mixing import MixingState
from workbench.estimators.ngme.sampler_newton import newton_rounds
from workbench.estimators.ngme.sampler_search import gradient_search, grouped_subsample
from workbench.estimators.ngme.scaling import ScaledPanel, joined_ranges
from workbench.estimators.ngme.starts import StartingValues

_MIN_SUBSAMPLE_ROWS = 30_000  # of the automatic subsample
_MIN_SUBSAMPLE_SUBJECTS = 200
_MAX_MESHES = 6
_MESH_STEP = math.sqrt(2)  # the spacing changes by whole powers of this
# Python's overhead would swamp a sweep over fewer rows and nodes, so a chain samples copies of small data.
_MIN_WORK = 4000

# The score test of whether a part looks normal
_TEST_BURN_IN = 4
_TEST_SWEEPS = 12
# How much the correlation of predicted shocks can inflate a score's variance. Any more is due to outliers.
_MAX_INFLATION = {PROCESS: 16.0, NOISE: 1.5}


@dataclass(frozen=True)
class SamplerOptions:
    """The arguments of `ngme` that the sampler needs."""

    operator: int  # the position of `process` in OPERATORS
    shared_noise: bool  # whether a subject's rows share one mixing variable
    mesh: float | None
    subsample: float | None
    chains: int
    tolerance: float
    seed: int
    jobs: int | None


def fit_by_sampler(
    data: ScaledPanel, start: StartingValues, options: SamplerOptions, log: SearchLog
) -> tuple[SearchResult | None, float]:
    """The fit, and the automatic spacing of its mesh. The fit is None if all laws have ended as normal."""
    spacing = automatic_spacing(data, options.operator, start.gaussian)
    stages = _Stages(np.random.default_rng(options.seed), data, start, options, log, spacing)
    first = start.parameters(time_unit(spacing))
    try:
        first = stages.without_needless_laws(first)
        result = stages.run(first)
    except (FloatingPointError, OverflowError, np.linalg.LinAlgError):
        last = log.trace[-1].parameters if log.trace else first
        coordinates = stages.coordinates(last)
        result = SearchResult.failed(coordinates, coordinates.vector(last))
    return result, stages.spacing


@dataclass
class _Stages:
    """The stages of one fit, and what they share."""

    rng: Generator
    data: ScaledPanel
    start: StartingValues
    options: SamplerOptions
    log: SearchLog
    spacing: float  # the mesh's automatic spacing, which follows κ

    def without_needless_laws(self, first: NgmeParameters) -> NgmeParameters:
        """The start, with a normal law for each part that has no outliers and looks normal."""
        gaussian = self.start.gaussian
        with_outliers = self.start.outlier_variances()
        candidates = {
            index: part.law
            for index, part in enumerate(first.parts)
            if part.law.has_shape and index not in with_outliers
        }
        without_outliers = replace(self.data, y=self.data.y - self.start.outliers.total)
        model = MeshModel.on(self.mesh(without_outliers, gaussian), without_outliers, gaussian)
        chain = GibbsChain.start(self.rng, model, self.options.shared_noise)
        for index in _normal_looking(chain, candidates, self.log):
            first = first.with_part(index, gaussian.parts[index])
        return first

    def run(self, parameters: NgmeParameters) -> SearchResult | None:
        """Run both stages until neither a law nor the mesh must change. None if all laws end as normal."""
        options = self.options
        m = self.data.n_subjects
        asked_for_normal = not any(law.non_normal for law in self.start.laws)
        if parameters.non_normal or asked_for_normal:
            parameters = self.search_subsample(parameters)
        n_meshes = 1
        while parameters.non_normal or asked_for_normal:
            chains = self.search(np.arange(m), np.ones(m), parameters, options.chains)
            parameters = chains[0].model.parameters
            normal = _normal_looking(chains[0], self.lighter_than_at_start(parameters), self.log)
            if normal:
                for index in normal:
                    parameters = parameters.with_part(index, _normal_limit(parameters.parts[index]))
                continue

            coordinates = self.coordinates(parameters)
            may_remesh = n_meshes < _MAX_MESHES and not options.mesh
            needs_restart = partial(self.needs_restart, coordinates, may_remesh)
            result = newton_rounds(
                chains, coordinates, options.tolerance, needs_restart, self.log, options.jobs
            )
            if self.log.exhausted or not needs_restart(result.vector):
                return result
            parameters = _with_limiting_laws(coordinates, result.vector) or result.parameters
            self.spacing *= _MESH_STEP ** self.mesh_steps(parameters)
            n_meshes += 1
        return None

    def lighter_than_at_start(self, parameters: NgmeParameters) -> dict[int, MixingLaw]:
        """The laws whose ν has grown, and which may therefore be on their way to the normal law."""
        unit = time_unit(self.spacing)
        return {
            index: part.law
            for index, part in enumerate(parameters.parts)
            if part.nu > self.start.first_nu(index, unit)
        }

    def needs_restart(self, coordinates: SearchCoordinates, may_remesh: bool, vector: Floats) -> bool:
        """Whether a law has reached its limit, or the mesh has become too coarse."""
        if _with_limiting_laws(coordinates, vector) is not None:
            return True
        return may_remesh and self.mesh_steps(coordinates.parameters(vector)) < 0

    def search_subsample(self, first: NgmeParameters) -> NgmeParameters:
        """A better start, from one chain on a subsample. Small data keep the start that they have."""
        data = self.data
        if self.options.subsample:
            share = self.options.subsample
            worthwhile = share < 1
        else:
            share = max(_MIN_SUBSAMPLE_ROWS / len(data.y), _MIN_SUBSAMPLE_SUBJECTS / data.n_subjects)
            worthwhile = share < 0.5
        if not worthwhile:
            return first
        subjects, weights = grouped_subsample(self.rng, data, share)
        (chain,) = self.search(subjects, weights, first, n_chains=1)
        return chain.model.parameters

    def search(
        self, subjects: Ints, weights: Floats, parameters: NgmeParameters, n_chains: int
    ) -> list[GibbsChain]:
        """Chains near the maximum for these subjects, on a mesh that suits the parameters there."""
        for attempt in range(1, _MAX_MESHES + 1):
            chains = self.new_chains(subjects, parameters, n_chains)
            copies = chains[0].model.data.copies
            copy_weights = np.tile(weights / copies, copies)
            gradient_search(chains, self.coordinates(parameters), copy_weights, self.log, self.options.jobs)
            parameters = chains[0].model.parameters
            if attempt == _MAX_MESHES:
                break
            steps = self.mesh_steps(parameters)
            if not steps:
                break
            self.spacing *= _MESH_STEP**steps
        return chains

    def mesh_steps(self, parameters: NgmeParameters) -> int:
        """By how many factors of _MESH_STEP the spacing should grow to suit κ, or 0 if it suits well enough.

        Whole steps give most seeds the same mesh, so that its error does not add to the Monte Carlo error.
        """
        if not parameters.kappa:
            return 0
        ideal = automatic_spacing(self.data, self.options.operator, parameters)
        steps = math.log(ideal / self.spacing, _MESH_STEP)
        return 0 if -0.8 < steps < 2.5 else round(steps)

    def new_chains(self, subjects: Ints, parameters: NgmeParameters, count: int) -> list[GibbsChain]:
        data = self.data if len(subjects) == self.data.n_subjects else self.data.subjects(subjects)
        rows = joined_ranges(self.data.offsets[subjects], data.counts)
        mesh = self.mesh(data, parameters)
        copies = _MIN_WORK // (len(data.y) + len(mesh.nodes))
        if copies > 1:
            data = data.repeated(copies)
            mesh = self.mesh(data, parameters)
        model = MeshModel.on(mesh, data, parameters)
        chains = [GibbsChain.start(rng, model, self.options.shared_noise) for rng in self.rng.spawn(count)]
        if parameters.parts[NOISE].law.non_normal:
            excess = np.tile(self.start.outliers.rows[rows], data.copies)
            for chain in chains:
                chain.mark_outliers(excess)
        return chains

    def mesh(self, data: ScaledPanel, parameters: NgmeParameters) -> Mesh:
        spacing = self.options.mesh or self.spacing
        return build_mesh(data.time, data.offsets, self.options.operator, spacing, parameters.kappa)

    def coordinates(self, template: NgmeParameters) -> SearchCoordinates:
        return SearchCoordinates(template, time_unit(self.spacing))


def _with_limiting_laws(coordinates: SearchCoordinates, vector: Floats) -> NgmeParameters | None:
    """The parameters with each law whose ν is at a bound replaced by its limit, or None if none is."""
    parameters = coordinates.parameters(vector)
    lower, upper = coordinates.bounds
    limited = parameters
    for index, part in enumerate(parameters.parts):
        if not part.law.has_shape:
            continue
        nu = coordinates.nu_position(index)
        if vector[nu] > upper[nu] - AT_BOUND:
            limited = limited.with_part(index, _normal_limit(part))
        elif part.law.heavy_limit and vector[nu] < lower[nu] + AT_BOUND:
            cauchy = RandomPart(math.sqrt(part.nu) * part.root, 0 * part.skew, LAWS[part.law.heavy_limit])
            limited = limited.with_part(index, cauchy)
    return None if limited is parameters else limited


def _normal_limit(part: RandomPart) -> RandomPart:
    """The normal part of the same covariance."""
    mu = part.root @ part.skew
    of_normal_term = part.unit_mean() * part.root @ part.root.T
    of_skewing_term = part.law.variance(part.nu) * np.outer(mu, mu)
    return RandomPart.with_covariance(of_normal_term + of_skewing_term)


def _normal_looking(chain: GibbsChain, candidates: dict[int, MixingLaw], log: SearchLog) -> list[int]:
    """The parts whose candidate law would add too little to the likelihood of a normal law.

    Near that law the mixing variables hide almost all that the data say of μ and ν, so the sampler would need
    thousands of sweeps to place them. The scores at the normal law itself have no such noise.
    """
    found = []
    for index, law in candidates.items():
        testable = index in _MAX_INFLATION and not chain.mixings[index].layout.shared
        if testable and _gain_over_normal(chain, index, law.has_skew, log) < law.min_gain:
            found.append(index)
    return found


def _gain_over_normal(chain: GibbsChain, index: int, may_skew: bool, log: SearchLog) -> float:
    """A score test's estimate of the log-likelihood that one part gains by heavy tails, and by skewness."""
    mixings = list(chain.mixings)
    tested = mixings[index]
    if tested.part.law.non_normal:
        mixings[index] = MixingState(tested.layout, _normal_limit(tested.part), tested.layout.h)
    parameters = chain.model.parameters.with_part(index, mixings[index].part)
    trial = GibbsChain(chain.rng, chain.model.with_parameters(parameters), mixings)

    burn_in = _TEST_BURN_IN if parameters.non_normal else 0
    sweeps = _TEST_SWEEPS if parameters.non_normal else 1
    trial.advance(burn_in)
    draws = []
    for _ in range(sweeps):
        trial.condition()
        draws.append(cumulant_scores(trial, index))
        trial.draw_mixing()
    log.count(burn_in + sweeps)

    by_copy = np.reshape(draws, (sweeps, 2, 2, chain.model.data.copies, -1))
    scores, independent_variances = by_copy.mean(axis=(0, 3))
    floor = independent_variances.sum(axis=1)
    variances = np.sum(scores**2, axis=1).clip(floor, _MAX_INFLATION[index] * floor)
    skewness, kurtosis = scores.sum(axis=1) / np.sqrt(variances)
    by_tails = max(kurtosis, 0.0) ** 2 / 2  # no law here has tails lighter than the normal
    return by_tails + skewness**2 / 2 if may_skew else by_tails


def cumulant_scores(chain: GibbsChain, index: int) -> Floats:
    """(2, 2, m) a normal part's scores by its third and fourth cumulants, and then their variances.

    The scores are Hermite polynomials of what the data say of each shock. The variances take those as
    independent, which makes them too small.
    """
    layout = chain.mixings[index].layout
    mean, covariance = chain.moments()[index]
    h = layout.h
    # The slope and the curvature of the log-likelihood in the mean of each shock.
    slope = mean[:, 0] / h
    information = (1 - covariance[:, 0, 0] / h) / h
    slope_squared = slope * slope
    information_squared = information * information

    third = slope * (slope_squared - 3 * information) / 6
    fourth = (slope_squared * (slope_squared - 6 * information) + 3 * information_squared) / 24
    third_variance = h * information_squared * information / 6
    fourth_variance = h * information_squared * information_squared / 24
    scores = [layout.sum_by_subject(h * third), layout.sum_by_subject(h * fourth)]
    variances = [layout.sum_by_subject(h * third_variance), layout.sum_by_subject(h * fourth_variance)]
    return np.array([scores, variances])
