"""The sample size at which a method reaches a power, found by simulation."""

import io
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from workbench.display.style import COLORS, house_style, literal
from workbench.display.words import header
from workbench.errors import InputError
from workbench.locations import write_atomically
from workbench.report.curves import POWER, draw_power, draw_power_lines
from workbench.report.draw import draw_report
from workbench.study.analysis.search import Crossing, find_crossing
from workbench.study.planning.config import Source, load_source
from workbench.study.planning.plan import Plan, make_plan
from workbench.study.running.progress import say
from workbench.study.storage.folder import fill, locked
from workbench.study.storage.results import Results

_BUDGET, _SMOKE_BUDGET = 10_000, 100  # replicates near the answer
_LONGEST_GRID = 50_000


@dataclass(frozen=True, eq=False, repr=False)
class SampleSize:
    """The answer of `sample_size`.

    Attributes
    ----------
    size : int or float
        The least value of `vary` at which the power reaches the target.
    lower, upper : int or float
        Its 95% Monte Carlo interval. `upper` is infinite if it lies beyond the range searched.
    curve : DataFrame
        A row for each size tried: the size, `power, mcse, replicates`, and how many `failed` to give a test.
    vary : str
        The setting that was searched.
    power : float
        The target.
    results : Results
        The study of all the sizes tried.

    Examples
    --------
    >>> import workbench as wb
    >>> @wb.register_dgp
    ... def one_sample(rng, m: int = 10):
    ...     return rng.normal(1.5, size=m), {"mean": 1.5}
    >>> @wb.register_method
    ... def z_test(y):
    ...     return y.mean(), len(y) ** -0.5
    >>> study = {"sweep": {"dgp": one_sample}, "methods": [z_test], "jobs": 1, "plots": []}
    >>> found = wb.sample_size(study, between=(3, 4), target_mcse=0.01)
    >>> found.size, list(found.curve)
    (4, ['m', 'power', 'mcse', 'replicates', 'failed'])
    """

    size: Any
    lower: Any
    upper: Any
    curve: pd.DataFrame
    vary: str
    power: float
    results: Results

    def plot(self) -> Figure:
        """The power at each size tried with its 95% Monte Carlo band, and the answer with its interval."""
        config, sizes = self.results.config, self.curve[self.vary]
        with house_style():
            axes = Figure(figsize=(4.8, 3.3)).subplots()
            draw_power_lines(axes, 1 - config["level"], self.power)
            draw_power(axes, sizes, self.curve["power"], self.curve["mcse"], color=COLORS[0])
            axes.axvspan(self.lower, min(self.upper, sizes.max()), color=COLORS[1], alpha=0.2, linewidth=0)
            axes.axvline(self.size, color=COLORS[1], linewidth=0.8)
            axes.set(xlabel=literal(header(self.vary, config["labels"])), ylabel="Power")
            axes.set_title(literal(self))
        return axes.get_figure()  # type: ignore[return-value]

    def __repr__(self) -> str:
        upper = f"{self.upper:.10g}" if self.upper < math.inf else "beyond the range"
        interval = f"95% Monte Carlo interval {self.lower:.10g} to {upper}"
        return f"{self.vary} = {self.size:.10g} for {100 * self.power:g}% power ({interval})"


def sample_size(
    study: Any,
    /,
    *overrides: str,
    vary: str = "m",
    power: float | None = None,
    between: tuple[float, float],
    step: float | None = None,
    **options: Any,
) -> SampleSize:
    """Find the least value of a DGP's setting at which the study's one method reaches a power.

    A few replicates locate the answer, and about 10,000 more are spent close to it. They are stored like a
    study's, so the same call resumes. A fit that fails counts as a test that does not reject.

    Parameters
    ----------
    study : str, path or dict
        As for `run_study`. It must have one method, one estimand, and one cell for each size.
    *overrides : str
        As for `run_study`.
    vary : str
        The setting of the DGP to search over. The power must rise with it. It may be an effect size.
    power : float, optional
        The target. By default it is the study's `target_power`, which is 0.8 unless set.
    between : (number, number)
        The least and the greatest value to try.
    step : number, optional
        Try only multiples of this, such as 2 for two equal arms.
    **options
        As for `run_study`. `target_mcse` is the Monte Carlo SE wanted of the power at the answer: a
        larger one, such as 0.01, needs fewer replicates.

    Returns
    -------
    SampleSize
        With `size`, its interval `lower` and `upper`, the `curve` of powers, and `plot()`.

    Examples
    --------
    >>> import workbench as wb
    >>> @wb.register_dgp
    ... def two_groups(rng, m: int = 10):
    ...     return rng.normal([[1.8], [0]], size=(2, m)), {"difference": 1.8}
    >>> @wb.register_method
    ... def t_test(y):
    ...     m = y.shape[1]
    ...     return wb.Estimate(y[0].mean() - y[1].mean(), (y.var(1, ddof=1).sum() / m) ** 0.5, df=2 * m - 2)
    >>> study = {"sweep": {"dgp": two_groups}, "methods": [t_test], "jobs": 1, "plots": []}
    >>> wb.sample_size(study, power=0.9, between=(4, 30), target_mcse=0.006)
    m = 8 for 90% power (95% Monte Carlo interval 8 to 8)
    """
    source = load_source(study, overrides, options | ({} if power is None else {"target_power": power}))
    config, target = source.config, source.config["target_power"]
    if target <= 1 - config["level"]:
        raise InputError(f"The power must be above the test's level, {1 - config['level']:g}, not {target}.")
    if config["out"] == f"results/{config['name']}/{config['scale']}":  # the study's own results stay
        config["out"] += "_sample_size"
    search = _Search(source, vary, between, step)
    budget = _SMOKE_BUDGET if config["scale"] == "smoke" else _BUDGET
    if config["target_mcse"]:
        budget = math.ceil(max(target * (1 - target) / config["target_mcse"] ** 2, 20 / (1 - target)))
    batch = int(np.clip(budget / 50, 20, 200))
    with locked(search.folder):
        scale = np.sqrt(search.grid) if search.grid.dtype.kind == "i" and search.grid[0] >= 0 else search.grid
        crossing = find_crossing(search.rejections, scale, target, batch, budget, config["max_replicates"])
        problems = draw_report(search.results).problems
        found = search.answer(crossing)
        for suffix in ("pdf", "png") if config["plots"] != [] else ():
            with house_style():
                found.plot().savefig(buffer := io.BytesIO(), format=suffix, dpi=170)
            write_atomically(search.folder / "figures" / f"sample_size.{suffix}", buffer.getvalue())
    for problem in [*problems, *_cautions(found, crossing, search.grid)]:
        warnings.warn(problem, stacklevel=2)
    return found


