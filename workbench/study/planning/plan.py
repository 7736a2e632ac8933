"""From a config to the cells, methods and measures of a study, each with its identity."""

import hashlib
import itertools
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib

from workbench.data.memory import require_memory
from workbench.dgp.registry import DGPS
from workbench.errors import InputError, require_choice
from workbench.settings import defaults, resolve
from workbench.study.analysis.performance import BUILT_IN
from workbench.study.planning.catalogue import variant
from workbench.study.planning.code import load_code
from workbench.study.planning.config import Config, Source, group
from workbench.study.planning.fingerprint import Fingerprinter, digest
from workbench.study.planning.validation import listed
from workbench.study.plugins import MEASURES, METHODS, SUPPLIED, Measure
from workbench.study.running.replicate import Cell, Contender, Recipe

_BYTES_OF_A_FIT = 1000  # at least, while its row is being summarised


@dataclass(frozen=True)
class Unit:
    """One method in one cell. Stored rows belong to it only if they carry its key."""

    cell: int  # position in the recipe's cells
    method: str
    key: str
    replicates: int
    limit: int | None = None  # from the config's `limits`


@dataclass(frozen=True)
class Plan:
    source: Source
    recipe: Recipe
    units: list[Unit]
    skipped: dict[str, str]  # why each method that cannot run here is left out
    code: Fingerprinter

    @property
    def config(self) -> Config:
        return self.source.config

    @property
    def factors(self) -> list[str]:
        return list(self.recipe.cells[0].factors)


def make_plan(source: Source) -> Plan:
    config = source.config
    load_code(source.folder, config["code"])
    for kind, registry in (("dgp", DGPS), ("method", METHODS)):
        for name, entry in config[kind].items():
            if not isinstance(entry, dict):
                example = f"sweep.{name}=[{entry}]" if kind == "dgp" else f"method.<method>.{name}={entry}"
                raise InputError(f"{kind}.{name} must hold the settings of a {registry.kind}. Try {example}.")
            if "use" not in entry:
                require_choice(registry.kind, name, {**registry.all(), **group(kind)})
    methods, skipped = _methods(config)
    fits = math.prod(map(len, config["sweep"].values())) * len(methods) * config["replicates"]
    require_memory(fits * _BYTES_OF_A_FIT, f"A study of {fits:,} fits", "Ask for fewer cells or replicates.")
    recipe = Recipe(_cells(config), methods, _measures(config), config["seed"], config["level"])
    for rule in config["limits"]:
        for name in rule["when"]:
            require_choice("factor in limits", name, [*config["sweep"], "method"])

    code = Fingerprinter()
    functions = {cell.dgp for cell in recipe.cells} | {method.function for method in methods.values()}
    hashes = {function: code(function) for function in functions}
    scoring = {name: (code(each.function), each.on_failure) for name, each in recipe.measures.items()}
    common = [config["seed"], config["level"], config["time_limit"], scoring]
    units = []
    for position, cell in enumerate(recipe.cells):
        for name, method in methods.items():
            identity = [cell.stream, _tied(cell.settings), hashes[cell.dgp], name, method.options]
            key = digest(_canonical([*common, *identity, hashes[method.function]]))
            rules = (
                rule for rule in config["limits"] if matches(rule["when"], {**cell.factors, "method": name})
            )
            limit = min((rule["replicates"] for rule in rules), default=None)
            if limit != 0:
                units.append(Unit(position, name, key, min(config["replicates"], limit or 2**62), limit))
    if not units:
        raise InputError(
            "Nothing to run: " + ("; ".join(skipped.values()) or "`limits` leave out every cell") + "."
        )
    return Plan(source, recipe, units, skipped, code)


def label(value: Any) -> Any:
    """A factor's level as a table shows it: the range [5, 15] becomes 5-15."""
    if isinstance(value, list | tuple):
        is_range = len(value) == 2 and all(isinstance(each, int) and each > 0 for each in value)
        return "-".join(map(str, value)) if is_range else json.dumps(value)
    return "none" if value is None else str(value) if isinstance(value, dict) else value


def matches(when: Mapping[str, Any], row: Mapping[str, Any]) -> bool:
    """Whether `row` has one of the values that a rule's `when` lists, for each of its keys."""
    return all(row.get(name) in map(label, listed(values)) for name, values in when.items())


def _cells(config: Config) -> list[Cell]:
    sweep = {"dgp": config["sweep"]["dgp"], **config["sweep"]}
    variants = {name: variant("dgp", name, config["dgp"]) for name in sweep["dgp"]}
    cells = []
    for levels in itertools.product(*sweep.values()):
        swept = dict(zip(sweep, levels, strict=True))
        factors = {name: label(value) for name, value in swept.items()}
        dgp, given = variants[swept.pop("dgp")]
        settings = resolve(dgp, {**given, **swept}, factors["dgp"])
        if settings.get("file") is not None:
            settings["file"] = str(Path(settings["file"]).resolve())
        cells.append(Cell(factors, dgp, settings, _stream(dgp, settings)))
    if config["data"] is not None and not any(cell.settings.get("file") for cell in cells):
        raise InputError(f"{config['name']} reads no file, so it takes no data=.")
    return cells


def _stream(dgp: Callable[..., Any], settings: dict[str, Any]) -> str:
    """What a cell adds to the seed. Defaults are left out, so that a new setting changes no old data."""
    usual = defaults(dgp)
    changed = {k: v for k, v in _tied(settings).items() if k not in usual or not _same(v, usual[k])}
    return digest(_canonical([dgp.__name__, changed]))


def _same(a: Any, b: Any) -> bool:
    return (
        a == b
        if isinstance(a, int | float) and isinstance(b, int | float)
        else _canonical(a) == _canonical(b)
    )


def _tied(settings: dict[str, Any]) -> dict[str, Any]:
    """Settings with a file's content in the place of its path."""
    if settings.get("file") is None:
        return settings
    try:
        with open(settings["file"], "rb") as file:
            return {**settings, "file": hashlib.file_digest(file, "sha256").hexdigest()}
    except OSError as error:
        raise InputError(f"Cannot read {settings['file']}: {error.strerror}.") from None


def _canonical(value: Any) -> str:
    def other(each: Any) -> Any:
        return Fingerprinter()(each) if callable(each) else joblib.hash(each)

    return json.dumps(value, sort_keys=True, default=other)


def _methods(config: Config) -> tuple[dict[str, Contender], dict[str, str]]:
    methods, skipped = {}, {}
    for name in config["methods"]:
        method, given = variant("method", name, config["method"])
        options = resolve(method.function, given, name, SUPPLIED)
        if reason := method.missing():
            skipped[name] = reason
        else:
            wants = tuple(each for each in SUPPLIED if each in defaults(method.function))
            methods[name] = Contender(method.function, options, wants, method.requires)
    if config["reference"] is not None:
        known = {*config["methods"], *METHODS.all(), *group("method"), *config["method"]}
        require_choice("reference method", config["reference"], sorted(known))
    return methods, skipped


def _measures(config: Config) -> dict[str, Measure]:
    """The measures that score each fit. The others are computed from the stored estimates."""
    registered = MEASURES.all()
    for name in config["measures"]:
        require_choice("measure", name, [*BUILT_IN, *registered])
    if "relative_efficiency" in config["measures"] and config["reference"] is None:
        raise InputError("The measure relative_efficiency needs a `reference` method.")
    return {name: registered[name] for name in config["measures"] if name not in BUILT_IN}
