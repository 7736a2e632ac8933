"""Compute the fits that a result folder lacks, or forecast what they would cost.

A run checks the stored rows, computes the missing ones, and adds replicates until it meets `target_mcse`.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from workbench.console import say
from workbench.errors import InputError, require_choice
from workbench.study.analysis.summary import summarise_plan, summary_measures
from workbench.study.planning.plan import Plan, Unit
from workbench.study.records import Checksum, Row
from workbench.study.running.messages import Batch, FinishedBatch
from workbench.study.running.recheck import common_answers, set_aside_stale, unrepeatable_methods
from workbench.study.running.scheduler import Scheduler
from workbench.study.running.stored_rows import StoredRows
from workbench.study.storage.shards import shard_paths, unpack

# Before rows are computed, this is given the plan with their keys, and each key's number of replicates.
Announce = Callable[[Plan, Mapping[str, int]], None]


class Completed(NamedTuple):
    """A study, or a part of one, whose rows have all been computed."""

    table: pa.Table
    cautions: list[str]  # what a reader of the results must know
    checksums: dict[str, Checksum]  # in a part, of the first replicate of each DGP's first cell
    answers: dict[str, Checksum | None]  # in a part, of each quick method


class Forecast(NamedTuple):
    """What a pilot of one replicate shows."""

    costs: pd.DataFrame  # a row for each cell that lacks fits
    fits: list[tuple[Unit, Row]]  # one of each method with each DGP


def complete(plan: Plan, folder: Path, announce: Announce, quiet: bool = False) -> Completed:
    """Fill the store with every row of the plan, or of the part that its config names."""
    target = _target_measure(plan)
    with Scheduler(plan, quiet) as scheduler, StoredRows(plan, folder) as stored:
        _check_stored_rows(stored, scheduler, quiet)
        counts = {unit.key: unit.replicates for unit in stored.plan.units}
        announce(stored.plan, counts)
        checksums = _draw_common_replicates(plan, scheduler) if stored.part else {}
        while True:
            stored.carry_over(counts)
            scheduler.compute(stored.missing(counts), stored.keep)
            larger = _counts_for_target(stored, target, counts) if target else {}
            if not larger:
                break
            counts |= larger
            announce(stored.plan, counts)
        cautions = list(unrepeatable_methods(stored, scheduler))
        answers = common_answers(stored, scheduler) if stored.part else {}
        return Completed(stored.table(), cautions, checksums, answers)


def forecast(plan: Plan, folder: Path) -> Forecast:
    """What each cell's missing fits will cost, from a pilot of one replicate. Nothing is stored."""
    stored = StoredRows(plan, folder)
    if plan.config["fresh"]:
        stored.set_aside(stored.plan.units, "", record=False)
    missing = stored.missing({unit.key: unit.replicates for unit in stored.plan.units})

    to_fit = {}  # in each cell, the method of every fit that needs more than new scores
    pilots = []
    for batch in missing:
        methods = [method for number, method in batch.fits() if (number, method) not in batch.stored]
        to_fit[batch.cell] = methods
        pilots.append(Batch(batch.cell, [(batch.first_number, list(dict.fromkeys(methods)))]))
    with Scheduler(plan) as scheduler:
        finished = {pilot.batch.cell: pilot for pilot in scheduler.run(pilots)}
    fits = _example_fits(stored, finished)

    rows = []
    for batch in missing:
        pilot = finished[batch.cell]
        n_replicates = len(batch.replicates)
        seconds = _forecast_seconds(pilot, n_replicates, to_fit[batch.cell])
        n_failed = sum(row.status != "ok" for row in pilot.rows)
        rows.append([*plan.spec.cells[batch.cell].factors.values(), n_replicates, seconds, n_failed])
    factors = plan.spec.cells[0].factors
    costs = pd.DataFrame(rows, columns=[*factors, "replicates", "cpu_seconds", "pilot_failures"])
    return Forecast(costs, fits)


