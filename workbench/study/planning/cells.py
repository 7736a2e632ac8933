"""The cells of a design: each scenario crossed with the sweep, and what each adds to the seed."""

import hashlib
import itertools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import joblib

from workbench.errors import InputError
from workbench.settings import defaults, resolve
from workbench.study.planning.catalogue import variant
from workbench.study.planning.config import Config
from workbench.study.planning.fingerprint import Fingerprinter, digest
from workbench.study.running.replicate import Cell

# Beside the factors, the summary has the first of these columns, and one table or another has the rest.
_RESERVED = frozenset({"method", "replicate", "parameter", "measure", "value", "mcse", "n_used", "n_failed"})
TAKEN = _RESERVED.union(
    ["status", "message", "seconds", "warnings", "truth", "estimate", "se", "lower", "upper", "p_value"],
    ["rejected", "n_attempted", "n_warned", "unused", "nominal"],
)
_NAME = "scenario"  # a column that only names the rows, unless the DGP has such a setting


def label(value: Any) -> Any:
    """A factor's level as a table shows it: the range [5, 15] becomes 5-15."""
    if isinstance(value, list | tuple):
        is_range = len(value) == 2 and all(isinstance(each, int) and each > 0 for each in value)
        return "-".join(map(str, value)) if is_range else json.dumps(value, default=str)
    return "none" if value is None else value if isinstance(value, str | int | float) else str(value)


def make_cells(config: Config) -> list[Cell]:
    sweep, scenarios = config["sweep"], config["scenarios"] or [{}]
    names = list(dict.fromkeys(["dgp", *(name for row in scenarios for name in row), *sweep]))
    if taken := [name for name in names if name in _RESERVED]:
        raise InputError(
            f"The results have a column {taken[0]!r}, so no factor can have that name. Rename it."
        )
    crossed = sorted(sweep, key=names.index)
    dgps = sweep.get("dgp") or [row["dgp"] for row in scenarios]
    variants = {name: variant("dgp", name, config["dgp"]) for name in dict.fromkeys(dgps)}
    cells = []
    rows: dict[tuple[Any, ...], int] = {}
    for number, row in enumerate(scenarios, 1):
        for levels in itertools.product(*map(sweep.get, crossed)):
            chosen = {**row, **dict(zip(crossed, levels, strict=True))}
            cells.append(_cell(names, chosen, *variants[chosen["dgp"]]))
            if (first := rows.setdefault(tuple(cells[-1].factors.values()), number)) != number:
                raise InputError(f"Scenarios {first} and {number} have the same settings. Remove one.")
    if config["data"] is not None and not any(cell.settings.get("file") for cell in cells):
        raise InputError(f"{config['name']} reads no file, so it takes no data=.")
    return cells


def _cell(names: list[str], chosen: Config, dgp: Callable[..., Any], fixed: Config) -> Cell:
    labels = {"dgp"} if _NAME in defaults(dgp) else {"dgp", _NAME}
    settings = resolve(dgp, fixed | {k: v for k, v in chosen.items() if k not in labels}, chosen["dgp"])
    shown = settings | chosen  # a scenario that leaves a setting out shows the value that it runs with
    factors = {name: label(shown.get(name)) for name in names}
    if settings.get("file") is not None:
        settings["file"] = str(Path(settings["file"]).resolve())
    return Cell(factors, dgp, settings, _stream(dgp, settings))


def _stream(dgp: Callable[..., Any], settings: dict[str, Any]) -> str:
    """What a cell adds to the seed. Defaults are left out, so that a new setting changes no old data."""
    usual = defaults(dgp)
    changed = {k: v for k, v in tied(settings).items() if k not in usual or not _same(v, usual[k])}
    return digest(canonical([dgp.__name__, changed]))


def _same(a: Any, b: Any) -> bool:
    numbers = isinstance(a, int | float) and isinstance(b, int | float)
    return a == b if numbers else a is b or canonical(a) == canonical(b)


def tied(settings: dict[str, Any]) -> dict[str, Any]:
    """Settings with a file's content in the place of its path."""
    if settings.get("file") is None:
        return settings
    try:
        with open(settings["file"], "rb") as file:
            return {**settings, "file": hashlib.file_digest(file, "sha256").hexdigest()}
    except OSError as error:
        raise InputError(f"Cannot read {settings['file']}: {error.strerror}.") from None


def canonical(value: Any) -> str:
    """The text of some settings. It seeds their data, so it must never change."""

    def other(each: Any) -> Any:
        return Fingerprinter()(each) if callable(each) else joblib.hash(each)

    return json.dumps(value, sort_keys=True, default=other)
