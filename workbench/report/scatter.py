"""The figure of each method's estimates against those of another method, replicate by replicate."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from workbench.report.chart import PAGE_WIDTH, Chart, FactorLevels, draw_note, evenly_spaced, subset_note

_MAX_CELLS = 4
_MAX_OTHERS = 4
_PANEL_SIZE = 1.7  # inches
_FAR_OUT = 3  # a value this many times the central range beyond it would squeeze the others into a dot


def scatter(chart: Chart) -> Figure | None:
    """A panel for each cell, down, and for each method but the baseline, across. None without a pair."""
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
    cells = evenly_spaced(all_cells, _MAX_CELLS)
    others = evenly_spaced(all_others, _MAX_OTHERS)

    width = min(PAGE_WIDTH, 1.3 + _PANEL_SIZE * len(others))
    figure = Figure(figsize=(width, 0.7 + (width - 1.1) / len(others) * len(cells)))
    grid = figure.subplots(len(cells), len(others), sharex="row", sharey="row", squeeze=False)
    n_hidden = 0
    for row_of_panels, cell in zip(grid, cells, strict=True):
        estimates = {series: by_panel.get((cell, series), rows[:0])["estimate"] for series in others}
        reference = by_panel[cell, baseline]
        limits = _limits(pd.concat([reference["estimate"], *estimates.values()]))
        for axes, series in zip(row_of_panels, others, strict=True):
            x, y = reference["estimate"].align(estimates[series], join="inner")
            n_hidden += int((~(x.between(*limits) & y.between(*limits))).sum())
            color = chart.style(series)["color"] if series in chart.series else "0.3"
            _draw_pairs(axes, x, y, limits, color)
            truths = reference["truth"].unique()
            if len(truths) == 1:
                axes.axvline(truths[0], color="0.5", linewidth=0.6, linestyle=":")
    chart.label_grid(grid, cells, others)
    figure.supxlabel(f"Estimate by {chart.text(baseline, 40)}")
    figure.supylabel("Estimate by the method above")
    hidden_note = f"Points beyond the axes: {n_hidden:,}." if n_hidden else ""
    draw_note(figure, subset_note(cells, all_cells), subset_note(others, all_others, "methods"), hidden_note)
    return figure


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
