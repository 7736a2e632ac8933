"""The sampler's second stage: the chains run in rounds at fixed parameters, with a Newton step after each.

By Louis's identity, the observed information is the complete information less the posterior variance of the
scores. Steps and the stopping rule both use it. Under any larger one, such as the complete information of the
first stage, a slow parameter such as κ or ν looks settled long before it is. So the rounds go on until the
observed information itself is known well enough.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from workbench.arrays import Floats
from workbench.estimators.common.threads import map_blocks
from workbench.estimators.ngme.coordinates import (
    AT_BOUND,
    SearchCoordinates,
    SearchLog,
    SearchResult,
    absolute_curvature,
)
from workbench.estimators.ngme.sampler_chain import GibbsChain, move_chains
from workbench.estimators.ngme.sampler_search import bounded_newton_step, complete_information

_MIN_ROUND = 16  # sweeps of each chain
_MAX_STEP = 0.7
_NEAR = 0.6  # in SEs: rounds further than this from the estimate are forgotten
_SETTLED = 0.5  # in SEs: the last step may be this long
_MAX_VARIANCE_ERROR = 1.25  # in tolerances: the relative Monte Carlo error of a variance, twice that of an SE
_MIN_SHARE = 1e-6  # of the complete information


def newton_rounds(
    chains: list[GibbsChain],
    coordinates: SearchCoordinates,
    tolerance: float,
    needs_restart: Callable[[Floats], bool],
    log: SearchLog,
    jobs: int | None,
) -> SearchResult:
    """Run until a fresh round confirms the estimate, and Monte Carlo errors are within `tolerance`.

    It stops early at a vector that `needs_restart`, because the chains' laws or mesh no longer suit it.
    """
    vector = coordinates.vector(chains[0].model.parameters).clip(*coordinates.bounds)
    length = _MIN_ROUND
    rounds: list[_Round] = []
    while True:
        rounds.append(_run_round(chains, coordinates, vector, length, jobs))
        log.count(len(chains) * length)
        rounds, step = _pool_near_rounds(rounds, coordinates)
        vector = step.vector
        for number, chain_vector in enumerate(step.by_chain, start=1):
            log.record(coordinates.parameters(chain_vector), number)

        se, monte_carlo_se = step.standard_errors(coordinates)
        moving = _still_moving(step, rounds[-1], se, monte_carlo_se, coordinates)
        variance_errors = step.variance_errors() / _MAX_VARIANCE_ERROR
        noise_ratio = np.maximum(monte_carlo_se / se, variance_errors) / tolerance  # it must fall to 1
        unconfirmed = len(rounds) < 2
        unsettled = step.free & (moving | (noise_ratio > 1) | unconfirmed)
        if not unsettled.any() or log.exhausted or needs_restart(vector):
            inverse, monte_carlo = step.covariances(step.information.matrix)
            covariance = inverse + monte_carlo
            np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), coordinates.min_se**2))
            return SearchResult(coordinates, vector, covariance, monte_carlo, unsettled)

        sweeps_left = (log.max_sweeps - log.sweeps) / len(chains)
        length = _next_length(length, step.sweeps, noise_ratio.max(), sweeps_left)
        move_chains(chains, coordinates.parameters(vector))


class _Round(NamedTuple):
    """What the chains found in a run at fixed parameters."""

    vector: Floats
    length: int  # sweeps of each chain
    scores: Floats  # (chains × copies, m, k) averaged over the sweeps
    complete: Floats  # (k, k) the complete information
    observed: Floats  # (chains, k, k) each chain's estimate of the observed information


def _run_round(
    chains: list[GibbsChain], coordinates: SearchCoordinates, vector: Floats, length: int, jobs: int | None
) -> _Round:
    data = chains[0].model.data
    k = len(vector)
    weights = np.full(data.n_subjects, 1 / data.copies)
    # The complete information is taken after each piece. It costs k sweeps, so about a third of the time.
    n_pieces = max(round(length / (2 * k)), 1)
    pieces = np.array_split(np.arange(length), n_pieces)

    def run(chain: GibbsChain) -> tuple[Floats, Floats, Floats]:
        """The chain's means of the scores, of their outer products, and of the complete information."""
        summed = np.zeros((data.n_subjects, k))
        products = np.zeros((k, k))
        complete = np.zeros((k, k))
        for piece in pieces:
            for _ in piece:
                scores = chain.sweep()
                summed += scores
                products += scores.T @ scores
            complete += complete_information(chain, coordinates, weights)
        return summed / length, products / (length * data.copies), complete / n_pieces

    results = map_blocks(run, chains, jobs)
    means, products, complete = (np.array(by_chain) for by_chain in zip(*results, strict=True))
    scores = means.reshape(len(chains) * data.copies, -1, k)
    # The missing information is the variance of each subject's score about its mean over all chains.
    subject_scores = scores.mean(axis=0)
    chain_scores = means.reshape(len(chains), data.copies, -1, k).mean(axis=1)
    crossed = chain_scores.mT @ subject_scores
    missing = products - crossed - crossed.mT + subject_scores.T @ subject_scores + _score_noise(scores)
    observed = complete - missing
    if not np.isfinite(observed).all():
        raise FloatingPointError("the scores are not finite")
    return _Round(vector, length, scores, complete.mean(axis=0), observed)


