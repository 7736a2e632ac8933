"""Carry out a study's plan in its result folder: compute the missing fits, then write what describes them.

`run_study` does this once, and `sample_size` does it for each step of its search.
"""

import os
import time
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from workbench.console import say
from workbench.locations import bundled
from workbench.study.analysis.comparison import compare
from workbench.study.analysis.published import PublishedValues, read_published
from workbench.study.measures.performance import BUILT_IN
from workbench.study.planning.catalogue import about, format_settings
from workbench.study.planning.plan import Plan
from workbench.study.running.runner import Completed, complete
from workbench.study.storage.folder import prepare_for_run, write_results
from workbench.study.storage.provenance import PluginRecord, Provenance, RunStart, UnitRecord, start_of_run
from workbench.study.storage.results import Results, load_results
from workbench.study.storage.shards import flat_columns, rows_to_summarise
from workbench.study.storage.study_copy import with_study_recorded


def execute_plan(plan: Plan, folder: Path, quiet: bool = False) -> Results:
    """Compute what the folder lacks, then write its summary and comparison. Call it under `locked`."""
    published = read_published(plan.source, plan.factors)  # first, so that a bad file costs no fits
    for name, reason in plan.skipped.items():
        say(f"Skipping {name}: {reason}.")
    for caution in () if quiet else plan.cautions:
        say(f"Warning: {caution}")
    clock_start = time.perf_counter()
    start = start_of_run(plan.config["seed"])
    prepare_for_run(folder, start, has_data_file=plan.config["data"] is not None)
    start = with_study_recorded(start, plan, folder)

    completed = complete(plan, folder, quiet)
    _say_warnings(completed, None if quiet else published)
    wall_seconds = time.perf_counter() - clock_start
    write_results(
        folder,
        summary=completed.summary,
        comparison=compare(plan.source, completed.summary, published),
        config={**plan.config, "fresh": False},  # that was asked of this run, and not of the next
        provenance=_provenance(start, plan, folder, completed, wall_seconds),
    )
    return load_results(folder)


def _say_warnings(completed: Completed, published: PublishedValues | None) -> None:
    for caution in completed.cautions:
        say(f"Warning: {caution}")
    if not len(completed.summary):
        say("Warning: no measure applies to what the methods return. Do their names match the truth's?")
    elif published:
        left_out = published.left_out(completed.summary)
        if left_out:
            say(left_out)


def _provenance(
    start: RunStart, plan: Plan, folder: Path, completed: Completed, wall_seconds: float
) -> Provenance:
    units, cpu_seconds = _unit_records(plan, completed)
    return {
        **start,
        "wall_seconds": round(wall_seconds, 2),
        "cpu_seconds": round(cpu_seconds, 2),
        "study_folder": _path_to_study(plan.source.folder, folder),
        "factors": plan.factors,
        "options": plan.options,
        "dgps": _dgp_records(plan),
        "methods": _method_records(plan),
        "measures": {name: _meaning(name, plan) for name in plan.config["measures"]},
        "measure_hashes": plan.measure_keys,
        "cautions": [*plan.cautions, *completed.cautions],
        "skipped": plan.skipped,
        "units": units,
    }


def _unit_records(plan: Plan, completed: Completed) -> tuple[list[UnitRecord], float]:
    """The record of each method in each cell, and the CPU seconds of all their fits."""
    fits = flat_columns(completed.table, ["key", "replicate", "status", "message", "worker_seconds"])
    fits = fits.take(rows_to_summarise(completed.table, completed.counts))
    seconds = fits.groupby("key", observed=True)["worker_seconds"].sum()
    failed_fits = dict(list(fits[fits["status"] != "ok"].groupby("key", observed=True)))
    records = []
    # A planned unit's key is the hash of its settings and code. A completed unit's is that of its rows.
    for planned, unit in zip(plan.units, completed.plan.units, strict=True):
        record: UnitRecord = {
            "cell": unit.factors,
            "method": unit.method,
            "key": unit.key,
            "hash": planned.key,
            "replicates": completed.counts[unit.key],
            "cpu_seconds": round(seconds[unit.key], 3),
        }
        if unit.key in failed_fits:
            first = failed_fits[unit.key].iloc[0]
            record["failures"] = {
                "count": len(failed_fits[unit.key]),
                "replicate": int(first["replicate"]),
                "status": first["status"],
                "message": first["message"],
            }
        records.append(record)
    return records, seconds.sum()


def _dgp_records(plan: Plan) -> dict[str, PluginRecord]:
    cells = plan.spec.cells
    hidden = [*cells[0].factors, "file"]
    last_cells = {cell.factors["dgp"]: cell for cell in cells}  # any will do: they differ only in factors
    return {name: _plugin_record(cell.dgp, cell.settings, hidden) for name, cell in last_cells.items()}


def _method_records(plan: Plan) -> dict[str, PluginRecord]:
    swept_options = {unit.method: list(unit.options) for unit in plan.units}
    records = {}
    for variant_name, method in plan.spec.methods.items():
        name = method.name or variant_name
        records[name] = _plugin_record(method.function, method.options, swept_options.get(name, []))
    return records


def _plugin_record(function: Any, settings: Mapping[str, Any], hidden: Collection[str]) -> PluginRecord:
    """A DGP or a method in words. Its swept settings are `hidden`, since a report shows them as factors."""
    shown = {name: value for name, value in settings.items() if name not in hidden}
    return {"about": about(function), "settings": format_settings(shown)}


def _meaning(measure: str, plan: Plan) -> str:
    return BUILT_IN.get(measure) or about(plan.spec.measures[measure].function)


def _path_to_study(study: Path, results: Path) -> str | None:
    """A study's folder as seen from its results, in a form that any system reads. None if it is built in."""
    if study == bundled("experiments"):
        return None
    try:
        return Path(os.path.relpath(study.resolve(), results.resolve())).as_posix()
    except ValueError:  # on Windows, no relative path leads to another drive
        return study.resolve().as_posix()
