"""A measure against a swept number, with a line for each method; and the power curve."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from matplotlib.transforms import offset_copy
from numpy.typing import ArrayLike

from workbench.report.chart import WIDTH, Chart, Levels, draw_note, sample_note, spread
from workbench.report.factors import varying
from workbench.study.analysis.shares import error_bars, exact_limits
from workbench.study.storage.results import Results

POWER = "rejection_rate"
_MOST_PANELS, _MOST_ACROSS = 12, 4


def swept_numbers(results: Results) -> list[str]:
    """The factors that can be an axis: numbers that vary while all else stays. Methods' options are first."""
    units = results.summary[[*results.factors, "method"]].drop_duplicates()
    numbers = [
        name
        for name in varying(results)
        if units[name].dtype.kind in "iuf"
        and np.isfinite(units[name].dropna()).all()
        and units.drop(columns=name).duplicated().any()
    ]
    return sorted(numbers, key=lambda name: (name not in results.options, -units[name].nunique()))


def curves(chart: Chart) -> Figure | None:
    """A panel for each measure and cell. Nothing, if the parameter has only one place on the axis."""
    if chart.rows[chart.along].nunique() < 2:
        return None
    figure, panels = _panels(chart, chart.measures)
    for axes, measure, cell in panels:
        chart.draw_ideal(axes, measure)
        for x, own, look, k in _lines(chart, measure, cell):
            # A shift of a point or two keeps methods that agree from hiding each other.
            shift = min(1.5, 5 / len(chart.series)) * (k - (len(chart.series) - 1) / 2)
            marked = np.isin(range(len(x)), look.get("markevery", range(len(x))))
            errors = np.where(marked, error_bars(own), np.nan)
            drawn = axes.errorbar(x, own["value"], errors, linewidth=1, elinewidth=0.6, **look)
            for artist in drawn.get_children():
                artist.set_transform(offset_copy(axes.transData, figure, shift, units="points"))
    return figure


def power_curves(chart: Chart) -> Figure | None:
    """Nothing, if every rejection rate is a size."""
    if chart.rows.loc[chart.rows["measure"] == POWER, "nominal"].notna().all():
        return None
    config = chart.results.config
    figure, panels = _panels(chart, [POWER])
    for axes, measure, cell in panels:
        draw_power_lines(axes, 1 - config["level"], config.get("target_power", 0.8))
        for x, own, look, _ in _lines(chart, measure, cell):
            draw_power(axes, x, own["value"], own["n_used"], **look)
    return figure


def draw_power(axes: Axes, x: ArrayLike, power: ArrayLike, replicates: ArrayLike, **look: Any) -> None:
    """One power curve, with its 95% Monte Carlo band. `look` goes to `Axes.plot`."""
    order = np.argsort(np.asarray(x, float))
    at, value, size = (np.asarray(each, float)[order] for each in (x, power, replicates))
    (line,) = axes.plot(at, value, **{"marker": "o", "markersize": 3, **look})
    lower, upper = exact_limits(value, size)
    axes.fill_between(at, lower, upper, color=line.get_color(), alpha=0.18, linewidth=0)


def draw_power_lines(axes: Axes, alpha: float, target: float) -> None:
    """Lines at the level of the test and at the target power, on an axis from 0 to 1."""
    place = axes.get_subplotspec()
    for height, name, dashes in ((alpha, "Level", ":"), (target, "Target", "--")):
        axes.axhline(height, color="0.4", linewidth=0.7, linestyle=dashes, zorder=1)
        if place is None or place.is_last_col():
            text = f" {name}\n {height:.4g}"
            axes.text(1, height, text, transform=axes.get_yaxis_transform(), va="center", size=7, color="0.3")
    axes.set_ylim(0, 1.02)


def _panels(chart: Chart, measures: list[str]) -> tuple[Figure, list[tuple[Axes, str, Levels]]]:
    """Measures run down and cells across. If there is only one of either, the others fill a grid."""
    cells = spread(chart.cells, _MOST_ACROSS if len(measures) > 1 else _MOST_PANELS)
    pairs = [(measure, cell) for measure in measures for cell in cells]
    crossed = len(measures) > 1 and len(cells) > 1
    down = len(measures) if crossed else math.ceil(len(pairs) / 3)
    across = math.ceil(len(pairs) / down)
    height = 2.9 if len(pairs) == 1 else 2.3 if down == 1 else 1.5 if crossed else 1.9
    figure = Figure(figsize=(WIDTH if across > 1 else 4.5, 0.6 + height * down))
    shared: Any = "row" if crossed else len(measures) == 1
    grid = figure.subplots(down, across, sharey=shared, squeeze=False).ravel()
    for k, (axes, (measure, cell)) in enumerate(zip(grid, pairs, strict=False)):
        _tick(axes, np.unique(chart.rows[chart.along].dropna()), most=24 // across)
        if k < across or not crossed:
            axes.set_title(chart.text(cell, 84 // across), size=8)
        if k % across == 0 or not shared:
            axes.set_ylabel(chart.heading(measure, 20))
        if k + across >= len(pairs):
            axes.set_xlabel(chart.heading(str(chart.along), 84 // across))
        axes.grid(axis="y")
    for axes in grid[len(pairs) :]:
        axes.remove()
    figure.align_ylabels()
    chart.draw_legend(figure)
    draw_note(figure, sample_note(cells, chart.cells, "combinations of the other settings"))
    return figure, [(axes, *pair) for axes, pair in zip(grid, pairs, strict=False)]


def _tick(axes: Axes, levels: np.ndarray, most: int) -> None:
    """A log scale if it spaces the levels more evenly, and ticks at the levels if they stand apart."""

    def closest(places: np.ndarray) -> float:
        return np.diff(places).min() / np.ptp(places) if len(places) > 1 else 1

    on_log = len(levels) > 2 and levels[0] > 0 and closest(np.log(levels)) > 2 * closest(levels)
    if on_log:
        axes.set_xscale("log")
        axes.xaxis.set(major_formatter="{x:g}", minor_locator=NullLocator())
    # Every panel spans all the levels, though its own cell may have only one of them.
    axes.update_datalim([(level, 0) for level in levels], updatey=False)
    axes.margins(x=0.07)
    if len(levels) and (on_log or closest(levels) > 1 / most):
        ticks = levels[:: math.ceil(len(levels) / most)]
        axes.set_xticks(ticks, [f"{each:g}" for each in ticks])


def _lines(
    chart: Chart, measure: str, cell: Levels
) -> Iterator[tuple[Any, pd.DataFrame, dict[str, Any], int]]:
    """Each series's places, rows, look and number. A method that lacks the axis's option is a level line."""
    low, high = chart.rows[chart.along].min(), chart.rows[chart.along].max()
    rows = chart.rows[(chart.rows["measure"] == measure) & chart.rows["_cell"].map(lambda each: each == cell)]
    for series, own in rows.groupby("_series", sort=False):
        own, look, k = own.sort_values(chart.along), chart.look(series), chart.series.index(series)
        if own[chart.along].notna().any():
            yield own[chart.along], own, look, k
        else:
            places = [low, low + (high - low) * (k + 0.6) / (len(chart.series) + 1), high]
            yield places, own.iloc[[0, 0, 0]], look | {"linestyle": "--", "markevery": [1]}, k