def _score_noise(scores: Floats) -> Floats:
    """The Monte Carlo covariance of the total score.

    It compares each subject's scores between independent chains, so that autocorrelation cannot bias it.
    """
    deviations = (scores - scores.mean(axis=0)).reshape(-1, scores.shape[-1])
    return deviations.T @ deviations / (len(scores) * (len(scores) - 1))


class _LouisInformation(NamedTuple):
    """The observed information, as its share of the complete information along each of k axes."""

    axes: Floats  # (k, k) in columns, scaled so that the complete information is axes @ axes.T
    shares: Floats  # (k,) Louis's estimate, which Monte Carlo error may make negative
    errors: Floats  # (k,) the Monte Carlo SEs of the shares
    ridge: Floats  # (k,) the share below which an axis counts as flat

    @classmethod
    def of(cls, observed: Floats, weights: Floats, complete: Floats, ridge: Floats) -> "_LouisInformation":
        """From the estimates `observed` (rounds, chains, k, k), and the rounds' weights."""
        root = np.linalg.cholesky(absolute_curvature(complete, ridge) + np.diag(ridge))
        whiten = np.linalg.inv(root)
        pooled = np.tensordot(weights, observed.mean(axis=1), 1)
        shares, axes = np.linalg.eigh(whiten @ pooled @ whiten.T)
        duals = whiten.T @ axes
        own_shares = ((observed @ duals) * duals).sum(axis=2)  # (rounds, chains, k)
        n_chains = own_shares.shape[1]
        errors = np.sqrt(weights**2 @ own_shares.var(axis=1, ddof=1) / n_chains)
        return cls(root @ axes, shares, errors, ridge @ duals**2)

    @property
    def matrix(self) -> Floats:
        """The information for SEs. It is positive definite, and never more than the complete information."""
        shares = np.maximum(self.shares, self.errors / 2).clip(_MIN_SHARE, 1)
        return self.axes * shares @ self.axes.T

    @property
    def damped(self) -> Floats:
        """The information for steps, which should be too short rather than too long."""
        shares = np.maximum(np.abs(self.shares), 2 * self.errors).clip(_MIN_SHARE, None) + self.ridge
        return self.axes * shares @ self.axes.T

    @property
    def variance_errors(self) -> Floats:
        """(k,) the relative Monte Carlo error of each coordinate's variance."""
        curvatures = np.maximum(self.shares, 0) + self.ridge + _MIN_SHARE
        axis_errors = np.maximum(self.errors, -self.shares / 4) / curvatures  # a negative share is an error
        variance_by_axis = np.linalg.inv(self.axes).T ** 2 / curvatures
        return np.linalg.norm(variance_by_axis * axis_errors, axis=1) / variance_by_axis.sum(axis=1)


