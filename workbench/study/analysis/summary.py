"""The summary of a study: a row for each cell, method, parameter and measure, with its Monte Carlo SE.

`scores.py` gives each replicate's scores. Here they are pooled, and each method is compared with the
reference method on the replicates that the two have in common.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from workbench.display.pivot import nominal_column
from workbench.study.analysis import denominators
from workbench.study.analysis.scores import (
    NO_VALUE,
    ReplicateTables,
    Scorer,
    UnitRows,
    UnitScores,
    split_by_unit,
)
from workbench.study.measures import statistics
from workbench.study.measures.performance import DIFFERENCE, RELATIVE_EFFICIENCY, RUNTIME
from workbench.study.measures.statistics import PooledValue
from workbench.study.planning.own_estimands import config_of
from workbench.study.planning.plan import Plan, Unit
from workbench.study.plugins import Measure


class _SummaryColumns(NamedTuple):
    """A row of the summary, after its factors."""

    method: str
    parameter: str
    measure: str
    value: float
    mcse: float
    n_used: int
    n_failed: int
    n_attempted: int
    n_warned: int
    unused: str
    nominal: float


class _PooledMeasure(NamedTuple):
    parameter: str
    measure: str
    pooled: PooledValue
    n_attempted: int
    unused: Counter[str]
    nominal: float = np.nan


def summary_measures(plan: Plan) -> list[str]:
    """The names that the config's measures have in the summary, where one measure may give several rows."""
    names = []
    for name in plan.config["measures"]:
        if name == "runtime":
            names += list(RUNTIME)
        elif name in plan.spec.measures:
            names += list(plan.spec.measures[name].summaries)
        else:
            names.append(name)
    return list(dict.fromkeys(names))


def summarise_plan(plan: Plan, tables: ReplicateTables) -> pd.DataFrame:
    """The summary of a study that ran here. It uses up `tables`."""
    return summarise_units(plan.config, plan.spec.measures, plan.units, plan.reference, tables)


def summarise_units(
    config: Mapping[str, Any],
    measures: Mapping[str, Measure],
    units: Sequence[Unit],
    reference_of: Callable[[Unit], Unit | None],
    tables: ReplicateTables,
) -> pd.DataFrame:
    """The summary of any units, such as imported ones. It uses up `tables`."""
    stored = split_by_unit(tables, [unit.key for unit in units])
    methods = dict.fromkeys(unit.method for unit in units)
    scorers = {name: Scorer(config_of(config, name), measures, list(stored.values())) for name in methods}
    rows = []
    with np.errstate(all="ignore"):
        scores = {unit.key: scorers[unit.method].score(stored[unit.key]) for unit in units}
        for unit in units:
            pooled = _pool_unit(unit, reference_of(unit), stored, scores)
            for columns in _summary_rows(unit.method, stored[unit.key], pooled):
                rows.append((*unit.factors.values(), *columns))
    factors = units[0].factors
    own_columns = [nominal_column(factors) if name == "nominal" else name for name in _SummaryColumns._fields]
    return pd.DataFrame(rows, columns=[*factors, *own_columns])


def _pool_unit(
    unit: Unit, reference: Unit | None, stored: Mapping[str, UnitRows], scores: Mapping[str, UnitScores]
) -> list[_PooledMeasure]:
    """A unit's measures in the config's order, and then its differences from the reference."""
    own_scores = scores[unit.key]
    replicates = stored[unit.key].fits["replicate"]
    found = [
        _PooledMeasure(parameter, measure, own.pooled(), len(replicates), own.unused, own.nominal)
        for (parameter, measure), own in own_scores.items()
        if measure != RELATIVE_EFFICIENCY  # it has a value only against the reference
    ]
    if reference is not None and reference is not unit:
        in_common = np.intersect1d(replicates, stored[reference.key].fits["replicate"])
        found += _against_reference(own_scores, scores[reference.key], len(in_common))
    positions = {name: position for position, name in enumerate(own_scores)}
    return sorted(found, key=lambda row: positions.get((row.parameter, row.measure), len(positions)))


def _against_reference(own: UnitScores, reference: UnitScores, n_attempted: int) -> Iterator[_PooledMeasure]:
    """Each measure against the reference's, on the replicates where both have a value."""
    for (parameter, measure), ours in own.items():
        theirs = reference.get((parameter, measure))
        if theirs is None:
            continue
        pairs, in_ours, in_theirs = np.intersect1d(ours.replicates, theirs.replicates, return_indices=True)
        unused = Counter({denominators.UNPAIRED: n_attempted - len(pairs)})
        if measure == RELATIVE_EFFICIENCY:
            ratio = NO_VALUE
            if len(pairs):
                ratio = statistics.variance_ratio(ours.pooled(in_ours), theirs.pooled(in_theirs))
            yield _PooledMeasure(parameter, measure, ratio, n_attempted, unused)
        elif len(pairs):
            difference = statistics.difference(ours.pooled(in_ours), theirs.pooled(in_theirs))
            yield _PooledMeasure(parameter, measure + DIFFERENCE, difference, n_attempted, unused)


def _summary_rows(method: str, stored: UnitRows, measures: list[_PooledMeasure]) -> Iterator[_SummaryColumns]:
    n_failed = (~stored.ok).sum()
    n_warned = stored.fits["warned"].sum()
    for row in measures:
        yield _SummaryColumns(
            method=method,
            parameter=row.parameter,
            measure=row.measure,
            value=row.pooled.value,
            mcse=row.pooled.mcse,
            n_used=len(row.pooled.influence),
            n_failed=n_failed,
            n_attempted=row.n_attempted,
            n_warned=n_warned,
            unused=denominators.format_unused(row.unused),
            nominal=row.nominal,
        )
