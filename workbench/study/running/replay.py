"""Rebuild one replicate of a stored study in this process."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from workbench.errors import InputError, require_choice, require_count
from workbench.study.planning.config import Source, load_source
from workbench.study.planning.plan import make_plan
from workbench.study.running.progress import say
from workbench.study.running.replicate import Replicate
from workbench.study.storage.results import Results, study_folder


def find_replicate(results: Results, where: Mapping[str, str]) -> tuple[Replicate, list[str]]:
    """The replicate that `where` names by factors, `method` and `replicate`, and the methods to rerun.

    Without a replicate's number, it is the first failure among the matching fits.
    """
    chosen = dict(where)
    number = chosen.pop("replicate", None)
    units = results.provenance["units"]
    for name, value in chosen.items():
        require_choice("factor", name, [*results.factors, "method", "replicate"])
        require_choice(name, value, dict.fromkeys(_level(unit, name) for unit in units))
        units = [unit for unit in units if _level(unit, name) == value]
    if number is None:
        units = [unit for unit in units if "failures" in unit][:1]
        if not units:
            raise InputError("None of these fits failed. Say which to replay, such as replicate=1.")
        number = str(units[0]["failures"]["replicate"])
    require_count("replicate", int(number) if number.isdecimal() else number)
    for name in results.factors:
        if len(levels := list(dict.fromkeys(_level(unit, name) for unit in units))) > 1:
            raise InputError(f"Say which {name}: add {name}= and one of {', '.join(levels)}.")

    stored = {key: value for key, value in results.config.items() if key != "backend"}
    source: Source = replace(load_source(stored, options={"replicates": 1}), folder=study_folder(results))
    plan = make_plan(source)
    if {unit["key"] for unit in units} - {unit.key for unit in plan.units}:
        say("Warning: the code has changed since this run, so the answer may differ from the stored one.")
    cell = [each.factors for each in plan.recipe.cells].index(units[0]["cell"])
    methods = [unit["method"] for unit in units if unit["method"] not in plan.skipped]
    return Replicate(plan.recipe, cell, int(number)), methods


def _level(unit: dict[str, Any], name: str) -> str:
    return str(unit["method"] if name == "method" else unit["cell"][name])
