"""What a run does with the cells that `workbench merge` has put into its folder.

The study's own config knows nothing of them. So the folder's record lists them, and every later run hands
that list on.
"""

import json
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from workbench.console import say
from workbench.study.planning.plan import Plan
from workbench.study.storage.folder import PROVENANCE_FILE, read_provenance
from workbench.study.storage.provenance import MergedUnit, Provenance, UnitRecord

_MAX_NAMED = 3


def unit_name(cell: dict[str, Any], method: str) -> str:
    """What a method in a cell is known by, whatever its code and its replicates."""
    return json.dumps([cell, method], sort_keys=True)


def by_name(units: Iterable[UnitRecord]) -> dict[str, UnitRecord]:
    return {unit_name(unit["cell"], unit["method"]): unit for unit in units}


def describe_unit(cell: dict[str, Any], method: str) -> str:
    levels = ", ".join(f"{name}={level}" for name, level in cell.items() if level is not None)
    return f"{method} at {levels}"


def merged_in(folder: Path) -> list[MergedUnit]:
    return merged_units(read_provenance(folder)) if (folder / PROVENANCE_FILE).exists() else []


def marking(provenance: Provenance, units: Iterable[UnitRecord], study_replicates: int) -> list[MergedUnit]:
    """A folder's list of merged units, with these added."""
    marks = [*merged_units(provenance), *(_mark(unit, study_replicates) for unit in units)]
    return list({unit_name(mark["cell"], mark["method"]): mark for mark in marks}.values())


def merged_units(provenance: Provenance) -> list[MergedUnit]:
    """In format 2, a merged unit is known only by an origin of its own."""
    if "merged" in provenance:
        return provenance["merged"]
    return [_mark(unit, study_replicates=1) for unit in provenance.get("units", []) if "started" in unit]


def _mark(unit: UnitRecord, study_replicates: int) -> MergedUnit:
    return MergedUnit(
        cell=unit["cell"],
        method=unit["method"],
        replicates=unit["replicates"],
        study_replicates=study_replicates,
    )


def keeping_merged(plan: Plan, folder: Path) -> Plan:
    """The plan with as many replicates as were merged in, unless the user has since asked for fewer."""
    merged = {unit_name(unit["cell"], unit["method"]): unit for unit in merged_in(folder)}
    if not merged:
        return plan
    if plan.config["fresh"]:
        say(f"fresh=true forgets what was merged into {folder}.")
        return plan

    units = []
    kept = []
    cut = []
    for unit in plan.units:
        record = merged.pop(unit_name(unit.factors, unit.method), None)
        if record is None or record["replicates"] <= unit.replicates:
            units.append(unit)
        elif plan.config["replicates"] < record["study_replicates"]:
            units.append(unit)
            cut.append(record)
        else:
            units.append(replace(unit, replicates=record["replicates"]))
            kept.append(record)
    if kept:
        say(f"Keeping the replicates that were merged in: {_listed(kept)}. fresh=true would forget them.")
    if cut or merged:
        say(
            f"Warning: this run leaves out of the summary some of what was merged into {folder}: "
            f"{_listed([*cut, *merged.values()])}. Add that to the study to bring it back."
        )
    return replace(plan, units=units)


def _listed(units: list[MergedUnit]) -> str:
    texts = [f"{unit['replicates']:,} of {describe_unit(unit['cell'], unit['method'])}" for unit in units]
    more = f"; and {len(texts) - _MAX_NAMED:,} more" if len(texts) > _MAX_NAMED else ""
    return "; ".join(texts[:_MAX_NAMED]) + more
