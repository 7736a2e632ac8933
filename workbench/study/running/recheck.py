"""Recompute a few stored fits, to catch a change that no hash sees: a data file, an R source(), a library.

Before a run uses stored rows, `set_aside_stale` checks a sample of them. After it, `unrepeatable_methods`
checks that each new method gives the same answer twice.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.console import say
from workbench.study.planning.plan import Unit
from workbench.study.records import ESTIMATE_COLUMNS, Checksum, Row
from workbench.study.running.checksum import same_data
from workbench.study.running.messages import Batch
from workbench.study.running.scheduler import Scheduler
from workbench.study.running.stored_rows import StoredRows

_RELATIVE_TOLERANCE = 1e-6  # an optimiser on another CPU stops a little elsewhere
_ABSOLUTE_TOLERANCE = 1e-14
# Checks of a method in further cells may take this share of its stored time, or these seconds if more.
_SPARE_SHARE = 0.02
_SPARE_SECONDS = 0.25
_MAX_REPEAT_SECONDS = 0.2  # a new method is run a second time only if it takes less
_MAX_REPEAT_NUMBER = 10_000  # the last replicate that may be chosen; indexing a million takes too much memory

_KIND_OF_STATUS = {
    "ok": "ok",
    "error": "failed",
    "not_converged": "failed",
    "timeout": "lost",
    "crash": "lost",
}
_TRUTH = ESTIMATE_COLUMNS.index("truth")
_ESTIMATE = ESTIMATE_COLUMNS.index("estimate")
_SE = ESTIMATE_COLUMNS.index("se")
_P_VALUE = ESTIMATE_COLUMNS.index("p_value")
_ON_SCALE_OF_SE = [ESTIMATE_COLUMNS.index(name) for name in ("estimate", "lower", "upper")]
_ERROR_MESSAGE = ()  # stands for it among the names of parameters and scores, and can equal none of them


class _StoredFit(NamedTuple):
    """A fit that is to be recomputed."""

    unit: Unit
    row: Row
    measures: frozenset[str]  # those whose scores it has

    def describe(self) -> str:
        levels = [f"{name}={level}" for name, level in self.unit.factors.items() if level is not None]
        return " ".join([*levels, f"replicate={self.row.replicate}"])


def set_aside_stale(stored: StoredRows, scheduler: Scheduler) -> None:
    """Set aside the rows of each method, or DGP, that no longer gives what is stored."""
    stale_dgps, stale_methods = _find_stale(stored, scheduler)
    for dgp, example in stale_dgps.items():
        units = [unit for unit in stored.plan.units if _dgp_of(unit, stored) == dgp]
        _set_aside(stored, units, f"The DGP {dgp} no longer draws the stored data ({example}).")
    for method, example in stale_methods.items():
        units = [unit for unit in stored.plan.units if unit.method == method]
        reason = f"The method {method} no longer gets its stored estimates or scores ({example})."
        _set_aside(stored, units, reason)


def unrepeatable_methods(stored: StoredRows, scheduler: Scheduler) -> Iterator[str]:
    """A caution for each method whose answer changes when it is run again.

    Every run asks, so the caution lasts as long as the rows. Each fit is made twice in one worker, since a
    generator with a fixed seed gives the stored answer to the first call in every new worker.
    """
    rows = _choose_sample(stored, stored.usable(up_to=_MAX_REPEAT_NUMBER))
    is_quick_success = (rows["kind"] == "ok") & (rows["cost"] < _MAX_REPEAT_SECONDS)
    fits = _stored_fits(stored, rows[is_quick_success].drop_duplicates("method"))
    for fit, now in zip(fits, _recompute(scheduler, fits, times=2), strict=True):
        if plainly_differs(fit.row, now):
            yield (
                f"The method {fit.unit.method} gave another result when it was run again on the same data, "
                "so its numbers cannot be repeated. If it draws random numbers, give it a parameter called "
                "rng and draw from that."
            )


def common_answers(stored: StoredRows, scheduler: Scheduler) -> dict[str, Checksum | None]:
    """Each method's estimates and SEs in replicate 1 of its first cell, or None if it raises there.

    Every part asks, which shows whether their machines agree. A method that is slow, or that does not repeat
    itself, is left out.
    """
    seconds = stored.usable().groupby("fit_key", observed=True)["worker_seconds"]
    spare_seconds = (_SPARE_SHARE * seconds.sum()).clip(lower=_MAX_REPEAT_SECONDS)
    is_quick = seconds.median() < spare_seconds
    first_units: dict[str, tuple[str, Unit]] = {}
    for fit_key, unit in stored.units.items():
        first_units.setdefault(unit.method, (fit_key, unit))
    quick = [unit for fit_key, unit in first_units.values() if is_quick.get(fit_key, False)]
    fits = [_StoredFit(unit, Row(1, unit.variant, "ok"), frozenset()) for unit in quick]

    answers: dict[str, Checksum | None] = {}
    for unit, row, again in zip(quick, _recompute(scheduler, fits), _recompute(scheduler, fits), strict=True):
        if row.status in ("ok", "error") and not plainly_differs(row, again):
            estimands = row.estimates[~np.isnan(row.estimates[:, _TRUTH])]
            answers[unit.method] = tuple(estimands[:, [_ESTIMATE, _SE]].flat) if row.status == "ok" else None
    return answers


def _find_stale(stored: StoredRows, scheduler: Scheduler) -> tuple[dict[str, str], dict[str, str]]:
    """The DGPs and the methods that have changed, each with the first fit that showed it."""
    fits = _stored_fits(stored, _choose_sample(stored, stored.usable()))
    dgps: dict[str, str] = {}
    methods: dict[str, str] = {}
    doubtful = []
    for fit, now in zip(fits, _recompute(scheduler, fits), strict=True):
        if fit.row.checksum and now.checksum and not same_data(fit.row.checksum, now.checksum):
            dgps.setdefault(_dgp_of(fit.unit, stored), fit.describe())
        elif plainly_differs(fit.row, now) and not stored.part:
            methods.setdefault(fit.unit.method, fit.describe())
        elif _differences(fit.row, now):
            doubtful.append((fit, now))

    # A score or an extra entry may be a time, which differs on every run and so tells nothing.
    # A third run shows which entries are of that sort. A part asks this of estimates too: if a method never
    # repeats itself, each part would otherwise set aside the work of the others.
    doubtful = [(fit, now) for fit, now in doubtful if fit.unit.method not in methods]
    third_rows = _recompute(scheduler, [fit for fit, _ in doubtful], times=2 if stored.part else 1)
    for (fit, now), again in zip(doubtful, third_rows, strict=True):
        if _differences(fit.row, now) - _differences(now, again):
            methods.setdefault(fit.unit.method, fit.describe())
    return dgps, methods


def _dgp_of(unit: Unit, stored: StoredRows) -> str:
    return stored.plan.spec.cells[unit.cell].factors["dgp"]


def _set_aside(stored: StoredRows, units: Sequence[Unit], reason: str) -> None:
    count = stored.set_aside(units, reason)
    if count:
        cause = "A data file, a script or a library that the study uses may have changed."
        say(f"Warning: {reason} {cause} {count:,} stored fits are set aside, and computed afresh.")


# Choosing the fits


def _choose_sample(stored: StoredRows, rows: pd.DataFrame) -> pd.DataFrame:
    """Of some usable rows, those to recompute, cheapest first.

    There is one for each method and DGP, and for each earlier run that began one of their cells. A failure
    is checked as well as a success, since a fix changes only those. Other cells are checked if cheap.
    """
    methods = {fit_key: unit.method for fit_key, unit in stored.units.items()}
    dgps = {fit_key: _dgp_of(unit, stored) for fit_key, unit in stored.units.items()}
    unit_seconds = rows.groupby("fit_key", observed=True)["worker_seconds"].sum()
    spare_seconds = (_SPARE_SHARE * unit_seconds.groupby(methods).sum()).clip(lower=_SPARE_SECONDS)

    rows = _one_of_each_kind(rows).astype({"fit_key": str, "kind": str, "run": str})
    rows = rows.assign(method=rows["fit_key"].map(methods), dgp=rows["fit_key"].map(dgps))
    # A timeout or a crash is costly to repeat, so one is checked only if there is nothing else.
    is_finished = rows["kind"] != "lost"
    any_finished = is_finished.groupby([rows["method"], rows["dgp"]]).transform("any").astype(bool)
    rows = rows[is_finished | ~any_finished].sort_values("cost", kind="stable")

    is_needed = ~rows.duplicated(["method", "dgp", "kind", "run"])
    extra_seconds = rows["cost"].mask(is_needed, 0).groupby(rows["method"]).cumsum()
    is_affordable = extra_seconds <= rows["method"].map(spare_seconds).astype(float)
    return rows[is_needed | is_affordable]


def _one_of_each_kind(rows: pd.DataFrame) -> pd.DataFrame:
    """Of a unit's rows of one `kind` and scoring, the first that was not slow. `cost` is their least time."""
    rows["kind"] = rows["status"].map(_KIND_OF_STATUS).astype("category")
    alike = rows.groupby(["fit_key", "kind", "scoring"], observed=True)
    is_slow = rows["seconds"] > 2 * alike["seconds"].transform("min") + 0.05
    order = np.lexsort((rows["replicate"], is_slow, rows["run"].cat.codes))  # the last key sorts first
    first = order[~alike.ngroup().take(order).duplicated()]
    cost = alike["worker_seconds"].transform("min")
    return rows.take(first).assign(cost=cost.take(first))


