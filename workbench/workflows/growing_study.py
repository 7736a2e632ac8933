"""The study behind `sample_size`, whose sizes and replicates are chosen as the search goes on.

The search knows only places on a grid. This file makes the grid, turns each request of the search into a plan
that is run and stored like any study's, and reads the powers from its summary.
"""

import inspect
import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from workbench.console import say
from workbench.errors import InputError
from workbench.study.measures.performance import REJECTION_RATE
from workbench.study.planning.config import StudySource
from workbench.study.planning.plan import Plan, make_plan
from workbench.study.records import Cell
from workbench.study.storage.results import Results
from workbench.workflows.execute import execute_plan

_MAX_GRID_LENGTH = 50_000  # a longer grid is thinned, most at its upper end
_MIN_STEPS = 300  # across the range of a setting that is not a count


class GrowingStudy:
    """Runs the replicates that the search asks for, and counts their rejections.

    A *size* is a value of the setting `vary`, and `grid` has those that may be tried.
    """

    results: Results  # of all the sizes so far

    def __init__(self, source: StudySource, vary: str, between: Any, step: float | None) -> None:
        if source.config["part"] is not None:
            raise InputError(
                "Each step of the search for a sample size needs the last, so it takes no part=."
            )
        self.source = source
        self.vary = vary
        self.folder = Path(source.config["out"])
        self.counts: dict[Any, int] = {}  # the replicates so far, by size

        low, high = _checked_range(between)
        has_whole_ends = float(low).is_integer() and float(high).is_integer()
        example_size = int(high) if has_whole_ends else float(high)
        example = self._plan({example_size: 1})
        _require_one_unit(example)
        for caution in example.cautions:
            say(f"Warning: {caution}")
        is_count = has_whole_ends and _is_count(example.spec.cells[0], vary, low, high, step)
        self.grid = _grid(low, high, step, is_count)

    def rejections(self, wanted: Mapping[int, int]) -> dict[int, int]:
        """Given the replicates wanted in all at some places of the grid, how many reject at each."""
        counts = {self.grid[place].item(): count for place, count in wanted.items()}
        if any(self.counts.get(size) != count for size, count in counts.items()):
            self._run(counts)
        rows = self.curve().set_index(self.vary).loc[list(counts)]
        rejections = (rows["power"] * rows["replicates"]).round().astype(int)
        return dict(zip(wanted, rejections, strict=True))

    def curve(self) -> pd.DataFrame:
        """The power at each size so far. A fit that gave no test counts as one that does not reject."""
        attempted = pd.Series(self.counts).sort_index()
        tested = self._tested_rows().set_index(self.vary)[["value", "n_used"]]
        tested = tested.reindex(attempted.index, fill_value=0)
        power = (tested["value"] * tested["n_used"]).round() / attempted
        columns = {
            "power": power,
            "mcse": np.sqrt(power * (1 - power) / attempted),
            "replicates": attempted,
            "failed": attempted - tested["n_used"],
        }
        return pd.DataFrame(columns).reset_index(names=self.vary)

    def _run(self, counts: dict[Any, int]) -> None:
        sizes = ", ".join(f"{size:.10g} ({count:,} replicates)" for size, count in counts.items())
        say(f"Trying {self.vary} = {sizes}")
        new_sizes = counts.keys() - self.counts.keys()
        if self.source.config["fresh"] and new_sizes:  # a size's stored fits are set aside only once
            fresh_plan = self._plan({size: counts[size] for size in new_sizes}, fresh=True)
            execute_plan(fresh_plan, self.folder, quiet=True)
        self.counts |= counts
        self.results = execute_plan(self._plan(self.counts), self.folder, quiet=True)

    def _plan(self, counts: Mapping[Any, int], fresh: bool = False) -> Plan:
        """The user's study, changed to measure only power, with these replicates at these sizes."""
        config = self.source.config
        changes = {
            "sweep": config["sweep"] | {self.vary: sorted(counts)},
            "scenarios": _without_setting(config["scenarios"], self.vary),
            "replicates": max(counts.values()),
            "limits": [{"when": {self.vary: size}, "replicates": count} for size, count in counts.items()],
            "plots": ["power"] if config["plots"] is None else config["plots"],
            "measures": [REJECTION_RATE],
            "target_mcse": None,
            "reference": None,
            "reference_options": {},
            "published": None,
            "fresh": fresh,
        }
        return make_plan(replace(self.source, config=config | changes))

    def _tested_rows(self) -> pd.DataFrame:
        """The summary's rejection rates, which must be those of exactly one parameter."""
        rows = self.results.select(REJECTION_RATE)
        tested = rows[rows["n_used"] > 0]
        if tested.empty:
            units = self.results.provenance["units"]
            messages = [unit["failures"]["message"] for unit in units if "failures" in unit]
            cause = messages[0] if messages else "It must return an SE, limits or a p-value."
            unused = rows["unused"].iloc[0] if len(rows) else "it has no estimand"
            raise InputError(f"The method gave no test: {unused}. {cause}")
        parameters = list(tested["parameter"].unique())
        if len(parameters) > 1:
            example = f"estimands: {{effect: {parameters[-1]!r}}}"
            raise InputError(f"The method tests {', '.join(parameters[:10])}. Choose one, as in {example}.")
        return tested


