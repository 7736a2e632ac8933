"""Rebuild one replicate of a stored study in this process."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from workbench.errors import InputError, require_choice, require_count
from workbench.study.planning.config import Source, load_source
from workbench.study.planning.plan import Unit, make_plan
from workbench.study.running.progress import say
from workbench.study.running.replicate import Replicate
from workbench.study.storage.results import Results, study_folder


def find_replicate(results: Results, where: Mapping[str, str]) -> tuple[Replicate, list[Unit]]:
    """The replicate that `where` names by factors, `method` and `replicate`, and the units to rerun.

    Without a replicate's number, it is the first failure among the matching fits.
    """
    if results.provenance.get("imported"):
        raise InputError(f"The estimates in {results.folder} were imported, so there is no code to rerun.")
    chosen = dict(where)
    number = chosen.pop("replicate", None)
    units = results.provenance["units"]
    for name, value in chosen.items():
        require_choice("factor", name, [*results.factors, "method", "replicate"])
        levels = dict.fromkeys(_level(unit, name) for unit in units)
        level = value if value in levels else next((each for each in levels if _equal(each, value)), value)
        require_choice(name, level, levels)
        units = [unit for unit in units if _level(unit, name) == level]
    if number is None:
        units = [unit for unit in units if "failures" in unit][:1]
        if not units:
            raise InputError("None of these fits failed. Say which to replay, such as replicate=1.")
        number = str(units[0]["failures"]["replicate"])
    require_count("replicate", int(number) if number.isdecimal() else number)
    for name in [name for name in results.factors if name not in results.provenance.get("options", ())]:
        if len(levels := dict.fromkeys(_level(unit, name) for unit in units)) > 1:
            raise InputError(f"Say which {name}: add {name}= and one of {', '.join(levels)}.")

    stored = {key: value for key, value in results.config.items() if key != "backend"}
    source: Source = replace(load_source(stored, options={"replicates": 1}), folder=study_folder(results))
    plan = make_plan(source)
    wanted = [(unit["cell"], unit["method"]) for unit in units]
    found = [unit for unit in plan.units if (unit.factors, unit.method) in wanted]
    if not found:
        reason = plan.skipped.get(units[0]["method"], "the study no longer has this cell")
        raise InputError(f"{units[0]['method']} cannot be replayed: {reason}.")
    changed = {unit.key for unit in found} - {unit.get("hash") for unit in units}
    if changed or plan.measure_keys != results.provenance.get("measure_hashes"):
        say("Warning: the code has changed since this run, so the answer may differ from the stored one.")
    return Replicate(plan.recipe, found[0].cell, int(number)), found


def _level(unit: dict[str, Any], name: str) -> str:
    return str(unit["method"] if name == "method" else unit["cell"][name])


def _equal(level: str, typed: str) -> bool:
    """Whether two spellings are of one level, such as 1.0 and 1, or True and true."""
    try:
        return float(level) == float(typed)
    except ValueError:
        return level.casefold() == typed.casefold()
