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
_SHORTEST_ROUND, _ROUND = 6, 16  # sweeps of each chain
_CURVATURE_ROWS = 60_000  # the complete information is averaged over about this many rows
_LONGEST_STEP = 0.7
_NEAR = 1.5  # SEs: rounds further than this from the estimate are forgotten
_SETTLED = 0.5  # SEs: the last round may ask for a step this long, or for three Monte Carlo SEs


class Round(NamedTuple):
    vector: Floats
    length: int  # sweeps of each chain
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
    parting, length = _PARTING, _ROUND
    while True:
        lacking = wanted - sum(len(each.curvatures) for each in rounds)
        rounds.append(_run(chains, coordinates, vector, parting, length, lacking, jobs))
        progress.spend(n_chains * (parting + length))
        parting, total = 0, sum(each.length for each in rounds)
        shares = [each.length / total for each in rounds]

        information, noise = _information(rounds, shares, coordinates)
        damped = information + ridge
        room = np.maximum(lower - vector, -reach), np.minimum(upper - vector, reach)
        # Each round's score, carried to the current vector, estimates the score there.
        carried = np.array([each.scores.sum(axis=1) + damped @ (each.vector - vector) for each in rounds])
        by_chain = np.average(carried, axis=0, weights=shares)
        step = newton_step(damped, by_chain.mean(axis=0), *room)
        for number, score in enumerate(by_chain, start=1):
            progress.record(number, coordinates.parameters(vector + newton_step(damped, score, *room)))
        latest = newton_step(damped, carried[-1].mean(axis=0), *room)
        vector = vector + step

        free = (vector > lower + 1e-9) & (vector < upper - 1e-9)
        inverse = _inverse(damped, free)
        monte_carlo = inverse @ noise @ inverse
        se = np.maximum(np.sqrt(inverse.diagonal()), coordinates.resolution)
        error = np.sqrt(monte_carlo.diagonal())
        chance = 3 * error / math.sqrt(shares[-1])  # how far the last round's noise may move an estimate
        drifting = np.abs(latest) > np.maximum(_SETTLED * se, chance)
        near = [(np.abs(each.vector - vector) <= _NEAR * se + chance)[free].all() for each in rounds]
        unsettled = free & (drifting | (error > tolerance * se) | (len(rounds) < 2) | (not all(near)))
        if not unsettled.any() or progress.exhausted or at_bounds(coordinates, vector):
            covariance = _inverse(information, free) + monte_carlo
            np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), coordinates.resolution**2))
            return Estimate(vector, covariance, monte_carlo, unsettled)
        # The Monte Carlo error falls as the root of the sweeps, so a short round may be all that is lacking.
        short = 1.1 * total * np.max((error / (tolerance * se))[free]) ** 2 - total
        length = int(np.clip(short, _SHORTEST_ROUND, _ROUND)) if len(rounds) > 1 and all(near) else _ROUND
        rounds = [each for each, kept in zip(rounds, near, strict=True) if kept]
        moved = model.under(coordinates.parameters(vector))
        for chain in chains:
            chain.move(moved)


def _run(
    chains: list[Chain],
    coordinates: Coordinates,
    vector: Floats,
    skipped: int,
    length: int,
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
        for _ in range(length):
            scores = chain.sweep()
            summed += scores
            products += scores.T @ scores
        measured = [complete_information(chain, coordinates, weights)] if number < curvatures else []
        return summed / length, products / length, measured

    scores, products, measured = zip(*map_blocks(run, range(len(chains)), jobs), strict=True)
    return Round(vector, length, np.array(scores), np.mean(products, axis=0), sum(measured, []))


def _information(rounds: list[Round], shares: list[float], coordinates: Coordinates) -> tuple[Floats, Floats]:
    """The observed information, and the Monte Carlo covariance of the mean score.

    Both compare each subject's scores between chains, so that autocorrelation cannot bias them.
    """
    scores = reduce(np.add, (share * each.scores for share, each in zip(shares, rounds, strict=True)))
    subjects = scores.mean(axis=0)
    deviations = (scores - subjects).reshape(-1, scores.shape[-1])
    noise = deviations.T @ deviations / (len(scores) * (len(scores) - 1))
    products = np.average([each.products for each in rounds], axis=0, weights=shares)
    complete = np.mean([draw for each in rounds for draw in each.curvatures], axis=0)
    missing = products - (subjects.T @ subjects - noise)
    return observed_information(
        complete, missing, subjects, metric(complete, products, coordinates.ridge)
    ), noise


def _inverse(matrix: Floats, free: NDArray[np.bool_]) -> Floats:
    inverse = np.zeros_like(matrix)
    inverse[np.ix_(free, free)] = np.linalg.inv(matrix[np.ix_(free, free)])
    return inverse
