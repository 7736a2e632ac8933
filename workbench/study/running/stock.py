"""The stored rows that a plan can use, and what is still to be done.

A row has two keys. Its `fit_key` stands for the data and the method. Its `key` adds the time limit and the
measures. A summary pools rows of one `key`, so when only those change, the old fits are carried over into
new rows.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from workbench.arrays import Ints
from workbench.study.planning.fingerprint import digest
from workbench.study.planning.plan import Plan, Unit
from workbench.study.running.replicate import Row
from workbench.study.running.supervisor import Batch, Outcome
from workbench.study.storage.set_aside import record_set_aside, times_set_aside
from workbench.study.storage.store import (
    Origin,
    as_rows,
    as_table,
    compact,
    labels,
    read_shards,
    take,
    write_shard,
)

READY, COPY, SCORE, REFIT = range(4)  # what a stored row needs before this plan can pool it
_LABELS = ["key", "fit_key", "replicate", "status", "seconds", "worker_seconds", "scoring", "run"]


class Stock:
    """A result folder's rows as one plan sees them. `plan` is that plan with the keys that its rows carry."""

    def __init__(self, plan: Plan, folder: Path) -> None:
        self.folder, self._asked = folder, plan
        self._scoring = json.dumps(plan.measure_keys, sort_keys=True)
        self._run = datetime.now(UTC).isoformat()
        self._set_keys()
        self._tables = [read_shards(folder, self.units, column="fit_key")]

    def table(self) -> pa.Table:
        """The rows that are ready."""
        keys = pa.array([unit.key for unit in self.plan.units])
        return pa.concat_tables(_where(table, pc.is_in(table["key"], keys)) for table in self._tables)

    def usable(self, up_to: float = np.inf) -> pd.DataFrame:
        """For each fit that need not be made again, the labels of its best row, and what that `needs`.

        Replicates beyond `up_to` are left out. The index is each row's place in the store.
        """
        table = pa.concat_tables(self._tables).select(_LABELS)
        wanted = pc.less_equal(table["replicate"], up_to)
        rows = labels(_where(table, wanted), _LABELS)
        if len(rows) < len(table):
            rows.index = pd.Index(np.flatnonzero(wanted))
        needs = np.zeros(len(rows), dtype=np.int8)
        for (scoring, status), positions in rows.groupby(
            ["scoring", "status"], observed=True
        ).indices.items():
            needs[positions] = self._need(scoring, status)
        limit, seconds = self.plan.config["time_limit"] or np.inf, rows["seconds"]
        needs[np.where(rows["status"] == "timeout", seconds != limit, seconds > limit)] = REFIT
        needs[rows["key"].isin([unit.key for unit in self.plan.units])] = READY
        needs[~rows["fit_key"].isin(list(self.units))] = REFIT
        rows["needs"] = needs
        order = np.lexsort((rows["run"].cat.codes, needs))[: np.count_nonzero(needs != REFIT)]
        return rows.take(order[~rows[["fit_key", "replicate"]].take(order).duplicated()])

    def rows(self, chosen: pd.DataFrame) -> list[tuple[Unit, Row]]:
        """Some of `usable` in full, with the scores of those measures that are still the plan's."""
        valid = {scoring: self.valid_measures(scoring) for scoring in set(chosen["scoring"])}
        stored = as_rows(take(pa.concat_tables(self._tables), chosen.index.to_numpy(np.int64)))
        found = []
        for row, fit_key, scoring in zip(stored, chosen["fit_key"], chosen["scoring"], strict=True):
            unit, scores = self.units[fit_key], [each for each in row.scores if each[0] in valid[scoring]]
            scores.sort(key=lambda score: list(self.plan.recipe.measures).index(score[0]))
            found.append((unit, row._replace(method=unit.contender, scores=tuple(scores))))
        return found

    def valid_measures(self, scoring: str) -> frozenset[str]:
        """The plan's measures that, with the same code, were applied to rows with this `scoring`."""
        return frozenset(name for name, _ in json.loads(scoring).items() & self.plan.measure_keys.items())

    def missing(self, counts: Mapping[str, int]) -> list[Batch]:
        """For each cell, what must be fitted or scored for each key to have `counts` replicates."""
        usable = self._within(counts)
        done = usable[usable["needs"] != SCORE].groupby("fit_key", observed=True)["replicate"]
        have = dict(iter(done))
        lacking: dict[int, dict[str, Ints]] = defaultdict(dict)
        for fit_key, unit in self.units.items():
            numbers = np.arange(1, counts[unit.key] + 1)
            if len(numbers := numbers[~np.isin(numbers, have.get(fit_key, []))]):
                lacking[unit.cell][unit.contender] = numbers
        unscored: dict[int, dict[tuple[int, str], Row]] = defaultdict(dict)
        for unit, row in self.rows(usable[usable["needs"] == SCORE]):
            unscored[unit.cell][row.replicate, row.method] = row
        return [Batch(cell, _Lacking(each), unscored[cell]) for cell, each in lacking.items()]

    def carry_over(self, counts: Mapping[str, int]) -> None:
        """Store, under this plan's keys, the rows that need nothing else."""
        usable = self._within(counts)
        if tables := list(self._copies(usable[usable["needs"] == COPY])):
            self._store(pa.concat_tables(tables))

    def keep(self, outcome: Outcome) -> None:
        earlier = np.nansum([row.seconds for row in outcome.batch.stored.values()])
        self._store(self._as_table(outcome.batch.cell, outcome.rows, outcome.seconds + earlier))

    def set_aside(self, units: Iterable[Unit], reason: str, record: bool = True) -> int:
        """Give these units new keys, so that no run uses their stored rows again. Returns how many fits."""
        keys, table = {unit.key for unit in units}, pa.concat_tables(self._tables)
        fit_keys = [fit_key for fit_key, unit in self.units.items() if unit.key in keys]
        stale = pc.is_in(table["fit_key"], pa.array(fit_keys, pa.string()))
        fits = table.filter(stale).select(["fit_key", "replicate"]).to_pandas().drop_duplicates()
        self._tables = [table.filter(pc.invert(stale))]
        if record and len(fits):
            record_set_aside(self.folder, sorted(set(fits["fit_key"])), reason)
            self._set_keys()
        return len(fits)

    def _set_keys(self) -> None:
        times = times_set_aside(self.folder)
        units, self.units = [], dict[str, Unit]()  # by fit key; two cells may be the same under other names
        self._keys: dict[int, dict[str, tuple[str, str]]] = defaultdict(dict)
        for unit in self._asked.units:
            fit_key = f"{unit.key}-{times[unit.key]}"
            key = digest(f"{fit_key} {float(self._asked.config['time_limit'] or 0)} {self._scoring}")
            units.append(replace(unit, key=key))
            self.units.setdefault(fit_key, units[-1])
            self._keys[unit.cell][unit.contender] = key, fit_key
        self.plan = replace(self._asked, units=units)

    def _need(self, scoring: str, status: str) -> int:
        valid = self.valid_measures(scoring)
        new = [measure for name, measure in self.plan.recipe.measures.items() if name not in valid]
        if status == "ok":
            return REFIT if any(measure.needs_fit for measure in new) else SCORE if new else COPY
        # A measure that has since been edited or removed may have caused the failure.
        return COPY if status == "not_converged" or valid == set(json.loads(scoring)) else REFIT

    def _within(self, counts: Mapping[str, int]) -> pd.DataFrame:
        usable, wanted = self.usable(), {fit_key: counts[unit.key] for fit_key, unit in self.units.items()}
        return usable[usable["replicate"] <= usable["fit_key"].map(wanted).astype(float)]

    def _copies(self, chosen: pd.DataFrame) -> Iterator[pa.Table]:
        for fit_key, own in chosen.groupby("fit_key", observed=True):
            rows = [row for _, row in self.rows(own)]
            yield self._as_table(self.units[str(fit_key)].cell, rows, own["worker_seconds"].sum())

    def _as_table(self, cell: int, rows: Sequence[Row], seconds: float) -> pa.Table:
        keys, fit_keys = ({name: pair[k] for name, pair in self._keys[cell].items()} for k in (0, 1))
        origin = Origin(fit_keys, self._scoring, self._run)
        return as_table(rows, keys, self.plan.recipe.cells[cell].factors, seconds, origin)

    def _store(self, table: pa.Table) -> None:
        write_shard(self.folder, table)
        self._tables.append(compact(table))


def _where(table: pa.Table, wanted: pa.ChunkedArray) -> pa.Table:
    """`filter` copies a table even if it keeps every row."""
    return table if pc.all(wanted).as_py() else table.filter(wanted)


class _Lacking(Sequence[tuple[int, list[str]]]):
    """Each number with the methods that lack it. There may be millions, so pairs are made on demand."""

    def __init__(self, lacking: Mapping[str, Ints]) -> None:
        self._numbers = np.unique(np.concatenate(list(lacking.values())))
        lacks = np.column_stack([np.isin(self._numbers, own) for own in lacking.values()])
        starts_run = np.append(True, (lacks[1:] != lacks[:-1]).any(axis=1))
        self._runs = starts_run.cumsum() - 1
        self._methods = [list(compress(lacking, row)) for row in lacks[starts_run]]

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, place: Any) -> Any:
        numbers, runs = self._numbers[place].tolist(), self._runs[place].tolist()
        if isinstance(place, slice):
            return list(zip(numbers, map(self._methods.__getitem__, runs), strict=True))
        return numbers, self._methods[runs]

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        return iter(self[:])
