"""The first step of a summary: for each unit, each measure's score in every replicate that has one.

A *unit* is one method in one cell. Replicates without a score are counted by cause. `summary.py` then pools
the scores.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from workbench.arrays import Floats, Ints
from workbench.errors import InputError
from workbench.study.analysis import denominators
from workbench.study.hypothesis import Hypothesis
from workbench.study.measures import statistics
from workbench.study.measures.performance import COVERAGES, PERFORMANCE, REJECTION_RATE, RUNTIME
from workbench.study.measures.statistics import PooledValue, Statistic
from workbench.study.plugins import Measure
from workbench.study.records import ESTIMATE_COLUMNS

_EMPTY = np.empty(0)
NO_VALUE = PooledValue(np.nan, np.nan, _EMPTY)

_Arrays = dict[str, Any]  # some columns of a table, by name
_Groups = dict[Any, _Arrays]  # by the tuple of a group's labels


class ReplicateTables(NamedTuple):
    """Stored replicates as flat tables. Their texts are categorical, and `key` names each row's unit."""

    fits: pd.DataFrame  # a row for each attempted fit
    estimates: pd.DataFrame  # a row for each parameter of each fit
    scores: pd.DataFrame  # a row for each value that a registered measure gave


class UnitRows(NamedTuple):
    """The stored rows of one unit."""

    fits: _Arrays
    estimates: _Groups  # of the fits that succeeded, by (parameter,)
    scores: _Groups  # by (measure, parameter)

    @property
    def ok(self) -> Any:
        """Which fits succeeded."""
        return self.fits["ok"]


class ReplicateScores(NamedTuple):
    """What one row of the summary is made from."""

    replicates: Ints
    values: Floats
    statistic: Statistic
    unused: Counter[str]  # why the other replicates are not here
    nominal: float = np.nan  # the value that a coverage or a size should have

    def pooled(self, positions: Any = slice(None)) -> PooledValue:
        return self.statistic(self.values[positions]) if len(self.values) else NO_VALUE


UnitScores = dict[tuple[str, str], ReplicateScores]  # by (parameter, measure), in the summary's order


def split_by_unit(tables: ReplicateTables, keys: Sequence[str]) -> dict[str, UnitRows]:
    """Each unit's rows, by its key. To save memory, the columns are moved out of `tables`."""
    fits, estimates, scores = tables
    fits["ok"] = fits["status"] == "ok"
    fits["warned"] = fits["warnings"] != ""
    fits_by_key = _move_into_groups(fits, [], ("replicate", "status", "seconds", "ok", "warned"))
    if (estimates["status"] != "ok").any():
        estimates = estimates[estimates["status"] == "ok"]
    estimates_by_key = _move_into_groups(estimates, ["parameter"], ("replicate", *ESTIMATE_COLUMNS))
    scores_by_key = _move_into_groups(scores, ["measure", "parameter"], ("replicate", "value"))
    return {key: UnitRows(fits_by_key[key][()], estimates_by_key[key], scores_by_key[key]) for key in keys}


def _move_into_groups(frame: pd.DataFrame, by: list[str], columns: Sequence[str]) -> dict[str, _Groups]:
    """For each key, the `columns` in groups `by` some others. Groups keep the order of their first rows."""
    labels = [frame[name].cat for name in ("key", *by)]
    groups: dict[str, _Groups] = defaultdict(dict)
    members = []
    for first_row, rows in _equal_rows([label.codes.to_numpy() for label in labels]):
        key, *group = (label.categories[label.codes.iloc[first_row]] for label in labels)
        arrays = groups[key].setdefault(tuple(group), {})
        members.append((arrays, rows))
    for name in columns:
        column = frame.pop(name).values  # a Categorical stays one: its texts would take ten times the memory
        for arrays, rows in members:
            arrays[name] = column[rows]
    return groups


def _equal_rows(codes: list[Ints]) -> Iterator[tuple[int, Ints | slice]]:
    """The first row and all the rows of each combination of codes."""
    order = np.lexsort(codes)
    if not len(order):
        return
    changes = np.any([np.diff(column[order]) != 0 for column in codes], axis=0)
    groups = np.split(order, np.flatnonzero(changes) + 1)
    for rows in sorted(groups, key=lambda rows: rows[0]):
        are_adjacent = rows[-1] - rows[0] < len(rows)
        yield rows[0], (slice(rows[0], rows[-1] + 1) if are_adjacent else rows)  # a slice makes no copy


