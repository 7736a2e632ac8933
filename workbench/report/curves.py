"""Figures of a measure against a numeric factor, with a line for each method. The power curve is one."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from matplotlib.transforms import offset_copy
from numpy.typing import ArrayLike

from workbench.display.pivot import nominal_values
from workbench.report.chart import PAGE_WIDTH, Chart, FactorLevels, draw_note, evenly_spaced, subset_note
from workbench.report.description import varying_factors
from workbench.study.analysis.proportions import error_bars, exact_limits
from workbench.study.measures.performance import REJECTION_RATE
from workbench.study.storage.results import Results

_MAX_PANELS = 12  # of a figure of one measure
_MAX_CELLS_ACROSS = 4  # of a figure of several measures
_GRID_COLUMNS = 3  # when the panels are only measures, or only cells

# What fits across the whole figure.
_TICKS_ACROSS = 24
_CHARACTERS_ACROSS = 84


class _Subplot(NamedTuple):
    axes: Axes
    measure: str
    cell: FactorLevels


class _Curve(NamedTuple):
    """One series in one panel."""

    x: Any
    rows: pd.DataFrame  # of the summary, one for each x
    style: dict[str, Any]
    number: int  # its position among the chart's series


def numeric_factors(results: Results) -> list[str]:
    """The factors that can be an axis: numbers that vary while all else stays the same.

    The options of methods come first, and then the factors with the most levels.
    """
    units = results.summary[[*results.factors, "method"]].drop_duplicates()
    names = []
    for name in varying_factors(results):
        is_numeric = units[name].dtype.kind in "iuf" and np.isfinite(units[name].dropna()).all()
        if is_numeric and units.drop(columns=name).duplicated().any():
            names.append(name)
    return sorted(names, key=lambda name: (name not in results.options, -units[name].nunique()))


def curves(chart: Chart) -> Figure | None:
    """A panel for each measure and cell. None if the parameter has only one level on the axis."""
    if chart.rows[chart.along].nunique() < 2:
        return None
    figure, panels = make_panels(chart, chart.measures)
    for axes, measure, cell in panels:
        chart.draw_ideal(axes, measure)
        for curve in curves_in(chart, measure, cell):
            draw_with_error_bars(figure, axes, curve, error_bars(curve.rows), len(chart.series))
    return figure


def draw_with_error_bars(figure: Figure, axes: Axes, curve: _Curve, bars: np.ndarray, n_series: int) -> None:
    """One of `n_series` curves, with its `bars` (2, points) wherever it has a marker."""
    points = range(len(curve.x))
    has_marker = np.isin(points, curve.style.get("markevery", points))
    bars = np.where(has_marker, bars, np.nan)
    drawn = axes.errorbar(curve.x, curve.rows["value"], bars, linewidth=1, elinewidth=0.6, **curve.style)
    # A sideways shift of a point or two keeps methods that agree from hiding each other.
    shift = min(1.5, 5 / n_series) * (curve.number - (n_series - 1) / 2)
    for artist in drawn.get_children():
        artist.set_transform(offset_copy(axes.transData, figure, shift, units="points"))


def under_null(rows: pd.DataFrame) -> pd.Series:
    """Which rows of a summary are sizes: rejection rates where the null hypothesis holds."""
    return (rows["measure"] == REJECTION_RATE) & nominal_values(rows).notna()


def power_curves(chart: Chart) -> Figure | None:
    """A panel for each cell that has a power. The others are left to the figure of type I error."""
    rates = chart.rows[chart.rows["measure"] == REJECTION_RATE]
    with_power = rates["_cell"].isin(list(rates["_cell"][~under_null(rates)]))
    if not with_power.any():
        return None
    chart = replace(chart, only=rates.index[with_power])
    config = chart.results.config
    figure, panels = make_panels(chart, [REJECTION_RATE])
    for axes, measure, cell in panels:
        draw_power_lines(axes, 1 - config["level"], config.get("target_power", 0.8))
        for curve in curves_in(chart, measure, cell):
            draw_power(axes, curve.x, curve.rows["value"], curve.rows["n_used"], **curve.style)
    return figure


def draw_power(axes: Axes, x: ArrayLike, power: ArrayLike, replicates: ArrayLike, **style: Any) -> None:
    """One power curve, with its 95% Monte Carlo band. `style` goes to `Axes.plot`."""
    order = np.argsort(np.asarray(x, float))
    x = np.asarray(x, float)[order]
    power = np.asarray(power, float)[order]
    replicates = np.asarray(replicates, float)[order]
    (line,) = axes.plot(x, power, **{"marker": "o", "markersize": 3, **style})
    lower, upper = exact_limits(power, replicates)
    axes.fill_between(x, lower, upper, color=line.get_color(), alpha=0.18, linewidth=0)


def draw_power_lines(axes: Axes, alpha: float, target: float) -> None:
    """Lines at the level of the test and at the target power, on an axis from 0 to 1."""
    position = axes.get_subplotspec()
    is_rightmost = position is None or position.is_last_col()
    for height, name, dashes in ((alpha, "Level", ":"), (target, "Target", "--")):
        axes.axhline(height, color="0.4", linewidth=0.7, linestyle=dashes, zorder=1)
        if is_rightmost:
            text = f" {name}\n {height:.4g}"
            axes.text(1, height, text, transform=axes.get_yaxis_transform(), va="center", size=7, color="0.3")
    axes.set_ylim(0, 1.02)


def make_panels(chart: Chart, measures: list[str]) -> tuple[Figure, list[_Subplot]]:
    """Empty, labelled panels. Measures run down and cells across; one of them alone fills a grid."""
    cells = evenly_spaced(chart.cells, _MAX_CELLS_ACROSS if len(measures) > 1 else _MAX_PANELS)
    contents = [(measure, cell) for measure in measures for cell in cells]
    is_crossed = len(measures) > 1 and len(cells) > 1
    n_rows = len(measures) if is_crossed else math.ceil(len(contents) / _GRID_COLUMNS)
    n_columns = math.ceil(len(contents) / n_rows)

    width = PAGE_WIDTH if n_columns > 1 else 4.5
    figure = Figure(figsize=(width, 0.6 + _panel_height(n_rows, n_columns, is_crossed) * n_rows))
    share_y: Any = "row" if is_crossed else len(measures) == 1
    grid = figure.subplots(n_rows, n_columns, sharey=share_y, squeeze=False).ravel()
    panels = [_Subplot(axes, *content) for axes, content in zip(grid, contents, strict=False)]

    levels = np.unique(chart.rows[chart.along].dropna())
    characters = _CHARACTERS_ACROSS // n_columns
    for k, (axes, measure, cell) in enumerate(panels):
        is_top = k < n_columns
        is_left = k % n_columns == 0
        is_bottom = k + n_columns >= len(panels)
        _set_x_axis(axes, levels, max_ticks=_TICKS_ACROSS // n_columns)
        if is_top or not is_crossed:
            axes.set_title(chart.text(cell, characters), size=8)
        if is_left or not share_y:
            axes.set_ylabel(chart.heading(measure, 20))
        if is_bottom:
            axes.set_xlabel(chart.heading(str(chart.along), characters))
        axes.grid(axis="y")
    for axes in grid[len(panels) :]:
        axes.remove()
    figure.align_ylabels()
    chart.draw_legend(figure)
    draw_note(figure, subset_note(cells, chart.cells, "combinations of the other settings"))
    return figure, panels


def _panel_height(n_rows: int, n_columns: int, is_crossed: bool) -> float:
    """In inches."""
    if n_rows == 1:
        return 2.9 if n_columns == 1 else 2.3
    return 1.5 if is_crossed else 1.9


def _set_x_axis(axes: Axes, levels: np.ndarray, max_ticks: int) -> None:
    """Use a log scale if it spaces the levels more evenly, and put ticks at the levels if they fit."""
    use_log = len(levels) > 2 and levels[0] > 0 and _smallest_gap(np.log(levels)) > 2 * _smallest_gap(levels)
    if use_log:
        axes.set_xscale("log")
        axes.xaxis.set(major_formatter="{x:g}", minor_locator=NullLocator())
    # Every panel spans all the levels, though its own cell may have only one of them.
    axes.update_datalim([(level, 0) for level in levels], updatey=False)
    axes.margins(x=0.07)
    if len(levels) and (use_log or _smallest_gap(levels) > 1 / max_ticks):
        ticks = levels[:: math.ceil(len(levels) / max_ticks)]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])


def _smallest_gap(positions: np.ndarray) -> float:
    """The least distance between sorted positions, as a fraction of their range."""
    return np.diff(positions).min() / np.ptp(positions) if len(positions) > 1 else 1


def curves_in(chart: Chart, measure: str, cell: FactorLevels) -> Iterator[_Curve]:
    """The curves of one panel."""
    low = chart.rows[chart.along].min()
    high = chart.rows[chart.along].max()
    in_cell = chart.rows["_cell"].map(lambda levels: levels == cell)
    in_panel = chart.rows[(chart.rows["measure"] == measure) & in_cell]
    for series, unsorted in in_panel.groupby("_series", sort=False):
        rows = unsorted.sort_values(chart.along)
        style = chart.style(series)
        number = chart.series.index(series)
        if rows[chart.along].notna().any():
            yield _Curve(rows[chart.along], rows, style, number)
        else:
            # The method lacks the option on the axis. Its one value is a dashed level line with one marker.
            marker_x = low + (high - low) * (number + 0.6) / (len(chart.series) + 1)
            style |= {"linestyle": "--", "markevery": [1]}
            yield _Curve([low, marker_x, high], rows.iloc[[0, 0, 0]], style, number)
