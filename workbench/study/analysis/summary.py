"""From the stored rows to the summary: a value and its Monte Carlo SE for each measure."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from workbench.arrays import Floats, Ints
from workbench.study.analysis import denominators, statistics
from workbench.study.analysis.hypothesis import Hypothesis
from workbench.study.analysis.performance import COVERAGES, PERFORMANCE, RUNTIME
from workbench.study.analysis.statistics import Pooled
from workbench.study.planning.plan import Plan, Unit
from workbench.study.plugins import Measure
from workbench.study.running.estimates import ESTIMATE_COLUMNS
from workbench.study.storage.store import unpack

COLUMNS = [
    *("method", "parameter", "measure", "value", "mcse", "n_used", "n_failed"),
    *("n_attempted", "n_warned", "unused", "nominal"),
]
DIFFERENCE = "_difference"
_NOTHING = np.empty(0)
Columns = dict[str, Any]
Groups = dict[Any, Columns]


class Stored(NamedTuple):
    """The rows of one method in one cell."""

    fits: Columns
    parameters: Groups  # of the fits that succeeded, by parameter
    scores: Groups  # by measure and parameter

    @property
    def ok(self) -> Any:
        return self.fits["ok"]


class Scores(NamedTuple):
    """What one row of the summary is made from."""

    replicates: Ints
    values: Floats
    statistic: Callable[[Floats], Pooled]
    unused: Counter[str]  # why the other replicates are not here
    nominal: float = np.nan

    def pooled(self, rows: Any = slice(None)) -> Pooled:
        return self.statistic(self.values[rows]) if len(self.values) else Pooled(np.nan, np.nan, _NOTHING)


def summary_measures(plan: Plan) -> list[str]:
    """The names that the config's measures have in the summary."""
    own = {name: list(each.summaries) for name, each in plan.recipe.measures.items()} | {
        "runtime": list(RUNTIME)
    }
    return list(dict.fromkeys(each for name in plan.config["measures"] for each in own.get(name, [name])))


def summarise(plan: Plan, table: pa.Table, counts: Mapping[str, int]) -> pd.DataFrame:
    """The summary of each unit's first `counts[key]` replicates."""
    frames = unpack(table, counts)
    return summarise_units(plan.config, plan.recipe.measures, plan.units, plan.reference, frames)


def summarise_units(
    config: Mapping[str, Any],
    measures: Mapping[str, Measure],
    units: Sequence[Unit],
    reference: Callable[[Unit], Unit | None],
    frames: tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame],
) -> pd.DataFrame:
    """The same from the fits, estimates and scores that `unpack` gives, which it uses up."""
    fits, estimates, scores = frames
    fits["ok"], fits["warned"] = fits["status"] == "ok", fits["warnings"] != ""
    outcomes = _grouped(fits, [], _OF_A_FIT)
    if (estimates["status"] != "ok").any():
        estimates = estimates[estimates["status"] == "ok"]
    parameters = _grouped(estimates, ["parameter"], ("replicate", *ESTIMATE_COLUMNS))
    scored = _grouped(scores, ["measure", "parameter"], ("replicate", "value"))
    # A method that gave nothing still gets its rows, for the parameters that the others have.
    others = [
        dict.fromkeys(each for unit in units for each in group[unit.key]) for group in (parameters, scored)
    ]
    stored = {
        unit.key: Stored(outcomes[unit.key][()], parameters[unit.key], scored[unit.key]) for unit in units
    }
    rows = []
    with np.errstate(all="ignore"):
        found = {key: dict(_scores(config, measures, each, *others)) for key, each in stored.items()}
        for unit in units:
            own, other = stored[unit.key], reference(unit)
            attempted, failed, warned = len(own.ok), (~own.ok).sum(), own.fits["warned"].sum()
            lines = [
                (*name, each.pooled(), attempted, each.unused, each.nominal)
                for name, each in found[unit.key].items()
                if name[1] != "relative_efficiency"
            ]
            if other is not None and other is not unit:
                common = np.intersect1d(own.fits["replicate"], stored[other.key].fits["replicate"])
                lines += _paired(found[unit.key], found[other.key], len(common))
            places = {name: k for k, name in enumerate(found[unit.key])}
            lines.sort(key=lambda line: places.get(line[:2], len(places)))
            for parameter, measure, pooled, size, unused, nominal in lines:
                counts = len(pooled.influence), failed, size, warned, denominators.spelled(unused)
                rows.append(
                    (*unit.factors.values(), unit.method, parameter, measure, *pooled[:2], *counts, nominal)
                )
    return pd.DataFrame(rows, columns=[*units[0].factors, *COLUMNS])


_OF_A_FIT = ("replicate", "status", "seconds", "ok", "warned")


def _grouped(frame: pd.DataFrame, by: list[str], names: Sequence[str]) -> dict[str, Groups]:
    """Move some columns into arrays for each key, in groups that keep the order of their first rows."""
    labels = [frame[name].cat for name in ("key", *by)]
    groups: dict[str, Groups] = defaultdict(dict)
    members = []
    for first, rows in _alike([each.codes.to_numpy() for each in labels]):
        key, *group = (each.categories[each.codes.iloc[first]] for each in labels)
        members.append((groups[key].setdefault(tuple(group), {}), rows))
    for name in names:
        column = frame.pop(name).values  # a Categorical stays one: its texts would take ten times the memory
        for columns, rows in members:
            columns[name] = column[rows]
    return groups


