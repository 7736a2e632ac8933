"""Set a summary beside published values, with a verdict for each cell."""

from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd

from workbench.errors import InputError
from workbench.study.planning.plan import Plan, matches

VERDICTS = ("agrees", "differs", "not comparable")
_KEYS = ["method", "parameter", "measure"]
_ADDED = ["published", "z", "verdict", "note"]


def read_published(plan: Plan) -> pd.DataFrame | None:
    """The published values as text, since their last digit tells the rounding."""
    config = plan.config
    if config["published"] is None or config["stand_in"] and config["data"] is None:
        return None
    path = plan.source.folder / config["published"]
    try:
        published = pd.read_csv(path, dtype=str, keep_default_na=False)
        for value in published["value"]:
            Decimal(value)
        published[_KEYS]
    except (OSError, ValueError, KeyError, InvalidOperation) as error:
        needs = f"the columns {', '.join(_KEYS)} and value, with numbers in value"
        raise InputError(f"The published values {path} must be a CSV with {needs}: {error}") from None
    return published


def compare(plan: Plan, summary: pd.DataFrame, published: pd.DataFrame | None) -> pd.DataFrame:
    """The rows of `summary` that have a published value, with `published, z, verdict, note`."""
    rows = []
    if published is not None:
        keys = [*(name for name in plan.factors if name in published), *_KEYS]
        theirs = {_identity(row, keys): row for row in published.to_dict("records")}
        measures = plan.recipe.measures.values()
        counts = {name for each in measures for name, kind in each.summaries.items() if kind == "count"}
        for row in summary.to_dict("records"):
            if other := theirs.get(_identity(row, keys)):
                z = _z_of_counts(row, other) if row["measure"] in counts else _z(row, other)
                verdict, note = _judge(plan, row, z, keys)
                rows.append(
                    {**row, "published": float(other["value"]), "z": z, "verdict": verdict, "note": note}
                )
    return pd.DataFrame(rows, columns=[*summary.columns, *_ADDED])


def _identity(row: dict[str, Any], keys: list[str]) -> tuple[Any, ...]:
    def level(value: Any) -> Any:
        if pd.isna(value):  # an option that the method does not sweep
            return ""
        try:
            return float(str(value))
        except ValueError:
            return str(value).casefold()

    return tuple(level(row[key]) for key in keys)


def _z(ours: dict[str, Any], theirs: dict[str, str]) -> float:
    value, n = float(theirs["value"]), ours["n_used"]
    mcse = ours["mcse"]
    if mcse == 0 and ours["value"] in (0, 1) and 0 <= value <= 1:
        mcse = np.sqrt(value * (1 - value) / n)  # a share of none or all shows no spread of its own
    their_mcse = float(theirs.get("mcse") or mcse * np.sqrt(n / float(theirs.get("replicates") or n or 1)))
    rounding = 10.0 ** int(Decimal(theirs["value"]).as_tuple().exponent) / np.sqrt(12)
    return (ours["value"] - value) / np.sqrt(mcse**2 + their_mcse**2 + rounding**2)


def _z_of_counts(ours: dict[str, Any], theirs: dict[str, str]) -> float:
    """Counts out of different numbers of replicates are compared as shares."""
    if not ours["n_used"]:
        return np.nan
    counts = np.array([ours["value"], float(theirs["value"])])
    sizes = np.array([ours["n_used"], float(theirs.get("replicates") or ours["n_used"])])
    pooled, (mine, other) = counts.sum() / sizes.sum(), counts / sizes
    return 0.0 if mine == other else (mine - other) / np.sqrt(pooled * (1 - pooled) * (1 / sizes).sum())


def _judge(plan: Plan, row: dict[str, Any], z: float, keys: list[str]) -> tuple[str, str]:
    rules = [rule for rule in plan.config["notes"] if matches(rule["when"], row)]
    if barred := [rule["note"] for rule in rules if not rule.get("comparable", True)]:
        return "not comparable", " ".join(barred)
    if changed := _changed(plan, row, keys):
        return "not comparable", f"This run changes {', '.join(changed)} from the published design."
    if np.isnan(z):
        return "not comparable", "Too few replicates succeeded to give a Monte Carlo SE."
    if abs(z) <= 3:
        return "agrees", ""
    return "differs", " ".join(rule["note"] for rule in rules) or "The cause is unknown."


def _changed(plan: Plan, row: dict[str, Any], keys: list[str]) -> list[str]:
    """The overrides that make this row answer another question than the published one."""
    now, before = plan.config, plan.source.original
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