class _Search:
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
        self.grid = _grid(
            *ends, step, are_whole and not isinstance(plan.recipe.cells[0].settings[vary], float)
        )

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
            raise InputError(
                f"The method gave no test: {next(iter(rows['unused']), 'it has no estimand')}. {cause}"
            )
        if len(names := list(tested["parameter"].unique())) > 1:
            raise InputError(
                f"The method tests {', '.join(names[:10])}. Choose one, as in estimands: {{effect: {names[-1]!r}}}."
            )
        attempted = pd.Series(self.counts).sort_index()
        tested = tested.set_index(self.vary)[["value", "n_used"]].reindex(attempted.index, fill_value=0)
        power = (tested["value"] * tested["n_used"]).round() / attempted
        columns = {"power": power, "mcse": np.sqrt(power * (1 - power) / attempted), "replicates": attempted}
        return pd.DataFrame(columns | {"failed": attempted - tested["n_used"]}).reset_index(names=self.vary)

    def answer(self, crossing: Crossing) -> SampleSize:
        curve, target = self.curve(), self.source.config["target_power"]
        if crossing.place == len(self.grid):
            size, power, mcse = curve.iloc[-1, :3]
            rises = curve["power"].iloc[0] < target
            raise InputError(
                f"At {self.vary} = {size:.10g} the power is only {power:.3f} (Monte Carlo SE {mcse:.3f}), short of "
                f"{target:g}. "
                + ("Raise the upper end of between." if rises else f"It must rise with {self.vary}.")
            )
        values = [*self.grid.tolist(), math.inf]
        size, lower, upper = (values[place] for place in crossing[:3])
        return SampleSize(size, lower, upper, curve, self.vary, target, self.results)


def _require_one_unit(plan: Plan) -> None:
    levels = pd.DataFrame([{**unit.factors, "method": unit.method} for unit in plan.units])
    if several := [name for name in levels if levels[name].nunique(dropna=False) > 1]:
        name, first = several[-1], levels[several[-1]].iloc[0]
        key = f"method.{plan.units[0].method}.sweep.{name}" if name in plan.options else f"sweep.{name}"
        remedy = f"as in {'methods' if name == 'method' else key}=[{first}]"
        raise InputError(
            f"sample_size needs one method in one cell, but the study has several values of {' and '.join(several)}. "
            f"Choose one, {'or keep one scenario' if plan.config['scenarios'] else remedy}."
        )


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


def _cautions(found: SampleSize, crossing: Crossing, grid: Any) -> list[str]:
    near = found.curve.iloc[(found.curve[found.vary] - found.size).abs().argsort()[:2]]
    failed, capped = near["failed"].sum(), near["replicates"].max() >= found.results.config["max_replicates"]
    cautions = {
        f"The power may reach the target below {found.vary} = {grid[0]:.10g}. Lower the start of between.": crossing.lower
        == 0,
        "The interval passes the end of the range. Raise the upper end of between.": found.upper == math.inf,
        "The power does not rise smoothly here, as with an exact test of counts. The size is where a smooth "
        "curve reaches the target; check the sizes around it with run_study.": not crossing.is_smooth,
        f"Near the answer, {failed:,} of {near['replicates'].sum():,} fits gave no test. They count as not rejecting.": failed,
        "A size reached max_replicates, so the interval may be wider than was asked for.": capped,
    }
    return [text for text, applies in cautions.items() if applies]
