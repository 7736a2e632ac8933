"""The search of kernels/lmm for subjects that are not in memory together.

Each iteration reads them afresh, so here Python calls the steps that `maximise` would.
"""

import operator
from collections.abc import Iterable
from functools import reduce

import numpy as np

from workbench.arrays import Floats
from workbench.data.size_limits import WIDE, show_step
from workbench.estimators.lmm.scaling import Scaling
from workbench.kernels import dense
from workbench.kernels.linking import for_python
from workbench.kernels.lmm import likelihood, search
from workbench.kernels.lmm.likelihood import EXPECTED, Evaluation
from workbench.kernels.lmm.search import Rules, Search
from workbench.kernels.lmm.subjects import Subjects

new_workspace = for_python(likelihood.new_workspace)
_evaluate = for_python(likelihood.evaluate)
_inverse_factor = for_python(dense.inverse_factor)
_advance = for_python(search.advance)
_is_finished = for_python(search.is_finished)
_wanted_next = for_python(search.wanted_next)


def solve_stream(
    batches: Iterable[Subjects], scaling: Scaling, start: Floats, tolerance: float
) -> tuple[Floats, bool]:
    """The estimates by ML from the estimates `start`, and whether the search converged."""
    rules = Rules(tolerance, 0, len(scaling.beta_map) >= WIDE)
    point = scaling.to_internal(start)
    state = Search(point, np.zeros(len(point)))
    whitener = np.empty((0, 0))
    while not _is_finished(state, tolerance):
        show_step(f"iteration {state.iterations + 1}")
        point = state.point + state.length * state.step
        wanted = min(_wanted_next(state, rules), EXPECTED)  # the observed information is no sum over batches
        parts = (_evaluate(batch, point, False, wanted, whitener, new_workspace(batch)) for batch in batches)
        at = reduce(_add, parts)
        if wanted == EXPECTED:
            whitener = _inverse_factor(at.beta_information)
        state = _advance(
            state, at._replace(whitener=whitener), scaling.structure.rows, scaling.structure.columns
        )
    converged = state.predicted_increase < tolerance**2
    return scaling.to_estimates(state.point + converged * state.step, state.variance), converged


def _add(first: Evaluation, second: Evaluation) -> Evaluation:
    return Evaluation(*map(operator.add, first, second))
