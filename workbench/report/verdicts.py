"""The verdicts of a comparison with published values, as a sentence and as two tables.

In this file `cells` are rows of `Results.comparison`: all of them, or those of one table of a paper.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from workbench.display.words import header
from workbench.report.description import labels_of
from workbench.study.analysis.comparison import (
    AGREES,
    DIFFERS,
    NOT_COMPARABLE,
    UNINFORMATIVE,
    UNKNOWN_CAUSE,
    VERDICTS,
    Z_LIMIT,
    by_chance,
    comparable,
    pooled_z,
)
from workbench.study.planning.plan import matches
from workbench.study.storage.results import Results

_DIFFERS_WHEN_POOLED = "differs when pooled"
_CAUSE_COLUMNS = ["Measure", "Verdict", "Cells", "Ours against published", "Why"]


def in_a_sentence(cells: pd.DataFrame) -> str:
    """How many cells have each verdict."""
    counts = Counter(cells["verdict"])
    return (
        f"{counts[AGREES]:,} cells agree, {counts[DIFFERS]:,} differ, "
        f"{counts[UNINFORMATIVE]:,} are uninformative and {counts[NOT_COMPARABLE]:,} are not comparable. "
        f"Chance alone would make about {by_chance(cells):.1f} differ."
    )


def by_measure(results: Results, cells: pd.DataFrame) -> list[dict[str, Any]]:
    """A row for each measure, with the count of each verdict and the pooled test of its cells."""
    rows = []
    for measure, measure_cells, z in _pooled_by_measure(results, cells):
        counts = Counter(measure_cells["verdict"])
        is_tested = not np.isnan(z)
        rows.append(
            {
                "Measure": measure,
                **{verdict.capitalize(): counts[verdict] for verdict in VERDICTS},
                "By chance": f"{by_chance(measure_cells):.1f}" if is_tested else "",
                "Pooled z": f"{z:z.1f}" if is_tested else "",
                "Pooled test": DIFFERS if abs(z) > Z_LIMIT else "",
            }
        )
    return rows


def causes_of_disagreement(results: Results, cells: pd.DataFrame) -> pd.DataFrame:
    """Why cells, or whole measures, do not agree, and how far they are from the published values."""
    rows = []
    for measure, measure_cells, z in _pooled_by_measure(results, cells):
        for verdict in (DIFFERS, UNINFORMATIVE, NOT_COMPARABLE):
            with_verdict = measure_cells[measure_cells["verdict"] == verdict]
            for note, with_note in with_verdict.groupby("note", sort=False):
                gap = "" if verdict == UNINFORMATIVE else _gap(with_note)
                rows.append([measure, verdict, len(with_note), gap, note])
        if abs(z) > Z_LIMIT:
            pooled = comparable(measure_cells)
            cause = _pooled_cause(results, pooled)
            rows.append([measure, _DIFFERS_WHEN_POOLED, len(pooled), _pooled_gap(pooled), cause])
    return pd.DataFrame(rows, columns=_CAUSE_COLUMNS)


def _pooled_by_measure(results: Results, cells: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame, float]]:
    """Each measure's name in words, its cells, and their pooled z."""
    data_factors = [name for name in results.factors if name not in results.options]
    for measure, measure_cells in cells.groupby("measure", sort=False):
        yield header(measure, labels_of(results)), measure_cells, pooled_z(measure_cells, data_factors)


def _gap(cells: pd.DataFrame) -> str:
    """The range of our values over the published ones, such as `1.10 to 1.32 times`."""
    published = cells["published"].where(cells["published"] != 0)
    ratios = (cells["value"] / published).dropna()
    parts = []
    if len(ratios):
        smallest = _ratio_text(ratios.min())
        largest = _ratio_text(ratios.max())
        parts.append(f"{smallest} times" if smallest == largest else f"{smallest} to {largest} times")
    # A cell that is not comparable may still be far out, and the reader should know.
    if (cells["verdict"] == NOT_COMPARABLE).all() and cells["z"].notna().any():
        parts.append(f"{(cells['z'].abs() > Z_LIMIT).sum()} beyond {Z_LIMIT} SEs")
    return "; ".join(parts)


def _ratio_text(ratio: float) -> str:
    if abs(ratio) >= 10:
        return f"{ratio:,.0f}"
    return f"{ratio:.2f}" if abs(ratio) >= 0.1 else f"{ratio:.2g}"


def _pooled_gap(cells: pd.DataFrame) -> str:
    """Our total against the published one for a count of events, and otherwise the two means."""
    if "n_events" in cells and (cells["n_events"] == cells["value"]).all():
        totals = cells[["n_events", "n_used", "published_events", "published_replicates"]].sum()
        return "{:,.0f} in {:,.0f}, against {:,.0f} in {:,.0f}".format(*totals)
    return f"a mean of {cells['value'].mean():.3g}, against {cells['published'].mean():.3g}"


def _pooled_cause(results: Results, cells: pd.DataFrame) -> str:
    """The config's notes that apply to every one of the cells."""
    if (cells["verdict"] == DIFFERS).any():
        return "See the cells that differ."
    rows = cells.to_dict("records")
    rules = [rule for rule in results.config["notes"] if all(matches(rule["when"], row) for row in rows)]
    return " ".join(rule["note"] for rule in rules) or UNKNOWN_CAUSE
