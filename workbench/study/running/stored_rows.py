"""The rows in a result folder that a plan can use, and the fits that are still missing.

A row has two keys. Its `fit_key` stands for the data and the method. Its `key` adds the time limit and the
measures. A summary pools rows of one `key`, so when only those change, the old fits are carried over into
new rows. A row's `scoring` is the name and the hash of each measure that was applied to it, as JSON.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import compress
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from workbench.arrays import Ints
from workbench.study.planning.parts import first_parts, parts_of
from workbench.study.planning.plan import Plan, Unit
from workbench.study.planning.validation import part_of
from workbench.study.records import Row, Score
from workbench.study.running.messages import Batch, FinishedBatch
from workbench.study.storage.shard_writer import ShardWriter
from workbench.study.storage.shards import (
    RowOrigin,
    as_rows,
    as_table,
    flat_columns,
    read_shards,
    record_set_aside,
    row_key,
    scoring_text,
    take,
    times_set_aside,
)

# What a stored row needs before this plan can pool it, from the least work to the most.
_READY = 0
_NEW_KEY = 1
_NEW_SCORES = 2
_NEW_FIT = 3

_MAX_CARRIED_ROWS = 20_000  # at a time, as Python objects
_LABEL_COLUMNS = ["key", "fit_key", "replicate", "status", "seconds", "worker_seconds", "scoring", "run"]


class StoredRows:
    """A result folder's rows as one plan sees them. Leaving a `with` block writes the last of them.

    If the plan is of one part, only its share counts as missing.
    """

    plan: Plan  # that plan, with the keys that its rows carry
    units: dict[str, Unit]  # by fit key; two cells that are the same under other names have one entry

    def __init__(self, plan: Plan, folder: Path) -> None:
        self.folder = folder
        self._original_plan = plan
        self._scoring = scoring_text(plan.measure_keys)
        self._run = datetime.now(UTC).isoformat()
        self._assign_keys()
        self._tables = [read_shards(folder, self.units, column="fit_key")]
        self._writer = ShardWriter(folder)
        self.part = part_of(plan.config)
        self._first_parts = first_parts(plan, self.part.n_parts) if self.part else {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.flush()

    def table(self) -> pa.Table:
        """The rows that are ready."""
        keys = pa.array([unit.key for unit in self.plan.units])
        table = self._all_rows()
        return _filter(table, pc.is_in(table["key"], keys))

    def usable(self, up_to: float = np.inf) -> pd.DataFrame:
        """For each fit that need not be made again, the labels of its best row, and what that `needs`.

        The best row needs the least work, and is then the oldest. Replicates beyond `up_to` are left out.
        The index is each row's place in the store.
        """
        table = self._all_rows().select(_LABEL_COLUMNS)
        is_wanted = pc.less_equal(table["replicate"], up_to)
        rows = flat_columns(_filter(table, is_wanted), _LABEL_COLUMNS)
        if len(rows) < len(table):
            rows.index = pd.Index(np.flatnonzero(is_wanted))
        needs = self._needs(rows)
        rows["needs"] = needs
        n_usable = np.count_nonzero(needs != _NEW_FIT)
        best_first = np.lexsort((rows["run"].cat.codes, needs))[:n_usable]
        is_worse = rows[["fit_key", "replicate"]].take(best_first).duplicated()
        return rows.take(best_first[~is_worse])

    def rows(self, chosen: pd.DataFrame) -> list[tuple[Unit, Row]]:
        """Some of `usable` in full, with the scores of those measures that are still the plan's."""
        valid = {scoring: self.valid_measures(scoring) for scoring in set(chosen["scoring"])}
        stored = as_rows(take(self._all_rows(), chosen.index.to_numpy(np.int64)))
        found = []
        for row, fit_key, scoring in zip(stored, chosen["fit_key"], chosen["scoring"], strict=True):
            unit = self.units[fit_key]
            scores = self._scores_in_plan_order(row, valid[scoring])
            found.append((unit, row._replace(method=unit.variant, scores=scores)))
        return found

    def valid_measures(self, scoring: str) -> frozenset[str]:
        """The plan's measures that, with the same code, were applied to rows with this `scoring`."""
        unchanged = json.loads(scoring).items() & self.plan.measure_keys.items()
        return frozenset(name for name, _ in unchanged)

    def missing(self, counts: Mapping[str, int]) -> list[Batch]:
        """For each cell, what must be fitted or scored for each key to have `counts` replicates."""
        usable = self._usable_within(counts)
        needs_scores = usable["needs"] == _NEW_SCORES
        ready = usable[~needs_scores]
        ready_numbers = ready["replicate"].to_numpy()
        positions = ready.groupby("fit_key", observed=True).indices

        lacking: dict[int, dict[str, Ints]] = defaultdict(dict)  # replicates, by cell and method
        for fit_key, unit in self.units.items():
            wanted = np.arange(1, counts[unit.key] + 1)
            wanted = wanted[self._is_in_share(wanted, self._first_parts.get(unit.cell, 1))]
            numbers = wanted[~np.isin(wanted, ready_numbers[positions.get(fit_key, [])])]
            if len(numbers):
                lacking[unit.cell][unit.variant] = numbers

        unscored: dict[int, dict[tuple[int, str], Row]] = defaultdict(dict)
        for unit, row in self.rows(usable[needs_scores]):
            unscored[unit.cell][row.replicate, row.method] = row
        return [Batch(cell, _MissingFits(by_method), unscored[cell]) for cell, by_method in lacking.items()]

    def carry_over(self, counts: Mapping[str, int]) -> None:
        """Store, under this plan's keys, the rows that need nothing else."""
        usable = self._usable_within(counts)
        chosen = usable[usable["needs"] == _NEW_KEY].sort_values("fit_key", kind="stable")
        for start in range(0, len(chosen), _MAX_CARRIED_ROWS):
            some = chosen.iloc[start : start + _MAX_CARRIED_ROWS]
            rows = self.rows(some)
            seconds = some["worker_seconds"].to_numpy()
            tables = []
            for positions in some.groupby("fit_key", observed=True).indices.values():
                unit, _ = rows[positions[0]]
                own = [rows[position][1] for position in positions]
                tables.append(self._as_table(unit.cell, own, seconds[positions].sum()))
            self._writer.add(pa.concat_tables(tables))

    def keep(self, finished: FinishedBatch) -> None:
        """Store a batch's rows. The time of those that were only scored again includes that of their fit."""
        rescored = finished.batch.stored
        fits = ((row.replicate, row.method) for row in finished.rows)
        earlier_seconds = np.nansum([rescored[fit].seconds for fit in fits if fit in rescored])
        seconds = finished.seconds + earlier_seconds
        self._writer.add(self._as_table(finished.batch.cell, finished.rows, seconds))

    def set_aside(self, units: Iterable[Unit], reason: str, record: bool = True) -> int:
        """Give these units new keys, so that no run uses their stored rows again. Returns how many fits.

        Without `record`, the rows are only left out of this object, and the folder stays as it is.
        """
        keys = {unit.key for unit in units}
        fit_keys = [fit_key for fit_key, unit in self.units.items() if unit.key in keys]
        table = self._all_rows()
        is_stale = pc.is_in(table["fit_key"], pa.array(fit_keys, pa.string()))
        fits = table.filter(is_stale).select(["fit_key", "replicate"]).to_pandas().drop_duplicates()
        self._tables = [table.filter(pc.invert(is_stale))]
        if record and len(fits):
            record_set_aside(self.folder, sorted(set(fits["fit_key"])), reason)
            self._assign_keys()
        return len(fits)

    def _assign_keys(self) -> None:
        """A fit key is the plan's key for a unit, with the number of times that its rows were set aside."""
        times = times_set_aside(self.folder)
        time_limit = self._original_plan.config["time_limit"]
        self.units = {}
        self._keys: dict[int, dict[str, str]] = defaultdict(dict)  # by cell and method
        self._fit_keys: dict[int, dict[str, str]] = defaultdict(dict)
        keyed_units = []
        for original in self._original_plan.units:
            fit_key = f"{original.key}-{times[original.key]}"
            unit = replace(original, key=row_key(fit_key, time_limit, self._scoring))
            keyed_units.append(unit)
            self.units.setdefault(fit_key, unit)
            self._keys[unit.cell][unit.variant] = unit.key
            self._fit_keys[unit.cell][unit.variant] = fit_key
        self.plan = replace(self._original_plan, units=keyed_units)

    def _needs(self, rows: pd.DataFrame) -> Any:
        """What each row needs. A later rule here overrides an earlier one."""
        needs = np.zeros(len(rows), dtype=np.int8)
        groups = rows.groupby(["scoring", "status"], observed=True).indices
        for (scoring, status), positions in groups.items():
            needs[positions] = self._need_for_measures(scoring, status)
        limit = self.plan.config["time_limit"] or np.inf
        seconds = rows["seconds"]
        depends_on_limit = np.where(rows["status"] == "timeout", seconds != limit, seconds > limit)
        needs[depends_on_limit] = _NEW_FIT
        needs[rows["key"].isin([unit.key for unit in self.plan.units])] = _READY
        needs[~rows["fit_key"].isin(list(self.units))] = _NEW_FIT
        return needs

    def _need_for_measures(self, scoring: str, status: str) -> int:
        """What a row needs if it was scored by other measures than the plan's."""
        valid = self.valid_measures(scoring)
        if status == "ok":
            new_measures = [measure for name, measure in self.plan.spec.measures.items() if name not in valid]
            if any(measure.needs_fit for measure in new_measures):
                return _NEW_FIT
            return _NEW_SCORES if new_measures else _NEW_KEY
        if status == "not_converged":
            return _NEW_KEY
        # A measure that has since been edited or removed may have caused the failure.
        return _NEW_KEY if valid == set(json.loads(scoring)) else _NEW_FIT

    def _usable_within(self, counts: Mapping[str, int]) -> pd.DataFrame:
        usable = self.usable()
        wanted = {fit_key: counts[unit.key] for fit_key, unit in self.units.items()}
        usable = usable[usable["replicate"] <= usable["fit_key"].map(wanted).astype(float)]
        if not self.part:
            return usable
        first = {fit_key: self._first_parts[unit.cell] for fit_key, unit in self.units.items()}
        first_of_rows = usable["fit_key"].map(first).to_numpy(np.int64)
        return usable[self._is_in_share(usable["replicate"].to_numpy(), first_of_rows)]

    def _is_in_share(self, replicates: Ints, first_part: int | Ints) -> Any:
        number, count = self.part or (1, 1)
        return parts_of(replicates, first_part, count) == number

    def _scores_in_plan_order(self, row: Row, valid: frozenset[str]) -> tuple[Score, ...]:
        scores: dict[str, list[Score]] = {name: [] for name in self.plan.spec.measures if name in valid}
        for measure, parameter, value in row.scores:
            if measure in scores:
                scores[measure].append((measure, parameter, value))
        return tuple(score for of_measure in scores.values() for score in of_measure)

    def _as_table(self, cell: int, rows: Sequence[Row], seconds: float) -> pa.Table:
        origin = RowOrigin(self._fit_keys[cell], self._scoring, self._run)
        return as_table(rows, self._keys[cell], self.plan.spec.cells[cell].factors, seconds, origin)

    def _all_rows(self) -> pa.Table:
        self._tables += self._writer.flush()
        return pa.concat_tables(self._tables)


