"""From the stored rows to the summary: a value and its Monte Carlo SE for each measure."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from workbench.arrays import Floats, Ints
from workbench.study.analysis import statistics
from workbench.study.analysis.performance import PERFORMANCE, RUNTIME
from workbench.study.analysis.statistics import Estimate
from workbench.study.planning.plan import Plan, Unit
from workbench.study.running.estimates import ESTIMATE_COLUMNS
from workbench.study.storage.store import unpack

COLUMNS = ["method", "parameter", "measure", "value", "mcse", "n_used", "n_failed"]
DIFFERENCE = "_difference"
Groups = dict[str, dict[Any, dict[str, Any]]]  # key -> group -> column -> array


class Scores(NamedTuple):
    """What one row of the summary is made from."""

    replicates: Ints
    values: Floats
    statistic: Callable[[Floats], Estimate]


def summary_measures(plan: Plan) -> list[str]:
    """The names that the config's measures have in the summary."""
    own = {name: list(each.summaries) for name, each in plan.recipe.measures.items()} | {
        "runtime": list(RUNTIME)
    }
    return list(dict.fromkeys(each for name in plan.config["measures"] for each in own.get(name, [name])))


def summarise(plan: Plan, table: pa.Table, counts: Mapping[str, int]) -> pd.DataFrame:
    """The summary of each unit's first `counts[key]` replicates."""
    fits, estimates, scores = unpack(table, counts)
    outcomes = _grouped(fits.assign(ok=fits["status"] == "ok"), ["ok"])
    parameters = _grouped(estimates[estimates["status"] == "ok"], ["parameter"])
    scored = _grouped(scores, ["measure", "parameter"])
    # A method that never succeeded still gets its rows, for the parameters that the others have.
    fallback: list[dict[Any, Any]] = [
        {each: {} for unit in plan.units for each in groups[unit.key]} for groups in (parameters, scored)
    ]
    rows = []
    with np.errstate(all="ignore"):
        found = {}
        for unit in plan.units:
            worked = (True,) in outcomes[unit.key]
            own = (parameters[unit.key], scored[unit.key]) if worked else fallback
            found[unit.cell, unit.method] = dict(_scores(plan, outcomes[unit.key], own[0], own[1], worked))
        for unit in plan.units:
            failed = len(outcomes[unit.key].get((False,), {}).get("replicate", ()))
            factors = plan.recipe.cells[unit.cell].factors.values()
            for parameter, measure, estimate in _estimates(plan, unit, found):
                used = len(estimate.influence)
                rows.append((*factors, unit.method, parameter, measure, *estimate[:2], used, failed))
    return pd.DataFrame(rows, columns=[*plan.factors, *COLUMNS])


def _grouped(frame: pd.DataFrame, by: list[str]) -> Groups:
    columns = {name: frame[name].to_numpy() for name in frame.select_dtypes("number")}
    groups: Groups = defaultdict(dict)
    indices = frame.groupby(["key", *by], sort=False).indices if len(frame) else {}
    for (key, *group), rows in sorted(indices.items(), key=lambda item: item[1][0]):
        groups[key][tuple(group)] = {name: column[rows] for name, column in columns.items()}
    return groups


def _scores(
    plan: Plan, outcomes: dict[Any, Any], parameters: dict[Any, Any], scored: dict[Any, Any], worked: bool
) -> Iterator[tuple[tuple[str, str], Scores]]:
    """One unit's scores, by parameter and measure."""
    config, nothing = plan.config, np.empty(0)
    estimands = config["estimands"]
    if estimands is None:
        estimands = {key: key for (key,) in parameters} or ({} if worked else {"": ""})
    for name in config["measures"]:
        if name == "runtime":
            fits = outcomes.get((True,), {})
            for measure, statistic in RUNTIME.items():
                yield (
                    ("", measure),
                    Scores(fits.get("replicate", nothing), fits.get("seconds", nothing), statistic),
                )
        elif name in plan.recipe.measures:
            own = plan.recipe.measures[name]
            failures = outcomes.get((False,), {}).get("replicate", nothing)
            chosen = {parameter: each for (measure, parameter), each in scored.items() if measure == name}
            for parameter, columns in (chosen or ({} if worked else {"": {}})).items():
                replicates, values = columns.get("replicate", nothing), columns.get("value", nothing)
                if own.on_failure is not None:
                    replicates = np.concatenate([replicates, failures])
                    values = np.concatenate([values, np.full(len(failures), own.on_failure)])
                known = ~np.isnan(values)
                for measure, kind in own.summaries.items():
                    yield (
                        (parameter, measure),
                        Scores(replicates[known], values[known], statistics.named(kind)),
                    )
        else:
            _, score, statistic = PERFORMANCE["empirical_se" if name == "relative_efficiency" else name]
            for parameter, key in estimands.items():
                columns = parameters.get((key,)) or dict.fromkeys(("replicate", *ESTIMATE_COLUMNS), nothing)
                values = score({**columns, "level": config["level"]})
                if (known := ~np.isnan(values)).any() or not worked:
                    yield (parameter, name), Scores(columns["replicate"][known], values[known], statistic)


def _estimates(
    plan: Plan, unit: Unit, found: dict[tuple[int, str], dict[tuple[str, str], Scores]]
) -> Iterator[tuple[str, str, Estimate]]:
    reference = found.get((unit.cell, plan.config["reference"]), {})
    differences = []
    for (parameter, measure), own in found[unit.cell, unit.method].items():
        if measure != "relative_efficiency":
            empty = Estimate(np.nan, np.nan, own.values)
            yield parameter, measure, own.statistic(own.values) if len(own.values) else empty
        other = reference.get((parameter, measure))
        if other is None or other is own:
            continue
        both, mine, theirs = np.intersect1d(own.replicates, other.replicates, return_indices=True)
        if len(both):
            pair = own.statistic(own.values[mine]), own.statistic(other.values[theirs])
            if measure == "relative_efficiency":
                yield parameter, measure, statistics.variance_ratio(*pair)
            else:
                differences.append((parameter, measure + DIFFERENCE, statistics.difference(*pair)))
    yield from differences
