"""The figure of type I error: each test's size on a scale of its own, over the band of Monte Carlo error."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import bdtr

from workbench.arrays import Floats
from workbench.report.chart import PAGE_HEIGHT, Chart, draw_note, evenly_spaced, subset_note
from workbench.report.curves import curves_in, draw_with_error_bars, make_panels, numeric_factors, under_null
from workbench.study.analysis.proportions import error_bars
from workbench.study.measures.performance import REJECTION_RATE

_AXIS_LABEL = "Type I error"
_BAND: dict[str, Any] = {"color": "0.89", "linewidth": 0, "zorder": 0}
_NEARLY_ALL = 0.9  # of the band's replicates; a value that rests on fewer gets an interval of its own
_CELL_LABEL_WIDTH = 24  # characters


def type_one_error(chart: Chart) -> Figure | None:
    """Against a numeric factor if one varies under the null, or else cell by cell. None without sizes."""
    sizes = chart.rows[under_null(chart.rows)]
    if sizes.empty:
        return None
    factors = numeric_factors(replace(chart.results, summary=chart.results.summary.loc[sizes.index]))
    factors.sort(key=lambda name: name in chart.results.options)  # settings of the data come first
    chart = replace(chart, along=factors[0] if factors else None, only=sizes.index)
    return _against_a_factor(chart) if factors else _by_cell(chart)


def monte_carlo_band(alpha: float, replicates: int) -> Floats:
    """The two limits within which an exact test's rejection rate lies, in at least 95% of studies."""
    cumulative = bdtr(np.arange(replicates + 1), replicates, alpha)
    return np.searchsorted(cumulative, [0.025, 0.975]) / replicates


def _against_a_factor(chart: Chart) -> Figure:
    figure, panels = make_panels(chart, [REJECTION_RATE])
    alpha = 1 - chart.results.config["level"]
    for axes, measure, cell in panels:
        curves = list(curves_in(chart, measure, cell))
        most = max(curve.rows["n_used"].max() for curve in curves)
        axes.axhspan(*monte_carlo_band(alpha, most), **_BAND)
        chart.draw_ideal(axes, measure)
        for curve in curves:
            draw_with_error_bars(figure, axes, curve, _own_bars(curve.rows, most), len(chart.series))
        axes.grid(False)
        if axes.get_ylabel():
            axes.set_ylabel(_AXIS_LABEL)
    panels[0].axes.set_ylim(bottom=0)
    return figure


def _by_cell(chart: Chart) -> Figure:
    """Each cell has a row, with a point for each method."""
    label_lines = max(chart.text(cell, _CELL_LABEL_WIDTH).count("\n") + 1 for cell in chart.cells)
    cell_height = max(0.11 * len(chart.series), 0.13 * label_lines) + 0.2  # inches
    cells = evenly_spaced(chart.cells, max(1, int((PAGE_HEIGHT - 1.2) / cell_height)))
    figure = Figure(figsize=(5, 1.2 + len(cells) * cell_height))
    axes: Axes = figure.subplots()
    alpha = 1 - chart.results.config["level"]
    for position, cell in enumerate(cells):
        rows = chart.rows[chart.rows["_cell"].isin([cell])]
        most = rows["n_used"].max()
        axes.fill_betweenx([position - 0.46, position + 0.46], *monte_carlo_band(alpha, most), **_BAND)
        bars = _own_bars(rows, most)
        for k, (series, value) in enumerate(zip(rows["_series"], rows["value"], strict=True)):
            y = position + 0.8 * ((chart.series.index(series) + 0.5) / len(chart.series) - 0.5)
            axes.errorbar(value, y, xerr=bars[:, [k]], elinewidth=0.8, **chart.style(series))
    axes.axvline(alpha, color="0.5", linewidth=0.7, zorder=1)
    axes.set(xlabel=_AXIS_LABEL, xlim=(0, None), ylim=(len(cells) - 0.5, -0.5))
    axes.set_yticks(range(len(cells)), [chart.text(cell, _CELL_LABEL_WIDTH) for cell in cells])
    axes.tick_params(axis="y", length=0)
    chart.draw_legend(figure)
    draw_note(figure, subset_note(cells, chart.cells))
    return figure


def _own_bars(rows: pd.DataFrame, most: int) -> Floats:
    """Error bars for the rows that the band, which is for the `most` replicates, does not describe."""
    return np.where(rows["n_used"].to_numpy() < _NEARLY_ALL * most, error_bars(rows), np.nan)
