"""Lollipop, zip and nested-loop plots, for comparing the methods of any study."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from workbench.display.style import COLORS, MARKERS, literal
from workbench.study.analysis.summary import DIFFERENCE
from workbench.study.storage.results import Results

_Z = 1.96
_MOST_CELLS = 12  # in a lollipop plot; the nested-loop plot shows any number
_MOST_ZIP_CELLS = 4


def varying(results: Results) -> list[str]:
    """The factors that have more than one level."""
    return [name for name in results.factors if results.summary[name].nunique() > 1]


def lollipop(parameter: str, results: Results) -> Figure | None:
    rows, measures, methods = _rows(parameter, results)
    cells = _spread(list(dict.fromkeys(rows["cell"])), _MOST_CELLS)
    if not measures:
        return None
    down = math.ceil(len(measures) / 5)
    across = math.ceil(len(measures) / down)
    height = 0.7 + len(cells) * (0.16 * len(methods) + 0.14)
    figure = Figure(figsize=(max(4.5, 1.4 + 1.5 * across), 0.4 + down * height), layout="constrained")
    grid = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    for axes, measure in zip(grid, measures, strict=False):
        ideal = _ideal(measure, results) or 0.0
        axes.axvline(ideal, color="0.5", linewidth=0.8)
        for k, method in enumerate(methods):
            own = _series(rows, measure, method, cells)
            y = np.arange(len(cells)) + 0.8 * ((k + 0.5) / len(methods) - 0.5)
            axes.hlines(y, ideal, own["value"], color=_look(k)["color"], linewidth=0.7, alpha=0.5)
            axes.errorbar(own["value"], y, xerr=_Z * own["mcse"], linestyle="", capsize=2, **_look(k))
        axes.set(xlabel=_words(measure), yticks=range(len(cells)), ylim=(len(cells) - 0.5, -0.5))
        axes.set_yticklabels(map(literal, cells))
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.grid(False, axis="y")
    for axes in grid[len(measures) :]:
        axes.remove()
    _legend(figure, methods)
    return figure


def zip_plot(parameter: str, results: Results) -> Figure | None:
    if results.select("coverage", parameter=parameter)["value"].isna().all():
        return None
    rows = results.estimates
    rows = _with_cells(
        rows[rows["parameter"] == parameter].dropna(subset=["truth", "lower", "upper"]), results
    )
    methods = list(dict.fromkeys(rows["method"]))
    cells = _spread(list(dict.fromkeys(rows["cell"])), _MOST_ZIP_CELLS)
    figure = Figure(figsize=(0.9 + 2.2 * len(methods), 0.7 + 1.7 * len(cells)), layout="constrained")
    grid = figure.subplots(len(cells), len(methods), sharex="row", sharey=True, squeeze=False)
    for (i, j), axes in np.ndenumerate(grid):
        own = rows[(rows["cell"] == cells[i]) & (rows["method"] == methods[j])]
        lower, upper = own["lower"] - own["truth"], own["upper"] - own["truth"]
        misses = (lower > 0) | (upper < 0)
        centile = 100 * ((lower + upper).abs() / (upper - lower)).rank(method="first", pct=True)
        colors = np.where(misses, COLORS[1], COLORS[0])
        axes.hlines(centile, lower, upper, colors=list(colors), linewidth=0.5, rasterized=True)
        axes.axvline(0, color="white", linewidth=0.8)
        axes.axhline(100 * results.config["level"], color="0.2", linewidth=0.8, linestyle="--")
        axes.set_title(literal("\n".join(filter(None, [methods[j], cells[i]]))), fontsize="medium")
        axes.grid(False)
    figure.supxlabel("Interval less the true value", fontsize="medium")
    figure.supylabel("Centile of the standardised error", fontsize="medium")
    return figure


def nested_loop(parameter: str, results: Results) -> Figure | None:
    rows, measures, methods = _rows(parameter, results)
    factors, cells = varying(results), list(dict.fromkeys(rows["cell"]))
    if len(cells) < 2 or not measures:
        return None
    heights = [1.2] * len(measures) + [0.22 * len(factors)]
    figure = Figure(figsize=(min(11, max(6.0, 0.3 * len(cells))), sum(heights) + 0.6), layout="constrained")
    *panels, key = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    edges = np.arange(len(cells) + 1)
    for axes, measure in zip(panels, measures, strict=True):
        if (ideal := _ideal(measure, results)) is not None:
            axes.axhline(ideal, color="0.5", linewidth=0.8)
        for k, method in enumerate(methods):
            own, color = _series(rows, measure, method, cells), _look(k)["color"]
            value, half = (
                np.append(each, np.nan) for each in (own["value"].to_numpy(), _Z * own["mcse"].to_numpy())
            )
            axes.stairs(value[:-1], edges, baseline=None, color=color, linewidth=1.2)
            axes.plot(edges + (k + 1) / (len(methods) + 1), value, linestyle="", **_look(k))
            low, high = (np.repeat(each[:-1], 2) for each in (value - half, value + half))
            axes.fill_between(np.repeat(edges, 2)[1:-1], low, high, color=color, alpha=0.15, linewidth=0)
        axes.set(ylabel=_words(measure), xticks=[], xlim=(0, len(cells)))
    _label_loops(key, rows.drop_duplicates("cell"), factors)
    _legend(figure, methods)
    return figure


def _label_loops(axes: Any, cells: pd.DataFrame, factors: list[str]) -> None:
    """A band for each factor, which names its level under each run of cells."""
    for depth, name in enumerate(reversed(factors)):
        levels = cells[factors[: len(factors) - depth]].astype(str).to_numpy()
        starts = [0, *(np.flatnonzero((levels[1:] != levels[:-1]).any(axis=1)) + 1), len(levels)]
        for k, (start, end) in enumerate(zip(starts, starts[1:], strict=False)):
            axes.barh(depth, end - start, 0.9, start, color="0.88" if k % 2 else "0.95")
            axes.text(
                (start + end) / 2, depth, literal(levels[start, -1]), ha="center", va="center", size="small"
            )
        axes.text(-0.01, depth, literal(name), ha="right", va="center", transform=axes.get_yaxis_transform())
    axes.set_ylim(len(factors) - 0.5, -0.5)
    axes.set_axis_off()


def _rows(parameter: str, results: Results) -> tuple[pd.DataFrame, list[str], list[str]]:
    """A parameter's rows of the summary, their measures and their methods."""
    rows = results.summary
    rows = rows[(rows["parameter"] == parameter) & ~rows["measure"].str.endswith(DIFFERENCE)].dropna(
        subset="value"
    )
    return (
        _with_cells(rows, results),
        list(dict.fromkeys(rows["measure"])),
        list(dict.fromkeys(rows["method"])),
    )


