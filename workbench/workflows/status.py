"""`workbench status`: how far a study has come. It only reads, takes no lock, and runs none of its code."""

import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from workbench.arrays import Ints
from workbench.errors import InputError
from workbench.study.storage.folder import is_finished, read_provenance
from workbench.study.storage.outline import (
    Outline,
    describe_missing,
    describe_outdated,
    missing_parts,
    missing_replicates,
    read_outline,
)
from workbench.study.storage.results import load_results
from workbench.study.storage.shards import flat_columns, read_shards, rows_to_summarise, shard_paths
from workbench.workflows.finish import summarise_outline


class Status(NamedTuple):
    """A study's progress, and the summary of the replicates that it has."""

    name: str
    is_finished: bool
    n_planned: int
    n_done: int
    n_failed: int
    factors: list[str]
    replicates: int  # as the config asks
    summary: pd.DataFrame
    missing: str = ""  # in words, with the parts that it belongs to
    outdated: str = ""  # a sentence on those parts that have run already
    cpu_seconds_left: float = np.nan
    n_workers: int = 1  # of all the parts that have work left
    idle_seconds: float = np.nan  # since the last rows were stored


def status_of(folder: Path) -> Status:
    read_provenance(folder)  # refuses any other folder
    outline = read_outline(folder)
    if outline:
        return _of_unfinished(folder, outline)
    if not is_finished(folder):
        raise InputError(
            f"The run in {folder} has not recorded its plan: it is starting, or an earlier release began "
            "it. If it has stopped, run the same command again, and it resumes."
        )
    results = load_results(folder)
    units = results.provenance["units"]
    n_fits = sum(unit["replicates"] for unit in units)
    n_failed = sum(unit["failures"]["count"] for unit in units if "failures" in unit)
    return Status(
        name=results.config["name"],
        is_finished=True,
        n_planned=n_fits,
        n_done=n_fits,
        n_failed=n_failed,
        factors=results.factors,
        replicates=results.config["replicates"],
        summary=results.summary,
    )


def _of_unfinished(folder: Path, outline: Outline) -> Status:
    table = read_shards(folder, outline.counts)
    fits = flat_columns(table, ["key", "status", "worker_seconds"])
    fits = fits.take(rows_to_summarise(table, outline.counts))
    missing = missing_replicates(outline, table)
    begun = {key: outline.counts[key] for key in fits["key"].unique()}
    n_failed = fits.loc[fits["status"] != "ok", "key"].value_counts().to_dict()
    n_planned = sum(unit["replicates"] for unit in outline.units)
    last_write = max((path.stat().st_mtime for path in shard_paths(folder)), default=np.nan)
    return Status(
        name=outline.config["name"],
        is_finished=False,
        n_planned=n_planned,
        n_done=n_planned - sum(map(len, missing)),
        n_failed=sum(n_failed.get(unit["key"], 0) for unit in outline.units),
        factors=outline.provenance["factors"],
        replicates=outline.config["replicates"],
        summary=summarise_outline(outline, table, begun) if begun else pd.DataFrame(),
        missing=describe_missing(outline, missing),
        outdated=describe_outdated(folder, outline, missing),
        cpu_seconds_left=_cpu_seconds_left(outline, fits, missing),
        n_workers=outline.jobs * max(len(missing_parts(outline, missing)), 1),
        idle_seconds=max(time.time() - last_write, 0.0) if begun else np.nan,
    )


def _cpu_seconds_left(outline: Outline, fits: pd.DataFrame, missing: list[Ints]) -> float:
    """A fit will take as long as those of its unit did, or else those of its method, or else any."""
    by_key = fits.groupby("key", observed=True)["worker_seconds"].mean().to_dict()
    seconds = pd.Series([by_key.get(unit["key"], np.nan) for unit in outline.units])
    methods = pd.Series([unit["method"] for unit in outline.units])
    seconds = seconds.fillna(seconds.groupby(methods).transform("mean")).fillna(seconds.mean())
    return float(seconds.to_numpy() @ [len(numbers) for numbers in missing])
