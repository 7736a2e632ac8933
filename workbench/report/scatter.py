"""The figure of each method's estimates against those of another method, replicate by replicate."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from workbench.report.chart import PAGE_WIDTH, Chart, FactorLevels, draw_note, evenly_spaced, subset_note

_MAX_ROWS = 4
_MAX_COLUMNS = 3  # of cells, where only two methods are compared
_MAX_OTHERS = 4
_PANEL_SIZE = 1.7  # inches
_WIDE_PANEL_SIZE = 1.95  # with tick labels and a title of its own
_FAR_OUT = 3  # a value this many times the central range beyond it would squeeze the others into a dot


def scatter(chart: Chart) -> Figure | None:
    """A panel for each cell and each method but the baseline. None without a pair."""
    if len(chart.series) < 2:
        return None
    rows = chart.estimates[np.isfinite(chart.estimates["estimate"])]
    by_panel = {
        key: part.set_index("replicate") for key, part in rows.groupby(["_cell", "_series"], sort=False)
    }
    present = list(dict.fromkeys(rows["_series"]))
    baseline = _baseline(chart, present)
    pairs = [
        (cell, series) for cell, series in by_panel if series != baseline and (cell, baseline) in by_panel
    ]
    if not pairs:
        return None
    all_cells, all_others = (list(dict.fromkeys(levels)) for levels in zip(*pairs, strict=True))
    others = evenly_spaced(all_others, _MAX_OTHERS)
    if len(others) == 1:
        cells = evenly_spaced(all_cells, _MAX_COLUMNS * _MAX_ROWS)
        figure, panels = _panels_of_one_method(chart, cells, others[0])
    else:
        cells = evenly_spaced(all_cells, _MAX_ROWS)
        figure, panels = _panels_of_methods(chart, cells, others)

    n_hidden = 0
    for panels_of_cell, cell in zip(panels, cells, strict=True):
        estimates = {series: by_panel.get((cell, series), rows[:0]) for series in others}
        reference = by_panel[cell, baseline]
        limits = _limits(pd.concat([reference, *estimates.values()])["estimate"])
        for axes, (series, own) in zip(panels_of_cell, estimates.items(), strict=True):
            x, y = reference["estimate"].align(own["estimate"], join="inner")
            n_hidden += int((~(x.between(*limits) & y.between(*limits))).sum())
            color = chart.style(series)["color"] if series in chart.series else "0.3"
            _draw_pairs(axes, x, y, limits, color)
            for draw_line, truths in ((axes.axvline, reference["truth"]), (axes.axhline, own["truth"])):
                if truths.nunique() == 1:
                    draw_line(truths.max(), color="0.5", linewidth=0.6, linestyle=":")
    figure.supxlabel(f"Estimate by {chart.text(baseline, 40)}")
    hidden_note = f"Points beyond the axes: {n_hidden:,}." if n_hidden else ""
    draw_note(figure, subset_note(cells, all_cells), subset_note(others, all_others, "methods"), hidden_note)
    return figure


def _panels_of_methods(
    chart: Chart, cells: list[FactorLevels], others: list[FactorLevels]
) -> tuple[Figure, np.ndarray]:
    """Cells run down, and methods across. The panels have the shape (cells, others)."""
    width = min(PAGE_WIDTH, 1.3 + _PANEL_SIZE * len(others))
    figure = Figure(figsize=(width, 0.7 + (width - 1.1) / len(others) * len(cells)))
    grid = figure.subplots(len(cells), len(others), sharex="row", sharey="row", squeeze=False)
    chart.label_grid(grid, cells, others)
    figure.supylabel("Estimate by the method above")
    return figure, grid


def _panels_of_one_method(
    chart: Chart, cells: list[FactorLevels], other: FactorLevels
) -> tuple[Figure, np.ndarray]:
    """The cells fill rows of about equal length. The panels have the shape (cells, 1)."""
    n_rows = math.ceil(len(cells) / _MAX_COLUMNS)
    n_columns = math.ceil(len(cells) / n_rows)
    figure = Figure(figsize=(0.6 + _WIDE_PANEL_SIZE * n_columns, 0.6 + _WIDE_PANEL_SIZE * n_rows))
    panels = np.empty((len(cells), 1), object)
    for k, cell in enumerate(cells):
        panels[k, 0] = figure.add_subplot(n_rows, n_columns, k + 1)
        panels[k, 0].set_title(chart.text(cell, 26), size=8)
    figure.supylabel(f"Estimate by {chart.text(other, 40)}")
    return figure, panels


def _baseline(chart: Chart, present: list[FactorLevels]) -> FactorLevels:
    """The study's reference method, or else its first."""
    config = chart.results.config
    reference = {"method": config["reference"], **(config.get("reference_options") or {})}
    is_reference = (series for series in present if reference.items() <= dict(series).items())
    return next(is_reference, present[0] if present else ())


def _limits(estimates: pd.Series) -> tuple[float, float]:
    """Of both axes: all the estimates but the wild ones."""
    low, high = estimates.quantile([0.025, 0.975])
    reach = _FAR_OUT * (high - low) or np.inf
    usual = estimates[estimates.between(low - reach, high + reach)]
    margin = 0.05 * (usual.max() - usual.min()) or 0.5
    return usual.min() - margin, usual.max() + margin


def _draw_pairs(axes: Axes, x: pd.Series, y: pd.Series, limits: tuple[float, float], color: str) -> None:
    opacity = float(np.clip(150 / max(len(x), 1), 0.15, 0.7))
    axes.plot(limits, limits, color="0.3", linewidth=0.6)
    axes.scatter(x, y, s=5, color=color, alpha=opacity, linewidths=0, rasterized=True)
    axes.set(xlim=limits, ylim=limits)
    axes.tick_params(labelsize=7)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
