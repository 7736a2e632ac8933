"""Rebuild one replicate of a stored study in this process, so that a failed fit can be debugged."""

from collections.abc import Mapping
from dataclasses import replace

from workbench.console import say
from workbench.errors import InputError, require_choice, require_count
from workbench.study.planning.config import load_source
from workbench.study.planning.plan import Plan, Unit, make_plan
from workbench.study.running.replicate import Replicate
from workbench.study.storage.provenance import UnitRecord
from workbench.study.storage.results import Results, study_folder


def find_replicate(results: Results, where: Mapping[str, str]) -> tuple[Replicate, list[Unit]]:
    """The replicate that `where` names by factors, `method` and `replicate`, and the units to rerun.

    Without a replicate's number, it is the first failure among the matching fits.
    """
    if results.provenance.get("imported"):
        raise InputError(f"The estimates in {results.folder} were imported, so there is no code to rerun.")
    levels = dict(where)
    number = levels.pop("replicate", None)
    stored = _matching_units(results, levels)
    if number is None:
        stored = [unit for unit in stored if "failures" in unit][:1]
        if not stored:
            raise InputError("None of these fits failed. Say which to replay, such as replicate=1.")
        number = str(stored[0]["failures"]["replicate"])
    require_count("replicate", int(number) if number.isdecimal() else number)
    _require_one_cell(results, stored)

    plan = _plan_again(results)
    wanted = [(unit["cell"], unit["method"]) for unit in stored]
    units = [unit for unit in plan.units if (unit.factors, unit.method) in wanted]
    if not units:
        method = stored[0]["method"]
        reason = plan.skipped.get(method, "the study no longer has this cell")
        raise InputError(f"{method} cannot be replayed: {reason}.")
    new_keys = {unit.key for unit in units} - {unit.get("hash") for unit in stored}
    if new_keys or plan.measure_keys != results.provenance.get("measure_hashes"):
        say("Warning: the code has changed since this run, so the answer may differ from the stored one.")
    return Replicate(plan.spec, units[0].cell, int(number)), units


def _matching_units(results: Results, typed_levels: Mapping[str, str]) -> list[UnitRecord]:
    units = results.provenance["units"]
    for name, typed in typed_levels.items():
        require_choice("factor", name, [*results.factors, "method", "replicate"])
        levels = _levels(units, name)
        level = typed
        if typed not in levels:
            level = next((known for known in levels if _is_same_level(known, typed)), typed)
        require_choice(name, level, levels)
        units = [unit for unit in units if _level(unit, name) == level]
    return units


def _require_one_cell(results: Results, units: list[UnitRecord]) -> None:
    """The units may differ in their method and its options, but must share their data."""
    options = results.provenance.get("options", ())
    for name in results.factors:
        levels = _levels(units, name)
        if name not in options and len(levels) > 1:
            raise InputError(f"Say which {name}: add {name}= and one of {', '.join(levels)}.")


def _plan_again(results: Results) -> Plan:
    """The plan of the stored config, with the study's code as it is now."""
    config = {key: value for key, value in results.config.items() if key != "backend"}
    source = load_source(config, options={"replicates": 1})
    return make_plan(replace(source, folder=study_folder(results)))


def _levels(units: list[UnitRecord], name: str) -> list[str]:
    return list(dict.fromkeys(_level(unit, name) for unit in units))


def _level(unit: UnitRecord, name: str) -> str:
    return str(unit["method"] if name == "method" else unit["cell"][name])


def _is_same_level(level: str, typed: str) -> bool:
    """Whether two spellings are of one level, such as 1.0 and 1, or True and true."""
    try:
        return float(level) == float(typed)
    except ValueError:
        return level.casefold() == typed.casefold()
