"""From a config to the cells, methods and measures of a study, each with its identity."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from workbench.data.memory import require_memory
from workbench.dgp.registry import DGPS
from workbench.errors import InputError, require_choice, unknown
from workbench.settings import takes
from workbench.study.analysis.performance import BUILT_IN
from workbench.study.planning.catalogue import variant
from workbench.study.planning.cells import label, make_cells, tied
from workbench.study.planning.code import load_code
from workbench.study.planning.config import Config, Source, group
from workbench.study.planning.contenders import Entry, make_entries, references
from workbench.study.planning.fingerprint import Fingerprinter, digest
from workbench.study.planning.validation import listed
from workbench.study.plugins import MEASURES, METHODS, Measure
from workbench.study.running.estimates import Reading
from workbench.study.running.replicate import Recipe, Replicate

_BYTES_OF_A_FIT = 1000  # at least, while its row is being summarised


@dataclass(frozen=True)
class Unit:
    """One method, with one value of each swept option, in one cell. Its stored rows carry its key."""

    cell: int  # position in the recipe's cells
    method: str
    key: str
    replicates: int
    limit: int | None  # from the config's `limits`
    contender: str  # its name among the recipe's methods
    factors: dict[str, Any] = field(compare=False)  # with None for an option that the method does not sweep
    options: dict[str, Any] = field(compare=False)  # those of the factors that are its own swept options


@dataclass(frozen=True)
class Plan:
    source: Source
    recipe: Recipe
    units: list[Unit]
    skipped: dict[str, str]  # why each method that cannot run here is left out
    code: Fingerprinter
    measure_keys: dict[str, str]  # the hash of each measure that scores fits
    pairs: dict[str, str]  # the reference of each contender

    @property
    def config(self) -> Config:
        return self.source.config

    @property
    def factors(self) -> list[str]:
        """The columns that tell units apart, beside `method`: the cells' factors, then `options`."""
        return list(self.units[0].factors)

    @property
    def options(self) -> list[str]:
        """The factors that are swept options of methods."""
        return [name for name in self.factors if name not in self.recipe.cells[0].factors]

    def reference(self, unit: Unit) -> Unit | None:
        """The unit that this one is compared with, replicate by replicate. It may be the unit itself."""
        return self._units.get((unit.cell, self.pairs.get(unit.contender)))

    @cached_property
    def _units(self) -> dict[tuple[int, str | None], Unit]:
        return {(unit.cell, unit.contender): unit for unit in self.units}


def make_plan(source: Source) -> Plan:
    config = source.config
    load_code(source.folder, config["code"])
    _check_variants(config)
    scenarios = config["scenarios"] or [{}]
    entries, skipped = make_entries(config, {"dgp", *config["sweep"]}.union(*scenarios))
    _check_sweep(config, entries)
    fits = (
        len(scenarios) * math.prod(map(len, config["sweep"].values())) * len(entries) * config["replicates"]
    )
    require_memory(fits * _BYTES_OF_A_FIT, f"A study of {fits:,} fits", "Ask for fewer cells or replicates.")
    methods = {name: entry.contender for name, entry in entries.items()}
    measures = _measures(config)
    reading = Reading.of(config, measures)
    recipe = Recipe(make_cells(config), methods, measures, config["seed"], config["level"], reading)

    code = Fingerprinter(source.folder)
    measure_keys = {name: code(measure.function) for name, measure in recipe.measures.items()}
    common = digest(repr([config["seed"], reading.identity, code(Replicate)]))  # which makes the rows
    units = _units(config, recipe, entries, code, common)
    if not units:
        raise InputError(
            "Nothing to run: " + ("; ".join(skipped.values()) or "`limits` leave out every cell") + "."
        )
    return Plan(source, recipe, units, skipped, code, measure_keys, references(config, entries))


def matches(when: Mapping[str, Any], row: Mapping[str, Any]) -> bool:
    """Whether `row` has one of the values that a rule's `when` lists, for each of its keys."""
    return all(row.get(name) in map(label, listed(values)) for name, values in when.items())


def _units(
    config: Config, recipe: Recipe, entries: dict[str, Entry], code: Fingerprinter, common: str
) -> list[Unit]:
    unswept = {option: None for entry in entries.values() for option in entry.levels}
    for rule in config["limits"] if entries else ():
        for name in rule["when"]:
            require_choice("factor in limits", name, [*recipe.cells[0].factors, *unswept, "method"])
    fitting = {
        name: [entry.method, code(entry.contender.function, entry.contender.options)]
        for name, entry in entries.items()
    }
    dgps = {id(cell.dgp): cell.dgp for cell in recipe.cells}
    drawing = {number: code(dgp) for number, dgp in dgps.items()}
    units = []
    for position, cell in enumerate(recipe.cells):
        settings = {name: value for name, value in tied(cell.settings).items() if not callable(value)}
        data = [cell.stream, code(None, settings), drawing[id(cell.dgp)]]
        for name, (method, levels, _) in entries.items():
            factors = cell.factors | unswept | levels
            rules = (rule for rule in config["limits"] if matches(rule["when"], factors | {"method": method}))
            limit = min((rule["replicates"] for rule in rules), default=None)
            if limit != 0:
                key = digest(repr([common, data, fitting[name]]))
                replicates = min(config["replicates"], limit or config["replicates"])
                units.append(Unit(position, method, key, replicates, limit, name, factors, levels))
    return units


def _check_sweep(config: Config, entries: dict[str, Entry]) -> None:
    """An option of a method is easily put in the sweep of the DGP's settings."""
    dgps = [variant("dgp", name, config["dgp"])[0] for name in config["sweep"].get("dgp", ())]
    for name in config["sweep"]:
        owners = [entry.method for entry in entries.values() if name in entry.contender.options]
        if owners and dgps and not any(takes(dgp, name) for dgp in dgps):
            raise InputError(
                f"{name} is an option of {owners[0]}, and no setting of the DGP. "
                f"Sweep it as method.{owners[0]}.sweep.{name}."
            )


def _check_variants(config: Config) -> None:
    for kind, registry in (("dgp", DGPS), ("method", METHODS)):
        for name, entry in config[kind].items():
            if not isinstance(entry, dict):
                example = f"sweep.{name}=[{entry}]" if kind == "dgp" else f"method.<method>.{name}={entry}"
                raise InputError(f"{kind}.{name} must hold the settings of a {registry.kind}. Try {example}.")
            if "use" not in entry and name not in registry and name not in group(kind):
                raise unknown(registry.kind, name, {**registry.all(), **group(kind)})


def _measures(config: Config) -> dict[str, Measure]:
    """The measures that score each fit. The others are computed from the stored estimates."""
    for name in config["measures"]:
        if name not in BUILT_IN and name not in MEASURES:
            raise unknown("measure", name, [*BUILT_IN, *MEASURES.all()])
    if "relative_efficiency" in config["measures"] and config["reference"] is None:
        raise InputError("The measure relative_efficiency needs a `reference` method.")
    return {name: MEASURES[name] for name in config["measures"] if name not in BUILT_IN}
