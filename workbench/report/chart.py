"""What the standard figures share: the summary rows of one parameter, and how to label and colour them."""

import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from workbench.display.pivot import nominal_values
from workbench.display.style import COLORS, MARKERS, literal
from workbench.display.words import header, setting_text
from workbench.report.description import is_difference, labels_of, varying_factors
from workbench.study.analysis.proportions import error_bars
from workbench.study.storage.results import Results, without_factors

# The printed area of a journal's page, in inches.
PAGE_WIDTH = 6.5
PAGE_HEIGHT = 8.5

# The width of an entry of the legend, in inches.
_LEGEND_MARKER_WIDTH = 0.55
_LEGEND_CHARACTER_WIDTH = 0.065

# The value that a perfect method has. Coverage and size have theirs in the summary's column `nominal`.
_IDEAL = {"bias": 0.0, "relative_bias": 0.0, "relative_se_error": 0.0, "relative_efficiency": 1.0}

# Pairs of a factor and its level, which identify a cell or a series: (("m", 40), ("rho", 0.5)).
FactorLevels = tuple[tuple[str, Any], ...]


@dataclass(frozen=True)
class Chart:
    """The results for one parameter, arranged for drawing.

    A *cell* is a setting of the data, and a *series* is a method with its swept options. If a factor runs
    `along` the horizontal axis, it belongs to neither.
    """

    results: Results
    parameter: str
    along: str | None = None
    only: pd.Index | None = None  # the rows of the summary to keep, if not all

    @cached_property
    def settings(self) -> list[str]:
        """The factors that tell cells apart."""
        excluded = (*self.results.options, self.along)
        return [name for name in varying_factors(self.results) if name not in excluded]

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The summary's rows that can be drawn."""
        summary = self.results.summary if self.only is None else self.results.summary.loc[self.only]
        is_wanted = (summary["parameter"] == self.parameter) & ~is_difference(summary)
        return self.with_cell_and_series(summary[is_wanted & np.isfinite(summary["value"])])

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """The estimates of single replicates, with `_cell` and `_series` in place of their factors."""
        estimates = self.results.estimates
        rows = self.with_cell_and_series(estimates[estimates["parameter"] == self.parameter])
        return without_factors(rows, self.results)

    def with_cell_and_series(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows, with new columns `_cell` and `_series` that hold `FactorLevels`."""
        return rows.assign(_cell=_factor_levels(rows, self.settings), _series=self._series_of(rows))

    def _series_of(self, rows: pd.DataFrame) -> pd.Series:
        options = [name for name in self.results.options if name != self.along]
        return _factor_levels(rows, ["method", *options])

    @cached_property
    def measures(self) -> list[str]:
        return list(dict.fromkeys(self.rows["measure"]))

    @cached_property
    def cells(self) -> list[FactorLevels]:
        return list(dict.fromkeys(self.rows["_cell"]))

    @cached_property
    def series(self) -> list[FactorLevels]:
        return list(dict.fromkeys(self.rows["_series"]))

    @cached_property
    def _series_of_study(self) -> list[FactorLevels]:
        """With those that this chart lacks, so that a method looks the same in every figure."""
        methods = self.results.summary[["method", *self.results.options]].drop_duplicates()
        return list(dict.fromkeys(self._series_of(methods)))

    @cached_property
    def _points(self) -> dict[tuple[str, FactorLevels, FactorLevels], np.ndarray]:
        """For each measure, series and cell: the value, its error bar below, and its error bar above."""
        keys = zip(self.rows["measure"], self.rows["_series"], self.rows["_cell"], strict=True)
        points = np.vstack([self.rows["value"], error_bars(self.rows)]).T
        return dict(zip(keys, points, strict=True))

    def values_and_bars(
        self, measure: str, series: FactorLevels, cells: Sequence[FactorLevels]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values, of shape (cells,), and their error bars, (2, cells). NaN where there are none."""
        missing = [np.nan] * 3
        points = np.array([self._points.get((measure, series, cell), missing) for cell in cells]).T
        return points[0], points[1:]

    def text(self, levels: FactorLevels, width: int = 80) -> str:
        """A cell or a series in words, on lines of about `width` characters."""
        labels = labels_of(self.results)
        settings = [setting_text({name: level}, labels) for name, level in levels]
        return literal(_wrap_settings(settings, width))

    def heading(self, name: str, width: int = 80) -> str:
        """The name of a factor or a measure in words, on lines of about `width` characters."""
        return literal(textwrap.fill(header(name, labels_of(self.results)), width, break_long_words=False))

    def ideal(self, measure: str) -> float | None:
        """Where a perfect method would be. A rejection rate has such a value only under the null."""
        nominal = nominal_values(self.rows)[self.rows["measure"] == measure].dropna()
        return nominal.iloc[0] if len(nominal) else _IDEAL.get(measure)

    def draw_ideal(self, axes: Axes, measure: str) -> None:
        ideal = self.ideal(measure)
        if ideal is not None:
            axes.axhline(ideal, color="0.5", linewidth=0.7, zorder=1)

    def style(self, series: FactorLevels) -> dict[str, Any]:
        """The colour and marker of a series. When the colours repeat, they get other markers."""
        number = self._series_of_study.index(series)
        repeats = number // len(COLORS)
        marker = MARKERS[(number + repeats) % len(MARKERS)]
        return {"color": COLORS[number % len(COLORS)], "marker": marker, "markersize": 3.5}

    def label_grid(self, grid: np.ndarray, cells: list[FactorLevels], series: list[FactorLevels]) -> None:
        """Name the methods above the top row of panels, and the cells beside the last column."""
        for axes, levels in zip(grid[0], series, strict=True):
            axes.set_title(self.text(levels, 72 // len(series)), size=8)
        for axes, cell in zip(grid[:, -1], cells, strict=True):
            text = self.text(cell, 22)
            axes.text(
                1.05, 0.5, text, transform=axes.transAxes, rotation=270, va="center", ma="center", size=8
            )

    def draw_legend(self, figure: Figure) -> None:
        """Above the figure, on as few lines as fit, of about equal length."""
        names = [self.text(series) for series in self.series]
        entry_width = _LEGEND_MARKER_WIDTH + _LEGEND_CHARACTER_WIDTH * max(map(len, names))
        max_columns = max(1, int(figure.get_figwidth() / entry_width))
        n_lines = math.ceil(len(names) / max_columns)
        n_columns = math.ceil(len(names) / n_lines)
        handles = [Line2D([], [], **self.style(series)) for series in self.series]
        figure.legend(handles, names, loc="outside upper center", ncols=n_columns, columnspacing=1.2)


def _factor_levels(rows: pd.DataFrame, names: list[str]) -> pd.Series:
    """Each row's `FactorLevels` in the columns `names`. An option that its method lacks is left out."""
    if not names:
        return pd.Series([()] * len(rows), rows.index, dtype=object)
    found = []
    for levels in zip(*(rows[name] for name in names), strict=True):
        pairs = zip(names, levels, strict=True)
        found.append(tuple((name, level) for name, level in pairs if pd.notna(level)))
    return pd.Series(found, rows.index, dtype=object)


def _wrap_settings(settings: list[str], width: int) -> str:
    """Join with commas. Lines break between settings, and within a long one after a space or underscore."""
    with_commas = [f"{setting}, " for setting in settings[:-1]] + settings[-1:]
    lines = [""]
    for setting in with_commas:
        fits_on_a_line = len(setting.rstrip(", ")) <= width
        pieces = [setting] if fits_on_a_line else re.split(r"(?<=[ _])", setting)
        for piece in pieces:
            if lines[-1] and len(lines[-1] + piece.rstrip()) > width:
                lines.append("")
            lines[-1] += piece
    return "\n".join(line.rstrip() for line in lines)


def evenly_spaced(items: Sequence[Any], max_items: int) -> list[Any]:
    """At most `max_items` of the items, from the first to the last."""
    positions = np.linspace(0, len(items) - 1, min(max_items, len(items)))
    return [items[round(position)] for position in positions]


def subset_note(shown: Sequence[Any], among: Sequence[Any], what: str = "cells") -> str:
    """A sentence if a figure leaves something out, and otherwise an empty string."""
    return f"Showing {len(shown)} of {len(among)} {what}." if len(shown) < len(among) else ""


def draw_note(figure: Figure, *sentences: str) -> None:
    """Write the sentences that are not empty below the figure."""
    text = " ".join(filter(None, sentences))
    if text:
        figure.text(1, 0, text, ha="right", va="top", size=7, color="0.35")
