"""Run a study into its result folder: lock it, fill it, and write what describes it."""

import json
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import yaml
from filelock import FileLock, Timeout

from workbench.display.tables import to_csv
from workbench.errors import InputError
from workbench.locations import bundled, write_atomically
from workbench.study.analysis.comparison import compare, read_published
from workbench.study.analysis.performance import BUILT_IN
from workbench.study.planning.catalogue import about, spelled
from workbench.study.planning.plan import Plan
from workbench.study.running.progress import say
from workbench.study.running.runner import complete
from workbench.study.storage.provenance import environment
from workbench.study.storage.results import Results, load_results, read_provenance
from workbench.study.storage.store import FORMAT_VERSION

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


def fill(plan: Plan, folder: Path) -> Results:
    """Compute what the folder lacks, then write its summary and comparison. Call it under `locked`."""
    published = read_published(plan)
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
    elif foreign := [name for name in _OUR_FILES if (folder / name).exists()]:
        raise InputError(
            f"{folder} holds a {foreign[0]} that no study wrote. Choose another folder with out=."
        )
    else:
        write_atomically(folder / "provenance.json", json.dumps(record, indent=1))

    table, counts, summary = complete(plan, folder)
    _warn_of_unknown_estimands(plan, summary)
    record |= {
        "wall_seconds": round(time.perf_counter() - clock, 2),
        **_description(plan, folder, table, counts),
    }
    write_atomically(folder / "config.yaml", yaml.safe_dump(plan.config, sort_keys=False, allow_unicode=True))
    write_atomically(folder / "summary.csv", to_csv(summary))
    write_atomically(folder / "comparison.csv", to_csv(compare(plan, summary, published)))
    write_atomically(folder / "provenance.json", json.dumps(record, indent=1, default=str) + "\n")
    return load_results(folder)


def _warn_of_unknown_estimands(plan: Plan, summary: pd.DataFrame) -> None:
    if not len(summary):
        say("Warning: no measure applies to what the methods return. Do their names match the truth's?")
    elif absent := [name for name in plan.config["estimands"] or {} if name not in set(summary["parameter"])]:
        say(f"Warning: no method estimated {', '.join(absent)}.")


def _description(plan: Plan, folder: Path, table: pa.Table, counts: Mapping[str, int]) -> dict[str, Any]:
    """All that a report needs to know of the plan, so that it can be redrawn whatever the code becomes."""
    fits = table.select(["key", "replicate", "status", "message", "worker_seconds"]).to_pandas()
    fits = fits[fits["replicate"] <= fits["key"].map(counts)].drop_duplicates(["key", "replicate"])
    seconds = fits.groupby("key")["worker_seconds"].sum()
    failures = dict(list(fits[fits["status"] != "ok"].sort_values("replicate").groupby("key")))
    units = []
    entry: dict[str, Any]
    for unit in plan.units:
        entry = {"cell": plan.recipe.cells[unit.cell].factors, "method": unit.method, "key": unit.key}
        entry |= {"replicates": counts[unit.key], "cpu_seconds": round(seconds[unit.key], 3)}
        if (rows := failures.get(unit.key)) is not None:
            first = rows.iloc[0]
            entry["failures"] = {"count": len(rows), **first[["replicate", "status", "message"]].to_dict()}
        units.append(entry)

    config, recipe = plan.config, plan.recipe
    dgps = {cell.factors["dgp"]: (cell.dgp, cell.settings) for cell in recipe.cells}
    methods = {name: (method.function, method.options) for name, method in recipe.methods.items()}
    built_in = plan.source.folder == bundled("experiments")
    return {
        "cpu_seconds": round(seconds.sum(), 2),
        "study_folder": None if built_in else os.path.relpath(plan.source.folder, folder.resolve()),
        "factors": plan.factors,
        "dgps": {name: _plugin(*each, hidden=[*config["sweep"], "file"]) for name, each in dgps.items()},
        "methods": {name: _plugin(*each, hidden=[]) for name, each in methods.items()},
        "measures": {
            name: BUILT_IN.get(name) or about(recipe.measures[name].function) for name in config["measures"]
        },
        "skipped": plan.skipped,
        "units": units,
    }


def _plugin(function: Any, settings: Mapping[str, Any], hidden: list[str]) -> dict[str, str]:
    return {
        "about": about(function),
        "settings": spelled({k: v for k, v in settings.items() if k not in hidden}),
    }
