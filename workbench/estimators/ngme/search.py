"""The first stage: a climb by preconditioned stochastic gradient, with a step after every sweep.

The chains share their parameters and nothing else, so that the second stage can take them as independent.
"""

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.ngme.information import complete_information, metric, newton_step
from workbench.estimators.ngme.parameters import Coordinates
from workbench.estimators.ngme.progress import Progress
from workbench.estimators.ngme.sampler import Chain
from workbench.estimators.threads import map_blocks

_SETTLING = 3  # sweeps before the first step, for V to leave its start
_BLOCK = 12  # sweeps whose steps are averaged
_MOST_BLOCKS = 25
_GAIN = 0.8
_LONGEST_STEP = 0.3
_STALE = 0.7  # a move of any coordinate by this much calls for a fresh curvature
_MEMORY = 0.7  # of the running average of the scores' outer product


def search(
    chains: list[Chain], coordinates: Coordinates, weights: Floats, progress: Progress, jobs: int | None
) -> None:
    """Leave the chains near the maximum: stop when a block of steps moves by under a standard error."""
    model, (lower, upper) = chains[0].model, coordinates.bounds
    ridge, reach = coordinates.ridge, _LONGEST_STEP * coordinates.reach
    vector = coordinates.vector(model.parameters).clip(lower, upper)

    def sweep() -> tuple[Floats, Floats]:
        """The chains' mean scores, and the mean of their outer products."""
        progress.spend(len(chains))
        scores = map_blocks(Chain.sweep, chains, jobs)
        return np.mean(scores, axis=0), np.mean([_spread(each, weights) for each in scores], axis=0)

    def move(to: Floats) -> None:
        moved = model.under(coordinates.parameters(to))
        for chain in chains:
            chain.move(moved)

    for _ in range(_SETTLING):
        scores, products = sweep()
    anchor, previous = None, vector
    for _ in range(_MOST_BLOCKS):
        visited, summed = [], np.zeros_like(scores)
        for _ in range(_BLOCK):
            if anchor is None or (np.abs(vector - anchor) > _STALE * coordinates.reach).any():
                anchor, complete = vector, complete_information(chains[0], coordinates, weights)
            # The preconditioner is from earlier sweeps, or it would bias the step.
            scale = metric(complete, products, ridge)
            scores, spread = sweep()
            room = np.maximum(lower - vector, -reach), np.minimum(upper - vector, reach)
            vector = vector + newton_step(scale, _GAIN * weights @ scores, *room)
            move(vector)
            products = _MEMORY * products + (1 - _MEMORY) * spread
            visited.append(vector)
            summed += scores
            progress.record(0, chains[0].model.parameters)
        average = np.mean(visited, axis=0)
        information = (_spread(summed / _BLOCK, weights) + 0.05 * scale) / max(weights.mean(), 1)
        moved, previous = average - previous, average
        if moved @ information @ moved < len(vector) or progress.exhausted:
            break
    move(average)


def _spread(scores: Floats, weights: Floats) -> Floats:
    centred = scores - weights @ scores / weights.sum()
    return centred.T * weights @ centred
