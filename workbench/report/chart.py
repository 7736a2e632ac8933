"""What the standard figures share: one parameter's rows, named by cell and method, and their look."""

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

from workbench.display.style import COLORS, MARKERS, literal
from workbench.display.words import header, setting_text
from workbench.report.factors import labels_of, varying
from workbench.study.analysis.shares import error_bars
from workbench.study.analysis.summary import DIFFERENCE
from workbench.study.storage.results import Results

WIDTH, TALLEST = 6.5, 8.5  # inches, of a journal's page
_IDEAL = {"bias": 0.0, "relative_bias": 0.0, "relative_se_error": 0.0, "relative_efficiency": 1.0}
Levels = tuple[tuple[str, Any], ...]  # names and values, which say what a cell or a series is


@dataclass(frozen=True)
class Chart:
    """A series is a method with its swept options, and a cell is a setting of the data.

    The factor `along` a figure's axis belongs to neither.
    """

    results: Results
    parameter: str
    along: str | None = None

    @cached_property
    def settings(self) -> list[str]:
        return [name for name in varying(self.results) if name not in (*self.results.options, self.along)]

    @cached_property
    def rows(self) -> pd.DataFrame:
        rows = self.results.summary
        own = (rows["parameter"] == self.parameter) & ~rows["measure"].str.endswith(DIFFERENCE)
        return self.named(rows[own & np.isfinite(rows["value"])])

    def named(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows, with columns `_cell` and `_series` of `Levels`."""
        options = [name for name in self.results.options if name != self.along]

        def levels(names: list[str]) -> pd.Series:
            values = zip(*(rows[name] for name in names), strict=True) if names else [()] * len(rows)
            pairs = (
                tuple(pair for pair in zip(names, each, strict=True) if pd.notna(pair[1])) for each in values
            )
            return pd.Series(list(pairs), rows.index, dtype=object)

        return rows.assign(_cell=levels(self.settings), _series=levels(["method", *options]))

    @cached_property
    def measures(self) -> list[str]:
        return list(dict.fromkeys(self.rows["measure"]))

    @cached_property
    def cells(self) -> list[Levels]:
        return list(dict.fromkeys(self.rows["_cell"]))

    @cached_property
    def series(self) -> list[Levels]:
        return list(dict.fromkeys(self.rows["_series"]))

    @cached_property
    def _numbers(self) -> dict[tuple[str, Levels, Levels], np.ndarray]:
        keys = zip(*(self.rows[name] for name in ("measure", "_series", "_cell")), strict=True)
        return dict(zip(keys, np.vstack([self.rows["value"], error_bars(self.rows)]).T, strict=True))

    def numbers(self, measure: str, series: Levels, cells: Sequence[Levels]) -> tuple[np.ndarray, np.ndarray]:
        """(cells,) the values and (2, cells) their error bars, NaN where there are none."""
        found = np.array([self._numbers.get((measure, series, cell), [np.nan] * 3) for cell in cells]).T
        return found[0], found[1:]

    def text(self, levels: Levels, width: int = 80) -> str:
        """A cell or a series in words. Lines break between its settings, or else at a space or underscore."""
        parts = [setting_text({name: level}, labels_of(self.results)) for name, level in levels]
        lines = [""]
        for part in [f"{each}, " for each in parts[:-1]] + parts[-1:]:
            for piece in [part] if len(part.rstrip(", ")) <= width else re.split(r"(?<=[ _])", part):
                if lines[-1] and len(lines[-1] + piece.rstrip()) > width:
                    lines.append("")
                lines[-1] += piece
        return literal("\n".join(line.rstrip() for line in lines))

    def heading(self, name: str, width: int = 80) -> str:
        return literal(textwrap.fill(header(name, labels_of(self.results)), width, break_long_words=False))

    def ideal(self, measure: str) -> float | None:
        """Where a perfect method would be: for a rejection rate, if the null hypothesis holds."""
        nominal = self.rows.loc[self.rows["measure"] == measure, "nominal"].dropna()
        return nominal.iloc[0] if len(nominal) else _IDEAL.get(measure)

    def draw_ideal(self, axes: Axes, measure: str) -> None:
        if (ideal := self.ideal(measure)) is not None:
            axes.axhline(ideal, color="0.5", linewidth=0.7, zorder=1)

    def look(self, series: Levels) -> dict[str, Any]:
        k = self.series.index(series)
        marker = MARKERS[(k + k // len(COLORS)) % len(MARKERS)]
        return {"color": COLORS[k % len(COLORS)], "marker": marker, "markersize": 3.5}

    def draw_legend(self, figure: Figure) -> None:
        names = [self.text(each) for each in self.series]
        fitting = max(1, int(figure.get_figwidth() / (0.55 + 0.065 * max(map(len, names)))))
        lines = -(-len(names) // fitting)
        handles = [Line2D([], [], **self.look(each)) for each in self.series]
        figure.legend(
            handles, names, loc="outside upper center", ncols=-(-len(names) // lines), columnspacing=1.2
        )


def spread(items: Sequence[Any], most: int) -> list[Any]:
    """At most so many of the items, evenly spaced."""
    return [items[round(k)] for k in np.linspace(0, len(items) - 1, min(most, len(items)))]


def sample_note(shown: Sequence[Any], among: Sequence[Any], what: str = "cells") -> str:
    return f"Showing {len(shown)} of {len(among)} {what}." if len(shown) < len(among) else ""


def draw_note(figure: Figure, *sentences: str) -> None:
    if text := " ".join(filter(None, sentences)):
        figure.text(1, 0, text, ha="right", va="top", size=7, color="0.35")
