"""A study whose sizes and replicates are chosen as it goes, by the search for a sample size."""

import inspect
import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from workbench.errors import InputError
from workbench.study.planning.config import Source
from workbench.study.planning.plan import Plan, make_plan
from workbench.study.running.progress import say
from workbench.study.running.replicate import Cell
from workbench.study.storage.folder import fill
from workbench.study.storage.results import Results

POWER = "rejection_rate"
_LONGEST_GRID = 50_000


class GrowingStudy:
    """The study as the search's oracle: it runs the replicates that are asked for, and counts rejections."""

    results: Results  # of all the sizes so far

    def __init__(self, source: Source, vary: str, between: Any, step: float | None) -> None:
        self.source, self.vary, self.folder = source, vary, Path(source.config["out"])
        self.counts: dict[Any, int] = {}
        ends = list(between) if isinstance(between, tuple | list | np.ndarray) else []
        if (
            len(ends) != 2
            or not all(isinstance(end, Real) and math.isfinite(end) for end in ends)
            or ends[0] >= ends[1]
        ):
            raise InputError(
                f"between must be two numbers, the smaller first, as in (10, 500), not {between!r}."
            )
        are_whole = all(float(end).is_integer() for end in ends)
        plan = self.plan({int(ends[1]) if are_whole else float(ends[1]): 1})
        _require_one_unit(plan)
        is_count = are_whole and _is_count(plan.recipe.cells[0], vary, ends, step)
        self.grid = _grid(ends[0], ends[1], step, is_count)

    def plan(self, counts: Mapping[Any, int], fresh: bool = False) -> Plan:
        config, vary = self.source.config, self.vary
        scenarios = config["scenarios"] and [
            {k: v for k, v in row.items() if k != vary} for row in config["scenarios"]
        ]
        changes = {
            "sweep": config["sweep"] | {vary: sorted(counts)},
            "scenarios": scenarios and [row for k, row in enumerate(scenarios) if row not in scenarios[:k]],
            "replicates": max(counts.values()),
            "limits": [{"when": {vary: size}, "replicates": count} for size, count in counts.items()],
            "plots": ["power"] if config["plots"] is None else config["plots"],
            **{"measures": [POWER], "target_mcse": None, "reference": None, "reference_options": {}},
            **{"published": None, "fresh": fresh},
        }
        return make_plan(replace(self.source, config=config | changes))

    def rejections(self, wanted: Mapping[int, int]) -> dict[int, int]:
        counts = {self.grid[place].item(): count for place, count in wanted.items()}
        if any(self.counts.get(size) != count for size, count in counts.items()):
            say(
                f"Trying {self.vary} = "
                + ", ".join(f"{size:.10g} ({n:,} replicates)" for size, n in counts.items())
            )
            if self.source.config["fresh"] and (new := counts.keys() - self.counts.keys()):
                fill(self.plan({size: counts[size] for size in new}, fresh=True), self.folder, quiet=True)
            self.counts |= counts
            self.results = fill(self.plan(self.counts), self.folder, quiet=True)
        rows = self.curve().set_index(self.vary).loc[list(counts)]
        return dict(zip(wanted, (rows["power"] * rows["replicates"]).round().astype(int), strict=True))

    def curve(self) -> pd.DataFrame:
        rows = self.results.select(POWER)
        tested = rows[rows["n_used"] > 0]
        if tested.empty:
            failures = (
                unit["failures"]["message"] for unit in self.results.provenance["units"] if "failures" in unit
            )
            cause = next(failures, "It must return an SE, limits or a p-value.")
            counted = next(iter(rows["unused"]), "it has no estimand")
            raise InputError(f"The method gave no test: {counted}. {cause}")
        if len(names := list(tested["parameter"].unique())) > 1:
            example = f"estimands: {{effect: {names[-1]!r}}}"
            raise InputError(f"The method tests {', '.join(names[:10])}. Choose one, as in {example}.")
        attempted = pd.Series(self.counts).sort_index()
        tested = tested.set_index(self.vary)[["value", "n_used"]].reindex(attempted.index, fill_value=0)
        power = (tested["value"] * tested["n_used"]).round() / attempted
        columns = {"power": power, "mcse": np.sqrt(power * (1 - power) / attempted), "replicates": attempted}
        return pd.DataFrame(columns | {"failed": attempted - tested["n_used"]}).reset_index(names=self.vary)


def _require_one_unit(plan: Plan) -> None:
    levels = pd.DataFrame([{**unit.factors, "method": unit.method} for unit in plan.units])
    if several := [name for name in levels if levels[name].nunique(dropna=False) > 1]:
        name, first = several[-1], levels[several[-1]].iloc[0]
        key = f"method.{plan.units[0].method}.sweep.{name}" if name in plan.options else f"sweep.{name}"
        remedy = f"as in {'methods' if name == 'method' else key}=[{first}]"
        raise InputError(
            f"sample_size needs one method in one cell, but the study varies {' and '.join(several)}. "
            f"Choose one, {'or keep one scenario' if plan.config['scenarios'] else remedy}."
        )


def _is_count(cell: Cell, vary: str, ends: list[Any], step: Any) -> bool:
    """Whether a setting takes only whole numbers. Whole ends, as in between=(0, 1), do not show that."""
    parameter = inspect.signature(cell.dgp).parameters.get(vary)
    if parameter is not None and parameter.annotation is not parameter.empty:
        return not isinstance(cell.settings[vary], float)
    has_fractions = isinstance(step, float) and not step.is_integer()
    has_fractions |= isinstance(getattr(parameter, "default", None), float)
    return not has_fractions and (ends[0] >= 1 or ends[1] >= 10)


def _grid(low: float, high: float, step: float | None, is_whole: bool) -> Any:
    """The values to choose from. A setting that is not a count is searched to about three digits."""
    if step is None:
        step = 1 if is_whole else 10.0 ** math.floor(math.log10((high - low) / 300))
    if not (isinstance(step, Real) and 0 < step < math.inf) or is_whole and step % 1:
        raise InputError(f"step must be a positive {'whole ' * is_whole}number, not {step!r}.")
    first, last = math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9)
    if last <= first:
        raise InputError(f"There must be at least two multiples of {step:g} between {low:g} and {high:g}.")
    if last - first < _LONGEST_GRID:
        multiples = np.arange(first, last + 1)
    else:
        multiples = (
            first - 1 + np.unique(np.geomspace(1, last - first + 1, _LONGEST_GRID).round().astype(int))
        )
    return multiples * int(step) if is_whole else np.array([float(f"{k * step:.12g}") for k in multiples])
