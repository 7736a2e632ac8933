"""Rounds of the chains at fixed parameters, and what several rounds say together."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from workbench.arrays import Floats
from workbench.estimators.ngme.information import Information, complete_information, newton_step
from workbench.estimators.ngme.parameters import Coordinates
from workbench.estimators.ngme.sampler import Chain
from workbench.estimators.threads import map_blocks

_LONGEST_STEP = 0.7


class Round(NamedTuple):
    vector: Floats
    length: int  # sweeps of each chain
    scores: Floats  # (chains × copies, m, k) averaged over the sweeps
    complete: Floats  # (k, k) the complete information
    observed: Floats  # (chains, k, k) that less the variance of the scores: Louis's identity


def run_round(
    chains: list[Chain], coordinates: Coordinates, vector: Floats, length: int, jobs: int | None
) -> Round:
    data, k = chains[0].model.data, len(vector)
    weights = np.full(data.n_subjects, 1 / data.copies)
    # The complete information costs k sweeps, so that this gives it about a third of the time.
    pieces = np.array_split(np.arange(length), max(round(length / (2 * k)), 1))

    def run(chain: Chain) -> tuple[Floats, Floats, Floats]:
        summed, products, complete = np.zeros((len(weights), k)), np.zeros((k, k)), np.zeros((k, k))
        for piece in pieces:
            for _ in piece:
                scores = chain.sweep()
                summed += scores
                products += scores.T @ scores
            complete += complete_information(chain, coordinates, weights)
        return summed / length, products / (length * data.copies), complete / len(pieces)

    means, products, complete = (np.array(each) for each in zip(*map_blocks(run, chains, jobs), strict=True))
    scores = means.reshape(len(chains) * data.copies, -1, k)
    subjects = scores.mean(axis=0)
    crossed = means.reshape(len(chains), data.copies, -1, k).mean(axis=1).mT @ subjects
    missing = products - crossed - crossed.mT + subjects.T @ subjects + _noise(scores)
    if not np.isfinite(complete - missing).all():
        raise FloatingPointError("the scores are not finite")
    return Round(vector, length, scores, complete.mean(axis=0), complete - missing)


def _noise(scores: Floats) -> Floats:
    """The Monte Carlo covariance of the total score.

    It compares each subject's scores between independent chains, so that autocorrelation cannot bias it.
    """
    deviations = (scores - scores.mean(axis=0)).reshape(-1, scores.shape[-1])
    return deviations.T @ deviations / (len(scores) * (len(scores) - 1))


@dataclass(frozen=True)
class Pool:
    """A Newton step from the rounds' average place, with their average score."""

    vector: Floats  # where it leads
    centre: Floats  # where it starts
    by_chain: Floats  # (chains, k) where each chain's own score leads
    latest: Floats  # where the last round's score leads
    free: NDArray[np.bool_]  # (k,) false where the score presses a coordinate against its bound
    information: Information  # of the free coordinates, like the two below
    noise: Floats
    sweeps: int  # of each chain

    @classmethod
    def of(cls, rounds: list[Round], coordinates: Coordinates) -> "Pool":
        lengths = np.array([each.length for each in rounds])
        weights, (lower, upper), last = lengths / lengths.sum(), coordinates.bounds, rounds[-1]
        scores = reduce(np.add, (weight * each.scores for weight, each in zip(weights, rounds, strict=True)))
        totals, centre = scores.sum(axis=1), weights @ [each.vector for each in rounds]
        pull = totals.mean(axis=0)
        free = ~np.where(pull > 0, last.vector > upper - 1e-9, last.vector < lower + 1e-9)
        inner = np.ix_(free, free)
        complete = np.average([each.complete for each in rounds], axis=0, weights=weights)
        observed = [each.observed[:, free][:, :, free] for each in rounds]
        information = Information.of(observed, weights, complete[inner], coordinates.ridge[free])
        damped, reach = information.damped, _LONGEST_STEP * coordinates.reach
        room = np.maximum(lower - last.vector, -reach)[free], np.minimum(upper - last.vector, reach)[free]

        def top(place: Floats, score: Floats) -> Floats:
            vector = last.vector.copy()
            vector[free] += newton_step(damped, score[free] + damped @ (place - vector)[free], *room)
            return vector

        by_chain = totals.reshape(len(last.observed), -1, len(free)).mean(axis=1)
        return cls(
            vector=top(centre, pull),
            centre=centre,
            by_chain=np.array([top(centre, each) for each in by_chain]),
            latest=top(last.vector, last.scores.sum(axis=1).mean(axis=0)),
            free=free,
            information=information,
            noise=_noise(scores)[inner],
            sweeps=int(lengths.sum()),
        )

    def covariances(self, information: Floats) -> tuple[Floats, Floats]:
        """(k, k) the inverse of an information, and the Monte Carlo covariance of `vector` under it.

        The step is off by the error of the score, by its own length times the error of the curvature, and by
        what damping took from it.
        """
        axes, step = self.information.axes, (self.vector - self.centre)[self.free]
        # Where the data hold a small share of the information, V lags behind the parameters and the ridge
        # bends, so that a step may be off by most of its length.
        shares = self.information.shares.clip(0, 1)
        doubts = np.hypot(self.information.errors, shares * (1 - shares) ** 3)
        noise = self.noise + axes * (doubts * (step @ axes)) ** 2 @ axes.T
        withheld = (self.information.damped - information) @ step
        noise += np.outer(withheld, withheld)
        inverse, both = np.linalg.inv(information), np.zeros((2, len(self.free), len(self.free)))
        for matrix, own in zip(both, (inverse, inverse @ noise @ inverse), strict=True):
            matrix[np.ix_(self.free, self.free)] = own
        return both[0], both[1]
