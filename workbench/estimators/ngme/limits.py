"""When a law gives way to its limit: the normal law as ν grows, or Cauchy's as it falls."""

import math

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.ngme.laws import LAWS
from workbench.estimators.ngme.mixing import Mixing
from workbench.estimators.ngme.parameters import NOISE, PROCESS, Coordinates, Parameters, Part
from workbench.estimators.ngme.progress import Progress
from workbench.estimators.ngme.sampler import Chain

LEAST_GAIN = 2.0  # of log-likelihood, for μ and ν together: Akaike's criterion
_SETTLING, _SWEEPS = 4, 12
# Of a score's variance, by the correlation of predicted shocks. Any more is the work of outliers.
_MOST_INFLATION = {PROCESS: 16.0, NOISE: 1.5}


def at_bounds(coordinates: Coordinates, vector: Floats) -> Parameters | None:
    """The parameters with each law whose ν is at a bound replaced by its limit, or None if none is."""
    parameters = limited = coordinates.parameters(vector)
    lower, upper = coordinates.bounds
    for index, (part, place) in enumerate(zip(parameters.parts, coordinates.places, strict=True)):
        nu = place.stop - 1
        if part.law.nu_range and vector[nu] > upper[nu] - 1e-9:
            limited = limited.with_part(index, _normal_limit(part))
        elif part.law.heavy_limit and vector[nu] < lower[nu] + 1e-9:
            cauchy = Part(math.sqrt(part.nu) * part.root, 0 * part.skew, LAWS[part.law.heavy_limit])
            limited = limited.with_part(index, cauchy)
    return None if limited is parameters else limited


def normal_looking(chain: Chain, candidates: list[int], progress: Progress) -> list[int]:
    """Those of the parts whose skewness and kurtosis would add too little to the likelihood of a normal law.

    Near that law the mixing variables hide almost all that the data say of μ and ν, so the sampler would need
    thousands of sweeps to place them. The scores at the normal law itself have no such noise.
    """
    found = []
    for index in candidates:
        mixings, model = list(chain.mixings), chain.model
        shocks = mixings[index].shocks
        if index not in _MOST_INFLATION or shocks.shared:
            continue
        if mixings[index].part.law.mixed:
            mixings[index] = Mixing(shocks, _normal_limit(mixings[index].part), shocks.h)
        trial = Chain(chain.rng, model.under(model.parameters.with_part(index, mixings[index].part)), mixings)
        settling, sweeps = (_SETTLING, _SWEEPS) if trial.model.parameters.mixed else (0, 1)
        draws = []
        for _ in range(settling + sweeps):
            trial.condition()
            draws.append(cumulant_scores(trial, index))
            trial.mix()
        progress.spend(settling + sweeps)
        by_copy = np.reshape(draws[settling:], (sweeps, 2, 2, model.data.copies, -1))
        scores, least = by_copy.mean(axis=(0, 3))
        variances = np.sum(scores**2, axis=1).clip(*np.outer([1, _MOST_INFLATION[index]], least.sum(axis=1)))
        skewness, kurtosis = scores.sum(axis=1) / np.sqrt(variances)
        if (skewness**2 + max(kurtosis, 0.0) ** 2) / 2 < LEAST_GAIN:
            found.append(index)
    return found


def with_normal(parameters: Parameters, indices: list[int]) -> Parameters:
    for index in indices:
        parameters = parameters.with_part(index, _normal_limit(parameters.parts[index]))
    return parameters


def cumulant_scores(chain: Chain, index: int) -> Floats:
    """(2, 2, m) a normal part's scores by its third and fourth cumulants, and their variances.

    The scores are Hermite polynomials of what the data say of each shock. The variances take those as
    independent, which makes them too small.
    """
    shocks, (mean, covariance) = chain.mixings[index].shocks, chain.moments()[index]
    h = shocks.h
    pull, information = mean[:, 0] / h, (1 - covariance[:, 0, 0] / h) / h
    square, second = pull * pull, information * information
    scores = pull * (square - 3 * information) / 6, (square * (square - 6 * information) + 3 * second) / 24
    variances = h * second * information / 6, h * second * second / 24
    return np.array([[shocks.total(h * each) for each in pair] for pair in (scores, variances)])


def _normal_limit(part: Part) -> Part:
    """The normal part of the same covariance."""
    mean, variance = part.law.centre(np.ones(1), part.nu), part.law.variance(part.nu)
    direction = part.root @ part.skew
    return Part.with_covariance(mean * part.root @ part.root.T + variance * np.outer(direction, direction))