@dataclass(frozen=True)
class _PooledStep:
    """A Newton step from the average vector of several rounds, with their average score."""

    vector: Floats  # where it leads
    centre: Floats  # where it starts
    by_chain: Floats  # (chains, k) where each chain's own score leads
    by_last_round: Floats  # where the last round's score leads
    free: NDArray[np.bool_]  # (k,) false where the score presses a coordinate against its bound
    information: _LouisInformation  # of the free coordinates
    score_noise: Floats  # the Monte Carlo covariance of their score
    sweeps: int  # of each chain

    @classmethod
    def of(cls, rounds: list[_Round], coordinates: SearchCoordinates) -> "_PooledStep":
        last = rounds[-1]
        lengths = np.array([run.length for run in rounds])
        weights = lengths / lengths.sum()
        centre = weights @ [run.vector for run in rounds]
        scores = reduce(np.add, (weight * run.scores for weight, run in zip(weights, rounds, strict=True)))
        totals = scores.sum(axis=1)  # over subjects
        score = totals.mean(axis=0)

        lower, upper = coordinates.bounds
        free = ~np.where(score > 0, last.vector > upper - AT_BOUND, last.vector < lower + AT_BOUND)
        free_block = np.ix_(free, free)
        complete = np.average([run.complete for run in rounds], axis=0, weights=weights)
        observed = np.array([run.observed[:, free][:, :, free] for run in rounds])
        information = _LouisInformation.of(observed, weights, complete[free_block], coordinates.ridge[free])

        damped = information.damped
        max_step = _MAX_STEP * coordinates.step_unit
        lowest_step = np.maximum(lower - last.vector, -max_step)[free]
        highest_step = np.minimum(upper - last.vector, max_step)[free]

        def maximum(place: Floats, score_there: Floats) -> Floats:
            """The top of the quadratic with this score at this place, within reach of the last round."""
            vector = last.vector.copy()
            score_at_last = score_there[free] + damped @ (place - vector)[free]
            vector[free] += bounded_newton_step(damped, score_at_last, lowest_step, highest_step)
            return vector

        n_chains = len(last.observed)
        chain_scores = totals.reshape(n_chains, -1, len(free)).mean(axis=1)
        return cls(
            vector=maximum(centre, score),
            centre=centre,
            by_chain=np.array([maximum(centre, chain_score) for chain_score in chain_scores]),
            by_last_round=maximum(last.vector, last.scores.sum(axis=1).mean(axis=0)),
            free=free,
            information=information,
            score_noise=_score_noise(scores)[free_block],
            sweeps=int(lengths.sum()),
        )

    def covariances(self, information: Floats) -> tuple[Floats, Floats]:
        """(k, k) the inverse of an information, and the Monte Carlo covariance of `vector` under it.

        The step is off by the error of the score, by its own length times the error of the curvature, and by
        what damping took from it.
        """
        axes = self.information.axes
        step = (self.vector - self.centre)[self.free]
        # Where the data hold a small share of the information, V lags behind the parameters and the ridge
        # bends, so that a step may be off by most of its length.
        shares = self.information.shares.clip(0, 1)
        curvature_errors = np.hypot(self.information.errors, shares * (1 - shares) ** 3)
        noise = self.score_noise + axes * (curvature_errors * (step @ axes)) ** 2 @ axes.T
        withheld = (self.information.damped - information) @ step
        noise += np.outer(withheld, withheld)
        inverse = np.linalg.inv(information).astype(float, copy=False)
        return self._with_zeros(inverse), self._with_zeros(inverse @ noise @ inverse)

    def _with_zeros(self, of_free: Floats) -> Floats:
        """A matrix of the free coordinates, widened to all of them."""
        matrix = np.zeros((len(self.free), len(self.free)))
        matrix[np.ix_(self.free, self.free)] = of_free
        return matrix

    def standard_errors(self, coordinates: SearchCoordinates) -> tuple[Floats, Floats]:
        """Each coordinate's SE and Monte Carlo SE, where a flat direction counts as having an SE of 2."""
        inverse, monte_carlo = self.covariances(
            self.information.matrix + np.diag(coordinates.ridge[self.free])
        )
        se = np.maximum(np.sqrt(inverse.diagonal()), coordinates.min_se)
        return np.where(self.free, se, 1.0), np.sqrt(monte_carlo.diagonal())

    def variance_errors(self) -> Floats:
        """The relative Monte Carlo error of each coordinate's variance, and 0 at a bound."""
        errors = np.zeros(len(self.free))
        errors[self.free] = self.information.variance_errors
        return errors


def _pool_near_rounds(
    rounds: list[_Round], coordinates: SearchCoordinates
) -> tuple[list[_Round], _PooledStep]:
    """Forget the oldest rounds that lie too far from the estimate for a quadratic, and pool the others."""
    while True:
        step = _PooledStep.of(rounds, coordinates)
        se, monte_carlo_se = step.standard_errors(coordinates)
        radius = _NEAR * np.minimum(se, coordinates.step_unit) + monte_carlo_se
        radius = np.where(step.free, radius, _NEAR / 4)
        is_far = [bool((np.abs(run.vector - step.vector) > radius).any()) for run in rounds[:-1]]
        if not any(is_far):
            return rounds, step
        oldest_far = is_far.index(True)
        rounds = rounds[:oldest_far] + rounds[oldest_far + 1 :]


def _still_moving(
    step: _PooledStep, last: _Round, se: Floats, monte_carlo_se: Floats, coordinates: SearchCoordinates
) -> NDArray[np.bool_]:
    """(k,) whether a coordinate moves by more than a fraction of its SE, and more than chance explains."""
    allowed_step = np.maximum(_SETTLED * np.minimum(se, coordinates.step_unit), 2 * monte_carlo_se)
    long_step = np.abs(step.vector - step.centre) > allowed_step

    chance_in_one_round = 3 * monte_carlo_se * np.sqrt(step.sweeps / last.length)
    allowed_gap = np.maximum(_SETTLED * se, chance_in_one_round)
    last_round_disagrees = np.abs(step.by_last_round - step.vector) > allowed_gap

    lower, upper = coordinates.bounds
    at_bound = (step.vector < lower + AT_BOUND) | (step.vector > upper - AT_BOUND)
    newly_at_bound = at_bound & (step.vector != last.vector)
    return long_step | last_round_disagrees | newly_at_bound


def _next_length(last_length: int, pooled_sweeps: int, noise_ratio: float, sweeps_left: float) -> int:
    """The sweeps of each chain in the next round."""
    lacking = pooled_sweeps * (1.1 * noise_ratio**2 - 1)  # Monte Carlo errors fall as the root of the sweeps
    # Rounds grow no faster than those that were kept, since the next one may be forgotten too.
    longest = min(max(0.7 * pooled_sweeps, last_length), sweeps_left + 1)
    return int(max(min(lacking, longest), _MIN_ROUND))