class Scorer:
    """Applies a study's measures to the rows of its units.

    A method that gave nothing must still be seen in the summary. It gets empty scores, for the parameters
    that the other methods have.
    """

    def __init__(
        self, config: Mapping[str, Any], measures: Mapping[str, Measure], units: Sequence[UnitRows]
    ) -> None:
        self.config = config
        self.measures = measures
        self.hypothesis = Hypothesis.of(config)
        self.all_estimated = dict.fromkeys(group for unit in units for group in unit.estimates)
        self.all_scored = dict.fromkeys(group for unit in units for group in unit.scores)

    def score(self, unit: UnitRows) -> UnitScores:
        failures = denominators.count_failures(unit.fits["status"][~unit.ok])
        performance = self._performance_scores(unit, failures)
        found: UnitScores = {}
        for name in self.config["measures"]:
            if name == "runtime":
                new = _runtime_scores(unit, failures)
            elif name in PERFORMANCE:
                new = {(estimand, name): scores for estimand, scores in performance[name].items()}
            else:
                new = self._registered_scores(name, unit, failures)
            for _, shared_name in found.keys() & new.keys():
                raise InputError(
                    f"{name} and another measure both give rows called {shared_name}. Rename one."
                )
            found |= new
        return found

    def _estimands(self, unit: UnitRows) -> dict[str, str]:
        """The parameter that each name in the summary stands for."""
        if self.config["estimands"]:
            return self.config["estimands"]
        estimands = {parameter: parameter for (parameter,) in unit.estimates or self.all_estimated}
        if not estimands and not unit.scores:
            return {"": ""}
        return estimands

    def _performance_scores(
        self, unit: UnitRows, failures: Counter[str]
    ) -> dict[str, dict[str, ReplicateScores]]:
        """The scores of the built-in performance measures, by measure and then by estimand."""
        estimands = self._estimands(unit)
        found = {
            name: {
                estimand: _performance(name, parameter, unit, failures, self.hypothesis)
                for estimand, parameter in estimands.items()
            }
            for name in self.config["measures"]
            if name in PERFORMANCE
        }
        # A row without a value is kept if the study asked for it, or if the method would be out of sight.
        has_values = any(len(scores.values) for row in found.values() for scores in row.values())
        if self.config["estimands"] or not unit.ok.any() or not (unit.scores or has_values):
            return found
        # Otherwise it is kept only for a parameter that has a true value.
        for estimand, parameter in estimands.items():
            truth = unit.estimates.get((parameter,), {}).get("truth", _EMPTY)
            for by_estimand in found.values():
                if not len(by_estimand[estimand].values) and np.isnan(truth).all():
                    del by_estimand[estimand]
        return found

    def _registered_scores(self, name: str, unit: UnitRows, failures: Counter[str]) -> UnitScores:
        """The scores that a registered measure gave as each fit was made, once for each of its summaries."""
        parameters = [parameter for measure, parameter in unit.scores if measure == name]
        if not parameters and unit.ok.any():
            parameters = [""]  # one row says that the measure could not score this method
        elif not parameters:
            parameters = [parameter for measure, parameter in self.all_scored if measure == name] or [""]
        measure = self.measures[name]
        found = {}
        for parameter in parameters:
            stored = unit.scores.get((name, parameter), {})
            replicates, values, unused = _known_scores(measure, unit, stored, failures)
            for summary_name, summary in measure.summaries.items():
                statistic = statistics.named(summary)
                found[parameter, summary_name] = ReplicateScores(replicates, values, statistic, unused)
        return found


def _runtime_scores(unit: UnitRows, failures: Counter[str]) -> UnitScores:
    replicates = unit.fits["replicate"][unit.ok]
    seconds = unit.fits["seconds"][unit.ok]
    return {
        ("", name): ReplicateScores(replicates, seconds, statistic, failures)
        for name, statistic in RUNTIME.items()
    }


def _performance(
    name: str, parameter: str, unit: UnitRows, failures: Counter[str], hypothesis: Hypothesis
) -> ReplicateScores:
    """The scores of one performance measure for one parameter."""
    measure = PERFORMANCE[name]
    columns = unit.estimates.get((parameter,)) or dict.fromkeys(("replicate", *ESTIMATE_COLUMNS), _EMPTY)
    n_returned = len(columns["replicate"])
    unused = failures.copy()
    unused[denominators.NOT_RETURNED] = len(unit.ok) - failures.total() - n_returned

    usable = np.ones(n_returned, bool)
    for is_unusable, cause in _unusable_replicates(name, columns, hypothesis):
        unused[cause] += int((usable & is_unusable).sum())  # each replicate counts under its first cause
        usable[is_unusable] = False
    if not usable.all():
        columns = {column: values[usable] for column, values in columns.items()}

    nominal = np.nan
    if name in COVERAGES:
        nominal = 1 - hypothesis.alpha
    elif name == REJECTION_RATE and usable.any() and (columns["truth"] == hypothesis.null(parameter)).all():
        nominal = hypothesis.alpha
    values = measure.score(columns)
    return ReplicateScores(columns["replicate"], values, measure.statistic, unused, round(nominal, 15))


def _unusable_replicates(name: str, columns: _Arrays, hypothesis: Hypothesis) -> Iterator[tuple[Any, str]]:
    """Masks of the replicates that a performance measure cannot use, each with its cause."""
    if name == REJECTION_RATE and hypothesis.alternative != "two-sided":
        is_two_sided = np.isfinite(columns["lower"]) & np.isfinite(columns["upper"])
        yield is_two_sided & np.isnan(columns["rejected"]), denominators.TWO_SIDED
    for column in PERFORMANCE[name].needs:
        yield np.isnan(columns[column]), denominators.LACKING[column]
    if name == "relative_bias":
        yield columns["truth"] == 0, denominators.ZERO_TRUTH


def _known_scores(
    measure: Measure, unit: UnitRows, stored: _Arrays, failures: Counter[str]
) -> tuple[Ints, Floats, Counter[str]]:
    """The replicates that have a score, their scores, and why the others have none."""
    replicates = stored.get("replicate", _EMPTY)
    values = stored.get("value", _EMPTY)
    unused = failures.copy()
    if measure.on_failure is not None:  # a failed fit then has that score
        failed = unit.fits["replicate"][~unit.ok]
        replicates = np.concatenate([replicates, failed])
        values = np.concatenate([values, np.full(len(failed), measure.on_failure)])
        unused.clear()
    is_known = ~np.isnan(values)
    unused[denominators.NO_SCORE] = len(unit.ok) - unused.total() - int(is_known.sum())
    return replicates[is_known], values[is_known], unused
