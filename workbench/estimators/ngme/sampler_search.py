"""The sampler's first stage: come near the maximum by preconditioned stochastic gradient ascent.

A step follows every sweep. The chains share their parameters and nothing else, so that the second stage,
`sampler_newton`, can take them as independent. On large data this stage first runs on a subsample.

The complete information is the curvature that the log-likelihood would have if the mixing variables were
observed. It is larger than the observed information, so steps under it are short and safe.
"""

import math

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats, Ints
from workbench.estimators.common.threads import map_blocks
from workbench.estimators.ngme.coordinates import SearchCoordinates, SearchLog, absolute_curvature
from workbench.estimators.ngme.parameters import EFFECTS
from workbench.estimators.ngme.sampler_chain import GibbsChain, move_chains
from workbench.estimators.ngme.scaling import ScaledPanel
from workbench.kernels.ngme.subsample import full_rank_groups

_BURN_IN = 3  # sweeps before the first step, for V to leave its start
_BLOCK = 12  # sweeps whose steps are averaged
_MAX_BLOCKS = 25
_STEP_SHARE = 0.8  # of a full Newton step
_MAX_STEP = 0.3
_MAX_DRIFT = 0.7  # a move of any coordinate by this much calls for a fresh complete information
_MEMORY = 0.7  # the weight of the past in the running average of the scores' outer product
_DIFFERENCE = 1e-4


def gradient_search(
    chains: list[GibbsChain],
    coordinates: SearchCoordinates,
    weights: Floats,
    log: SearchLog,
    jobs: int | None,
) -> None:
    """Move the chains near the maximum. Stop when a block of steps moves by under about a standard error.

    `weights` has one for each subject of the chains' data.
    """
    lower, upper = coordinates.bounds
    max_step = _MAX_STEP * coordinates.step_unit
    vector = coordinates.vector(chains[0].model.parameters).clip(lower, upper)
    for _ in range(_BURN_IN):
        scores, running_products = _sweep_all(chains, weights, log, jobs)

    complete = complete_information(chains[0], coordinates, weights)
    complete_at = vector
    previous_average = vector
    for _ in range(_MAX_BLOCKS):
        visited = []
        summed_scores = np.zeros_like(scores)
        for _ in range(_BLOCK):
            if (np.abs(vector - complete_at) > _MAX_DRIFT * coordinates.step_unit).any():
                complete = complete_information(chains[0], coordinates, weights)
                complete_at = vector
            # The preconditioner is from earlier sweeps, or it would bias the step.
            preconditioner = _preconditioner(complete, running_products, coordinates.ridge)
            scores, products = _sweep_all(chains, weights, log, jobs)
            lowest_step = np.maximum(lower - vector, -max_step)
            highest_step = np.minimum(upper - vector, max_step)
            score = _STEP_SHARE * weights @ scores
            vector = vector + bounded_newton_step(preconditioner, score, lowest_step, highest_step)
            move_chains(chains, coordinates.parameters(vector))
            running_products = _MEMORY * running_products + (1 - _MEMORY) * products
            visited.append(vector)
            summed_scores += scores
            log.record(chains[0].model.parameters)

        average = np.mean(visited, axis=0)
        change = average - previous_average
        previous_average = average
        # A rough observed information of the subjects at hand, which may be a subsample.
        information = _centred_products(summed_scores / _BLOCK, weights) + 0.05 * preconditioner
        information /= max(weights.mean(), 1)
        if change @ information @ change < len(vector) or log.exhausted:
            break
    move_chains(chains, coordinates.parameters(average))


def _sweep_all(
    chains: list[GibbsChain], weights: Floats, log: SearchLog, jobs: int | None
) -> tuple[Floats, Floats]:
    """One sweep of each chain. Returns the chains' mean scores (m, k), and mean outer products (k, k)."""
    log.count(len(chains))
    by_chain = map_blocks(GibbsChain.sweep, chains, jobs)
    products = [_centred_products(scores, weights) for scores in by_chain]
    return np.mean(by_chain, axis=0), np.mean(products, axis=0)


def _centred_products(scores: Floats, weights: Floats) -> Floats:
    """(k, k) the weighted sum of outer products of the subjects' scores, about their mean."""
    centred = scores - weights @ scores / weights.sum()
    return centred.T * weights @ centred


def _preconditioner(complete: Floats, products: Floats, ridge: Floats) -> Floats:
    """A positive definite mean of two estimates of the complete information: curvature and outer product."""
    return (absolute_curvature(complete, products.diagonal() + ridge) + products) / 2 + np.diag(ridge)


def complete_information(chain: GibbsChain, coordinates: SearchCoordinates, weights: Floats) -> Floats:
    """Minus the derivative of the summed scores at the chain's state, with V moved along."""
    model = chain.model
    vector = coordinates.vector(model.parameters)

    def total_score(moved: Floats | None) -> Floats:
        trial = chain.fork(chain.rng)
        if moved is not None:
            trial.move_to(model.with_parameters(coordinates.parameters(moved)))
        trial.condition(draw=False)
        return weights @ trial.scores()

    centre = total_score(None)
    falls = np.array([centre - total_score(vector + step) for step in _DIFFERENCE * np.eye(len(vector))]).T
    # Only the effects' own scores have their V integrated out, so their rows must stand for their columns.
    effects = coordinates.slices[EFFECTS]
    falls[:, effects] = falls[effects].T.copy()
    return (falls + falls.T) / (2 * _DIFFERENCE)


def bounded_newton_step(information: Floats, score: Floats, lower: Floats, upper: Floats) -> Floats:
    """The Newton step, kept between `lower` and `upper`.

    The coordinate that lies furthest outside is fixed at its bound, and the others are solved for again.
    """
    if not np.isfinite(information @ score).all():
        raise FloatingPointError("the scores are not finite")
    step = np.zeros(len(score))
    free = np.ones(len(score), dtype=bool)
    while free.any():
        remaining_score = score[free] - information[np.ix_(free, ~free)] @ step[~free]
        step[free] = np.linalg.solve(information[np.ix_(free, free)], remaining_score)
        overshoot = np.abs(step - step.clip(lower, upper))
        if not overshoot.any():
            break
        worst = np.argmax(overshoot)
        step[worst] = np.clip(step[worst], lower[worst], upper[worst])
        free[worst] = False
    return step


def grouped_subsample(rng: Generator, data: ScaledPanel, share: float) -> tuple[Ints, Floats]:
    """A share of the subjects whose X has full rank, and their weights (Asar et al. 2020, Section 4.4).

    It takes some whole groups of full rank, and some of the subjects left over. A weight is 1 / the chance.
    """
    groups = full_rank_groups(data.x, data.offsets)
    n_groups = int(groups.max())
    left_over = np.flatnonzero(groups == 0)

    n_groups_taken = math.ceil(share * n_groups)
    groups_taken = 1 + rng.choice(n_groups, n_groups_taken, replace=False)
    from_groups = np.flatnonzero(np.isin(groups, groups_taken))

    expected_from_groups = n_groups_taken * (len(groups) - len(left_over)) / max(n_groups, 1)
    still_wanted = round(share * len(groups) - expected_from_groups)
    n_others = min(max(still_wanted, 1), len(left_over))
    others = rng.choice(left_over, n_others, replace=False)

    chosen = np.sort(np.concatenate([from_groups, others]))
    group_weight = n_groups / max(n_groups_taken, 1)
    other_weight = len(left_over) / max(n_others, 1)
    return chosen, np.where(groups[chosen] > 0, group_weight, other_weight)
