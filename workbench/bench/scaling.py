"""Time and memory against the number of subjects, and against the length of their series."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from workbench.bench.case import Scaling
from workbench.bench.markdown import duration, figure, hardware, table
from workbench.bench.meters import opened, peak_bytes, warm_timing
from workbench.display.style import COLORS, MARKERS, house_style
from workbench.study.running.progress import say

_POINTS = 5
_SIZES = {"m": "Subjects, $m$", "n_i": "Rows for each subject, $n_i$"}
_MEASURES = {"seconds": "Time (s)", "megabytes": "Peak memory beyond the data (MB)"}


def measure_scaling(curves: Sequence[Scaling]) -> pd.DataFrame:
    """A row for each point: case, varied, m, n_i, seconds, megabytes."""
    rows = []
    for curve in curves:
        say(f"Scaling of {curve.title}")
        for varied in _SIZES:
            low, high = getattr(curve, varied)
            for size in np.geomspace(low, high, _POINTS):
                m, n_i = {"m": curve.m[0], "n_i": curve.n_i[0], varied: round(size)}.values()
                with opened(partial(curve.setup, m, n_i)) as work:
                    seconds, peak = warm_timing(work).seconds, max(peak_bytes(work), 1)  # for a log scale
                rows.append([curve.title, varied, m, n_i, seconds, peak / 1e6])
    return pd.DataFrame(rows, columns=["case", "varied", "m", "n_i", *_MEASURES])


def save_scaling(points: pd.DataFrame, folder: Path) -> None:
    points.to_csv(folder / "scaling.csv", index=False)
    with house_style():
        drawn = _draw(points)
        for suffix in ("png", "pdf"):
            drawn.savefig(folder / f"scaling.{suffix}")


def scaling_report(points: pd.DataFrame) -> str:
    rows = []
    for (case, varied), curve in points.groupby(["case", "varied"], sort=False):
        low, high = curve.iloc[0], curve.iloc[-1]
        exponent = np.polyfit(np.log(curve[varied][-3:]), np.log(curve["seconds"][-3:]), 1)[0]
        sizes = f"{varied} = {low[varied]:,} to {high[varied]:,}"
        times = f"{duration(low['seconds'])} to {duration(high['seconds'])}"
        rows.append(
            [
                case,
                sizes,
                times,
                f"{exponent:.2f}",
                f"{figure(low['megabytes'])} to {figure(high['megabytes'])}",
            ]
        )
    header = ["Case", "Range", "Time", "Exponent over the last decade", "Peak MB"]
    return f"{table(header, rows)}\n\n{hardware()}"


def _draw(points: pd.DataFrame) -> Figure:
    drawn = Figure(figsize=(7.2, 6.2), layout="constrained")
    grid = drawn.subplots(2, 2, sharex="col", sharey="row")
    for row, measure in enumerate(_MEASURES):
        grid[row, 0].set_ylabel(_MEASURES[measure])
        for column, varied in enumerate(_SIZES):
            axes = grid[row, column]
            grid[1, column].set_xlabel(_SIZES[varied])
            shown = points[points["varied"] == varied]
            for k, (case, curve) in enumerate(shown.groupby("case", sort=False)):
                look = {"color": COLORS[k % len(COLORS)], "marker": MARKERS[k % len(MARKERS)]}
                axes.loglog(curve[varied], curve[measure], label=case, **look)
            ends = np.array([shown[varied].min(), shown[varied].max()])
            axes.loglog(ends, ends / ends[0] * shown[measure].min(), ":", color="0.5", label="Linear growth")
    drawn.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return drawn
