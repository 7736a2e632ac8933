"""`sample_size`: the size at which a method reaches a power, found by simulation.

`study/analysis/power_search.py` decides which sizes to try, and `growing_study.py` runs them. This file joins
the two, and gives the answer with its figure and its cautions.
"""

import io
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from workbench.display.style import COLORS, house_style, literal
from workbench.display.words import header
from workbench.errors import InputError
from workbench.locations import write_atomically
from workbench.report.curves import draw_power, draw_power_lines
from workbench.report.draw import FIGURE_DPI, draw_report
from workbench.study.analysis.power_search import Crossing, find_crossing
from workbench.study.code.loading import loading_once
from workbench.study.planning.config import Config, load_source
from workbench.study.storage.folder import locked
from workbench.study.storage.results import Results
from workbench.workflows.growing_study import GrowingStudy

# The replicates that are spent near the answer.
_BUDGET = 10_000
_SMOKE_BUDGET = 100
_MIN_NON_REJECTIONS = 20  # to be expected among them, however large target_mcse is

# The replicates of each first draw, which only locates the answer.
_BATCHES_IN_BUDGET = 50
_BATCH_RANGE = (20, 200)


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
        config = self.results.config
        sizes = self.curve[self.vary]
        with house_style():
            axes = Figure(figsize=(4.8, 3.3)).subplots()
            draw_power_lines(axes, 1 - config["level"], self.power)
            draw_power(axes, sizes, self.curve["power"], self.curve["replicates"], color=COLORS[0])
            axes.axvspan(self.lower, min(self.upper, sizes.max()), color=COLORS[1], alpha=0.2, linewidth=0)
            axes.axvline(self.size, color=COLORS[1], linewidth=0.8)
            axes.set(xlabel=literal(header(self.vary, config["labels"])), ylabel="Power")
            axes.set_title(literal(self))
        return axes.get_figure()  # type: ignore[return-value]

    def __repr__(self) -> str:
        upper = f"{self.upper:.10g}" if self.upper < math.inf else "beyond the range"
        interval = f"95% Monte Carlo interval {self.lower:.10g} to {upper}"
        return f"{self.vary} = {self.size:.10g} for {100 * self.power:g}% power ({interval})"


@loading_once()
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
    if power is not None:
        options["target_power"] = power
    source = load_source(study, overrides, options)
    config = source.config
    target = config["target_power"]
    if target <= 1 - config["level"]:
        raise InputError(f"The power must be above the test's level, {1 - config['level']:g}, not {target}.")
    if config["out"] == f"results/{config['name']}/{config['scale']}":  # the study's own results stay
        config["out"] += "_sample_size"
    growing = GrowingStudy(source, vary, between, step)
    budget = _budget(config)
    batch = int(np.clip(budget / _BATCHES_IN_BUDGET, *_BATCH_RANGE))
    with locked(growing.folder):
        x = _linear_scale(growing.grid)
        crossing = find_crossing(growing.rejections, x, target, batch, budget, config["max_replicates"])
        problems = draw_report(growing.results).problems
        answer = _answer(growing, crossing, target)
        if config["plots"] != []:
            _save_plot(answer)
    for message in [*problems, *_cautions(answer, crossing)]:
        warnings.warn(message, stacklevel=2)
    return answer


def _budget(config: Config) -> int:
    """How many replicates to spend near the answer."""
    if not config["target_mcse"]:
        return _SMOKE_BUDGET if config["scale"] == "smoke" else _BUDGET
    power = config["target_power"]
    for_precision = power * (1 - power) / config["target_mcse"] ** 2
    return math.ceil(max(for_precision, _MIN_NON_REJECTIONS / (1 - power)))


def _linear_scale(grid: Any) -> Any:
    """The probit of the power is nearly linear in an effect size, and in the square root of a count."""
    is_count = grid.dtype.kind == "i" and grid[0] >= 0
    return np.sqrt(grid) if is_count else grid


def _answer(growing: GrowingStudy, crossing: Crossing, target: float) -> SampleSize:
    curve = growing.curve()
    if crossing.place == len(growing.grid):
        raise _target_not_reached(curve, growing.vary, target)
    size_at = [*growing.grid.tolist(), math.inf]
    return SampleSize(
        size=size_at[crossing.place],
        lower=size_at[crossing.lower],
        upper=size_at[crossing.upper],
        curve=curve,
        vary=growing.vary,
        power=target,
        results=growing.results,
    )


def _target_not_reached(curve: pd.DataFrame, vary: str, target: float) -> InputError:
    largest = curve.iloc[-1]
    starts_below = curve["power"].iloc[0] < target
    remedy = "Raise the upper end of between." if starts_below else f"The power must rise with {vary}."
    if largest["failed"]:
        failures = (
            f"{largest['failed']:,.0f} of {largest['replicates']:,.0f} fits failed or gave no test, "
            "and count as not rejecting."
        )
        is_out_of_reach = 1 - largest["failed"] / largest["replicates"] < target
        remedy = f"{failures} {'Mend the method first.' if is_out_of_reach else remedy}"
    return InputError(
        f"At {vary} = {largest[vary]:.10g} the power is only {largest['power']:.3f} "
        f"(Monte Carlo SE {largest['mcse']:.3f}), short of {target:g}. {remedy}"
    )


def _save_plot(answer: SampleSize) -> None:
    for suffix in ("pdf", "png"):
        buffer = io.BytesIO()
        with house_style():
            answer.plot().savefig(buffer, format=suffix, dpi=FIGURE_DPI)
        write_atomically(answer.results.folder / "figures" / f"sample_size.{suffix}", buffer.getvalue())


def _cautions(answer: SampleSize, crossing: Crossing) -> Iterator[str]:
    if crossing.lower == 0:
        yield f"{answer.vary} = {answer.lower:.10g} may be more than is needed. Lower the start of between."
    if answer.upper == math.inf:
        yield "The interval passes the end of the range. Raise the upper end of between."
    if not crossing.is_smooth:
        yield (
            "The power does not rise smoothly here, as with an exact test of counts. The size is where a "
            "smooth curve reaches the target. Check the sizes around it with run_study."
        )
    distance = (answer.curve[answer.vary] - answer.size).abs()
    nearest_two = answer.curve.iloc[distance.argsort()[:2]]
    failed = nearest_two["failed"].sum()
    if failed:
        fits = nearest_two["replicates"].sum()
        yield f"Near the answer, {failed:,} of {fits:,} fits gave no test. They count as not rejecting."
    if nearest_two["replicates"].max() >= answer.results.config["max_replicates"]:
        yield "A size reached max_replicates, so the interval may be wider than was asked for."
