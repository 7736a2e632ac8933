"""Compare a summary with published values: a test and a verdict for each cell, and one test of many cells.

A proportion or a count of events gets Fisher's exact test, and any other measure a z test. Both allow for
the Monte Carlo error of the published value, and for its rounding.
"""

import math
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from workbench.study.analysis.proportions import EventCounts, are_proportions, exact_z
from workbench.study.analysis.published import PublishedRow, PublishedValues, SummaryRow
from workbench.study.measures.performance import BUILT_IN, REJECTION_RATE
from workbench.study.planning.config import StudySource
from workbench.study.planning.design import COMPARISON_COLUMNS as COMPARISON_COLUMNS
from workbench.study.planning.design import EVENT_COLUMNS as EVENT_COLUMNS
from workbench.study.planning.plan import matches

AGREES = "agrees"
DIFFERS = "differs"
UNINFORMATIVE = "uninformative"
NOT_COMPARABLE = "not comparable"
VERDICTS = (AGREES, DIFFERS, UNINFORMATIVE, NOT_COMPARABLE)

Z_LIMIT = 3  # a cell differs if |z| is above this
UNKNOWN_CAUSE = "The cause is unknown."

_MAX_PUBLISHED_REPLICATES = 10**9  # these stand for a proportion with no Monte Carlo error


class _CellTest(NamedTuple):
    z: float
    weakness: str = ""  # why the test could hardly have failed, if that is so
    counts: EventCounts | None = None


def compare(source: StudySource, summary: pd.DataFrame, published: PublishedValues | None) -> pd.DataFrame:
    """The rows of `summary` that have a published value, with the COMPARISON_COLUMNS added."""
    rows = [] if published is None else _compared_rows(source, summary, published)
    comparison = pd.DataFrame(rows, columns=[*summary.columns, *COMPARISON_COLUMNS])
    return comparison.astype(dict.fromkeys(EVENT_COLUMNS, "Int64"))


def _compared_rows(
    source: StudySource, summary: pd.DataFrame, published: PublishedValues
) -> list[SummaryRow]:
    are_totals, are_binary = _totals_and_binary(source, summary)
    rows = []
    for ours, is_total, is_binary in zip(summary.to_dict("records"), are_totals, are_binary, strict=True):
        theirs = published.row_for(ours)
        if not theirs:
            continue
        test = _exact_test(ours, theirs, is_total) if is_binary else None
        if test is None:
            test = _z_test(ours, theirs, is_total)
        verdict, note = _verdict(source, ours, test, published.keys)
        added = {"published": float(theirs["value"]), "z": test.z, "verdict": verdict, "note": note}
        rows.append(ours | added | _event_columns(test.counts))
    return rows


def _totals_and_binary(source: StudySource, summary: pd.DataFrame) -> tuple[pd.Series, np.ndarray]:
    """Which rows are totals over replicates, and which are means or totals of zeros and ones."""
    statistic_of: dict[str, object] = {}
    registered = source.passed.registry("measure")
    for name in source.config["measures"]:
        if name in registered and name not in BUILT_IN:
            statistic_of.update(registered[name].summaries)
    statistic = summary["measure"].map(statistic_of)  # missing for a built-in measure
    are_totals = statistic == "count"
    divisor = summary["n_used"].where(are_totals, 1)
    means = summary.assign(value=summary["value"] / divisor, mcse=summary["mcse"] / divisor)
    can_be_binary = statistic.isna() | statistic.isin(["mean", "count"])
    return are_totals, are_proportions(means) & can_be_binary.to_numpy()


def _event_columns(counts: EventCounts | None) -> dict[str, float]:
    if counts is None:
        return dict.fromkeys(EVENT_COLUMNS, np.nan)
    return dict(zip(EVENT_COLUMNS, (counts.ours, counts.theirs, counts.their_size), strict=True))


def _last_place(printed: str) -> float:
    """The value of one unit in the last printed digit: 0.01 for 0.95."""
    return 10.0 ** int(Decimal(printed).as_tuple().exponent)


def _z_test(ours: SummaryRow, theirs: PublishedRow, is_total: bool) -> _CellTest:
    """A total over another number of replicates than ours is first scaled to our number."""
    if not ours["n_used"]:
        return _CellTest(np.nan)
    size_ratio = ours["n_used"] / float(theirs.get("replicates") or ours["n_used"])
    scale = size_ratio if is_total else 1
    their_value = scale * float(theirs["value"])
    # If they give no Monte Carlo SE, their replicates are taken to vary as ours do.
    their_mcse = scale * float(theirs["mcse"]) if theirs.get("mcse") else ours["mcse"] * math.sqrt(size_ratio)
    rounding_sd = scale * _last_place(theirs["value"]) / math.sqrt(12)  # of a uniform error
    se = math.hypot(ours["mcse"], their_mcse, rounding_sd)
    z = (ours["value"] - their_value) / se
    if Z_LIMIT * se > abs(their_value) / 2:
        return _CellTest(z, "Half the published value would also have passed.")
    return _CellTest(z)