def _with_cells(rows: pd.DataFrame, results: Results) -> pd.DataFrame:
    names = varying(results)
    levels = zip(*(rows[name] for name in ["method", *names]), strict=True)
    labels = (
        ", ".join(
            str(level) if name == "dgp" else f"{name} = {level}"
            for name, level in zip(names, each[1:], strict=True)
        )
        for each in levels
    )
    return rows.assign(cell=list(labels))


def _series(rows: pd.DataFrame, measure: str, method: str, cells: list[str]) -> pd.DataFrame:
    return rows[(rows["measure"] == measure) & (rows["method"] == method)].set_index("cell").reindex(cells)


def _spread(cells: list[str], most: int) -> list[str]:
    return [cells[round(k)] for k in np.linspace(0, len(cells) - 1, min(most, len(cells)))]


def _ideal(measure: str, results: Results) -> float | None:
    return {
        "bias": 0.0,
        "relative_bias": 0.0,
        "coverage": results.config["level"],
        "relative_efficiency": 1.0,
    }.get(measure)


def _look(k: int) -> dict[str, Any]:
    return {"color": COLORS[k % len(COLORS)], "marker": MARKERS[k % len(MARKERS)], "markersize": 4}


def _legend(figure: Figure, methods: list[str]) -> None:
    handles = [Line2D([], [], **_look(k)) for k in range(len(methods))]
    figure.legend(handles, map(literal, methods), loc="outside upper center", ncols=min(len(methods), 4))


def _words(measure: str) -> str:
    words = [word.upper() if word in ("se", "mse", "rmse") else word for word in measure.split("_")]
    text = " ".join(words)
    return literal(text[:1].upper() + text[1:])


STANDARD = {
    "lollipop": (
        lollipop,
        f"Each measure for {{}}, with 95% Monte Carlo intervals (at most {_MOST_CELLS} cells).",
    ),
    "zip": (
        zip_plot,
        "The intervals for {}, ranked by how nearly they miss. With nominal coverage, the colour changes "
        f"at the dashed line (at most {_MOST_ZIP_CELLS} cells).",
    ),
    "nested_loop": (nested_loop, "Each measure for {} across all cells, with 95% Monte Carlo bands."),
}
