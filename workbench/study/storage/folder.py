"""The one writer of the files that describe a result folder, with its lock and its guards.

A run, an import, a merge and a revision all go through `write_results`, while they hold `locked`. The
replicates are added by `shards.py`, and the tables and figures by `workbench.report`.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from filelock import FileLock, Timeout

from workbench.console import say
from workbench.display.tables import to_csv
from workbench.errors import InputError
from workbench.locations import remove_partials, write_atomically, write_together
from workbench.study.storage.provenance import Provenance, RunStart, require_known_format

PROVENANCE_FILE = "provenance.json"
CONFIG_FILE = "config.yaml"
SUMMARY_FILE = "summary.csv"
COMPARISON_FILE = "comparison.csv"
REPORT_FILE = "report.html"
LABELS_FILE = "replicates/labels.json"  # an imported table's own names for its replicates

_REPLACED_FILES = (PROVENANCE_FILE, CONFIG_FILE, SUMMARY_FILE, COMPARISON_FILE, REPORT_FILE)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """One run at a time writes to a folder. The system frees the lock of a run that is killed."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            say(f"Another run is writing to {folder}. Waiting for it.")
            lock.acquire()
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder with out=."
        ) from None
    try:
        yield
    finally:
        lock.release()


def prepare_for_run(folder: Path, start: RunStart, has_data_file: bool) -> None:
    """Refuse a folder whose files a run must not replace. Mark a new one as a study's, and tidy it."""
    if (folder / PROVENANCE_FILE).exists():
        read_provenance(folder)  # refuses a damaged folder, or one of a later format
        data_file = None if has_data_file else data_behind(folder)
        if data_file:
            raise InputError(
                f"{folder} holds results from the file {data_file}, which a run without data= would replace. "
                "Give the file with data=, or choose another folder with out=."
            )
    else:
        _require_nothing_to_replace(folder, writer="study")
        write_atomically(folder / PROVENANCE_FILE, json.dumps(start, indent=1))
    for place in (folder, folder / "replicates", folder / "tables", folder / "figures"):
        remove_partials(place)


def require_free_for_import(folder: Path) -> None:
    """An import replaces nothing but an earlier import."""
    holds_import = (folder / PROVENANCE_FILE).exists() and read_provenance(folder).get("imported")
    if not holds_import:
        _require_nothing_to_replace(folder, writer="import")


def _require_nothing_to_replace(folder: Path, writer: str) -> None:
    for name in _REPLACED_FILES:
        if (folder / name).exists():
            raise InputError(
                f"{folder} holds a {name} that no {writer} wrote. Choose another folder with out=."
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
    texts = {}
    if summary is not None:
        texts[SUMMARY_FILE] = to_csv(summary)
    if comparison is not None:
        texts[COMPARISON_FILE] = to_csv(comparison)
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
