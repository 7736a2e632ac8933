"""Facts about a finished study that several tables, figures and pages state: its factors, caveat and runs."""

import re

import pandas as pd

from workbench.display.words import Labels
from workbench.study.measures.performance import DIFFERENCE
from workbench.study.planning.own_estimands import describe_own_truths
from workbench.study.storage.provenance import PluginRecord, RunOrigin, origin_of
from workbench.study.storage.results import Results


def labels_of(results: Results) -> Labels:
    """The text that the config asks to show in place of a name."""
    return results.config.get("labels") or {}


def given_settings(plugin: PluginRecord) -> str:
    """The settings of a DGP or a method, without those that are None."""
    return re.sub(r"(?:^|, )\w+ = None(?=, |$)", "", plugin["settings"]).removeprefix(", ")


def varying_factors(results: Results) -> list[str]:
    """The factors that have more than one level. Lacking an option counts as a level of it."""
    return [name for name in results.factors if results.summary[name].nunique(dropna=False) > 1]


def is_difference(summary: pd.DataFrame) -> pd.Series:
    """Which rows of a summary are paired differences from the reference method."""
    return summary["measure"].str.endswith(DIFFERENCE)


def is_simulated(results: Results) -> bool:
    """Whether a study of a real data file ran on simulated data instead, because no file was given."""
    return bool(results.config["stand_in"]) and results.config["data"] is None


def caveat(results: Results) -> str:
    """What must be said beside every table and figure. Empty if there is nothing."""
    return " ".join(study_caveats(results) + describe_own_truths(results.config))


def study_caveats(results: Results) -> list[str]:
    """The config's own sentences of warning."""
    sentences = []
    if is_simulated(results):
        sentences.append(results.config["stand_in"])
    if results.config["caveat"]:
        sentences.append(results.config["caveat"])
    return sentences


def fit_counts(results: Results) -> tuple[int, int]:
    """How many fits were attempted, and how many failed."""
    units = results.provenance["units"]
    attempted = sum(unit["replicates"] for unit in units)
    failed = sum(unit["failures"]["count"] for unit in units if "failures" in unit)
    return attempted, failed


def origins(results: Results) -> list[RunOrigin]:
    """The runs that the summary's cells come from. There are several after a merge."""
    found = []
    for unit in results.provenance["units"]:
        origin = origin_of(results.provenance, unit)
        if origin not in found:
            found.append(origin)
    return found
