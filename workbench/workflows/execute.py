"""Carry out a study's plan in its result folder: compute the missing fits, then write what describes them.

`run_study` does this once, and `sample_size` does it for each step of its search. A part computes only its
share, and the last part to end in a folder also writes the results.
"""

import os
import time
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from workbench.console import say
from workbench.errors import InputError
from workbench.locations import bundled
from workbench.study.analysis.published import read_published
from workbench.study.measures.performance import BUILT_IN
from workbench.study.planning.catalogue import about, format_settings
from workbench.study.planning.design import with_file_hash
from workbench.study.planning.parts import first_parts
from workbench.study.planning.plan import Plan
from workbench.study.planning.validation import part_of
from workbench.study.running.backend import local_workers
from workbench.study.running.runner import Completed, complete
from workbench.study.storage.folder import prepare_for_run, read_provenance, tidy
from workbench.study.storage.outline import (
    Outline,
    describe_missing,
    missing_replicates,
    read_outline,
    read_parts,
    write_outline,
    write_part,
)
from workbench.study.storage.provenance import (
    PartRecord,
    PluginRecord,
    Provenance,
    RunStart,
    UnitRecord,
    origin_of,
    other_r_cautions,
    start_of_run,
)
from workbench.study.storage.results import Results
from workbench.study.storage.shards import read_shards
from workbench.study.storage.study_copy import with_study_recorded
from workbench.workflows.finish import as_one_number, finish, require_same_data
from workbench.workflows.merged_cells import merged_in


def execute_plan(plan: Plan, folder: Path, quiet: bool = False) -> Results:
    """Compute what the folder lacks, then write its summary and comparison. Call it under `locked`."""
    _take_over(folder)
    outline, completed = _compute(plan, folder, quiet)
    require_same_data(read_parts(folder, outline))
    return finish(outline, folder, completed.table, plan, completed.cautions, quiet)


def execute_part(plan: Plan, folder: Path) -> Outline:
    """Compute one part's share, and record that it has ended. Other parts may be writing to the folder."""
    outline, completed = _compute(plan, folder, quiet=False)
    part = part_of(plan.config)
    assert part
    for caution in completed.cautions:
        say(f"Warning: {caution}")
    record: PartRecord = {
        "part": f"{part.number}/{part.n_parts}",
        "study": outline.identity,
        **origin_of(outline.provenance),
        "wall_seconds": outline.provenance["wall_seconds"],
        "checksums": {
            dgp: as_one_number(checksum) for dgp, checksum in completed.checksums.items() if checksum
        },
        "answers": {
            method: None if numbers is None else as_one_number(numbers)
            for method, numbers in completed.answers.items()
        },
        "cautions": completed.cautions,
    }
    write_part(folder, record)
    return outline


def _take_over(folder: Path) -> None:
    """Tidy up after an earlier run. If that was split, its parts may still be running, or be missing."""
    try:
        earlier = read_outline(folder)
    except InputError:  # this run writes a new one
        earlier = None
    if earlier is None or not earlier.n_parts:
        tidy(folder)
        return
    missing = describe_missing(earlier, missing_replicates(earlier, read_shards(folder, earlier.counts)))
    if missing:
        say(f"{folder} lacks {missing}. This run has no part=, so it computes all that it needs.")


def _compute(plan: Plan, folder: Path, quiet: bool) -> tuple[Outline, Completed]:
    read_published(plan.source, plan.factors)  # first, so that a bad file costs no fits
    for name, reason in plan.skipped.items():
        say(f"Skipping {name}: {reason}.")
    for caution in () if quiet else plan.cautions:
        say(f"Warning: {caution}")
    clock_start = time.perf_counter()
    start = start_of_run(plan.config["seed"])
    prepare_for_run(folder, start, has_data_file=plan.config["data"] is not None)
    provenance = _provenance(with_study_recorded(start, plan, folder), plan, folder)
    r_cautions = [] if plan.config["fresh"] else other_r_cautions(read_provenance(folder), provenance)
    outlines = []

    def announce(keyed: Plan, counts: Mapping[str, int]) -> None:
        outlines.append(_outline(plan, {**provenance, "units": _unit_records(plan, keyed, counts)}))
        write_outline(folder, outlines[-1])

    completed = complete(plan, folder, announce, quiet)
    completed.cautions.extend(r_cautions)
    outline = outlines[-1]
    wall_seconds = round(time.perf_counter() - clock_start, 2)
    return replace(outline, provenance={**outline.provenance, "wall_seconds": wall_seconds}), completed


def _outline(plan: Plan, provenance: Provenance) -> Outline:
    part = part_of(plan.config)
    first_part = first_parts(plan, part.n_parts) if part else {}
    positions = {unit: position for position, unit in enumerate(plan.units)}
    references = map(plan.reference, plan.units)
    return Outline(
        config={**plan.config, "fresh": False, "part": None},  # asked of this run, and not of the next
        versions=plan.source.versions if part else [plan.source.original],  # the others are slow to compose
        provenance=provenance,
        pooling={
            name: {"summaries": dict(measure.summaries), "on_failure": measure.on_failure}
            for name, measure in plan.spec.measures.items()
        },
        references=[positions[unit] if unit else None for unit in references],
        file_dgps=sorted({cell.factors["dgp"] for cell in plan.spec.cells if "file" in cell.settings}),
        n_parts=part.n_parts if part else 0,
        first_parts=[first_part[unit.cell] for unit in plan.units] if part else [],
        jobs=local_workers(plan),
    )


def _provenance(start: RunStart, plan: Plan, folder: Path) -> Provenance:
    """The record of the run, before it has units or times."""
    return {
        **start,
        "wall_seconds": 0.0,
        "cpu_seconds": 0.0,
        "study_folder": path_to_study(plan.source.folder, folder),
        "factors": plan.factors,
        "options": plan.options,
        "dgps": _dgp_records(plan),
        "methods": _method_records(plan),
        "measures": {name: _meaning(name, plan) for name in plan.config["measures"]},
        "measure_hashes": plan.measure_keys,
        "cautions": plan.cautions,
        "skipped": plan.skipped,
        "merged": [] if plan.config["fresh"] else merged_in(folder),
        "units": [],
    }


def _unit_records(plan: Plan, keyed: Plan, counts: Mapping[str, int]) -> list[UnitRecord]:
    """A planned unit's key is the hash of its settings and code. In `keyed` it is that of its rows."""
    paths = [cell.settings.get("file") for cell in plan.spec.cells]
    file_hashes = {path: with_file_hash({"file": path})["file"] for path in set(paths) if path}
    records = []
    for planned, unit in zip(plan.units, keyed.units, strict=True):
        record: UnitRecord = {
            "cell": unit.factors,
            "method": unit.method,
            "key": unit.key,
            "hash": planned.key,
            "replicates": counts[unit.key],
            "cpu_seconds": 0.0,
        }
        if paths[unit.cell]:
            record["file"] = file_hashes[paths[unit.cell]]
        records.append(record)
    return records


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


def path_to_study(study: Path, results: Path) -> str | None:
    """A study's folder as seen from its results, in a form that any system reads. None if it is built in."""
    if study == bundled("experiments"):
        return None
    try:
        return Path(os.path.relpath(study.resolve(), results.resolve())).as_posix()
    except ValueError:  # on Windows, no relative path leads to another drive
        return study.resolve().as_posix()
