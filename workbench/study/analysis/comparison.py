"""Set a summary beside published values, with a verdict for each cell."""

import math
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd

from workbench.study.analysis.published import Published, Row
from workbench.study.analysis.shares import Counts, are_shares, exact_z
from workbench.study.planning.config import Source
from workbench.study.planning.plan import matches
from workbench.study.plugins import MEASURES

VERDICTS = ("agrees", "differs", "uninformative", "not comparable")
LIMIT = 3  # of |z|
UNKNOWN = "The cause is unknown."
COUNTS = ["n_events", "published_events", "published_replicates"]  # of an exact test
ADDED = ["published", "z", "verdict", "note", *COUNTS]
_CERTAIN = 10**9  # the replicates that stand for a share with no Monte Carlo error


class _Test(NamedTuple):
    z: float
    weakness: str = ""  # why it could hardly have failed
    counts: Counts | None = None


def compare(source: Source, summary: pd.DataFrame, published: Published | None) -> pd.DataFrame:
    """The rows of `summary` that have a published value, with the columns `ADDED`."""
    rows = []
    if published is not None:
        own = (MEASURES[name] for name in source.config["measures"] if name in MEASURES)
        kinds = summary["measure"].map({name: kind for each in own for name, kind in each.summaries.items()})
        totals = kinds == "count"
        per = summary["n_used"].where(totals, 1)
        shares = are_shares(summary.assign(value=summary["value"] / per, mcse=summary["mcse"] / per))
        shares &= (kinds.isna() | kinds.isin(["mean", "count"])).to_numpy()
        for row, is_total, is_share in zip(summary.to_dict("records"), totals, shares, strict=True):
            if other := published.of(row):
                test = is_share and _exact_test(row, other, is_total) or _normal_test(row, other, is_total)
                counts = [test.counts.ours, *test.counts[2:]] if test.counts else [np.nan] * 3
                added = [float(other["value"]), test.z, *_judge(source, row, test, published.keys), *counts]
                rows.append(row | dict(zip(ADDED, added, strict=True)))
    return pd.DataFrame(rows, columns=[*summary.columns, *ADDED]).astype(dict.fromkeys(COUNTS, "Int64"))


def _last_place(printed: str) -> float:
    return 10.0 ** int(Decimal(printed).as_tuple().exponent)


def _normal_test(ours: Row, theirs: Row, is_total: bool) -> _Test:
    """A total over other replicates than ours is first scaled to our number."""
    if not ours["n_used"]:
        return _Test(np.nan)
    ratio = ours["n_used"] / float(theirs.get("replicates") or ours["n_used"])
    scale = ratio if is_total else 1
    their_mcse = scale * float(theirs["mcse"]) if theirs.get("mcse") else ours["mcse"] * math.sqrt(ratio)
    value, rounding = scale * float(theirs["value"]), scale * _last_place(theirs["value"]) / math.sqrt(12)
    error = math.hypot(ours["mcse"], their_mcse, rounding)
    weak = LIMIT * error > abs(value) / 2
    return _Test((ours["value"] - value) / error, weak * "Half the published value would also have passed.")


def _exact_test(ours: Row, theirs: Row, is_total: bool) -> _Test | None:
    """Of the counts that round to the published share, it takes the nearest to our own share."""
    n, value = int(ours["n_used"]), float(theirs["value"])
    size = int(float(theirs.get("replicates") or n))
    if theirs.get("mcse") and not theirs.get("replicates") and not is_total and 0 < value < 1:
        size = math.ceil(value * (1 - value) / max(float(theirs["mcse"]) ** 2, 1 / _CERTAIN))
    mine, share = (ours["value"] / n, value / size) if is_total else (ours["value"], value)
    if not 0 <= share <= 1:
        return None
    place = _last_place(theirs["value"])
    slack = 0 if is_total or place >= 1 else place / 2
    low, high = math.ceil((share - slack) * size - 1e-9), math.floor((share + slack) * size + 1e-9)

    def counts(given: float) -> Counts:
        nearest = min(max(round(given * size), low), high) if low <= high else round(share * size)
        return Counts(round(given * n), n, nearest, size)

    weakness = ""
    if mine == share and share in (0, 1):
        weakness = "Both values are at the same end of their range."
    elif all(abs(exact_z([counts(each)])) <= LIMIT for each in (share / 2, min(2 * share, 1))):
        weakness = "Half the published value would also have passed, and so would twice."
    return _Test(exact_z([counts(mine)]), weakness, counts(mine))


def _judge(source: Source, row: Row, test: _Test, keys: list[str]) -> tuple[str, str]:
    rules = [rule for rule in source.config["notes"] if matches(rule["when"], row)]
    if barred := [rule["note"] for rule in rules if not rule.get("comparable", True)]:
        return "not comparable", " ".join(barred)
    if changed := _changed(source, row, keys):
        return "not comparable", f"This run changes {', '.join(changed)} from the published design."
    if np.isnan(test.z):
        return "not comparable", "Too few replicates succeeded to give a Monte Carlo SE."
    if abs(test.z) > LIMIT:
        return "differs", " ".join(rule["note"] for rule in rules) or UNKNOWN
    return "uninformative" if test.weakness else "agrees", test.weakness


def _changed(source: Source, row: Row, keys: list[str]) -> list[str]:
    """The overrides that make this row answer another question than the published one."""
    now, before = source.config, source.original
    changed = [f"{k}.{row[k]}" for k in ("dgp", "method") if now[k].get(row[k]) != before[k].get(row[k])]
    if now["data"] is not None:  # the file reaches its DGP as a setting
        changed = [each for each in changed if not each.startswith("dgp.")]
    if now["scenarios"] != before["scenarios"]:
        rows = [{k: v for k, v in each.items() if k not in keys} for each in before["scenarios"] or []]
        changed += (
            [] if any(matches({k: [v] for k, v in each.items()}, row) for each in rows) else ["scenarios"]
        )
    for name in now["sweep"]:
        if name not in keys and not matches({name: before["sweep"].get(name, [])}, row):
            changed.append(f"sweep.{name}")
    tested = ("null_value", "alternative") if row["measure"].startswith("rejection_rate") else ()
    return changed + [key for key in ("level", *tested) if now[key] != before[key]]