def _stored_fits(stored: StoredRows, chosen: pd.DataFrame) -> list[_StoredFit]:
    measures = map(stored.valid_measures, chosen["scoring"])
    return [
        _StoredFit(unit, row, valid) for (unit, row), valid in zip(stored.rows(chosen), measures, strict=True)
    ]


def _recompute(scheduler: Scheduler, fits: Sequence[_StoredFit], times: int = 1) -> list[Row]:
    """The row that each of these fits gives now, on the last of so many calls."""
    wanted: dict[tuple[int, int, frozenset[str]], list[str]] = defaultdict(list)
    for unit, row, measures in fits:
        wanted[unit.cell, row.replicate, measures].append(row.method)
    batches = [
        Batch(cell, [(number, methods)] * times, measures=measures)
        for (cell, number, measures), methods in wanted.items()
    ]
    new_rows = {}
    for finished in scheduler.run(batches):
        for row in finished.rows:
            new_rows[finished.batch.cell, row.replicate, row.method] = row
    return [new_rows[fit.unit.cell, fit.row.replicate, fit.row.method] for fit in fits]


# Comparing two rows


def plainly_differs(one: Row, other: Row) -> bool:
    """Whether the status, the parameters, an estimand, or else every entry differs."""
    if one.status != other.status or set(one.parameters) != set(other.parameters):
        return True
    differences = _differences(one, other)
    truths = zip(one.parameters, one.estimates[:, _TRUTH], strict=True)
    estimands = {name for name, truth in truths if not np.isnan(truth)}
    all_differ = bool(one.parameters) and differences >= set(one.parameters)
    return bool(differences & estimands) or all_differ


