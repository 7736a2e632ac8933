"""The picture that every fit has: its coefficients with their intervals, above the model's own."""

import io
from collections.abc import Callable
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from workbench.display.style import COLORS, MARKERS, house_style, literal

_WIDTH, _OWN_HEIGHT = 6.5, 2.8  # inches
_HEADINGS = {"mean": "Mean", "within": "Log within-subject variance"}


class FitFigure(Figure):
    """A figure that is saved in the house style, and that a notebook shows without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with house_style():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=130)
        return buffer.getvalue()


def plot_fit(
    table: pd.DataFrame, title: str, level: float, draw: Callable[[SubFigure], None] | None
) -> Figure:
    """`table` is a fit's table, and `draw` adds the model's own picture if it has one."""
    parts = [
        _slopes(table[table["component"] == name]) for name in _HEADINGS if name in set(table["component"])
    ]
    parts = parts or [table]
    height = 1.0 + max(0.16 * part["term"].nunique() + 0.08 * len(part) for part in parts)
    with house_style():
        figure = FitFigure(figsize=(_WIDTH, height + 0.25 + _OWN_HEIGHT * (draw is not None)))
        figure.suptitle(literal(title), wrap=True)
        top: Figure | SubFigure = figure
        if draw:
            top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[height, _OWN_HEIGHT]).flat
            draw(bottom)
        for axes, part in zip(top.subplots(1, len(parts), squeeze=False)[0], parts, strict=True):
            _draw_intervals(axes, part)
            axes.set_title(_HEADINGS.get(part["component"].iloc[0], ""))
            axes.set_xlabel(f"Estimate and {100 * level:g}% interval")
        figure.draw_without_rendering()  # ticks are made on the first draw, in the style then in force
    return figure


def _slopes(part: pd.DataFrame) -> pd.DataFrame:
    """Leave out an intercept so far from zero that it would squeeze the other terms into a line."""
    others = part[part["term"] != "Intercept"]
    reach = others[["estimate", "lower", "upper"]].abs().max(axis=None)
    return others if part["estimate"].abs().max() > 3 * reach else part


def _draw_intervals(axes: Axes, part: pd.DataFrame) -> None:
    names = list(dict.fromkeys(part["term"]))
    groups = list(part.groupby("group", dropna=False)) if "group" in part else [(None, part)]
    axes.axvline(0, color="0.6", linewidth=0.6, linestyle="--")
    for k, (group, rows) in enumerate(groups):
        heights = rows["term"].map(names.index) + 0.7 * ((k + 0.5) / len(groups) - 0.5)
        color, marker = COLORS[k % len(COLORS)], MARKERS[k % len(MARKERS)]
        axes.hlines(heights, rows["lower"], rows["upper"], color=color)
        axes.plot(rows["estimate"], heights, marker, color=color, label=f"Group {group}")
    axes.set_yticks(range(len(names)), map(literal, names))
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if len(groups) > 1:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
