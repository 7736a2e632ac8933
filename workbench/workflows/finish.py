"""From a run's outline and its stored rows to the files that describe them: summary, comparison and record.

An unbroken run, the last of several parts and a merge all end here, so they give the same results.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from workbench.console import say
from workbench.errors import InputError
from workbench.study.analysis.comparison import COMPARISON_COLUMNS, compare
from workbench.study.analysis.published import read_published
from workbench.study.analysis.summary import summarise_units
from workbench.study.analysis.unmatched import returned_parameters, unmatched_in_summary, unmatched_parameters
from workbench.study.planning.plan import Plan, Unit
from workbench.study.plugins import Measure
from workbench.study.records import Checksum
from workbench.study.running.checksum import N_CHECKSUMMED
from workbench.study.storage.folder import write_results
from workbench.study.storage.outline import (
    OUTLINE_FILE,
    Outline,
    describe_missing,
    describe_outdated,
    missing_replicates,
    read_parts,
)
from workbench.study.storage.provenance import PartRecord, UnitRecord
from workbench.study.storage.results import Results, load_results
from workbench.study.storage.shards import flat_columns, read_shards, rows_to_summarise, unpack

_MIN_IDENTICAL_DRAWS = 3  # fewer could be equal by chance
_CHECKSUM_TOLERANCE = 1e-5  # another CPU may round the data differently
_ANSWER_TOLERANCE = 1e-4  # and an optimiser magnifies that


class Unfinished(InputError):
    """A folder lacks some of its study's fits."""

    missing: str  # in words


def finish(
    outline: Outline,
    folder: Path,
    table: pa.Table,
    plan: Plan | None,
    cautions: Sequence[str],
    quiet: bool = False,
) -> Results:
    """Write the results of a run whose rows are all in `table`. Call it under `locked`.

    Without the `plan`, which needs the study's code, nothing is compared with published values.
    """
    checksums = _first_checksums(table)
    cautions = [*_identical_draws(outline, checksums), *cautions]
    if plan:
        cautions += unmatched_parameters(
            plan, returned_parameters(replace(plan, units=_units(outline)), table)
        )
    summary = summarise_outline(outline, table, outline.counts)
    if plan:
        cautions += unmatched_in_summary(plan.source, summary)
    for caution in cautions:
        say(f"Warning: {caution}")
    if not len(summary):
        say("Warning: no measure applies to what the methods return. Do their names match the truth's?")

    units, cpu_seconds = _finished_units(outline, table, checksums)
    write_results(
        folder,
        summary=summary,
        comparison=_comparison(plan, summary, quiet),
        config=outline.config,
        provenance={
            **outline.provenance,
            "cpu_seconds": round(cpu_seconds, 2),
            "cautions": [*outline.provenance["cautions"], *cautions],
            "units": units,
        },
    )
    (folder / OUTLINE_FILE).unlink(missing_ok=True)
    return load_results(folder)


def finish_parts(outline: Outline, folder: Path, plan: Plan | None, cautions: Sequence[str] = ()) -> Results:
    """Write the results of the parts whose rows are in `folder`, or name those that are missing."""
    table = read_shards(folder, outline.counts)
    replicates = missing_replicates(outline, table)
    missing = describe_missing(outline, replicates)
    if missing:
        sentences = [
            f"{folder} lacks {missing}, so its summary was not written.",
            describe_outdated(folder, outline, replicates),
            "What it has is kept. Run what is missing, and merge again.",
        ]
        error = Unfinished(" ".join(filter(None, sentences)))
        error.missing = missing
        raise error
    parts = read_parts(folder, outline)
    require_same_data(parts)
    provenance = outline.provenance.copy()
    if parts:
        provenance["started"] = min(part["started"] for part in parts)
        provenance["wall_seconds"] = max(part["wall_seconds"] for part in parts)
        provenance["parts"] = parts
    of_parts = [text for part in parts for text in part["cautions"]]
    all_cautions = dict.fromkeys([*of_parts, *_differing_answers(parts), *cautions])
    return finish(replace(outline, provenance=provenance), folder, table, plan, list(all_cautions))


def require_same_data(parts: Sequence[PartRecord]) -> None:
    """Every part draws one replicate that all the others draw too, which shows what no hash can see."""
    for part in parts[1:]:
        for dgp, checksum in part["checksums"].items():
            if not same_checksum(checksum, parts[0]["checksums"].get(dgp, checksum)):
                raise InputError(
                    f"The DGP {dgp} drew other data in part {part['part']} than in part {parts[0]['part']}, "
                    "for the same replicate. A file, a variable or a library that it uses may differ between "
                    "them. Make those the same, and run the parts again in new folders."
                )


