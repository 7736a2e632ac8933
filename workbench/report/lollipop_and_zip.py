"""The two plots of Morris, White and Crowther (2019).

A lollipop plot shows each measure as a stick from its ideal value. A zip plot shows each replicate's
interval, ranked so that those which miss the truth are at the top.
"""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from workbench.display.style import COLORS
from workbench.report.chart import (
    PAGE_HEIGHT,
    PAGE_WIDTH,
    Chart,
    FactorLevels,
    draw_note,
    evenly_spaced,
    subset_note,
)

_MAX_LOLLIPOP_CELLS = 12  # the nested-loop plot shows any number
_MAX_LOLLIPOP_COLUMNS = 4
_CELL_LABEL_WIDTH = 24  # characters
_MAX_ZIP_CELLS = 4
_MAX_ZIP_SERIES = 6


def lollipop(chart: Chart) -> Figure | None:
    """A panel for each measure, in which each cell has a row with a stick for each method."""
    if not chart.measures:
        return None
    n_rows = math.ceil(len(chart.measures) / _MAX_LOLLIPOP_COLUMNS)
    n_columns = math.ceil(len(chart.measures) / n_rows)
    label_lines = max(chart.text(cell, _CELL_LABEL_WIDTH).count("\n") + 1 for cell in chart.cells)
    cell_height = max(0.09 * len(chart.series), 0.13 * label_lines) + 0.12  # inches
    cells_that_fit = max(1, int((PAGE_HEIGHT / n_rows - 0.8) / cell_height))
    cells = evenly_spaced(chart.cells, min(_MAX_LOLLIPOP_CELLS, cells_that_fit))

    width = min(PAGE_WIDTH, 2.5 + 2 * n_columns)
    height = 0.4 + n_rows * (0.7 + len(cells) * cell_height)
    figure = Figure(figsize=(width, height))
    grid = figure.subplots(n_rows, n_columns, sharey=True, squeeze=False).ravel()
    for axes, measure in zip(grid, chart.measures, strict=False):
        _draw_lollipops(axes, chart, measure, cells)
    for axes in grid[len(chart.measures) :]:
        axes.remove()
    chart.draw_legend(figure)
    draw_note(figure, subset_note(cells, chart.cells))
    return figure


def _draw_lollipops(axes: Axes, chart: Chart, measure: str, cells: list[FactorLevels]) -> None:
    ideal = chart.ideal(measure) or 0.0
    axes.axvline(ideal, color="0.5", linewidth=0.8)
    for shaded in range(1, len(cells), 2):
        axes.axhspan(shaded - 0.5, shaded + 0.5, color="0.96", zorder=0)
    for k, series in enumerate(chart.series):
        values, bars = chart.values_and_bars(measure, series, cells)
        style = chart.style(series)
        y = np.arange(len(cells)) + 0.8 * ((k + 0.5) / len(chart.series) - 0.5)
        axes.hlines(y, ideal, values, color=style["color"], linewidth=0.6, alpha=0.5)
        axes.errorbar(values, y, xerr=bars, linestyle="", elinewidth=1, capsize=1.5, **style)
    axes.set(xlabel=chart.heading(measure, 18), ylim=(len(cells) - 0.5, -0.5))
    axes.set_yticks(range(len(cells)), [chart.text(cell, _CELL_LABEL_WIDTH) for cell in cells])
    axes.tick_params(axis="y", length=0)
    axes.xaxis.set_major_locator(_few_ticks())


def zip_plot(chart: Chart) -> Figure | None:
    """A panel for each cell, down, and each method, across. None if the study does not measure coverage."""
    if "coverage" not in chart.measures:
        return None
    rows = chart.estimates
    rows = rows[np.isfinite(rows[["truth", "lower", "upper"]]).all(axis=1)]
    if rows.empty:
        return None
    all_cells = list(dict.fromkeys(rows["_cell"]))
    all_series = list(dict.fromkeys(rows["_series"]))
    cells = evenly_spaced(all_cells, _MAX_ZIP_CELLS)
    series = evenly_spaced(all_series, _MAX_ZIP_SERIES)

    figure = Figure(figsize=(min(PAGE_WIDTH, 1.2 + 2.2 * len(series)), 0.9 + 1.5 * len(cells)))
    grid = figure.subplots(len(cells), len(series), sharex="row", sharey=True, squeeze=False)
    rows_by_panel = dict(list(rows.groupby(["_cell", "_series"], sort=False)))
    for (i, j), axes in np.ndenumerate(grid):
        intervals = rows_by_panel.get((cells[i], series[j]), rows[:0])
        _draw_zip(axes, intervals, chart.results.config["level"])
    axis_note = ""
    for axes, cell in zip(grid[:, 0], cells, strict=True):
        reach = _reach_without_outliers(rows[rows["_cell"].isin([cell])])
        if reach is not None:
            axes.set_xlim(-reach, reach)
            axis_note = "A few intervals reach beyond the axis."
    chart.label_grid(grid, cells, series)
    figure.supxlabel("Interval minus the true value")
    figure.supylabel("Centile of the standardised error")
    draw_note(figure, subset_note(cells, all_cells), subset_note(series, all_series, "methods"), axis_note)
    return figure


def _draw_zip(axes: Axes, intervals: pd.DataFrame, level: float) -> None:
    lower = intervals["lower"] - intervals["truth"]
    upper = intervals["upper"] - intervals["truth"]
    standardised_error = (lower + upper).abs() / (upper - lower)
    centile = 100 * standardised_error.rank(method="first", pct=True)
    misses = (lower > 0) | (upper < 0)
    colors = np.where(misses, COLORS[1], COLORS[0])
    axes.hlines(centile, lower, upper, colors=list(colors), linewidth=0.5, rasterized=True)
    axes.axvline(0, color="white", linewidth=0.8)
    axes.axhline(100 * level, color="0.2", linewidth=0.8, linestyle="--")
    axes.xaxis.set(major_locator=_few_ticks(), major_formatter=_tick_text)
    axes.tick_params(axis="x", labelsize=7)


def _reach_without_outliers(intervals: pd.DataFrame) -> float | None:
    """Where to end the axis, if a few very wide intervals would squeeze all the others into a line."""
    reach = np.maximum(intervals["truth"] - intervals["lower"], intervals["upper"] - intervals["truth"])
    usual = reach.groupby(intervals["_series"], sort=False).quantile(0.95, interpolation="lower").max()
    return 2 * usual if usual > 0 and reach.max() > 4 * usual else None


def _few_ticks() -> MaxNLocator:
    return MaxNLocator(3, steps=[1, 2, 5, 10])


def _tick_text(tick: float, _position: object) -> str:
    return f"{tick:zg}".replace("-", "−")
