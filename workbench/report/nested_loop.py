"""The nested-loop plot (Rücker and Schwarzer 2014): every cell of a study along one axis.

Each measure has a panel, or several if there are many methods. A key below gives each cell's settings.
"""

import math
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from workbench.display.style import literal
from workbench.display.words import level_text
from workbench.report.chart import PAGE_HEIGHT, PAGE_WIDTH, Chart, FactorLevels
from workbench.report.description import labels_of

_MAX_POINTS = 150  # that stay apart across a page
_MAX_LINES = 3  # that the eye can follow in one panel
_MAX_MARKERS = 12  # on one line of steps
_CHARACTERS_ACROSS = 90  # of small type, along the axis

# Heights in inches.
_KEY_BAND_HEIGHT = 0.3
_LEGEND_HEIGHT = 0.5
_PANEL_HEIGHT_RANGE = (0.75, 1.6)

_Runs = list[tuple[str, int]]  # a factor's level, and for how many adjacent cells it holds


def nested_loop(chart: Chart) -> Figure | None:
    """With few cells each method is a point in each. With many it is a line of steps. None for one cell."""
    n_cells = len(chart.cells)
    if n_cells < 2:
        return None
    if n_cells * (len(chart.series) + 1) <= _MAX_POINTS:
        draw = _draw_points
        groups = [chart.series]
    else:
        draw = _draw_steps
        groups = _split_evenly(chart.series, _MAX_LINES)

    key_height = _KEY_BAND_HEIGHT * len(chart.settings)
    n_panels = len(chart.measures) * len(groups)
    panel_height = np.clip((PAGE_HEIGHT - key_height - _LEGEND_HEIGHT) / n_panels, *_PANEL_HEIGHT_RANGE)
    heights = [panel_height] * n_panels + [key_height]
    figure = Figure(figsize=(PAGE_WIDTH, sum(heights) + _LEGEND_HEIGHT))
    *panels, key = figure.subplots(len(heights), sharex=True, height_ratios=heights)

    panels_by_measure = np.reshape(panels, (-1, len(groups)))
    for measure, measure_panels in zip(chart.measures, panels_by_measure, strict=True):
        for axes, group in zip(measure_panels, groups, strict=True):
            if axes is not measure_panels[0]:
                axes.sharey(measure_panels[0])
            chart.draw_ideal(axes, measure)
            draw(axes, chart, measure, group)
            axes.set(ylabel=chart.heading(measure, 12), xticks=[], xlim=(0, n_cells))
    _draw_key(key, chart)
    figure.align_ylabels()
    chart.draw_legend(figure)
    return figure


def _split_evenly(series: list[FactorLevels], max_size: int) -> list[list[FactorLevels]]:
    n_groups = math.ceil(len(series) / max_size)
    size = math.ceil(len(series) / n_groups)
    return [series[start : start + size] for start in range(0, len(series), size)]


def _draw_points(axes: Axes, chart: Chart, measure: str, group: list[FactorLevels]) -> None:
    for shaded in range(1, len(chart.cells), 2):
        axes.axvspan(shaded, shaded + 1, color="0.95", linewidth=0, zorder=0)
    for k, series in enumerate(group):
        values, bars = chart.values_and_bars(measure, series, chart.cells)
        x = np.arange(len(values)) + (k + 1) / (len(group) + 1)
        axes.errorbar(x, values, bars, linestyle="", elinewidth=0.7, **chart.style(series))


def _draw_steps(axes: Axes, chart: Chart, measure: str, group: list[FactorLevels]) -> None:
    edges = np.arange(len(chart.cells) + 1)
    x = np.repeat(edges, 2)[1:-1]  # the two ends of each cell
    marker_spacing = math.ceil(len(chart.cells) / _MAX_MARKERS)
    for k, series in enumerate(group):
        values, bars = chart.values_and_bars(measure, series, chart.cells)
        style = chart.style(series)
        y = np.repeat(values, 2)
        below, above = np.repeat(bars, 2, axis=1)
        axes.fill_between(x, y - below, y + above, color=style["color"], alpha=0.15, linewidth=0)
        # Earlier lines are thicker, and each marks other cells, so that methods which agree can all be seen.
        axes.plot(x, y, color=style["color"], linewidth=1.3 - 0.3 * k)
        marked = slice(k * marker_spacing // len(group), None, marker_spacing)
        marker_x = edges[:-1][marked] + (k + 1) / (len(group) + 1)
        axes.plot(marker_x, values[marked], linestyle="", zorder=3, **style)


def _draw_key(axes: Axes, chart: Chart) -> None:
    """A band for each factor. It names the level under each run of cells, if the names fit."""
    labels = labels_of(chart.results)
    n_cells = len(chart.cells)
    levels = [[level_text(dict(cell).get(name), labels) for name in chart.settings] for cell in chart.cells]
    for band, name in enumerate(chart.settings):
        # A run ends where this factor changes, or any factor of an outer loop.
        outer_levels = (cell_levels[: band + 1] for cell_levels in levels)
        runs = [(outer[-1], len(list(cells))) for outer, cells in groupby(outer_levels)]
        edges = np.cumsum([0, *(length for _, length in runs)])
        names_fit = all(len(level) + 1 <= _CHARACTERS_ACROSS * length / n_cells for level, length in runs)
        if names_fit:
            _draw_named_band(axes, band, runs, edges)
        else:
            _draw_stepped_band(axes, band, runs, edges)
        heading = chart.heading(name, 14)
        axes.text(-0.01, band, heading, ha="right", va="center", size=8, transform=axes.get_yaxis_transform())
    axes.set_ylim(-0.5, len(chart.settings) - 0.5)
    axes.set_axis_off()


def _draw_named_band(axes: Axes, band: int, runs: _Runs, edges: np.ndarray) -> None:
    for k, (level, length) in enumerate(runs):
        axes.barh(band, length, 0.85, edges[k], color="0.88" if k % 2 else "0.95")
        axes.text(edges[k] + length / 2, band, literal(level), ha="center", va="center", size=7.5)


def _draw_stepped_band(axes: Axes, band: int, runs: _Runs, edges: np.ndarray) -> None:
    """A staircase with a step for each level, and a list of the levels above it."""
    levels = list(dict.fromkeys(level for level, _ in runs))
    heights = np.array([levels.index(level) for level, _ in runs]) / max(len(levels) - 1, 1)
    axes.stairs(band - 0.45 + 0.4 * heights, edges, baseline=None, color="0.4", linewidth=0.6)
    listing = ", ".join(levels)
    if len(listing) >= _CHARACTERS_ACROSS:
        listing = f"{levels[0]}, …, {levels[-1]}"
    axes.text(0, band + 0.2, literal(f"Steps: {listing}"), va="center", size=7)
