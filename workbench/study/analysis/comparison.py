"""Set a summary beside published values, with a verdict for each cell."""

import math
from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from workbench.errors import InputError
from workbench.study.analysis.shares import Counts, are_shares, exact_z
from workbench.study.planning.config import Source
from workbench.study.planning.plan import matches
from workbench.study.plugins import MEASURES

VERDICTS = ("agrees", "differs", "uninformative", "not comparable")
LIMIT = 3  # of |z|
UNKNOWN = "The cause is unknown."
COUNTS = [
    "n_events",
    "published_events",
    "published_replicates",
]  # of an exact test
ADDED = ["published", "z", "verdict", "note", *COUNTS]
_KEYS = ["method", "parameter", "measure"]
_CERTAIN = 10**9  # the replicates that stand for a share with no Monte Carlo error
Row = dict[Any, Any]


class _Test(NamedTuple):
    z: float
    weakness: str = ""  # why it could hardly have failed
    counts: Counts | None = None


def read_published(source: Source) -> pd.DataFrame | None:
    """The published values as text, since their last digit tells the rounding."""
    config = source.config
    if config["published"] is None or config["stand_in"] and config["data"] is None:
        return None
    path = source.folder / config["published"]
    try:
        published = pd.read_csv(path, dtype=str, keep_default_na=False)
        published[_KEYS]
        for row in published.to_dict("records"):
            mcse, size = float(row.get("mcse") or 0), float(row.get("replicates") or 1)
            if not (Decimal(row["value"]).is_finite() and 0 <= mcse < math.inf and 1 <= size < math.inf):
                raise ValueError(f"one row has {', '.join(row.values())}")
    except (OSError, ValueError, KeyError, InvalidOperation) as error:
        needs = f"the columns {', '.join(_KEYS)} and value, with numbers in value and any mcse or replicates"
        raise InputError(f"The published values {path} must be a CSV with {needs}: {error}") from None
    return published


def compare(
    source: Source, factors: Sequence[str], summary: pd.DataFrame, published: pd.DataFrame | None
) -> pd.DataFrame:
    """The rows of `summary` that have a published value, with the columns `ADDED`."""
    rows = []
    if published is not None:
        keys = [*(name for name in factors if name in published), *_KEYS]
        theirs = {_identity(row, keys): row for row in published.to_dict("records")}
        own = (MEASURES[name] for name in source.config["measures"] if name in MEASURES)
        kinds = summary["measure"].map({name: kind for each in own for name, kind in each.summaries.items()})
        totals = kinds == "count"
        per = summary["n_used"].where(totals, 1)
        shares = are_shares(summary.assign(value=summary["value"] / per, mcse=summary["mcse"] / per))
        shares &= (kinds.isna() | kinds.isin(["mean", "count"])).to_numpy()
        for row, is_total, is_share in zip(summary.to_dict("records"), totals, shares, strict=True):
            if other := theirs.get(_identity(row, keys)):
                test = is_share and _exact_test(row, other, is_total) or _normal_test(row, other, is_total)
                counts = [test.counts.ours, *test.counts[2:]] if test.counts else [np.nan] * 3
                added = [float(other["value"]), test.z, *_judge(source, row, test, keys), *counts]
                rows.append(row | dict(zip(ADDED, added, strict=True)))
    return pd.DataFrame(rows, columns=[*summary.columns, *ADDED]).astype(dict.fromkeys(COUNTS, "Int64"))


def _identity(row: Row, keys: list[str]) -> tuple[Any, ...]:
    def level(value: Any) -> Any:
        if pd.isna(value):  # an option that the method does not sweep
            return ""
        try:
            return float(str(value))
        except ValueError:
            return str(value).casefold()

    return tuple(level(row[key]) for key in keys)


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
