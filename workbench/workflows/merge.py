"""`workbench merge`: put the summary of a run on some cells into the result folder of the whole study.

A cell's data depend on the seed and its own settings alone, so its summary is the same in any run. In this
file `whole` is the study, and `block` the later run on some of its cells.
"""

import json
from typing import Any

import numpy as np
import pandas as pd

from workbench.errors import InputError
from workbench.study.analysis.comparison import EVENT_COLUMNS
from workbench.study.planning.plan import matches
from workbench.study.storage.folder import write_results
from workbench.study.storage.provenance import Provenance, UnitRecord, origin_of
from workbench.study.storage.results import Results, load_results
from workbench.workflows.revise import with_default_keys

# The keys of the config that must be equal in both runs.
_SHARED_KEYS = (
    "name",
    "seed",
    "dgp",
    "data",
    "method",
    "estimands",
    "own_estimands",
    "measures",
    "level",
    "null_value",
    "alternative",
    "reference",
    "reference_options",
    "time_limit",
)


def merged(whole: Results, block: Results) -> Results:
    """Replace each cell of `whole` that `block` holds, and record the commit and machine that made it."""
    _require_same_study(whole, block)
    units = _merged_units(whole, block)
    limits = [limit for limit in whole.config["limits"] if _still_holds(limit, units)]
    summary = _merged_rows(whole, block, whole.summary, block.summary)
    comparison = _merged_rows(whole, block, whole.comparison, block.comparison)
    write_results(
        whole.folder,
        summary=summary,
        comparison=comparison.astype({name: "Int64" for name in EVENT_COLUMNS if name in comparison}),
        config=whole.config | {"limits": limits},
        provenance=_merged_provenance(whole.provenance, block.provenance, units),
    )
    return load_results(whole.folder)


def _require_same_study(whole: Results, block: Results) -> None:
    if whole.provenance.get("imported") or block.provenance.get("imported"):
        raise InputError("Imported results cannot be merged. Import all the estimates together.")
    keys = list(_SHARED_KEYS)
    if whole.config["reference"]:  # a paired difference involves two methods
        keys.append("methods")
    in_whole = with_default_keys(whole.config)
    in_block = with_default_keys(block.config)
    for key in keys:
        if in_whole[key] != in_block[key]:
            raise InputError(
                f"{key} is {in_whole[key]!r} in {whole.folder}, but {in_block[key]!r} in {block.folder}."
            )


def _merged_units(whole: Results, block: Results) -> list[UnitRecord]:
    """The units of the whole, with the block's in place of those that it has run again."""
    units = {_cell_and_method(unit): unit for unit in whole.provenance["units"]}
    origin = origin_of(block.provenance)
    for new in block.provenance["units"]:
        old = units.get(_cell_and_method(new))
        if old is None:
            raise InputError(f"{whole.folder} has no {new['method']} in the cell {new['cell']}.")
        if new["replicates"] < old["replicates"]:
            raise InputError(
                f"{block.folder} has {new['replicates']} replicates of the cell {new['cell']}, and "
                f"{whole.folder} already has {old['replicates']}."
            )
        units[_cell_and_method(new)] = {**origin, **new}
    return list(units.values())


def _cell_and_method(unit: UnitRecord) -> str:
    return json.dumps([unit["cell"], unit["method"]], sort_keys=True)


def _merged_provenance(whole: Provenance, block: Provenance, units: list[UnitRecord]) -> Provenance:
    cautions = whole.get("cautions", []) + block.get("cautions", [])
    return {
        **whole,
        "units": units,
        "cpu_seconds": round(sum(unit["cpu_seconds"] for unit in units), 2),
        "cautions": list(dict.fromkeys(cautions)),
    }


def _still_holds(limit: dict[str, Any], units: list[UnitRecord]) -> bool:
    """Whether no unit has more replicates than a rule of the config's `limits` allows it."""
    limited = [unit for unit in units if matches(limit["when"], unit["cell"] | {"method": unit["method"]})]
    return all(unit["replicates"] <= limit["replicates"] for unit in limited)


def _merged_rows(whole: Results, block: Results, old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The old rows of a table, with the new in place of those of the block's units, in the same order."""

    def unit_of_each_row(rows: pd.DataFrame) -> list[tuple[Any, ...]]:
        levels = rows[[*whole.factors, "method"]].astype(object)
        levels = levels.where(levels.notna(), None)  # NaN would not equal NaN
        return list(levels.itertuples(index=False, name=None))

    replaced = set(unit_of_each_row(block.summary))
    kept = old.loc[[unit not in replaced for unit in unit_of_each_row(old)]]
    parts = [part for part in (kept, new) if len(part)]  # an empty part would change the columns' types
    rows = pd.concat(parts or [new], ignore_index=True)

    units_in_order = dict.fromkeys(unit_of_each_row(whole.summary))
    position = {unit: k for k, unit in enumerate(units_in_order)}
    order = np.argsort([position[unit] for unit in unit_of_each_row(rows)], kind="stable")
    return rows.iloc[order]
