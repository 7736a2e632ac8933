"""Combine the results of a study with those of a run on some cells, or refuse. No file is written.

A cell's data depend on the seed and its own settings alone, so its summary is the same in any run. In this
file `whole` is the study, and `block` the later run on some of its cells, or on further ones.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from workbench.console import say
from workbench.errors import InputError
from workbench.study.analysis.unmatched import not_estimated
from workbench.study.planning.config import Config
from workbench.study.planning.plan import matches
from workbench.study.planning.validation import listed
from workbench.study.storage.folder import SUMMARY_FILE
from workbench.study.storage.provenance import Provenance, UnitRecord, origin_of
from workbench.study.storage.results import Results
from workbench.workflows.finish import same_checksum
from workbench.workflows.merged_cells import by_name, describe_unit, marking, unit_name
from workbench.workflows.revise import with_default_keys

# The keys of the config that must be equal in both runs.
SHARED_KEYS = (
    "name",
    "seed",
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

_Units = dict[str, UnitRecord]  # by `unit_name`


def combined(whole: Results, block: Results) -> Results:
    """The whole, with each unit that `block` holds added or replaced, and marked with its origin."""
    _require_same_study(whole, block)
    block = with_factors(block, whole.factors)
    old = by_name(whole.provenance["units"])
    new = by_name(block.provenance["units"])
    kept = [unit for name, unit in old.items() if name not in new]
    _require_same_options(whole, block, kept)
    _require_no_fewer(whole, block, old, new)
    _require_valid_pairs(whole, block, kept)
    cautions = _require_same_data(whole, block)
    _require_same_rows(whole, block, old, new)

    units = old.copy()
    for name, unit in new.items():
        units[name] = {**origin_of(block.provenance, unit), **unit}
    return replace(
        whole,
        summary=_merged_rows(whole.summary, block.summary, whole.factors, units, new),
        comparison=_merged_rows(whole.comparison, block.comparison, whole.factors, units, new),
        config=_merged_config(whole.config, block.config, list(units.values())),
        provenance=_merged_provenance(whole, block, list(units.values()), cautions),
    )


def with_factors(block: Results, factors: list[str]) -> Results:
    """A block without some method lacks the columns of that method's swept options."""
    units = [unit.copy() for unit in block.provenance["units"]]
    for unit in units:
        unit["cell"] = {name: unit["cell"].get(name) for name in factors}
    options = [name for name in factors if name in block.options or name not in block.factors]
    return replace(
        block, provenance={**block.provenance, "units": units, "factors": factors, "options": options}
    )


# What is refused


def _require_same_rows(whole: Results, block: Results, old: _Units, new: _Units) -> None:
    """Formats 1 and 2 did not count their rows. A block of theirs must have those that it replaces."""
    if "rows" in block.provenance:
        return
    ours = _rows_by_unit(whole)
    theirs = _rows_by_unit(block)
    for name, unit in new.items():
        parameters = {parameter for parameter, _ in theirs[name]} | {""}
        expected = {row for row in ours[name] if row[0] in parameters}
        if not theirs[name] or (name in old and expected - theirs[name]):
            raise InputError(
                f"{block.folder / SUMMARY_FILE} lacks rows of {describe_unit(unit['cell'], unit['method'])}. "
                "It may be cut short. Copy it again, or run its study again."
            )


def _rows_by_unit(results: Results) -> dict[str, set[tuple[str, str]]]:
    """The parameter and the measure of each row of the summary."""
    summary = results.summary
    names = _unit_of_each_row(summary, results.factors, by_name(results.provenance["units"]))
    rows = defaultdict(set)
    for name, parameter, measure in zip(names, summary["parameter"], summary["measure"], strict=True):
        rows[name].add((parameter, measure))
    return rows


def _differs(what: str, in_whole: Any, in_block: Any, whole: Results, block: Results) -> InputError:
    return InputError(f"{what} is {in_whole!r} in {whole.folder}, but {in_block!r} in {block.folder}.")


def _require_same_study(whole: Results, block: Results) -> None:
    in_whole = with_default_keys(whole.config)
    in_block = with_default_keys(block.config)
    for key in SHARED_KEYS:
        if in_whole[key] != in_block[key]:
            raise _differs(key, in_whole[key], in_block[key], whole, block)
    if in_whole["data"] != in_block["data"] and not (_files(whole) and _files(block)):
        raise _differs("data", in_whole["data"], in_block["data"], whole, block)
    if not set(whole.factors) - set(whole.options) <= set(block.factors) <= set(whole.factors):
        raise _differs("The list of factors", whole.factors, block.factors, whole, block)


