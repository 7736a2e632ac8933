"""Where a study used fewer replicates than it attempted, and why; and where its fits gave warnings."""

from collections import Counter
from typing import Any

import pandas as pd

from workbench.display.words import setting_text, words
from workbench.report.factors import labels_of, varying
from workbench.study.analysis.denominators import LACKING, NOT_RETURNED, UNPAIRED, causes
from workbench.study.analysis.summary import DIFFERENCE
from workbench.study.storage.results import MissingReplicates, Results

_MOST_NAMED = 4  # cells, or else methods, in a note


def shortfall_note(results: Results, rows: pd.DataFrame) -> str:
    """A sentence on these rows of the summary, or nothing if they used every replicate."""
    names, labels = ["method", *varying(results)], labels_of(results)
    short = rows[rows["n_used"] < rows["n_attempted"]]
    # A replicate that several measures lack for one cause counts once.
    units: dict[str, tuple[str, int, Counter[str]]] = {}
    for row in short.to_dict("records"):
        name = setting_text({each: row[each] for each in names}, labels)
        method = setting_text({"method": row["method"]}, labels)
        _, _, found = units.setdefault(name, (method, row["n_attempted"], Counter()))
        found |= causes(row["unused"].replace("this parameter", "a requested parameter"))
    if not units:
        return ""
    groups = {name: (attempted, found) for name, (_, attempted, found) in units.items()}
    if len(groups) > _MOST_NAMED:
        groups = {}
        for method in dict.fromkeys(each[0] for each in units.values()):
            own = [each for each in units.values() if each[0] == method]
            name = f"{method}, in {len(own)} cell{'s' * (len(own) > 1)}"
            groups[name] = sum(each[1] for each in own), sum((each[2] for each in own), Counter())
    sentences = [
        f"{name}: of {attempted:,} attempted, {', '.join(f'{n:,} {cause}' for cause, n in found.items())}."
        for name, (attempted, found) in groups.items()
    ]
    if any(len(found.keys() & LACKING.values()) > 1 for _, found in groups.values()):
        sentences.append("One replicate may lack several of these.")
    return " ".join(["Fewer replicates were used than attempted.", *sentences])


def shortfalls(results: Results) -> pd.DataFrame:
    """A row for each cell, method and count of replicates that falls short, with the measures it affects."""
    rows, names, labels = results.summary, [*varying(results), "method"], labels_of(results)
    rows = rows[~rows["measure"].str.endswith(DIFFERENCE)]
    table: list[dict[str, Any]] = []
    for _, unit in rows.groupby(names, sort=False, dropna=False):
        short = unit[unit["n_used"] < unit["n_attempted"]]
        for (used, attempted, why), own in short.groupby(["n_used", "n_attempted", "unused"], sort=False):
            affected = ", ".join(words(each, labels) for each in own["measure"].unique())
            parameters = [each for each in own["parameter"].unique() if each]
            if 0 < len(parameters) < unit["parameter"].replace("", None).nunique():
                affected += f" of {', '.join(parameters[:5])}{', …' * (len(parameters) > 5)}"
            levels = own[names].iloc[:1].to_dict("records")[0]
            measures = "all" if len(own) == len(unit) else affected
            table.append({**levels, "measures": measures, "used": f"{used} of {attempted}", "not used": why})
    return pd.DataFrame(table)


def in_the_model(results: Results) -> dict[str, Any]:
    """A `where` for `select` and `pivot` that leaves out the parameters which a method never returns."""
    rows = results.summary
    absent = (rows["n_used"] == 0) & rows["unused"].str.contains(f"{NOT_RETURNED}|{UNPAIRED}")
    return {"unused": list(rows.loc[~absent, "unused"].unique())}


def count_warned(results: Results) -> int:
    """How many fits gave a warning."""
    return int(results.summary.drop_duplicates([*results.factors, "method"])["n_warned"].sum())


def warnings_given(results: Results, most: int = 5) -> pd.DataFrame:
    """Each method's most frequent warnings, or only how many fits gave one if the replicates are gone."""
    if not count_warned(results):
        return pd.DataFrame()
    try:
        fits = results.fits
    except MissingReplicates:
        units = results.summary.drop_duplicates([*results.factors, "method"])
        return units.groupby("method", sort=False)["n_warned"].sum().rename("fits").reset_index()
    table = []
    for method, own in fits.groupby("method", sort=False, observed=True):
        counts = Counter(line for text in own["warnings"] for line in dict.fromkeys(text.splitlines()))
        found = counts.most_common(most)
        if rare := counts.keys() - dict(found).keys():
            others = sum(not rare.isdisjoint(text.splitlines()) for text in own["warnings"])
            found.append((f"({len(rare)} other messages)", others))
        table += [{"method": method, "fits": f"{n} of {len(own)}", "warning": text} for text, n in found]
    return pd.DataFrame(table)
