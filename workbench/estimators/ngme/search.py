"""The first stage: one chain climbs by preconditioned stochastic gradient, with a step after every sweep."""

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.ngme.information import complete_information, metric, newton_step
from workbench.estimators.ngme.parameters import Coordinates
from workbench.estimators.ngme.progress import Progress
from workbench.estimators.ngme.sampler import Chain

_SETTLING = 3  # sweeps before the first step, for V to leave its start
_BLOCK = 12  # sweeps whose steps are averaged
_MOST_BLOCKS = 25
_GAIN = 0.8
_LONGEST_STEP = 0.3
_STALE = 0.7  # a move of any coordinate by this much calls for a fresh curvature
_MEMORY = 0.7  # of the running average of the scores' outer product


def search(chain: Chain, coordinates: Coordinates, weights: Floats, progress: Progress) -> None:
    """Leave the chain near the maximum: stop when a block of steps moves it by under a standard error."""
    lower, upper = coordinates.bounds
    ridge, reach = coordinates.ridge, _LONGEST_STEP * coordinates.reach
    vector = coordinates.vector(chain.model.parameters).clip(lower, upper)
    for _ in range(_SETTLING):
        scores = chain.sweep()
    progress.spend(_SETTLING)
    products = _spread(scores, weights)
    anchor, previous = None, vector
    for _ in range(_MOST_BLOCKS):
        visited, summed = [], np.zeros_like(scores)
        for _ in range(_BLOCK):
            if anchor is None or (np.abs(vector - anchor) > _STALE * coordinates.reach).any():
                anchor, complete = vector, complete_information(chain, coordinates, weights)
            # The preconditioner is from earlier sweeps, or it would bias the step.
            scale = metric(complete, products, ridge)
            scores = chain.sweep()
            room = np.maximum(lower - vector, -reach), np.minimum(upper - vector, reach)
            vector = vector + newton_step(scale, _GAIN * weights @ scores, *room)
            chain.move(chain.model.under(coordinates.parameters(vector)))
            products = _MEMORY * products + (1 - _MEMORY) * _spread(scores, weights)
            visited.append(vector)
            summed += scores
            progress.spend(1)
            progress.record(0, chain.model.parameters)
        average = np.mean(visited, axis=0)
        information = (_spread(summed / _BLOCK, weights) + 0.05 * scale) / weights.mean()
        moved, previous = average - previous, average
        if moved @ information @ moved < len(vector) or progress.exhausted:
            break
    chain.move(chain.model.under(coordinates.parameters(average)))


def _spread(scores: Floats, weights: Floats) -> Floats:
    centred = scores - weights @ scores / weights.sum()
    return centred.T * weights @ centred