def _exact_test(ours: SummaryRow, theirs: PublishedRow, is_total: bool) -> _CellTest | None:
    """Fisher's exact test. None if the published value cannot be a proportion."""
    our_size = int(ours["n_used"])
    their_size = _published_size(theirs, our_size, is_total)
    our_proportion = ours["value"]
    their_proportion = float(theirs["value"])
    if is_total:
        our_proportion /= our_size
        their_proportion /= their_size
    if not 0 <= their_proportion <= 1:
        return None

    # The range of counts that round to the published value.
    last_place = _last_place(theirs["value"])
    rounding = 0 if is_total or last_place >= 1 else last_place / 2
    min_events = math.ceil((their_proportion - rounding) * their_size - 1e-9)
    max_events = math.floor((their_proportion + rounding) * their_size + 1e-9)

    def table_for(proportion: float) -> EventCounts:
        """The table if this were our proportion. Of their possible counts, it takes the nearest to ours."""
        if min_events <= max_events:
            their_events = min(max(round(proportion * their_size), min_events), max_events)
        else:
            their_events = round(their_proportion * their_size)
        return EventCounts(round(proportion * our_size), our_size, their_events, their_size)

    def would_pass(proportion: float) -> bool:
        return abs(exact_z([table_for(proportion)])) <= Z_LIMIT

    weakness = ""
    if our_proportion == their_proportion and their_proportion in (0, 1):
        weakness = "Both values are at the same end of their range."
    elif would_pass(their_proportion / 2) and would_pass(min(2 * their_proportion, 1)):
        weakness = "Half the published value would also have passed, and so would twice."
    table = table_for(our_proportion)
    return _CellTest(exact_z([table]), weakness, table)


def _published_size(theirs: PublishedRow, our_size: int, is_total: bool) -> int:
    """Their number of replicates: as stated, or as their Monte Carlo SE implies, or else ours."""
    if theirs.get("replicates"):
        return int(float(theirs["replicates"]))
    p = float(theirs["value"])
    if theirs.get("mcse") and not is_total and 0 < p < 1:
        variance = max(float(theirs["mcse"]) ** 2, 1 / _MAX_PUBLISHED_REPLICATES)
        return math.ceil(p * (1 - p) / variance)
    return our_size


def _verdict(source: StudySource, row: SummaryRow, test: _CellTest, keys: list[str]) -> tuple[str, str]:
    """The verdict on a cell, and the note that explains it."""
    rules = [rule for rule in source.config["notes"] if matches(rule["when"], row)]
    objections = [rule["note"] for rule in rules if not rule.get("comparable", True)]
    if objections:
        return NOT_COMPARABLE, " ".join(objections)
    changes = _design_changes(source, row, keys)
    if changes:
        return NOT_COMPARABLE, f"This run changes {', '.join(changes)} from the published design."
    if np.isnan(test.z):
        return NOT_COMPARABLE, "Too few replicates succeeded to give a Monte Carlo SE."
    if abs(test.z) > Z_LIMIT:
        return DIFFERS, " ".join(rule["note"] for rule in rules) or UNKNOWN_CAUSE
    if test.weakness:
        return UNINFORMATIVE, test.weakness
    return AGREES, ""


def _design_changes(source: StudySource, row: SummaryRow, keys: list[str]) -> list[str]:
    """The overridden config keys that make this row answer another question than the published one.

    `keys` are the factors that the published values have a column for. They are matched, so they may change.
    """
    now = source.config
    before = source.original
    changes = []
    # A data file reaches its DGP as a setting, which is no change of design.
    kinds = ("dgp", "method") if now["data"] is None else ("method",)
    for kind in kinds:
        if now[kind].get(row[kind]) != before[kind].get(row[kind]):
            changes.append(f"{kind}.{row[kind]}")
    if now["scenarios"] != before["scenarios"] and not _is_in_scenarios(row, before["scenarios"] or [], keys):
        changes.append("scenarios")
    for name in now["sweep"]:
        if name not in keys and not matches({name: before["sweep"].get(name, [])}, row):
            changes.append(f"sweep.{name}")
    inference_keys = ["level"]
    if row["measure"].startswith(REJECTION_RATE):
        inference_keys += ["null_value", "alternative"]
    return changes + [key for key in inference_keys if now[key] != before[key]]


def _is_in_scenarios(row: SummaryRow, scenarios: list[SummaryRow], ignored: list[str]) -> bool:
    for scenario in scenarios:
        settings = {name: [value] for name, value in scenario.items() if name not in ignored}
        if matches(settings, row):
            return True
    return False


def comparable(comparison: pd.DataFrame) -> pd.DataFrame:
    return comparison[comparison["verdict"] != NOT_COMPARABLE]


def by_chance(comparison: pd.DataFrame) -> float:
    """How many cells would differ, on average, if none truly did. Exact tests give somewhat fewer."""
    return float(2 * ndtr(-Z_LIMIT) * len(comparable(comparison)))


def pooled_z(comparison: pd.DataFrame, data_factors: Sequence[str]) -> float:
    """One test of many cells of a measure, which can each agree while all lean the same way.

    Rows that share their levels of `data_factors` come from the same data sets. Their correlation is not in
    a summary, so it is taken to be 1, which can only shrink z.
    """
    rows = comparable(comparison)
    if rows.empty:
        return np.nan
    all_are_exact = rows.reindex(columns=EVENT_COLUMNS).notna().all(axis=None)
    if all_are_exact:
        counts = rows[["n_events", "n_used", "published_events", "published_replicates"]].to_numpy(int)
        tables = [EventCounts(*row) for row in counts.tolist()]
        z_if_independent = exact_z(tables)
        sds = np.array([table.sd for table in tables])
    else:
        z_if_independent = rows["z"].sum() / np.sqrt(len(rows))
        sds = np.ones(len(rows))
    if not sds.any():
        return 0.0
    # With a correlation of 1, it is the SDs that add up, and not the variances.
    group_sds = np.bincount(rows.groupby(list(data_factors), dropna=False).ngroup(), sds)
    return float(z_if_independent * np.sqrt((sds @ sds) / (group_sds @ group_sds)))