def _differences(one: Row, other: Row) -> set[Any]:
    """The parameters and scores that differ by more than rounding error, and the outcome if it does."""
    differences = _differing_keys(_estimates_of(one), _estimates_of(other), _estimates_agree)
    differences |= _differing_keys(_scores_of(one), _scores_of(other), _numbers_agree)
    if one.status != other.status:
        differences.add(_ERROR_MESSAGE)
    if one.status == "error" and _without_numbers(one.message) != _without_numbers(other.message):
        differences.add(_ERROR_MESSAGE)
    return differences


def _differing_keys(one: dict[Any, Any], other: dict[Any, Any], agree: Any) -> set[Any]:
    in_only_one = one.keys() ^ other.keys()
    return in_only_one | {key for key in one.keys() & other.keys() if not agree(one[key], other[key])}


def _estimates_of(row: Row) -> dict[str, Floats]:
    return dict(zip(row.parameters, row.estimates, strict=True))


def _scores_of(row: Row) -> dict[tuple[str, str], float]:
    return {(measure, parameter): value for measure, parameter, value in row.scores}


def _without_numbers(message: str) -> str:
    """Addresses and other numbers in a message may differ between runs."""
    return re.sub(r"0x\w+|\d+", "", message)


def _estimates_agree(one: Floats, other: Floats) -> bool:
    """Two rows of ESTIMATE_COLUMNS. The SE gives the scale of an estimate near zero, or far from it."""
    scales = np.abs(one)
    se = one[_SE]
    if 0 < se < math.inf:
        sizes = scales[_ON_SCALE_OF_SE]
        scales[_ON_SCALE_OF_SE] = np.clip(sizes, se, 1e3 * se) + 1e-6 * sizes
    scales[_P_VALUE] = 1
    return all(map(_numbers_agree, one, other, scales))


def _numbers_agree(one: float, other: float, scale: float | None = None) -> bool:
    if not math.isfinite(one):
        return one == other or (math.isnan(one) and math.isnan(other))
    if scale is None:
        scale = abs(one)
    return abs(one - other) <= _RELATIVE_TOLERANCE * scale + _ABSOLUTE_TOLERANCE
