"""The one writer of the files that describe a result folder, with its guards.

A run, an import, a merge and a revision all go through `write_results`, while they hold `locked`. The
replicates are added by `shards.py`, and the tables and figures by `workbench.report`.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from workbench.display.tables import to_csv
from workbench.errors import InputError
from workbench.locations import remove_partials, write_atomically, write_together
from workbench.study.storage.lock import locked as locked
from workbench.study.storage.outline import OUTLINE_FILE
from workbench.study.storage.provenance import Provenance, RunStart, require_known_format

PROVENANCE_FILE = "provenance.json"
CONFIG_FILE = "config.yaml"
SUMMARY_FILE = "summary.csv"
COMPARISON_FILE = "comparison.csv"
REPORT_FILE = "report.html"
DESIGN_FILES = ("design.md", "design.tex")
LABELS_FILE = "replicates/labels.json"  # an imported table's own names for its replicates

_REPLACED_FILES = (
    PROVENANCE_FILE,
    CONFIG_FILE,
    SUMMARY_FILE,
    COMPARISON_FILE,
    REPORT_FILE,
    OUTLINE_FILE,
    *DESIGN_FILES,
)


def prepare_for_run(folder: Path, start: RunStart, has_data_file: bool) -> None:
    """Refuse a folder whose files a run must not replace, and mark a new one as a study's.

    Several parts may do this at once, with no lock.
    """
    others = _files_to_replace(folder)  # looked for first: a study writes its record before any of these
    if (folder / PROVENANCE_FILE).exists():
        read_provenance(folder)  # refuses a damaged folder, or one of a later format
        data_file = None if has_data_file else data_behind(folder)
        if data_file:
            raise InputError(
                f"{folder} holds results from the file {data_file}, which a run without data= would replace. "
                "Give the file with data=, or choose another folder with out=."
            )
    else:
        _require_none(others, folder, writer="study")
        write_atomically(folder / PROVENANCE_FILE, json.dumps(start, indent=1))


def tidy(folder: Path) -> None:
    """Clear away what a kill has left half written. No part may be running in the folder."""
    for place in (folder, folder / "replicates", folder / "tables", folder / "figures"):
        remove_partials(place)


def require_free_for_import(folder: Path) -> None:
    """An import replaces nothing but an earlier import."""
    holds_import = (folder / PROVENANCE_FILE).exists() and read_provenance(folder).get("imported")
    if not holds_import:
        _require_none(_files_to_replace(folder), folder, writer="import")


def _files_to_replace(folder: Path) -> list[str]:
    return [name for name in _REPLACED_FILES if (folder / name).exists()]


def _require_none(files: list[str], folder: Path, writer: str) -> None:
    if files:
        raise InputError(
            f"{folder} holds a {files[0]} that no {writer} wrote. Choose another folder with out=."
        )


def write_results(
    folder: Path,
    *,
    summary: pd.DataFrame | None = None,
    comparison: pd.DataFrame | None = None,
    config: dict[str, Any] | None = None,
    replicate_labels: Mapping[str, list[Any]] | None = None,
    provenance: Provenance | None = None,
) -> None:
    """Write the parts that are given, and leave the others. If one cannot be written, none is changed."""
    given = {SUMMARY_FILE: summary, COMPARISON_FILE: comparison}
    tables = {name: table for name, table in given.items() if table is not None}
    texts = {name: to_csv(table) for name, table in tables.items()}
    if tables and provenance is None and "rows" in read_provenance(folder):
        provenance = read_provenance(folder)
    if tables and provenance is not None:  # so that a copy that is cut short can be told
        n_rows = {name: len(table) for name, table in tables.items()}
        provenance = {**provenance, "rows": provenance.get("rows", {}) | n_rows}
    if config is not None:
        texts[CONFIG_FILE] = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
    if replicate_labels is not None:
        texts[LABELS_FILE] = json.dumps(replicate_labels)
    if provenance is not None:  # last, since it is what marks a run as finished
        texts[PROVENANCE_FILE] = json.dumps(provenance, indent=1, default=str) + "\n"
    write_together({folder / name: text for name, text in texts.items()})


def read_provenance(folder: Path) -> Provenance:
    """If the folder's first run has not finished, the record has only the keys of a RunStart."""
    path = folder / PROVENANCE_FILE
    try:
        provenance = json.loads(path.read_text(encoding="utf-8"))
        version = provenance["format_version"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder} is not a study's result folder: it has no readable {path.name}."
        ) from None
    require_known_format(version, path)
    return provenance


def is_finished(folder: Path) -> bool:
    """Whether the folder has the results of some run. A later one may be under way."""
    return (folder / PROVENANCE_FILE).exists() and "units" in read_provenance(folder)


def read_config(folder: Path) -> dict[str, Any]:
    return yaml.safe_load((folder / CONFIG_FILE).read_text(encoding="utf-8"))


def read_replicate_labels(folder: Path) -> dict[str, list[Any]]:
    """By key, an imported table's names for the replicates 1, 2, ... of each unit that has other names."""
    path = folder / LABELS_FILE
    return json.loads(path.read_bytes()) if path.exists() else {}


def data_behind(folder: Path) -> str | None:
    """The `data` file that a folder's results came from. None if they are simulated, or there are none."""
    try:
        return read_config(folder)["data"]
    except (OSError, ValueError, TypeError, KeyError, yaml.YAMLError):  # a run rewrites a damaged folder
        return None