def _alike(codes: list[Ints]) -> Iterator[tuple[int, Ints | slice]]:
    """The first row and all the rows of each combination of codes. Adjacent rows are a slice: no copy."""
    order = np.lexsort(codes)
    ends = np.flatnonzero(np.any([np.diff(each[order]) != 0 for each in codes], axis=0)) + 1
    for rows in sorted(np.split(order, ends) if len(order) else [], key=lambda rows: rows[0]):
        yield rows[0], slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows


def _scores(
    config: Mapping[str, Any], measures: Mapping[str, Measure], own: Stored, parameters: Any, scored: Any
) -> Iterator[tuple[tuple[str, str], Scores]]:
    """One unit's scores, by parameter and measure."""
    ok, hypothesis = own.ok, Hypothesis.of(config)
    failed = denominators.failures(own.fits["status"][~ok])
    estimands = config["estimands"] or {key: key for (key,) in own.parameters or parameters}
    if not estimands and not own.scores:
        estimands = {"": ""}
    performance = {
        (parameter, name): _performance(name, key, own, failed, hypothesis)
        for name in config["measures"]
        if name in PERFORMANCE
        for parameter, key in estimands.items()
    }
    # A row without a value is kept where the study asked for it, or the method would be out of sight.
    all_wanted = config["estimands"] or not ok.any()
    all_wanted = all_wanted or not (own.scores or any(len(each.values) for each in performance.values()))
    for name in config["measures"]:
        if name == "runtime":
            for measure, statistic in RUNTIME.items():
                yield (
                    ("", measure),
                    Scores(own.fits["replicate"][ok], own.fits["seconds"][ok], statistic, failed),
                )
        elif name in PERFORMANCE:
            for parameter, key in estimands.items():
                truth = own.parameters.get((key,), {}).get("truth", _NOTHING)
                if all_wanted or len(performance[parameter, name].values) or not np.isnan(truth).all():
                    yield (parameter, name), performance[parameter, name]
        else:
            chosen = [
                parameter for measure, parameter in (own.scores if ok.any() else scored) if measure == name
            ]
            for parameter in chosen or ([] if ok.any() else [""]):
                replicates, values, unused = _own_scores(
                    measures[name], own, own.scores.get((name, parameter), {})
                )
                for measure, kind in measures[name].summaries.items():
                    yield (parameter, measure), Scores(replicates, values, statistics.named(kind), unused)


def _performance(name: str, key: str, own: Stored, failed: Counter[str], hypothesis: Hypothesis) -> Scores:
    _, needs, score, statistic = PERFORMANCE[name]
    columns = own.parameters.get((key,)) or dict.fromkeys(("replicate", *ESTIMATE_COLUMNS), _NOTHING)
    unused, usable = failed.copy(), np.ones(len(columns["replicate"]), bool)
    unused[denominators.NOT_RETURNED] = len(own.fits["replicate"]) - failed.total() - len(usable)

    def leave_out(rows: Any, cause: str) -> None:
        unused[cause] += int((usable & rows).sum())
        usable[rows] = False

    if name == "rejection_rate" and hypothesis.alternative != "two-sided":
        closed = np.isfinite(columns["lower"]) & np.isfinite(columns["upper"])
        leave_out(closed & np.isnan(columns["rejected"]), denominators.TWO_SIDED)
    for column in needs:
        leave_out(np.isnan(columns[column]), denominators.LACKING[column])
    if name == "relative_bias":
        leave_out(columns["truth"] == 0, denominators.ZERO_TRUTH)
    if not usable.all():
        columns = {column: values[usable] for column, values in columns.items()}
    nominal = 1 - hypothesis.alpha if name in COVERAGES else np.nan
    if name == "rejection_rate" and usable.any() and (columns["truth"] == hypothesis.null(key)).all():
        nominal = hypothesis.alpha
    return Scores(columns["replicate"], score(columns), statistic, unused, round(nominal, 15))


def _own_scores(measure: Measure, own: Stored, columns: Columns) -> tuple[Ints, Floats, Counter[str]]:
    replicates, values = columns.get("replicate", _NOTHING), columns.get("value", _NOTHING)
    failures = own.fits["replicate"][~own.ok]
    unused = denominators.failures(own.fits["status"][~own.ok])
    if measure.on_failure is not None:
        replicates = np.concatenate([replicates, failures])
        values = np.concatenate([values, np.full(len(failures), measure.on_failure)])
        unused.clear()
    known = ~np.isnan(values)
    unused[denominators.NO_SCORE] = len(own.ok) - unused.total() - int(known.sum())
    return replicates[known], values[known], unused


def _paired(
    own: Mapping[tuple[str, str], Scores], reference: Mapping[tuple[str, str], Scores], attempted: int
) -> Iterator[tuple[str, str, Pooled, int, Counter[str], float]]:
    """Each measure against the reference's, on the replicates where both have a value."""
    for (parameter, measure), mine in own.items():
        if (theirs := reference.get((parameter, measure))) is None:
            continue
        both, first, second = np.intersect1d(mine.replicates, theirs.replicates, return_indices=True)
        is_ratio = measure == "relative_efficiency"
        if len(both):
            contrast = statistics.variance_ratio if is_ratio else statistics.difference
            pooled = contrast(mine.pooled(first), theirs.pooled(second))
        elif is_ratio:
            pooled = Pooled(np.nan, np.nan, _NOTHING)
        else:
            continue
        unused = Counter({denominators.UNPAIRED: attempted - len(both)})
        yield parameter, measure + ("" if is_ratio else DIFFERENCE), pooled, attempted, unused, np.nan
