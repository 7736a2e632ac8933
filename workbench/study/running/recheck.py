"""Recompute a few stored fits, to catch a change that no hash sees: a data file, an R source(), a library."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from workbench.study.planning.plan import Unit
from workbench.study.running.checksum import same_data
from workbench.study.running.estimates import ESTIMATE_COLUMNS
from workbench.study.running.progress import say
from workbench.study.running.replicate import Row
from workbench.study.running.scheduler import Scheduler
from workbench.study.running.stock import Stock
from workbench.study.running.supervisor import Batch

_ROUNDING = 1e-6  # relative; an optimiser on another CPU stops a little elsewhere
_SPARE_SHARE, _SPARE_SECONDS = 0.02, 0.25  # of a method's stored time, for checks in its other cells
_QUICK = 0.2  # seconds; a new method is run a second time if it takes less
_EARLY = 10_000  # replicates among which that fit is chosen; indexing a million takes too much memory
_KINDS = {"ok": "ok", "error": "failed", "not_converged": "failed", "timeout": "lost", "crash": "lost"}
_TRUTH, _SE, _P_VALUE = map(ESTIMATE_COLUMNS.index, ("truth", "se", "p_value"))


class _Check(NamedTuple):
    unit: Unit
    row: Row
    measures: frozenset[str]  # those whose scores it has


def set_aside_stale(stock: Stock, scheduler: Scheduler) -> None:
    """Set aside the rows of each method, or DGP, that no longer gives what is stored."""
    checks, cells = _checks(stock, _sample(stock, stock.usable())), stock.plan.recipe.cells
    dgps: dict[str, str] = {}
    methods: dict[str, str] = {}
    doubtful = []
    for check, now in zip(checks, _recompute(scheduler, checks), strict=True):
        stored = check.row
        if stored.checksum and now.checksum and not same_data(stored.checksum, now.checksum):
            dgps.setdefault(cells[check.unit.cell].factors["dgp"], _place(check))
        elif _plainly_differs(stored, now):
            methods.setdefault(check.unit.method, _place(check))
        elif _differing(stored, now):
            doubtful.append((check, now))
    # A score or an extra entry may be a time, which differs on every run. It tells nothing either way.
    doubtful = [each for each in doubtful if each[0].unit.method not in methods]
    for (check, now), again in zip(doubtful, _recompute(scheduler, [c for c, _ in doubtful]), strict=True):
        if _differing(check.row, now) - _differing(now, again):
            methods.setdefault(check.unit.method, _place(check))

    for dgp, place in dgps.items():
        units = [unit for unit in stock.plan.units if cells[unit.cell].factors["dgp"] == dgp]
        _set_aside(stock, units, f"The DGP {dgp} no longer draws the stored data ({place}).")
    for method, place in methods.items():
        units = [unit for unit in stock.plan.units if unit.method == method]
        _set_aside(
            stock, units, f"The method {method} no longer gets its stored estimates or scores ({place})."
        )


def unrepeatable(stock: Stock, scheduler: Scheduler, methods: Collection[str]) -> Iterator[str]:
    """A caution for each of these newly computed methods whose answer changes when it is run again."""
    rows = _sample(stock, stock.usable(up_to=_EARLY))
    rows = rows[rows["method"].isin(list(methods)) & (rows["kind"] == "ok") & (rows["cost"] < _QUICK)]
    checks = _checks(stock, rows.drop_duplicates("method"))
    for check, now in zip(checks, _recompute(scheduler, checks), strict=True):
        if _plainly_differs(check.row, now):
            yield (
                f"The method {check.unit.method} gave another result when it was run again on the same data, "
                "so its numbers cannot be repeated, and the next run will compute them afresh. If it draws "
                "random numbers, give it a parameter called rng and draw from that."
            )


def _set_aside(stock: Stock, units: Sequence[Unit], reason: str) -> None:
    if count := stock.set_aside(units, reason):
        cause = "A data file, a script or a library that the study uses may have changed."
        say(f"Warning: {reason} {cause} {count:,} stored fits are set aside, and computed afresh.")


def _place(check: _Check) -> str:
    levels = [f"{name}={level}" for name, level in check.unit.factors.items() if level is not None]
    return " ".join([*levels, f"replicate={check.row.replicate}"])


def _sample(stock: Stock, rows: pd.DataFrame) -> pd.DataFrame:
    """Of some usable rows, those to recompute, cheapest first.

    There is one for each method and DGP, and for each earlier run that began one of their cells. A failure
    is checked as well as a success, since a fix changes only those. Other cells are checked if cheap.
    """
    units = stock.units
    stored = rows.groupby("fit_key", observed=True)["worker_seconds"].sum()
    methods = {key: unit.method for key, unit in units.items()}
    spare = (_SPARE_SHARE * stored.groupby(methods).sum()).clip(lower=_SPARE_SECONDS)
    rows = _one_of_each_kind(rows).astype({"fit_key": str, "kind": str, "run": str})
    dgps = {key: stock.plan.recipe.cells[unit.cell].factors["dgp"] for key, unit in units.items()}
    rows = rows.assign(method=rows["fit_key"].map(methods), dgp=rows["fit_key"].map(dgps))
    finished = (rows["kind"] != "lost").groupby([rows["method"], rows["dgp"]]).transform("any")
    rows = rows[(rows["kind"] != "lost") | ~finished.astype(bool)]
    rows = rows.sort_values("cost", kind="stable")
    needed = ~rows.duplicated(["method", "dgp", "kind", "run"])
    spent = rows["cost"].mask(needed, 0).groupby(rows["method"]).cumsum()
    return rows[needed | (spent <= rows["method"].map(spare).astype(float))]


def _one_of_each_kind(rows: pd.DataFrame) -> pd.DataFrame:
    """Of a unit's rows of one `kind` and scoring, the first that was not slow. `cost` is their least."""
    rows["kind"] = rows["status"].map(_KINDS).astype("category")
    alike = rows.groupby(["fit_key", "kind", "scoring"], observed=True)
    slow = rows["seconds"] > 2 * alike["seconds"].transform("min") + 0.05
    order = np.lexsort((rows["replicate"], slow, rows["run"].cat.codes))
    first = order[~alike.ngroup().take(order).duplicated()]
    return rows.take(first).assign(cost=alike["worker_seconds"].transform("min").take(first))


