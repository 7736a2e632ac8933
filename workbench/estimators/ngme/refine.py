"""The second stage: several chains run in rounds at fixed parameters, with a Newton step after each round.

Steps and the stopping rule both use the observed information. Under the complete information, as in the
search, a slow parameter such as κ or ν looks settled long before it is.
"""

import math
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from workbench.arrays import Floats
from workbench.estimators.ngme.information import (
    complete_information,
    metric,
    newton_step,
    observed_information,
)
from workbench.estimators.ngme.limits import at_bounds
from workbench.estimators.ngme.parameters import Coordinates
from workbench.estimators.ngme.progress import Progress
from workbench.estimators.ngme.sampler import Chain
from workbench.estimators.threads import map_blocks

_PARTING = 4  # sweeps for the chains to forget their common start
_ROUND = 16  # sweeps of each chain
_CURVATURE_ROWS = 60_000  # the complete information is averaged over about this many rows
_LONGEST_STEP = 0.7
_NEAR = 1.5  # SEs: rounds further than this from the estimate are forgotten
_SETTLED = 0.5  # SEs: the last round may ask for a step this long, or for three Monte Carlo SEs


class Round(NamedTuple):
    vector: Floats
    scores: Floats  # (chains, m, k) averaged over the sweeps
    products: Floats  # (k, k) the outer products of single sweeps' scores, summed over subjects
    curvatures: list[Floats]  # draws of the complete information


@dataclass(frozen=True)
class Estimate:
    vector: Floats
    covariance: Floats  # the inverse information plus `monte_carlo`; 0 for a coordinate at its bound
    monte_carlo: Floats
    unsettled: NDArray[np.bool_]  # (k,) whether a coordinate fails the stopping rule

    @classmethod
    def failed(cls, vector: Floats) -> "Estimate":
        unknown = np.full((len(vector),) * 2, np.nan)
        return cls(vector, unknown, unknown, np.ones(len(vector), dtype=bool))


def refine(
    first: Chain,
    coordinates: Coordinates,
    n_chains: int,
    tolerance: float,
    progress: Progress,
    jobs: int | None,
) -> Estimate:
    """Run until a fresh round confirms the estimate, and each Monte Carlo SE is below `tolerance` SEs."""
    chains = [first.fork(rng) for rng in first.rng.spawn(n_chains)]
    model, (lower, upper) = first.model, coordinates.bounds
    vector = coordinates.vector(model.parameters).clip(lower, upper)
    reach, ridge = _LONGEST_STEP * coordinates.reach, np.diag(coordinates.ridge)
    wanted = math.ceil(_CURVATURE_ROWS / len(model.data.y))
    rounds: list[Round] = []
    parting = _PARTING
    while True:
        lacking = wanted - sum(len(each.curvatures) for each in rounds)
        rounds.append(_run(chains, coordinates, vector, parting, lacking, jobs))
        progress.spend(n_chains * (parting + _ROUND))
        parting = 0

        information, noise = _information(rounds, coordinates)
        damped = information + ridge
        room = np.maximum(lower - vector, -reach), np.minimum(upper - vector, reach)
        # Each round's score, carried to the current vector, estimates the score there.
        carried = np.array([each.scores.sum(axis=1) + damped @ (each.vector - vector) for each in rounds])
        step = newton_step(damped, carried.mean(axis=(0, 1)), *room)
        for number, score in enumerate(carried.mean(axis=0), start=1):
            progress.record(number, coordinates.parameters(vector + newton_step(damped, score, *room)))
        latest = newton_step(damped, carried[-1].mean(axis=0), *room)
        vector = vector + step

        free = (vector > lower + 1e-9) & (vector < upper - 1e-9)
        inverse = _inverse(damped, free)
        monte_carlo = inverse @ noise @ inverse
        se = np.maximum(np.sqrt(inverse.diagonal()), coordinates.resolution)
        error = np.sqrt(monte_carlo.diagonal())
        chance = 3 * math.sqrt(len(rounds)) * error  # how far one round's noise may move an estimate
        drifting = np.abs(latest) > np.maximum(_SETTLED * se, chance)
        near = [(np.abs(each.vector - vector) <= _NEAR * se + chance)[free].all() for each in rounds]
        unsettled = free & (drifting | (error > tolerance * se) | (len(rounds) < 2) | (not all(near)))
        if not unsettled.any() or progress.exhausted or at_bounds(coordinates, vector):
            covariance = _inverse(information, free) + monte_carlo
            np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), coordinates.resolution**2))
            return Estimate(vector, covariance, monte_carlo, unsettled)
        rounds = [each for each, kept in zip(rounds, near, strict=True) if kept]
        moved = model.under(coordinates.parameters(vector))
        for chain in chains:
            chain.move(moved)


def _run(
    chains: list[Chain],
    coordinates: Coordinates,
    vector: Floats,
    skipped: int,
    curvatures: int,
    jobs: int | None,
) -> Round:
    """One round, in which the first `curvatures` chains also measure the complete information."""
    weights = np.ones(chains[0].model.data.n_subjects)

    def run(number: int) -> tuple[Floats, Floats, list[Floats]]:
        chain = chains[number]
        for _ in range(skipped):
            chain.condition()
            chain.mix()
        summed, products = np.zeros((len(weights), len(vector))), np.zeros((len(vector),) * 2)
        for _ in range(_ROUND):
            scores = chain.sweep()
            summed += scores
            products += scores.T @ scores
        measured = [complete_information(chain, coordinates, weights)] if number < curvatures else []
        return summed / _ROUND, products / _ROUND, measured

    scores, products, measured = zip(*map_blocks(run, range(len(chains)), jobs), strict=True)
    return Round(vector, np.array(scores), np.mean(products, axis=0), sum(measured, []))


def _information(rounds: list[Round], coordinates: Coordinates) -> tuple[Floats, Floats]:
    """The observed information, and the Monte Carlo covariance of the mean score.

    Both compare each subject's scores between chains, so that autocorrelation cannot bias them.
    """
    scores = reduce(np.add, (each.scores for each in rounds)) / len(rounds)
    subjects = scores.mean(axis=0)
    deviations = (scores - subjects).reshape(-1, scores.shape[-1])
    noise = deviations.T @ deviations / (len(scores) * (len(scores) - 1))
    products = np.mean([each.products for each in rounds], axis=0)
    complete = np.mean([draw for each in rounds for draw in each.curvatures], axis=0)
    missing = products - (subjects.T @ subjects - noise)
    return observed_information(
        complete, missing, subjects, metric(complete, products, coordinates.ridge)
    ), noise


def _inverse(matrix: Floats, free: NDArray[np.bool_]) -> Floats:
    inverse = np.zeros_like(matrix)
    inverse[np.ix_(free, free)] = np.linalg.inv(matrix[np.ix_(free, free)])
    return inverse