def _example_fits(stored: StoredRows, pilots: Mapping[int, FinishedBatch]) -> list[tuple[Unit, Row]]:
    """The first fit of each method with each DGP: the pilot's, or else a stored one."""
    rows = {(cell, row.method): row for cell, pilot in pilots.items() for row in pilot.rows}
    for unit, row in stored.rows(stored.usable(up_to=1)):
        rows.setdefault((unit.cell, unit.variant), row)
    examples: dict[tuple[str, str], tuple[Unit, Row]] = {}
    for unit in stored.plan.units:
        if (unit.cell, unit.variant) in rows:
            examples.setdefault((unit.factors["dgp"], unit.variant), (unit, rows[unit.cell, unit.variant]))
    return list(examples.values())


def _forecast_seconds(pilot: FinishedBatch, n_replicates: int, methods: list[str]) -> float:
    """The time of drawing and scoring so many replicates, and of one fit for each entry of `methods`."""
    seconds = {row.method: np.nan_to_num(row.seconds) for row in pilot.rows}
    fitting = sum(seconds.values())
    overhead = max(pilot.seconds - fitting, 0)
    # Work that methods share counts in the time of each, so their times can add up to more than the whole.
    scale = pilot.seconds / fitting if fitting > pilot.seconds > 0 else 1
    return n_replicates * overhead + scale * sum(seconds[method] for method in methods)


def _check_stored_rows(stored: StoredRows, scheduler: Scheduler, quiet: bool) -> None:
    """Set aside the stored rows that must not be used, and say what was found."""
    if stored.plan.config["fresh"]:
        n_set_aside = stored.set_aside(stored.plan.units, "The run was made with fresh=true.")
        if n_set_aside:
            say(f"Setting aside {n_set_aside:,} stored fits, and computing afresh.")
        return
    n_usable = len(stored.usable())
    if n_usable:
        if not quiet:
            say(f"Found {n_usable:,} fits in {stored.folder}. Recomputing a few to check them.")
        set_aside_stale(stored, scheduler)
    elif shard_paths(stored.folder) and not quiet:
        say(f"The fits in {stored.folder} are of other settings or code. They stay there, and are not used.")


def _draw_common_replicates(plan: Plan, scheduler: Scheduler) -> dict[str, Checksum]:
    """Parts share no replicate but these, by which it is seen whether their machines draw the same data."""
    units: dict[str, Unit] = {}
    for unit in plan.units:
        units.setdefault(unit.factors["dgp"], unit)
    checksums = scheduler.draw_first(units.values())
    return {dgp: checksums[unit.cell] for dgp, unit in units.items()}


def _target_measure(plan: Plan) -> str | None:
    """The measure whose Monte Carlo SE must come down to `target_mcse`, if the study sets that."""
    if plan.config["target_mcse"] is None:
        return None
    if plan.config["replicates"] < 2:
        raise InputError("target_mcse adds batches of `replicates`, which must be at least 2.")
    measures = summary_measures(plan)
    target = plan.config["target_measure"] or measures[0]
    require_choice("target_measure", target, measures)
    return target


def _counts_for_target(stored: StoredRows, target: str, counts: Mapping[str, int]) -> dict[str, int]:
    """The new replicate counts of the units whose `target` measure is imprecise."""
    plan = stored.plan
    summary = summarise_plan(plan, unpack(stored.table(), counts))
    rows = summary[summary["measure"] == target]
    config = plan.config
    # A share of none or all has an SE of zero, which one other replicate would raise to 1 / n.
    is_none_or_all = (rows["mcse"] == 0) & rows["value"].isin([0, 1])
    mcse = rows["mcse"].mask(is_none_or_all, 1 / rows["n_used"])
    labels = rows.loc[mcse > config["target_mcse"], [*plan.factors, "method"]]
    imprecise = {_unit_label(*levels) for levels in labels.itertuples(index=False, name=None)}

    larger = {}
    capped = 0
    for unit in plan.units:
        if _unit_label(*unit.factors.values(), unit.method) not in imprecise:
            continue
        maximum = min(config["max_replicates"], unit.limit or config["max_replicates"])
        if counts[unit.key] < maximum:
            larger[unit.key] = min(counts[unit.key] + config["replicates"], maximum)
        else:
            capped += 1
    if capped and not larger:
        say(f"Warning: {capped} of {len(plan.units)} cells reached their most replicates before target_mcse.")
    return larger


def _unit_label(*levels: Any) -> tuple[Any, ...]:
    """An option that a method does not sweep is None in its unit, but may be NaN in the summary."""
    return tuple(None if pd.isna(level) else level for level in levels)