def _require_same_options(whole: Results, block: Results, kept: list[UnitRecord]) -> None:
    """A DGP must have the same settings in both. So must a method, unless all its cells are replaced."""
    in_both = {
        "dgp": _entries_used(whole.config, "dgp", whole.provenance["units"]),
        "method": _entries_used(whole.config, "method", kept),
    }
    knows_files = bool(_files(whole) and _files(block))
    for kind, names in in_both.items():
        for name in sorted(names & _entries_used(block.config, kind, block.provenance["units"])):
            ours, theirs = (dict(each.config[kind].get(name, {})) for each in (whole, block))
            for entry in (ours, theirs):
                if kind == "method" and isinstance(entry.get("sweep"), dict):
                    del entry["sweep"]  # its levels are factors
                if kind == "dgp" and knows_files:
                    entry.pop("file", None)  # what counts is its content
            if ours != theirs:
                raise _differs(f"{kind}.{name}", ours, theirs, whole, block)


def _entries_used(config: Config, kind: str, units: Iterable[UnitRecord]) -> set[str]:
    """The names of these units' DGPs or methods, and of those that they are variants of."""
    waiting = {unit["method"] if kind == "method" else unit["cell"]["dgp"] for unit in units}
    used = set()
    while waiting:
        name = waiting.pop()
        used.add(name)
        waiting |= {config[kind].get(name, {}).get("use", name)} - used
    return used


def _require_no_fewer(whole: Results, block: Results, old: _Units, new: _Units) -> None:
    for name, unit in new.items():
        if name in old and unit["replicates"] < old[name]["replicates"]:
            raise InputError(
                f"{block.folder} has {unit['replicates']} replicates of the cell {unit['cell']}, and "
                f"{whole.folder} already has {old[name]['replicates']}."
            )


def _require_valid_pairs(whole: Results, block: Results, kept: list[UnitRecord]) -> None:
    """A paired difference involves two methods, so a cell's methods are replaced together."""
    if not whole.config["reference"]:
        return
    replaced = {_data_name(unit, block) for unit in block.provenance["units"]}
    for unit in kept:
        if _data_name(unit, whole) in replaced:
            raise InputError(
                f"{block.folder} lacks {describe_unit(unit['cell'], unit['method'])}. The study has a "
                "reference method, so a block needs all the methods of each of its cells."
            )


def _require_same_data(whole: Results, block: Results) -> list[str]:
    """Compare the DGPs' files, and each cell's first data set. Returns a caution if that cannot be done."""
    our_files = _files(whole)
    for (dgp, level), file_hash in _files(block).items():
        if our_files.get((dgp, level), file_hash) != file_hash:
            raise InputError(
                f"{block.folder} was made from another data file than {whole.folder} (DGP {dgp})."
            )

    ours = {
        _data_name(unit, whole): unit["checksum"] for unit in whole.provenance["units"] if "checksum" in unit
    }
    for unit in block.provenance["units"]:
        checksum = ours.get(_data_name(unit, block))
        if checksum is not None and not same_checksum(checksum, unit.get("checksum", checksum)):
            raise InputError(
                f"{block.folder} was made from other data than {whole.folder}: the first replicate differs "
                f"for {describe_unit(unit['cell'], unit['method'])}. The DGP, or what it reads, has changed."
            )

    reads_file = any(entry.get("file") for entry in block.config["dgp"].values()) or "file" in block.factors
    hashes = {unit.get("hash") for unit in whole.provenance["units"]} - {None}
    is_same_run = all(unit.get("hash") in hashes for unit in block.provenance["units"])
    if not reads_file or is_same_run or (our_files and _files(block)):
        return []
    caution = (
        "Merged cells have other code or another data file than those that they joined. An earlier release "
        "made one of the two runs, and did not record which. Check that the file is the same."
    )
    say(f"Warning: {caution}")
    return [caution]


def _files(results: Results) -> dict[tuple[str, Any], str]:
    """The hash of the file that each DGP read. A study may also sweep the file."""
    units = results.provenance["units"]
    return {(unit["cell"]["dgp"], unit["cell"].get("file")): unit["file"] for unit in units if "file" in unit}


