"""A comparison with published values, as tables and a sentence."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from workbench.display.words import header
from workbench.report.factors import labels_of
from workbench.study.analysis.comparison import LIMIT, UNKNOWN, VERDICTS
from workbench.study.analysis.pooled import by_chance, judged, pooled_z
from workbench.study.planning.plan import matches
from workbench.study.storage.results import Results

POOLED = "differs when pooled"
_CAUSE_COLUMNS = ["Measure", "Verdict", "Cells", "Ours against published", "Why"]


def in_a_sentence(cells: pd.DataFrame) -> str:
    agree, differ, weak, other = ((cells["verdict"] == verdict).sum() for verdict in VERDICTS)
    return (
        f"{agree:,} cells agree, {differ:,} differ, {weak:,} are uninformative and {other:,} are not "
        f"comparable. Chance alone would make about {by_chance(cells):.1f} differ."
    )


def by_measure(results: Results, cells: pd.DataFrame) -> list[dict[str, Any]]:
    """For each measure among these rows of the comparison: its verdicts, and its pooled test."""
    rows = []
    for measure, own, z in _measures(results, cells):
        counts, tested = Counter(own["verdict"]), not np.isnan(z)
        rows.append(
            {
                "Measure": measure,
                **{name.capitalize(): counts[name] for name in VERDICTS},
                "By chance": f"{by_chance(own):.1f}" if tested else "",
                "Pooled z": f"{z:z.1f}" if tested else "",
                "Pooled test": "differs" if abs(z) > LIMIT else "",
            }
        )
    return rows


def causes(results: Results, cells: pd.DataFrame) -> pd.DataFrame:
    """Why cells, or whole measures, do not agree, and how far they are from the published values."""
    rows = []
    for measure, own, z in _measures(results, cells):
        for verdict in VERDICTS[1:]:
            for note, alike in own[own["verdict"] == verdict].groupby("note", sort=False):
                gap = "" if verdict == "uninformative" else _gap(alike)
                rows.append([measure, verdict, len(alike), gap, note])
        if abs(z) > LIMIT:
            tested = judged(own)
            rows.append([measure, POOLED, len(tested), _pooled_gap(tested), _pooled_cause(results, tested)])
    return pd.DataFrame(rows, columns=_CAUSE_COLUMNS)


def _measures(results: Results, cells: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame, float]]:
    design = [name for name in results.factors if name not in results.options]
    for measure, own in cells.groupby("measure", sort=False):
        yield header(measure, labels_of(results)), own, pooled_z(own, design)


def _gap(cells: pd.DataFrame) -> str:
    """The range of our values over theirs. A cell that is not comparable may still be far out."""
    ratios = (cells["value"] / cells["published"].where(cells["published"] != 0)).dropna()
    ends = dict.fromkeys(map(_ratio, (ratios.min(), ratios.max()))) if len(ratios) else {}
    parts = [f"{' to '.join(ends)} times"] if ends else []
    if (cells["verdict"] == "not comparable").all() and cells["z"].notna().any():
        parts.append(f"{(cells['z'].abs() > LIMIT).sum()} beyond {LIMIT} SEs")
    return "; ".join(parts)


def _ratio(ratio: float) -> str:
    return f"{ratio:,.0f}" if abs(ratio) >= 10 else f"{ratio:.2f}" if abs(ratio) >= 0.1 else f"{ratio:.2g}"


def _pooled_gap(cells: pd.DataFrame) -> str:
    if "n_events" in cells and (cells["n_events"] == cells["value"]).all():
        sums = cells[["n_events", "n_used", "published_events", "published_replicates"]].sum()
        return "{:,.0f} in {:,.0f}, against {:,.0f} in {:,.0f}".format(*sums)
    return f"a mean of {cells['value'].mean():.3g}, against {cells['published'].mean():.3g}"


def _pooled_cause(results: Results, cells: pd.DataFrame) -> str:
    if (cells["verdict"] == "differs").any():
        return "See the cells that differ."
    rows = cells.to_dict("records")
    rules = (rule for rule in results.config["notes"] if all(matches(rule["when"], row) for row in rows))
    return " ".join(rule["note"] for rule in rules) or UNKNOWN
