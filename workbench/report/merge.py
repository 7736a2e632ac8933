"""Put the summary of a run on some cells into the result folder of the whole study.

A cell's data depend on the seed and its own settings alone, so its summary is the same in any run.
"""

import json
from typing import Any

import numpy as np
import pandas as pd
import yaml

from workbench.display.tables import to_csv
from workbench.errors import InputError
from workbench.locations import bundled, write_together
from workbench.report.page import ORIGIN
from workbench.study.analysis.comparison import COUNTS
from workbench.study.planning.config import read_yaml
from workbench.study.planning.plan import matches
from workbench.study.storage.results import Results, load_results

_SHARED_KEYS = (
    *("name", "seed", "dgp", "data", "method", "estimands", "measures", "level", "null_value", "alternative"),
    *("reference", "reference_options", "time_limit"),
)


def merged(whole: Results, block: Results) -> Results:
    """Replace each cell of `whole` that `block` holds, and record the commit and machine that made it."""
    old, new = ({_place(unit): unit for unit in each.provenance["units"]} for each in (whole, block))
    _require_same_study(whole, block)
    for place, unit in new.items():
        if place not in old:
            raise InputError(f"{whole.folder} has no {unit['method']} in the cell {unit['cell']}.")
        if unit["replicates"] < old[place]["replicates"]:
            raise InputError(
                f"{block.folder} has {unit['replicates']} replicates of the cell {unit['cell']}, and "
                f"{whole.folder} already has {old[place]['replicates']}."
            )
    origin = {name: block.provenance[name] for name in ORIGIN}
    units = [origin | new[place] if place in new else unit for place, unit in old.items()]
    seconds = round(sum(unit["cpu_seconds"] for unit in units), 2)
    cautions = dict.fromkeys(whole.provenance.get("cautions", []) + block.provenance.get("cautions", []))
    record = whole.provenance | {"units": units, "cpu_seconds": seconds, "cautions": list(cautions)}
    config = whole.config | {"limits": [rule for rule in whole.config["limits"] if _holds(rule, units)]}
    summary = _spliced(whole, block, whole.summary, block.summary)
    comparison = _spliced(whole, block, whole.comparison, block.comparison)
    comparison = comparison.astype({name: "Int64" for name in COUNTS if name in comparison})
    write_together(
        {
            whole.folder / "summary.csv": to_csv(summary),
            whole.folder / "comparison.csv": to_csv(comparison),
            whole.folder / "config.yaml": yaml.safe_dump(config, sort_keys=False, allow_unicode=True),
            whole.folder / "provenance.json": json.dumps(record, indent=1) + "\n",
        }
    )
    return load_results(whole.folder)


def _place(unit: dict[str, Any]) -> str:
    return json.dumps([unit["cell"], unit["method"]], sort_keys=True)


def _require_same_study(whole: Results, block: Results) -> None:
    if whole.provenance.get("imported") or block.provenance.get("imported"):
        raise InputError("Imported results cannot be merged. Import all the estimates together.")
    defaults = read_yaml(bundled("conf") / "config.yaml")  # for keys that are newer than a folder
    paired = ("methods",) if whole.config["reference"] else ()
    for key in (*_SHARED_KEYS, *paired):
        ours, theirs = ((defaults | each.config)[key] for each in (whole, block))
        if ours != theirs:
            raise InputError(f"{key} is {ours!r} in {whole.folder}, but {theirs!r} in {block.folder}.")


def _holds(limit: dict[str, Any], units: list[dict[str, Any]]) -> bool:
    bound = (unit for unit in units if matches(limit["when"], unit["cell"] | {"method": unit["method"]}))
    return all(unit["replicates"] <= limit["replicates"] for unit in bound)


def _spliced(whole: Results, block: Results, old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The old rows, with the new in place of those of the block's cells and methods, in the same order."""

    def places(rows: pd.DataFrame) -> list[tuple[Any, ...]]:
        levels = rows[[*whole.factors, "method"]].astype(object)
        return list(levels.where(levels.notna(), None).itertuples(index=False, name=None))

    order = {place: k for k, place in enumerate(dict.fromkeys(places(whole.summary)))}
    replaced = set(places(block.summary))
    kept = old.loc[[place not in replaced for place in places(old)]]
    rows = pd.concat([each for each in (kept, new) if len(each)] or [new], ignore_index=True)
    return rows.iloc[np.argsort([order[place] for place in places(rows)], kind="stable")]
