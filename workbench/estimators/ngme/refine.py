"""The second stage: the chains run in rounds at fixed parameters, with a Newton step after each round.

Steps and the stopping rule both use the observed information. Under any larger one, such as the complete
information of the search, a slow parameter such as κ or ν looks settled long before it is. So the rounds go
on until the observed information itself is known well enough.
"""

from collections.abc import Callable

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.ngme.estimate import Estimate
from workbench.estimators.ngme.parameters import Coordinates
from workbench.estimators.ngme.progress import Progress
from workbench.estimators.ngme.rounds import Pool, Round, run_round
from workbench.estimators.ngme.sampler import Chain

_SHORTEST_ROUND = 16  # sweeps of each chain
_NEAR = 0.6  # SEs: rounds further than this from the estimate are forgotten
_SETTLED = 0.5  # SEs: the last step may be this long
_MOST_DOUBT = 1.25  # tolerances: the relative Monte Carlo error of the information, which is twice an SE's


def refine(
    chains: list[Chain],
    coordinates: Coordinates,
    tolerance: float,
    outgrown: Callable[[Floats], bool],
    progress: Progress,
    jobs: int | None,
) -> Estimate:
    """Run until a fresh round confirms the estimate, and Monte Carlo errors are within `tolerance`.

    It stops early at a vector that has `outgrown` the chains' laws or mesh.
    """
    model, (lower, upper) = chains[0].model, coordinates.bounds
    vector, length = coordinates.vector(model.parameters).clip(lower, upper), _SHORTEST_ROUND
    rounds: list[Round] = []
    while True:
        rounds.append(run_round(chains, coordinates, vector, length, jobs))
        progress.spend(len(chains) * length)
        rounds, pool = _near_rounds(rounds, coordinates)
        for number, own in enumerate(pool.by_chain, start=1):
            progress.record(number, coordinates.parameters(own))
        se, error = _errors(pool, coordinates)
        vector, chance = pool.vector, 3 * error * np.sqrt(pool.sweeps / length)
        moving = np.abs(vector - pool.centre) > np.maximum(
            _SETTLED * np.minimum(se, coordinates.reach), 2 * error
        )
        moving |= np.abs(pool.latest - vector) > np.maximum(_SETTLED * se, chance)
        moving |= (vector != rounds[-1].vector) & ((vector < lower + 1e-9) | (vector > upper - 1e-9))
        noisy = np.maximum(error / se, _doubts(pool) / _MOST_DOUBT) / tolerance
        unsettled = pool.free & (moving | (noisy > 1) | (len(rounds) < 2))
        if not unsettled.any() or progress.exhausted or outgrown(vector):
            inverse, monte_carlo = pool.covariances(pool.information.matrix)
            covariance = inverse + monte_carlo
            np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), coordinates.resolution**2))
            return Estimate(coordinates, vector, covariance, monte_carlo, unsettled)
        # Monte Carlo errors fall as the root of the sweeps. Rounds grow no faster than those that were kept.
        lacking = pool.sweeps * (1.1 * noisy.max() ** 2 - 1)
        most = min(max(0.7 * pool.sweeps, length), (progress.budget - progress.sweeps) / len(chains) + 1)
        length = int(max(min(lacking, most), _SHORTEST_ROUND))
        moved = model.under(coordinates.parameters(vector))
        for chain in chains:
            chain.move(moved)


def _near_rounds(rounds: list[Round], coordinates: Coordinates) -> tuple[list[Round], Pool]:
    """Forget the oldest rounds while any lies too far from the estimate for a quadratic to reach it."""
    while True:
        pool = Pool.of(rounds, coordinates)
        se, error = _errors(pool, coordinates)
        near = np.where(pool.free, _NEAR * np.minimum(se, coordinates.reach) + error, _NEAR / 4)
        far = [bool((np.abs(each.vector - pool.vector) > near).any()) for each in rounds[:-1]]
        if not any(far):
            return rounds, pool
        rounds = [each for k, each in enumerate(rounds) if k != far.index(True)]


def _errors(pool: Pool, coordinates: Coordinates) -> tuple[Floats, Floats]:
    """Each coordinate's SE and Monte Carlo SE, where a flat direction counts as having an SE of 2."""
    inverse, monte_carlo = pool.covariances(pool.information.matrix + np.diag(coordinates.ridge[pool.free]))
    se = np.maximum(np.sqrt(inverse.diagonal()), coordinates.resolution)
    return np.where(pool.free, se, 1.0), np.sqrt(monte_carlo.diagonal())


def _doubts(pool: Pool) -> Floats:
    """The relative Monte Carlo error of each coordinate's variance."""
    information, doubts = pool.information, np.zeros(len(pool.free))
    parts = np.linalg.inv(information.axes).T ** 2 / (
        np.maximum(information.shares, 0) + information.ridge + 1e-6
    )
    doubts[pool.free] = np.linalg.norm(parts * information.doubts, axis=1) / parts.sum(axis=1)
    return doubts