def _differing_answers(parts: Sequence[PartRecord]) -> Iterator[str]:
    """A caution for each method whose fit to one replicate differs between parts.

    It is no refusal, since on another CPU an optimiser may end elsewhere.
    """
    answers = defaultdict(list)
    for part in parts:
        for method, answer in part.get("answers", {}).items():
            answers[method].append((part["part"], answer))
    for method, ((first_part, first), *others) in answers.items():
        differing = [part for part, answer in others if not _same_answer(first, answer)]
        if differing:
            yield (
                f"The method {method} gave another result in part {differing[0]} than in part {first_part}, "
                "for the same data, and its summary mixes the two. A file, a variable or a library that it "
                "uses may differ between them. Make those the same, and run the parts again in new folders."
            )


def _same_answer(one: float | None, other: float | None) -> bool:
    if one is None or other is None:
        return one is other
    return math.isclose(one, other, abs_tol=_ANSWER_TOLERANCE)


def as_one_number(checksum: Checksum) -> float:
    """A checksum that is short enough for a record. No column counts for much more than another."""
    sums = np.array(checksum, dtype=float)
    return round(float(np.arcsinh(sums[np.isfinite(sums)]).sum()), 9)


def same_checksum(one: float, other: float) -> bool:
    return math.isclose(one, other, abs_tol=_CHECKSUM_TOLERANCE)


def summarise_outline(outline: Outline, table: pa.Table, counts: Mapping[str, int]) -> pd.DataFrame:
    """The summary of the units whose keys are in `counts`."""
    units = _units(outline)
    references = {
        unit: units[position]
        for unit, position in zip(units, outline.references, strict=True)
        if position is not None and units[position].key in counts
    }
    measures = {
        name: Measure(_already_scored, {}, pooling["summaries"], pooling["on_failure"])
        for name, pooling in outline.pooling.items()
    }
    wanted = [unit for unit in units if unit.key in counts]
    return summarise_units(outline.config, measures, wanted, references.get, unpack(table, counts))


def _already_scored() -> None:
    """Stands for the function of a measure, which a summary does not call."""


def _units(outline: Outline) -> list[Unit]:
    """The outline's units, as far as a summary needs them. Each has a cell of its own."""
    return [
        Unit(
            position, unit["method"], unit["key"], unit["replicates"], None, unit["method"], unit["cell"], {}
        )
        for position, unit in enumerate(outline.units)
    ]


def _comparison(plan: Plan | None, summary: pd.DataFrame, quiet: bool) -> pd.DataFrame:
    if plan is None:
        return pd.DataFrame(columns=[*summary, *COMPARISON_COLUMNS])
    published = read_published(plan.source, plan.factors)
    left_out = published.left_out(summary) if published and len(summary) and not quiet else ""
    if left_out:
        say(left_out)
    return compare(plan.source, summary, published)


def _first_checksums(table: pa.Table) -> dict[str, dict[int, Checksum]]:
    """Of the data of the first few replicates, by key and replicate."""
    is_early = pc.less_equal(table["replicate"], N_CHECKSUMMED)
    checksums: dict[str, dict[int, Checksum]] = defaultdict(dict)
    for row in table.select(["key", "replicate", "checksum"]).filter(is_early).to_pylist():
        if row["checksum"]:
            checksums[row["key"]][row["replicate"]] = tuple(row["checksum"])
    return checksums


def _identical_draws(outline: Outline, checksums: Mapping[str, dict[int, Checksum]]) -> Iterator[str]:
    """A caution for each DGP whose first replicates are all the same, unless it is meant to read a file."""
    dgps = []
    for unit in outline.units:
        drawn = checksums[unit["key"]].values()
        dgp = unit["cell"]["dgp"]
        if len(drawn) >= _MIN_IDENTICAL_DRAWS and len(set(drawn)) == 1 and dgp not in outline.file_dgps:
            dgps.append(dgp)
    for dgp in dict.fromkeys(dgps):
        yield (
            f"The DGP {dgp} gave the same data in each of its first replicates, so the Monte Carlo SEs leave "
            "out the variation between data sets. If it sets its own seed, remove it and draw from rng."
        )


def _finished_units(
    outline: Outline, table: pa.Table, checksums: Mapping[str, dict[int, Checksum]]
) -> tuple[list[UnitRecord], float]:
    """The record of each method in each cell, and the CPU seconds of all their fits."""
    fits = flat_columns(table, ["key", "replicate", "status", "message", "worker_seconds"])
    fits = fits.take(rows_to_summarise(table, outline.counts))
    seconds = fits.groupby("key", observed=True)["worker_seconds"].sum().to_dict()
    failed = fits[fits["status"] != "ok"]
    n_failed = failed["key"].value_counts().to_dict()
    first_failures = {row["key"]: row for row in failed.drop_duplicates("key").to_dict("records")}
    records = []
    for unit in outline.units:
        key = unit["key"]
        record = unit.copy()
        record["cpu_seconds"] = round(seconds[key], 3)
        if 1 in checksums[key]:
            record["checksum"] = as_one_number(checksums[key][1])
        if key in first_failures:
            first = first_failures[key]
            record["failures"] = {
                "count": n_failed[key],
                "replicate": first["replicate"],
                "status": first["status"],
                "message": first["message"],
            }
        records.append(record)
    return records, sum(seconds.values())