def _checks(stock: Stock, labels: pd.DataFrame) -> list[_Check]:
    stored = zip(stock.rows(labels), labels["scoring"], strict=True)
    return [_Check(unit, row, stock.valid_measures(scoring)) for (unit, row), scoring in stored]


def _recompute(scheduler: Scheduler, checks: Sequence[_Check]) -> list[Row]:
    wanted: dict[tuple[int, int, frozenset[str]], list[str]] = defaultdict(list)
    for unit, row, measures in checks:
        wanted[unit.cell, row.replicate, measures].append(row.method)
    batches = [Batch(cell, [(k, names)], measures=measures) for (cell, k, measures), names in wanted.items()]
    rows = {
        (outcome.batch.cell, row.replicate, row.method): row
        for outcome in scheduler.run(batches)
        for row in outcome.rows
    }
    return [rows[unit.cell, row.replicate, row.method] for unit, row, _ in checks]


def _plainly_differs(one: Row, other: Row) -> bool:
    """Whether the status, the parameters, an estimand, or else every entry differs."""
    if (one.status, set(one.parameters)) != (other.status, set(other.parameters)):
        return True
    differing, known = _differing(one, other), ~np.isnan(one.estimates[:, _TRUTH])
    estimands = {name for name, has_truth in zip(one.parameters, known, strict=True) if has_truth}
    return bool(differing & estimands) or bool(one.parameters) and differing >= set(one.parameters)


def _differing(one: Row, other: Row) -> set[Any]:
    """The parameters and scores that differ by more than rounding error, and the error if it does."""
    these, those = (dict(zip(row.parameters, row.estimates, strict=True)) for row in (one, other))
    differing: set[Any] = these.keys() ^ those.keys()
    differing |= {name for name in these.keys() & those.keys() if not _close(these[name], those[name])}
    mine, theirs = ({score[:2]: score[2] for score in row.scores} for row in (one, other))
    differing |= mine.keys() ^ theirs.keys()
    differing |= {key for key in mine.keys() & theirs.keys() if not _near(mine[key], theirs[key])}
    if one.status == "error" and len({re.sub(r"0x\w+|\d+", "", row.message) for row in (one, other)}) > 1:
        differing.add(())
    return differing


def _close(one: Any, other: Any) -> bool:
    """Two rows of ESTIMATE_COLUMNS. The SE gives the scale of an estimate near zero, or far from it."""
    scales = np.abs(one)
    if 0 < (se := one[_SE]) < math.inf:
        on_its_scale = [ESTIMATE_COLUMNS.index(name) for name in ("estimate", "lower", "upper")]
        scales[on_its_scale] = np.clip(scales[on_its_scale], se, 1e3 * se) + 1e-6 * scales[on_its_scale]
    scales[_P_VALUE] = 1
    return all(map(_near, one, other, scales))


def _near(one: float, other: float, scale: float | None = None) -> bool:
    if not math.isfinite(one):
        return one == other or math.isnan(one) and math.isnan(other)
    return abs(one - other) <= _ROUNDING * (abs(one) if scale is None else scale) + 1e-14