def _data_name(unit: UnitRecord, results: Results) -> str:
    """The same for the units that share their data."""
    options = results.provenance.get("options", ())
    return unit_name({name: level for name, level in unit["cell"].items() if name not in options}, "")


# The merged files


def _merged_config(whole: Config, block: Config, units: list[UnitRecord]) -> Config:
    """The whole's config, with the levels, methods and limits that the block adds."""
    config: dict[str, Any] = whole | {
        "sweep": {
            name: _union(levels, block["sweep"].get(name, [])) for name, levels in whole["sweep"].items()
        },
        "code": _union(whole["code"], block["code"]),
        "methods": _union(whole["methods"], block["methods"]),
        "limits": [rule for rule in _union(whole["limits"], block["limits"]) if _still_holds(rule, units)],
        "dgp": block["dgp"] | whole["dgp"],
        "method": whole["method"].copy(),
    }
    if whole.get("scenarios") and block.get("scenarios"):
        config["scenarios"] = _union(whole["scenarios"], block["scenarios"])
    used = set(block["methods"]) | {entry.get("use") for entry in block["method"].values()}
    for name in filter(used.__contains__, _union(whole["method"], block["method"])):
        entry = dict(block["method"].get(name, {}))
        earlier = whole["method"].get(name, {}).get("sweep")
        if isinstance(earlier, dict) and isinstance(entry.get("sweep"), dict):
            entry["sweep"] = {
                option: _union(listed(earlier.get(option, [])), listed(levels))
                for option, levels in entry["sweep"].items()
            }
        config["method"][name] = entry
    return config


def _union(first: Iterable[Any], second: Iterable[Any]) -> list[Any]:
    """The values may be lists or dicts, which a set cannot hold."""
    values = list(first)
    return values + [value for value in second if value not in values]


def _still_holds(limit: dict[str, Any], units: list[UnitRecord]) -> bool:
    """Whether no unit has more replicates than a rule of the config's `limits` allows it."""
    limited = [unit for unit in units if matches(limit["when"], unit["cell"] | {"method": unit["method"]})]
    return all(unit["replicates"] <= limit["replicates"] for unit in limited)


def _merged_provenance(
    whole: Results, block: Results, units: list[UnitRecord], cautions: list[str]
) -> Provenance:
    ours = whole.provenance
    theirs = block.provenance
    study_replicates = min(whole.config["replicates"], block.config["replicates"])
    # A block of a few methods lacks the others' estimands, so only the whole can say that one is absent.
    absences = tuple(map(not_estimated, (whole.config["estimands"] or {}).values()))
    of_block = [text for text in theirs.get("cautions", []) if not text.startswith(absences)]
    return {
        **ours,
        "cpu_seconds": round(sum(unit["cpu_seconds"] for unit in units), 2),
        "dgps": theirs["dgps"] | ours["dgps"],
        "methods": ours["methods"] | theirs["methods"],
        "cautions": _union(ours.get("cautions", []), [*of_block, *cautions]),
        "skipped": {name: why for name, why in ours["skipped"].items() if name not in theirs["methods"]},
        "merged": marking(ours, theirs["units"], study_replicates),
        "versions": theirs["versions"] | ours["versions"],
        "units": units,
    }


def _unit_of_each_row(rows: pd.DataFrame, factors: list[str], units: _Units) -> list[str]:
    """Names are looked up by value, since a table may hold the level 5 as 5.0."""
    names = {(*map(unit["cell"].get, factors), unit["method"]): name for name, unit in units.items()}
    levels = rows.reindex(columns=[*factors, "method"]).astype(object)
    levels = levels.where(levels.notna(), None)  # NaN would not equal NaN
    return [names[row] for row in levels.itertuples(index=False, name=None)]


def _merged_rows(
    old: pd.DataFrame, new: pd.DataFrame, factors: list[str], units: _Units, replaced: _Units
) -> pd.DataFrame:
    """The old rows of a table, with the new in place of those of the block's units, in the units' order."""
    kept = old.loc[[name not in replaced for name in _unit_of_each_row(old, factors, units)]]
    parts = [part for part in (kept, new) if len(part)]  # an empty part would change the columns' types
    rows = pd.concat(parts or [new], ignore_index=True).reindex(columns=_union(old.columns, new.columns))
    position = {name: k for k, name in enumerate(units)}
    return rows.iloc[
        np.argsort([position[name] for name in _unit_of_each_row(rows, factors, units)], kind="stable")
    ]
