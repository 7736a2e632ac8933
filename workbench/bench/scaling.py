"""For `--scaling`: measure and draw how time and memory grow with the size of the data.

The two sizes are m, the number of subjects, and n_i, the rows for each. Growth should be linear in both.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from workbench.bench.case import Scaling
from workbench.bench.markdown import duration, hardware, significant, table
from workbench.bench.measuring import opened, peak_bytes, warm_timing
from workbench.console import say
from workbench.display.style import COLORS, MARKERS, house_style

_POINTS = 5
_POINTS_IN_LAST_DECADE = 3  # of a hundredfold range
_SIZE_LABELS = {"m": "Subjects, $m$", "n_i": "Rows for each subject, $n_i$"}
_MEASURE_LABELS = {"seconds": "Time (s)", "megabytes": "Peak memory beyond the data (MB)"}


def measure_scaling(curves: Sequence[Scaling]) -> pd.DataFrame:
    """A row for each point: case, varied (which size), m, n_i, seconds, megabytes."""
    rows = []
    for curve in curves:
        say(f"Scaling of {curve.title}")
        for varied, m, n_i in _sizes(curve):
            with opened(partial(curve.setup, m, n_i)) as work:
                seconds = warm_timing(work).seconds
                peak = max(peak_bytes(work), 1)  # a log scale cannot show zero
            rows.append([curve.title, varied, m, n_i, seconds, peak / 1e6])
    return pd.DataFrame(rows, columns=["case", "varied", "m", "n_i", *_MEASURE_LABELS])


def _sizes(curve: Scaling) -> list[tuple[str, int, int]]:
    """For each point, the name of the size that is varied, and then m and n_i."""
    min_m, max_m = curve.m
    min_n_i, max_n_i = curve.n_i
    varying_m = [("m", round(m), min_n_i) for m in np.geomspace(min_m, max_m, _POINTS)]
    varying_n_i = [("n_i", min_m, round(n_i)) for n_i in np.geomspace(min_n_i, max_n_i, _POINTS)]
    return varying_m + varying_n_i


def scaling_report(points: pd.DataFrame) -> str:
    """A Markdown table of each curve's ends, and of the power of the size at which its time grows."""
    rows = []
    for (case, varied), curve in points.groupby(["case", "varied"], sort=False):
        first = curve.iloc[0]
        last = curve.iloc[-1]
        last_decade = curve.tail(_POINTS_IN_LAST_DECADE)
        exponent, _ = np.polyfit(np.log(last_decade[varied]), np.log(last_decade["seconds"]), 1)
        sizes = f"{varied} = {first[varied]:,} to {last[varied]:,}"
        times = f"{duration(first['seconds'])} to {duration(last['seconds'])}"
        megabytes = f"{significant(first['megabytes'])} to {significant(last['megabytes'])}"
        rows.append([case, sizes, times, f"{exponent:.2f}", megabytes])
    header = ["Case", "Range", "Time", "Exponent over the last decade", "Peak MB"]
    return f"{table(header, rows)}\n\n{hardware()}"


def save_scaling(points: pd.DataFrame, folder: Path) -> None:
    """Write the points as CSV, and their figure as PNG and PDF."""
    points.to_csv(folder / "scaling.csv", index=False)
    with house_style():
        figure = _draw(points)
        for suffix in ("png", "pdf"):
            figure.savefig(folder / f"scaling.{suffix}")


def _draw(points: pd.DataFrame) -> Figure:
    """A row of panels for time and one for memory, with a column for each size."""
    figure = Figure(figsize=(7.2, 6.2), layout="constrained")
    grid = figure.subplots(2, 2, sharex="col", sharey="row")
    for row, measure in enumerate(_MEASURE_LABELS):
        grid[row, 0].set_ylabel(_MEASURE_LABELS[measure])
        for column, varied in enumerate(_SIZE_LABELS):
            grid[-1, column].set_xlabel(_SIZE_LABELS[varied])
            _draw_panel(grid[row, column], points[points["varied"] == varied], varied, measure)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _draw_panel(axes: Axes, points: pd.DataFrame, varied: str, measure: str) -> None:
    for k, (case, curve) in enumerate(points.groupby("case", sort=False)):
        color = COLORS[k % len(COLORS)]
        marker = MARKERS[k % len(MARKERS)]
        axes.loglog(curve[varied], curve[measure], label=case, color=color, marker=marker)
    ends = np.array([points[varied].min(), points[varied].max()])
    linear = ends / ends[0] * points[measure].min()
    axes.loglog(ends, linear, ":", color="0.5", label="Linear growth")
