"""Run a study into its result folder: lock it, fill it, and write what describes it."""

import json
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from workbench.display.tables import to_csv
from workbench.errors import InputError
from workbench.locations import bundled, remove_partials, write_atomically, write_together
from workbench.study.analysis.comparison import compare
from workbench.study.analysis.performance import BUILT_IN
from workbench.study.analysis.published import read_published
from workbench.study.planning.catalogue import about, spelled
from workbench.study.planning.plan import Plan
from workbench.study.running.progress import say
from workbench.study.running.runner import Completed, complete
from workbench.study.storage.provenance import environment
from workbench.study.storage.results import Results, load_results, read_provenance
from workbench.study.storage.store import FORMAT_VERSION, labels, pooled_rows

_OUR_FILES = ("config.yaml", "summary.csv", "comparison.csv", "report.html")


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


def fill(plan: Plan, folder: Path, quiet: bool = False) -> Results:
    """Compute what the folder lacks, then write its summary and comparison. Call it under `locked`."""
    published = read_published(plan.source, plan.factors)
    for name, reason in plan.skipped.items():
        say(f"Skipping {name}: {reason}.")
    started, clock = datetime.now(UTC).isoformat(timespec="seconds"), time.perf_counter()
    record = {
        "format_version": FORMAT_VERSION,
        "seed": plan.config["seed"],
        "started": started,
        **environment(),
    }
    if (folder / "provenance.json").exists():
        read_provenance(folder)
        if plan.config["data"] is None and (file := data_behind(folder)):
            raise InputError(
                f"{folder} holds results from the file {file}, which a run without data= would replace. "
                "Give the file with data=, or choose another folder with out=."
            )
    elif foreign := [name for name in _OUR_FILES if (folder / name).exists()]:
        raise InputError(
            f"{folder} holds a {foreign[0]} that no study wrote. Choose another folder with out=."
        )
    else:
        write_atomically(folder / "provenance.json", json.dumps(record, indent=1))
    for place in (folder, *(folder / name for name in ("replicates", "tables", "figures"))):
        remove_partials(place)

    done = complete(plan, folder, quiet)
    for caution in done.cautions:
        say(f"Warning: {caution}")
    if not len(done.summary):
        say("Warning: no measure applies to what the methods return. Do their names match the truth's?")
    elif published and not quiet and (left_out := published.left_out(done.summary)):
        say(left_out)
    record |= {"wall_seconds": round(time.perf_counter() - clock, 2), **_description(plan, folder, done)}
    config = {**plan.config, "fresh": False}  # it was asked of this run, and not of the next
    write_together(
        {
            folder / "summary.csv": to_csv(done.summary),
            folder / "comparison.csv": to_csv(compare(plan.source, done.summary, published)),
            folder / "config.yaml": yaml.safe_dump(config, sort_keys=False, allow_unicode=True),
            folder / "provenance.json": json.dumps(record, indent=1, default=str) + "\n",
        }
    )
    return load_results(folder)


def data_behind(folder: Path) -> str | None:
    """The `data` file that a folder's results came from. None if they are simulated, or there are none."""
    try:
        return yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8"))["data"]
    except (OSError, ValueError, TypeError, KeyError, yaml.YAMLError):  # a run rewrites a damaged folder
        return None


def _description(plan: Plan, folder: Path, done: Completed) -> dict[str, Any]:
    """All that a report needs to know of the plan, so that it can be redrawn whatever the code becomes."""
    counts = done.counts
    fits = labels(done.table, ["key", "replicate", "status", "message", "worker_seconds"])
    fits = fits.take(pooled_rows(done.table, counts))
    seconds = fits.groupby("key", observed=True)["worker_seconds"].sum()
    failures = dict(list(fits[fits["status"] != "ok"].groupby("key", observed=True)))
    units = []
    entry: dict[str, Any]
    for asked, unit in zip(plan.units, done.plan.units, strict=True):
        entry = {"cell": unit.factors, "method": unit.method, "key": unit.key, "hash": asked.key}
        entry |= {"replicates": counts[unit.key], "cpu_seconds": round(seconds[unit.key], 3)}
        if (rows := failures.get(unit.key)) is not None:
            first = rows.iloc[0]
            entry["failures"] = {"count": len(rows), **first[["replicate", "status", "message"]].to_dict()}
        units.append(entry)

    config, recipe = plan.config, plan.recipe
    dgps = {cell.factors["dgp"]: (cell.dgp, cell.settings) for cell in recipe.cells}
    swept = {unit.method: list(unit.options) for unit in plan.units}
    methods = {
        (name := method.name or key): _plugin(method.function, method.options, hidden=swept.get(name, []))
        for key, method in recipe.methods.items()
    }
    return {
        "cpu_seconds": round(seconds.sum(), 2),
        "study_folder": _way_to(plan.source.folder, folder),
        "factors": plan.factors,
        "options": plan.options,
        "dgps": {
            name: _plugin(*each, hidden=[*recipe.cells[0].factors, "file"]) for name, each in dgps.items()
        },
        "methods": methods,
        "measures": {
            name: BUILT_IN.get(name) or about(recipe.measures[name].function) for name in config["measures"]
        },
        "measure_hashes": plan.measure_keys,
        "cautions": done.cautions,
        "skipped": plan.skipped,
        "units": units,
    }


def _way_to(study: Path, folder: Path) -> str | None:
    """A study's folder as seen from its results, in a form that any system reads. None if it is built in."""
    if study == bundled("experiments"):
        return None
    try:
        return Path(os.path.relpath(study.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on Windows, no relative path leads to another drive
        return study.resolve().as_posix()


def _plugin(function: Any, settings: Mapping[str, Any], hidden: list[str]) -> dict[str, str]:
    return {
        "about": about(function),
        "settings": spelled({k: v for k, v in settings.items() if k not in hidden}),
    }