def _filter(table: pa.Table, is_wanted: pa.ChunkedArray) -> pa.Table:
    """Arrow's `filter` copies a table even if it keeps every row."""
    return table if pc.all(is_wanted).as_py() else table.filter(is_wanted)


class _MissingFits(Sequence[tuple[int, list[str]]]):
    """Each replicate's number with the methods that lack it.

    There may be millions, so the pairs are made on demand. Neighbours that lack the same methods form a
    stretch, which has one list of methods.
    """

    def __init__(self, by_method: Mapping[str, Ints]) -> None:
        self._numbers = np.unique(np.concatenate(list(by_method.values())))
        is_lacking = np.column_stack([np.isin(self._numbers, numbers) for numbers in by_method.values()])
        starts_stretch = np.append(True, (is_lacking[1:] != is_lacking[:-1]).any(axis=1))
        self._stretches = starts_stretch.cumsum() - 1  # that of each number
        self._methods = [list(compress(by_method, row)) for row in is_lacking[starts_stretch]]

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, place: Any) -> Any:
        if not isinstance(place, slice):
            return self._numbers[place].item(), self._methods[self._stretches[place]]
        methods = map(self._methods.__getitem__, self._stretches[place].tolist())
        return list(zip(self._numbers[place].tolist(), methods, strict=True))

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        return iter(self[:])
