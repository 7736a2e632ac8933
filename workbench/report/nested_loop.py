"""The nested-loop plot (Rücker and Schwarzer 2014): every cell of a study along one axis."""

import math
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from workbench.display.style import literal
from workbench.display.words import level_text
from workbench.report.chart import TALLEST, WIDTH, Chart, Levels
from workbench.report.factors import labels_of

_MOST_POINTS = 150  # that stay apart across a page
_MOST_LINES = 3  # that the eye can follow in one panel
_CHARACTERS = 90  # of small type, across the axis


def nested_loop(chart: Chart) -> Figure | None:
    """Few cells show each method as a point. Many show steps, with at most three methods to a panel."""
    cells, series = chart.cells, chart.series
    if len(cells) < 2:
        return None
    as_points = len(cells) * (len(series) + 1) <= _MOST_POINTS
    size = len(series) if as_points else math.ceil(len(series) / math.ceil(len(series) / _MOST_LINES))
    groups = [series[k : k + size] for k in range(0, len(series), size)]
    key_height = 0.3 * len(chart.settings)
    count = len(chart.measures) * len(groups)
    heights = [np.clip((TALLEST - key_height - 0.5) / count, 0.75, 1.6)] * count + [key_height]
    figure = Figure(figsize=(WIDTH, sum(heights) + 0.5))
    *panels, key = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    for measure, own in zip(chart.measures, np.reshape(panels, (-1, len(groups))), strict=True):
        for axes, group in zip(own, groups, strict=True):
            if axes is not own[0]:
                axes.sharey(own[0])
            chart.draw_ideal(axes, measure)
            (_draw_points if as_points else _draw_steps)(axes, chart, measure, group)
            axes.set(ylabel=chart.heading(measure, 12), xticks=[], xlim=(0, len(cells)))
    _draw_key(key, chart)
    figure.align_ylabels()
    chart.draw_legend(figure)
    return figure


def _draw_points(axes: Axes, chart: Chart, measure: str, group: list[Levels]) -> None:
    for k in range(1, len(chart.cells), 2):
        axes.axvspan(k, k + 1, color="0.95", linewidth=0, zorder=0)
    for k, series in enumerate(group):
        value, bars = chart.numbers(measure, series, chart.cells)
        places = np.arange(len(value)) + (k + 1) / (len(group) + 1)
        axes.errorbar(places, value, bars, linestyle="", elinewidth=0.7, **chart.look(series))


def _draw_steps(axes: Axes, chart: Chart, measure: str, group: list[Levels]) -> None:
    edges, every = np.arange(len(chart.cells) + 1), math.ceil(len(chart.cells) / 12)
    for k, series in enumerate(group):
        (value, bars), look = chart.numbers(measure, series, chart.cells), chart.look(series)
        x, y, (below, above) = np.repeat(edges, 2)[1:-1], np.repeat(value, 2), np.repeat(bars, 2, axis=1)
        axes.fill_between(x, y - below, y + above, color=look["color"], alpha=0.15, linewidth=0)
        # Earlier lines are thicker, so that methods which agree do not hide each other.
        axes.plot(x, y, color=look["color"], linewidth=1.3 - 0.3 * k)
        marked = slice(k * every // len(group), None, every)
        axes.plot(
            edges[:-1][marked] + (k + 1) / (len(group) + 1), value[marked], linestyle="", zorder=3, **look
        )


def _draw_key(axes: Axes, chart: Chart) -> None:
    """A band for each factor. It names the level under each run of cells, or else steps through them."""
    labels, n = labels_of(chart.results), len(chart.cells)
    table = [[level_text(dict(cell).get(name), labels) for name in chart.settings] for cell in chart.cells]
    for k, name in enumerate(chart.settings):
        runs = [(key[-1], len(list(run))) for key, run in groupby(row[: k + 1] for row in table)]
        edges = np.cumsum([0, *(length for _, length in runs)])
        if all(len(level) + 1 <= _CHARACTERS * length / n for level, length in runs):
            for j, (level, length) in enumerate(runs):
                axes.barh(k, length, 0.85, edges[j], color="0.88" if j % 2 else "0.95")
                axes.text(edges[j] + length / 2, k, literal(level), ha="center", va="center", size=7.5)
        else:
            levels = list(dict.fromkeys(level for level, _ in runs))
            steps = np.array([levels.index(level) for level, _ in runs]) / max(len(levels) - 1, 1)
            axes.stairs(k - 0.45 + 0.4 * steps, edges, baseline=None, color="0.4", linewidth=0.6)
            listing = ", ".join(levels)
            listing = listing if len(listing) < _CHARACTERS else f"{levels[0]}, …, {levels[-1]}"
            axes.text(0, k + 0.2, literal(f"Steps: {listing}"), va="center", size=7)
        axes.text(
            -0.01,
            k,
            chart.heading(name, 14),
            ha="right",
            va="center",
            size=8,
            transform=axes.get_yaxis_transform(),
        )
    axes.set_ylim(-0.5, len(chart.settings) - 0.5)
    axes.set_axis_off()
