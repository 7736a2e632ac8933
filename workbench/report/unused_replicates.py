"""The notes and tables that say where replicates were left out of a summary, and which fits gave warnings."""

from collections import Counter
from typing import Any, NamedTuple

import pandas as pd

from workbench.display.words import Labels, setting_text, words
from workbench.report.description import is_difference, labels_of, varying_factors
from workbench.study.analysis.denominators import LACKING, parse_unused
from workbench.study.storage.results import MissingReplicates, Results, without_factors

_MAX_CELLS_NAMED = 4  # with more, a note adds up the cells of each method
_MAX_PARAMETERS_NAMED = 5
_MAX_WARNINGS_QUOTED = 5  # for each method


class _UnusedCounts(NamedTuple):
    method: str
    attempted: int
    by_cause: Counter[str]


def unused_replicates_note(results: Results, rows: pd.DataFrame) -> str:
    """The note beneath a table of these rows of the summary. Empty if they used every replicate."""
    groups = _unused_by_cell(results, rows)
    if not groups:
        return ""
    if len(groups) > _MAX_CELLS_NAMED:
        groups = _added_up_by_method(list(groups.values()))
    sentences = ["Fewer replicates were used than attempted."]
    for name, counts in groups.items():
        causes = ", ".join(f"{count:,} {cause}" for cause, count in counts.by_cause.items())
        sentences.append(f"{name}: of {counts.attempted:,} attempted, {causes}.")
    if any(len(counts.by_cause.keys() & LACKING.values()) > 1 for counts in groups.values()):
        sentences.append("One replicate may lack several of these.")
    return " ".join(sentences)


def _unused_by_cell(results: Results, rows: pd.DataFrame) -> dict[str, _UnusedCounts]:
    """The counts for each method in each cell, under its name in words."""
    columns = ["method", *varying_factors(results)]
    labels = labels_of(results)
    found: dict[str, _UnusedCounts] = {}
    for row in _with_unused(rows).to_dict("records"):
        name = setting_text({column: row[column] for column in columns}, labels)
        method = setting_text({"method": row["method"]}, labels)
        by_cause = found.setdefault(name, _UnusedCounts(method, row["n_attempted"], Counter())).by_cause
        # `|=` keeps the larger count, so a replicate that several measures lack for one cause counts once.
        by_cause |= parse_unused(row["unused"].replace("this parameter", "a requested parameter"))
    return found


def _added_up_by_method(cells: list[_UnusedCounts]) -> dict[str, _UnusedCounts]:
    totals = {}
    for method in dict.fromkeys(cell.method for cell in cells):
        own = [cell for cell in cells if cell.method == method]
        attempted = sum(cell.attempted for cell in own)
        by_cause = sum((cell.by_cause for cell in own), Counter[str]())
        noun = "cells" if len(own) > 1 else "cell"
        totals[f"{method}, in {len(own)} {noun}"] = _UnusedCounts(method, attempted, by_cause)
    return totals


def _with_unused(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows["n_used"] < rows["n_attempted"]]


def unused_replicates_table(results: Results) -> pd.DataFrame:
    """A row for each cell, method and set of causes, with the measures that it affects."""
    summary = results.summary[~is_difference(results.summary)]
    columns = [*varying_factors(results), "method"]
    labels = labels_of(results)
    table: list[dict[str, Any]] = []
    unit = summary.groupby(columns, sort=False, dropna=False).ngroup()
    is_affected = unit.isin(unit[summary["n_used"] < summary["n_attempted"]])  # of thousands, few may be
    for _, unit_rows in summary[is_affected].groupby(columns, sort=False, dropna=False):
        groups = _with_unused(unit_rows).groupby(["n_used", "n_attempted", "unused"], sort=False)
        for (used, attempted, causes), affected in groups:
            (levels,) = affected[columns].iloc[:1].to_dict("records")
            measures = _affected_measures(affected, unit_rows, labels)
            table.append(
                {**levels, "measures": measures, "used": f"{used} of {attempted}", "not used": causes}
            )
    return pd.DataFrame(table)


def _affected_measures(affected: pd.DataFrame, unit_rows: pd.DataFrame, labels: Labels) -> str:
    """Such as `coverage, width of slope`. Parameters are named only if some are not affected."""
    if len(affected) == len(unit_rows):
        return "all"
    text = ", ".join(words(measure, labels) for measure in affected["measure"].unique())
    parameters = [name for name in affected["parameter"].unique() if name]
    n_parameters = unit_rows["parameter"].replace("", None).nunique()
    if 0 < len(parameters) < n_parameters:
        text += f" of {', '.join(parameters[:_MAX_PARAMETERS_NAMED])}"
        if len(parameters) > _MAX_PARAMETERS_NAMED:
            text += ", …"
    return text


def count_warned(results: Results) -> int:
    """How many fits gave a warning."""
    return int(_one_row_a_unit(results)["n_warned"].sum())


def _one_row_a_unit(results: Results) -> pd.DataFrame:
    """The first row of the summary for each method in each cell."""
    return results.summary.drop_duplicates([*results.factors, "method"])


def warnings_table(results: Results) -> pd.DataFrame:
    """Each method's most frequent warnings, or only how many fits gave one if the replicates are gone."""
    if not count_warned(results):
        return pd.DataFrame()
    try:
        fits = without_factors(results.fits, results)
    except MissingReplicates:
        counts = _one_row_a_unit(results).groupby("method", sort=False)["n_warned"].sum()
        return counts.rename("fits").reset_index()
    table = []
    for method, own in fits.groupby("method", sort=False, observed=True):
        for message, count in _frequent_warnings(own["warnings"]):
            table.append({"method": method, "fits": f"{count} of {len(own)}", "warning": message})
    return pd.DataFrame(table)


def _frequent_warnings(texts: pd.Series) -> list[tuple[str, int]]:
    """Each message with the number of fits that gave it. A fit's text has a line for each warning."""
    counts = Counter(message for text in texts for message in dict.fromkeys(text.splitlines()))
    frequent = counts.most_common(_MAX_WARNINGS_QUOTED)
    rare = counts.keys() - dict(frequent).keys()
    if rare:
        n_fits = sum(not rare.isdisjoint(text.splitlines()) for text in texts)
        frequent.append((f"({len(rare)} other messages)", n_fits))
    return frequent
