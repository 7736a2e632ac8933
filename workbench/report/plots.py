"""Lollipop and zip plots (Morris, White and Crowther 2019)."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from workbench.display.style import COLORS
from workbench.report.chart import TALLEST, WIDTH, Chart, draw_note, sample_note, spread

_MOST_CELLS = 12  # in a lollipop plot; the nested-loop plot shows any number
_MOST_ZIP_CELLS, _MOST_ZIP_SERIES = 4, 6


def _plain(tick: float, _: object) -> str:
    return f"{tick:zg}".replace("-", "−")


def lollipop(chart: Chart) -> Figure | None:
    if not chart.measures:
        return None
    down = math.ceil(len(chart.measures) / 4)
    across = math.ceil(len(chart.measures) / down)
    lines = max(chart.text(cell, 24).count("\n") + 1 for cell in chart.cells)
    each_cell = max(0.09 * len(chart.series), 0.13 * lines) + 0.12
    cells = spread(chart.cells, min(_MOST_CELLS, max(1, int((TALLEST / down - 0.8) / each_cell))))
    figure = Figure(figsize=(min(WIDTH, 2.5 + 2 * across), 0.4 + down * (0.7 + len(cells) * each_cell)))
    grid = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    for axes, measure in zip(grid, chart.measures, strict=False):
        ideal = chart.ideal(measure) or 0.0
        axes.axvline(ideal, color="0.5", linewidth=0.8)
        for k in range(1, len(cells), 2):
            axes.axhspan(k - 0.5, k + 0.5, color="0.96", zorder=0)
        for k, series in enumerate(chart.series):
            (value, bars), look = chart.numbers(measure, series, cells), chart.look(series)
            y = np.arange(len(cells)) + 0.8 * ((k + 0.5) / len(chart.series) - 0.5)
            axes.hlines(y, ideal, value, color=look["color"], linewidth=0.6, alpha=0.5)
            axes.errorbar(value, y, xerr=bars, linestyle="", elinewidth=1, capsize=1.5, **look)
        axes.set(xlabel=chart.heading(measure, 18), ylim=(len(cells) - 0.5, -0.5))
        axes.set_yticks(range(len(cells)), [chart.text(cell, 24) for cell in cells])
        axes.tick_params(axis="y", length=0)
        axes.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    for axes in grid[len(chart.measures) :]:
        axes.remove()
    chart.draw_legend(figure)
    draw_note(figure, sample_note(cells, chart.cells))
    return figure


def zip_plot(chart: Chart) -> Figure | None:
    if "coverage" not in chart.measures:
        return None
    rows = chart.results.estimates
    known = np.isfinite(rows[["truth", "lower", "upper"]]).all(axis=1)
    rows = chart.named(rows[known & (rows["parameter"] == chart.parameter)])
    if rows.empty:
        return None
    panels = dict(list(rows.groupby(["_cell", "_series"], sort=False)))
    all_cells, all_series = (list(dict.fromkeys(rows[name])) for name in ("_cell", "_series"))
    cells, series = spread(all_cells, _MOST_ZIP_CELLS), spread(all_series, _MOST_ZIP_SERIES)
    figure = Figure(figsize=(min(WIDTH, 1.2 + 2.2 * len(series)), 0.9 + 1.5 * len(cells)))
    grid = figure.subplots(len(cells), len(series), sharex="row", sharey=True, squeeze=False)
    for (i, j), axes in np.ndenumerate(grid):
        own = panels.get((cells[i], series[j]), rows[:0])
        lower, upper = own["lower"] - own["truth"], own["upper"] - own["truth"]
        centile = 100 * ((lower + upper).abs() / (upper - lower)).rank(method="first", pct=True)
        colors = np.where((lower > 0) | (upper < 0), COLORS[1], COLORS[0])
        axes.hlines(centile, lower, upper, colors=list(colors), linewidth=0.5, rasterized=True)
        axes.axvline(0, color="white", linewidth=0.8)
        axes.axhline(100 * chart.results.config["level"], color="0.2", linewidth=0.8, linestyle="--")
        axes.xaxis.set(major_locator=MaxNLocator(3, steps=[1, 2, 5, 10]), major_formatter=_plain)
        axes.tick_params(axis="x", labelsize=7)
    cut = [
        _cut_wild_intervals(axes, rows[rows["_cell"].isin([cell])])
        for axes, cell in zip(grid[:, 0], cells, strict=True)
    ]
    for axes, each in zip(grid[0], series, strict=True):
        axes.set_title(chart.text(each, 72 // len(series)), size=8)
    for axes, cell in zip(grid[:, -1], cells, strict=True):
        axes.text(
            1.05,
            0.5,
            chart.text(cell, 22),
            transform=axes.transAxes,
            rotation=270,
            va="center",
            ma="center",
            size=8,
        )
    figure.supxlabel("Interval minus the true value")
    figure.supylabel("Centile of the standardised error")
    shown = sample_note(cells, all_cells), sample_note(series, all_series, "methods")
    draw_note(figure, *shown, "A few intervals reach beyond the axis." * any(cut))
    return figure


def _cut_wild_intervals(axes: Axes, rows: pd.DataFrame) -> bool:
    """Narrow the axis if a few intervals would squeeze all the others into a line."""
    reach = np.maximum(rows["truth"] - rows["lower"], rows["upper"] - rows["truth"])
    usual = reach.groupby(rows["_series"], sort=False).quantile(0.95, interpolation="lower").max()
    if cut := bool(reach.max() > 4 * usual > 0):
        axes.set_xlim(-2 * usual, 2 * usual)
    return cut
