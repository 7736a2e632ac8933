"""Compute the fits that a result folder lacks."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from workbench.errors import InputError, require_choice
from workbench.study.analysis.summary import summarise, summary_measures
from workbench.study.planning.plan import Plan
from workbench.study.running.backend import Backend, open_backend
from workbench.study.running.progress import progress_bar, say
from workbench.study.running.supervisor import Batch, Outcome
from workbench.study.storage.store import as_table, read_shards, write_shard

_BATCH_SECONDS = 2.0  # what a kill can lose for each worker, unless one replicate takes longer
Missing = dict[int, list[tuple[int, list[str]]]]  # cell -> each replicate with the methods that it lacks


def complete(plan: Plan, folder: Path) -> tuple[pa.Table, dict[str, int], pd.DataFrame]:
    """Fill the store. Returns its rows for this plan, each key's number of replicates, and the summary."""
    counts = {unit.key: unit.replicates for unit in plan.units}
    target = _target_measure(plan)
    tables = [read_shards(folder, counts)]
    if stored := len(tables[0]):
        say(f"Found {stored:,} fits in {folder}.")

    def keep(outcome: Outcome) -> None:
        keys = {unit.method: unit.key for unit in plan.units if unit.cell == outcome.batch.cell}
        tables.append(
            as_table(outcome.rows, keys, plan.recipe.cells[outcome.batch.cell].factors, outcome.seconds)
        )
        write_shard(folder, tables[-1])

    with _Scheduler(plan, keep) as scheduler:
        while True:
            scheduler.compute(_missing(plan, pa.concat_tables(tables), counts))
            table = pa.concat_tables(tables)
            summary = summarise(plan, table, counts)
            if not target or not (longer := _imprecise(plan, summary[summary["measure"] == target], counts)):
                return table, counts, summary
            counts.update(longer)


def forecast(plan: Plan, folder: Path) -> pd.DataFrame:
    """What each cell's missing fits will cost, from a pilot of one replicate. Nothing is stored."""
    counts = {unit.key: unit.replicates for unit in plan.units}
    missing = _missing(plan, read_shards(folder, counts), counts)
    pilots: dict[int, Outcome] = {}
    with _Scheduler(plan, lambda outcome: pilots.update({outcome.batch.cell: outcome})) as scheduler:
        methods = {
            cell: list({name: 0 for _, names in each for name in names}) for cell, each in missing.items()
        }
        scheduler.compute({cell: [(each[0][0], methods[cell])] for cell, each in missing.items()})
    rows = []
    for cell, replicates in missing.items():
        seconds = {row.method: np.nan_to_num(row.seconds) for row in pilots[cell].rows}
        overhead = max(pilots[cell].seconds - sum(seconds.values()), 0)
        cost = sum(overhead + sum(seconds[name] for name in names) for _, names in replicates)
        failed = sum(row.status != "ok" for row in pilots[cell].rows)
        rows.append([*plan.recipe.cells[cell].factors.values(), len(replicates), cost, failed])
    return pd.DataFrame(rows, columns=[*plan.factors, "replicates", "cpu_seconds", "pilot_failures"])


class _Scheduler:
    """Cuts missing fits into batches and runs them. Workers start only when there is work."""

    def __init__(self, plan: Plan, keep: Callable[[Outcome], None]) -> None:
        self._plan, self._keep = plan, keep
        self._stack = ExitStack()
        self._backend: Backend | None = None
        self._seconds: dict[int, float] = {}  # of one replicate in each cell

    def __enter__(self) -> "_Scheduler":
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def compute(self, missing: Missing) -> None:
        if not missing:
            return
        pilots = [Batch(cell, each[:1]) for cell, each in missing.items() if cell not in self._seconds]
        rest = {cell: each if cell in self._seconds else each[1:] for cell, each in missing.items()}
        if self._backend is None:
            self._backend = self._stack.enter_context(open_backend(self._plan))
            say("Compiling kernels in one worker; a first run takes a while, and later ones use the cache.")
        backend = self._backend
        fits = sum(len(names) for each in missing.values() for _, names in each)
        with progress_bar(self._plan.config["name"], fits) as advance:

            def run(batches: Iterable[Batch]) -> None:
                for outcome in backend.run(batches):
                    self._keep(outcome)
                    self._seconds[outcome.batch.cell] = outcome.seconds / len(outcome.batch.replicates)
                    advance(len(outcome.rows))

            run(pilots[:1])
            run(pilots[1:])
            run(self._batches(rest, backend.workers))

    def _batches(self, missing: Missing, workers: int) -> Iterator[Batch]:
        """Dear cells first, and smaller batches toward the end, so that the workers finish together."""
        left = sum(self._seconds[cell] * len(each) for cell, each in missing.items())
        for cell in sorted(missing, key=self._seconds.__getitem__, reverse=True):
            cost, start = max(self._seconds[cell], 1e-4), 0
            while start < len(missing[cell]):
                size = max(1, int(np.clip(left / (4 * workers), 0.1, _BATCH_SECONDS) / cost))
                yield (batch := Batch(cell, missing[cell][start : start + size]))
                start, left = start + size, left - cost * len(batch.replicates)


def _missing(plan: Plan, table: pa.Table, counts: Mapping[str, int]) -> Missing:
    done = set(zip(table["key"].to_pylist(), table["replicate"].to_pylist(), strict=True))
    lacking: dict[int, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    for unit in plan.units:
        for number in range(1, counts[unit.key] + 1):
            if (unit.key, number) not in done:
                done.add((unit.key, number))  # two cells may be the same under other names
                lacking[unit.cell][number].append(unit.method)
    return {cell: sorted(numbers.items()) for cell, numbers in lacking.items()}


def _target_measure(plan: Plan) -> str | None:
    if plan.config["target_mcse"] is None:
        return None
    if plan.config["replicates"] < 2:
        raise InputError("target_mcse adds batches of `replicates`, which must be at least 2.")
    measures = summary_measures(plan)
    target = plan.config["target_measure"] or measures[0]
    require_choice("target_measure", target, measures)
    return target


def _imprecise(plan: Plan, rows: pd.DataFrame, counts: Mapping[str, int]) -> dict[str, int]:
    """The new replicate counts of the units whose target measure is not yet precise enough."""
    config = plan.config
    # A share of none or all has an SE of zero, which one other replicate would raise to 1 / n.
    certain = (rows["mcse"] == 0) & rows["value"].isin([0, 1])
    mcse = rows["mcse"].mask(certain, 1 / rows["n_used"])
    wide = set(
        rows.loc[mcse > config["target_mcse"], [*plan.factors, "method"]].itertuples(index=False, name=None)
    )
    longer, capped = {}, 0
    for unit in plan.units:
        if (*plan.recipe.cells[unit.cell].factors.values(), unit.method) in wide:
            most = min(config["max_replicates"], unit.limit or config["max_replicates"])
            if counts[unit.key] < most:
                longer[unit.key] = min(counts[unit.key] + config["replicates"], most)
            else:
                capped += 1
    if capped and not longer:
        say(f"Warning: {capped} of {len(plan.units)} cells reached their most replicates before target_mcse.")
    return longer