def _without_setting(scenarios: list[dict[str, Any]] | None, setting: str) -> list[dict[str, Any]] | None:
    """Scenarios that differ only in this setting become one."""
    if not scenarios:
        return scenarios
    distinct = []
    for scenario in scenarios:
        others = {name: value for name, value in scenario.items() if name != setting}
        if others not in distinct:
            distinct.append(others)
    return distinct


def _checked_range(between: Any) -> tuple[Any, Any]:
    ends = list(between) if isinstance(between, tuple | list | np.ndarray) else []
    if len(ends) == 2 and all(isinstance(end, Real) and math.isfinite(end) for end in ends):
        low, high = ends
        if low < high:
            return low, high
    raise InputError(f"between must be two numbers, the smaller first, as in (10, 500), not {between!r}.")


def _require_one_unit(plan: Plan) -> None:
    levels = pd.DataFrame([{**unit.factors, "method": unit.method} for unit in plan.units])
    varied = [name for name in levels if levels[name].nunique(dropna=False) > 1]
    if not varied:
        return
    if plan.config["scenarios"]:
        remedy = "or keep one scenario"
    else:
        name = varied[-1]
        remedy = f"as in {_config_key(plan, str(name))}=[{levels[name].iloc[0]}]"
    raise InputError(
        f"sample_size needs one method in one cell, but the study varies {' and '.join(varied)}. "
        f"Choose one, {remedy}."
    )


def _config_key(plan: Plan, factor: str) -> str:
    """The key of the config that lists a factor's levels."""
    if factor == "method":
        return "methods"
    if factor in plan.options:
        return f"method.{plan.units[0].method}.sweep.{factor}"
    return f"sweep.{factor}"


def _is_count(cell: Cell, vary: str, low: float, high: float, step: Any) -> bool:
    """Whether a setting takes only whole numbers. Whole ends, as in between=(0, 1), do not show that."""
    parameter = inspect.signature(cell.dgp).parameters.get(vary)
    if parameter is not None and parameter.annotation is not parameter.empty:
        return not isinstance(cell.settings[vary], float)  # the plan has converted it to the annotated type
    has_fractional_step = isinstance(step, float) and not step.is_integer()
    has_float_default = parameter is not None and isinstance(parameter.default, float)
    if has_fractional_step or has_float_default:
        return False
    return low >= 1 or high >= 10


def _grid(low: float, high: float, step: float | None, is_count: bool) -> Any:
    """The multiples of `step` in the range. A setting that is no count is searched to about three digits."""
    if step is None:
        step = 1 if is_count else 10.0 ** math.floor(math.log10((high - low) / _MIN_STEPS))
    is_positive = isinstance(step, Real) and 0 < step < math.inf
    if not is_positive or (is_count and step % 1):
        kind = "whole number" if is_count else "number"
        raise InputError(f"step must be a positive {kind}, not {step!r}.")
    first = math.ceil(low / step - 1e-9)
    last = math.floor(high / step + 1e-9)
    if last <= first:
        raise InputError(f"There must be at least two multiples of {step:g} between {low:g} and {high:g}.")
    if last - first < _MAX_GRID_LENGTH:
        multiples = np.arange(first, last + 1)
    else:
        ranks = np.geomspace(1, last - first + 1, _MAX_GRID_LENGTH).round().astype(int)
        multiples = first - 1 + np.unique(ranks)
    if is_count:
        return multiples * int(step)
    return np.array([float(f"{multiple * step:.12g}") for multiple in multiples])  # 0.3, not 0.300…04
