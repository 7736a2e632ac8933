"""The figure of `Fit.plot`: the coefficients with their intervals, above the model's own picture."""

import io
from collections.abc import Callable
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from workbench.display.style import house_color, house_marker, house_style, literal

_WIDTH = 6.5  # inches
_MODEL_HEIGHT = 2.8  # of the model's own picture
_HEADINGS = {"mean": "Mean", "within": "Log within-subject variance"}


class FitFigure(Figure):
    """A figure that is saved in the house style, and that a notebook shows without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with house_style():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=130)
        return buffer.getvalue()


def plot_fit(
    table: pd.DataFrame, title: str, level: float, draw: Callable[[SubFigure], None] | None
) -> Figure:
    """`table` is a fit's table, and `draw` adds the model's own picture if it has one."""
    components = [name for name in _HEADINGS if name in set(table["component"])]
    parts = [_without_large_intercept(table[table["component"] == name]) for name in components] or [table]
    model_height = 0.0 if draw is None else _MODEL_HEIGHT
    height = 1.0 + max(0.16 * part["term"].nunique() + 0.08 * len(part) for part in parts)
    with house_style():
        figure = FitFigure(figsize=(_WIDTH, height + 0.25 + model_height))
        figure.suptitle(literal(title), wrap=True)
        top: Figure | SubFigure = figure
        if draw:
            top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[height, model_height]).flat
            draw(bottom)
        for axes, part in zip(top.subplots(1, len(parts), squeeze=False)[0], parts, strict=True):
            _draw_intervals(axes, part)
            axes.set_title(_HEADINGS.get(part["component"].iloc[0], ""))
            axes.set_xlabel(f"Estimate and {100 * level:g}% interval")
        figure.draw_without_rendering()  # ticks are made on the first draw, in the style then in force
    return figure


def _without_large_intercept(part: pd.DataFrame) -> pd.DataFrame:
    """Leave out an intercept so far from zero that it would squeeze the other terms into a line."""
    others = part[part["term"] != "Intercept"]
    largest = others[["estimate", "lower", "upper"]].abs().max(axis=None)
    return others if part["estimate"].abs().max() > 3 * largest else part


def _draw_intervals(axes: Axes, part: pd.DataFrame) -> None:
    names = list(dict.fromkeys(part["term"]))
    groups = list(part.groupby("group", dropna=False)) if "group" in part else [(None, part)]
    axes.axvline(0, color="0.6", linewidth=0.6, linestyle="--")
    for k, (group, rows) in enumerate(groups):
        heights = rows["term"].map(names.index) + 0.7 * ((k + 0.5) / len(groups) - 0.5)
        color = house_color(k)
        axes.hlines(heights, rows["lower"], rows["upper"], color=color)
        axes.plot(rows["estimate"], heights, house_marker(k), color=color, label=f"Group {group}")
    axes.set_yticks(range(len(names)), map(literal, names))
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if len(groups) > 1:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
