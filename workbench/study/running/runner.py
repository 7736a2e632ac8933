"""Compute the fits that a result folder lacks."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from workbench.errors import InputError, require_choice
from workbench.study.analysis.summary import summarise, summary_measures
from workbench.study.analysis.unmatched import unmatched_estimands
from workbench.study.planning.plan import Plan
from workbench.study.running.progress import say
from workbench.study.running.recheck import set_aside_stale, unrepeatable
from workbench.study.running.replicate import CHECKSUMMED
from workbench.study.running.scheduler import Scheduler
from workbench.study.running.stock import Stock
from workbench.study.running.supervisor import Batch
from workbench.study.storage.store import shard_paths


class Completed(NamedTuple):
    plan: Plan  # its units carry the keys of their rows
    table: pa.Table
    counts: dict[str, int]  # each key's number of replicates
    summary: pd.DataFrame
    cautions: list[str]  # what a reader of the results must know


def complete(plan: Plan, folder: Path, quiet: bool = False) -> Completed:
    """Fill the store with every row of the plan, and summarise them."""
    target, stock = _target_measure(plan), Stock(plan, folder)
    with Scheduler(plan, quiet) as scheduler:
        _take_stock(stock, scheduler, quiet)
        plan = stock.plan
        checked = {stock.units[fit_key].method for fit_key in stock.usable()["fit_key"].unique()}
        counts = {unit.key: unit.replicates for unit in plan.units}
        while True:
            stock.carry_over(counts)
            scheduler.compute(stock.missing(counts), stock.keep)
            if not target:
                break
            summary = summarise(plan, stock.table(), counts)
            if not (longer := _imprecise(plan, summary[summary["measure"] == target], counts)):
                break
            counts.update(longer)
        new, table = {unit.method for unit in plan.units} - checked, stock.table()
        cautions = [*_identical_draws(plan, table), *unrepeatable(stock, scheduler, new)]
    cautions += unmatched_estimands(plan, table)
    summary = summarise(plan, table, counts)  # once the workers have freed their memory
    return Completed(plan, table, counts, summary, cautions)


def forecast(plan: Plan, folder: Path) -> pd.DataFrame:
    """What each cell's missing fits will cost, from a pilot of one replicate. Nothing is stored."""
    stock = Stock(plan, folder)
    if plan.config["fresh"]:
        stock.set_aside(stock.plan.units, "", record=False)
    missing = stock.missing({unit.key: unit.replicates for unit in stock.plan.units})
    fits = {
        batch.cell: [name for k, names in batch.replicates for name in names if (k, name) not in batch.stored]
        for batch in missing
    }
    trials = [
        Batch(each.cell, [(each.replicates[0][0], [*dict.fromkeys(fits[each.cell])])]) for each in missing
    ]
    with Scheduler(plan) as scheduler:
        pilots = {outcome.batch.cell: outcome for outcome in scheduler.run(trials)}
    rows = []
    for batch in missing:
        pilot, count = pilots[batch.cell], len(batch.replicates)
        seconds = {row.method: np.nan_to_num(row.seconds) for row in pilot.rows}
        fitting = sum(seconds.values())  # work that methods shared counts in the time of each
        overhead = max(pilot.seconds - fitting, 0)
        share = pilot.seconds / fitting if fitting > pilot.seconds > 0 else 1
        cost = count * overhead + share * sum(seconds[name] for name in fits[batch.cell])
        failed = sum(row.status != "ok" for row in pilot.rows)
        rows.append([*plan.recipe.cells[batch.cell].factors.values(), count, cost, failed])
    factors = plan.recipe.cells[0].factors
    return pd.DataFrame(rows, columns=[*factors, "replicates", "cpu_seconds", "pilot_failures"])


def _take_stock(stock: Stock, scheduler: Scheduler, quiet: bool) -> None:
    """Set aside the stored rows that must not be used, and say what was found."""
    if stock.plan.config["fresh"]:
        if count := stock.set_aside(stock.plan.units, "The run was made with fresh=true."):
            say(f"Setting aside {count:,} stored fits, and computing afresh.")
    elif count := len(stock.usable()):
        if not quiet:
            say(f"Found {count:,} fits in {stock.folder}. Recomputing a few to check them.")
        set_aside_stale(stock, scheduler)
    elif shard_paths(stock.folder) and not quiet:
        say(f"The fits in {stock.folder} are of other settings or code. They stay there, and are not used.")


def _identical_draws(plan: Plan, table: pa.Table) -> Iterator[str]:
    """A caution for each DGP whose first replicates are all the same, unless it is meant to read a file."""
    first = table.select(["key", "checksum"]).filter(pc.less_equal(table["replicate"], CHECKSUMMED))
    drawn: dict[str, list[tuple[float, ...]]] = {}
    for row in first.to_pylist():
        drawn.setdefault(row["key"], []).extend([tuple(row["checksum"])] if row["checksum"] else [])
    cells = [
        plan.recipe.cells[unit.cell]
        for unit in plan.units
        if len(sums := drawn.get(unit.key, [])) >= 3 and len(set(sums)) == 1
    ]
    for dgp in dict.fromkeys(cell.factors["dgp"] for cell in cells if "file" not in cell.settings):
        yield (
            f"The DGP {dgp} gave the same data in each of its first replicates, so the Monte Carlo SEs leave "
            "out the variation between data sets. If it sets its own seed, remove it and draw from rng."
        )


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
    labels = rows.loc[mcse > config["target_mcse"], [*plan.factors, "method"]]
    wide = {_label(*row) for row in labels.itertuples(index=False, name=None)}
    longer, capped = {}, 0
    for unit in plan.units:
        if _label(*unit.factors.values(), unit.method) in wide:
            most = min(config["max_replicates"], unit.limit or config["max_replicates"])
            if counts[unit.key] < most:
                longer[unit.key] = min(counts[unit.key] + config["replicates"], most)
            else:
                capped += 1
    if capped and not longer:
        say(f"Warning: {capped} of {len(plan.units)} cells reached their most replicates before target_mcse.")
    return longer


def _label(*levels: Any) -> tuple[Any, ...]:
    """An option that a method does not sweep is None in its unit, but may be NaN in the summary."""
    return tuple(None if pd.isna(level) else level for level in levels)
