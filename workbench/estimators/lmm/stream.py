"""The search of kernels/lmm, one iteration at a time: Python calls the steps that `maximise` would.

That serves subjects that are not in memory together, and a fit so slow that it should show its progress.
"""

import operator
from collections.abc import Callable, Iterable
from functools import reduce

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.size_limits import WIDE, show_step
from workbench.estimators.lmm.scaling import Scaling
from workbench.kernels import dense
from workbench.kernels.linking import for_python
from workbench.kernels.lmm import fit, likelihood, rows, search
from workbench.kernels.lmm.fit import Fitted
from workbench.kernels.lmm.likelihood import Evaluation
from workbench.kernels.lmm.search import Rules, Search
from workbench.kernels.lmm.subjects import EXPECTED, SCORE_ONLY, Subjects

_NOTHING = np.empty((0, 0))

start_search = for_python(search.starting_point)
_reduce_rows = for_python(rows.reduce_rows)
_new_workspace = for_python(likelihood.new_workspace)
_evaluate = for_python(likelihood.evaluate)
_inverse_factor = for_python(dense.inverse_factor)
_advance = for_python(search.advance)
_is_finished = for_python(search.is_finished)
_wanted_next = for_python(search.wanted_next)
_summarise = for_python(fit.summarise)


def reduce_panel(panel: Panel, scaling: Scaling, kept: Floats = _NOTHING) -> Subjects:
    """The cross-products in internal units. `kept` (N, p + 1) receives the rows' part within subjects."""
    return _reduce_rows(scaling.rows_of(panel), kept)


def fit_in_steps(panel: Panel, scaling: Scaling, rules: Rules, reml: bool, df: int) -> Fitted:
    """The same as the kernel `fit`."""
    data = reduce_panel(panel, scaling)
    work = _new_workspace(data)

    def evaluate(point: Floats, wanted: int, whitener: Floats) -> Evaluation:
        return _evaluate(data, point, reml, wanted, whitener, work)

    ended = _maximise(evaluate, start_search(data), scaling, rules)
    return _summarise(data, ended, scaling.units, rules.tolerance, reml, df, work)


def solve_stream(
    batches: Iterable[Subjects], scaling: Scaling, start: Floats, tolerance: float
) -> tuple[Floats, bool]:
    """The estimates by ML from the estimates `start`, and whether the search converged."""

    def evaluate(point: Floats, wanted: int, whitener: Floats) -> Evaluation:
        wanted = min(wanted, EXPECTED)  # the observed information is no sum over batches
        parts = (_evaluate(batch, point, False, wanted, whitener, _new_workspace(batch)) for batch in batches)
        at = reduce(_add, parts)
        return at._replace(
            whitener=whitener if wanted == SCORE_ONLY else _inverse_factor(at.beta_information)
        )

    rules = Rules(tolerance, 0, len(scaling.beta_map) >= WIDE)
    ended = _maximise(evaluate, scaling.to_internal(start), scaling, rules)
    converged = ended.predicted_increase < tolerance**2
    return scaling.to_estimates(
        ended.point + ended.step if converged else ended.point, ended.variance
    ), converged


def _maximise(
    evaluate: Callable[[Floats, int, Floats], Evaluation], start: Floats, scaling: Scaling, rules: Rules
) -> Search:
    state = Search(start, np.zeros(len(start)))
    whitener = _NOTHING
    while not _is_finished(state, rules.tolerance):
        show_step(f"iteration {state.iterations + 1}")
        at = evaluate(state.point + state.length * state.step, _wanted_next(state, rules), whitener)
        whitener = at.whitener
        state = _advance(state, at, scaling.structure.rows, scaling.structure.columns)
    return state


def _add(first: Evaluation, second: Evaluation) -> Evaluation:
    return Evaluation(*map(operator.add, first, second))
