"""The figures of an `NgmeFit`: Q–Q curves of its laws, traces of its search, and single subjects.

A `plot_` function makes a whole figure. A `draw_` function draws on axes or a figure that it is given.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from workbench.arrays import Floats
from workbench.display.coefficients import FitFigure
from workbench.display.style import COLORS, house_style, literal

_WIDTH = 6.5  # inches
_PART_TITLES = {"random": "random effect", "process": "process shocks", "noise": "noise"}
_LAW_TITLES = {"normal": "Normal", "nig": "NIG", "t": "Student t", "gal": "GAL", "cauchy": "Cauchy"}
_GREY = COLORS[-1]


def plot_qq(quantiles: pd.DataFrame, laws: Mapping[str, str]) -> Figure:
    """`quantiles` is the table of `NgmeFit.qq`."""
    parts = [rows for _, rows in quantiles.groupby(["component", "term"], sort=False)]
    has_several_effects = quantiles.loc[quantiles["component"] == "random", "term"].nunique() > 1
    columns = 2 if len(parts) == 4 else 3
    with house_style():
        figure, panels = _grid(len(parts), columns, height=2.2)
        for axes, rows in zip(panels, parts, strict=True):
            component, term = rows[["component", "term"]].iloc[0]
            draw_qq(axes, rows, component, laws[component])
            if has_several_effects and component == "random":
                axes.set_title(f"{axes.get_title()}: {literal(term)}")
        figure.supxlabel("Quantile of data simulated from the fit, with a joint envelope")
        figure.supylabel("Quantile of the data")
        figure.draw_without_rendering()
    return figure


def draw_qq(axes: Axes, rows: pd.DataFrame, component: str, law: str) -> None:
    """One part's quantiles. Those outside the envelope are crosses."""
    outside = (rows["observed"] < rows["lower"]) | (rows["observed"] > rows["upper"])
    axes.fill_between(rows["expected"], rows["lower"], rows["upper"], color=_GREY, alpha=0.3, linewidth=0)
    axes.plot(rows["expected"], rows["expected"], color=_GREY, linewidth=0.6)
    axes.plot("expected", "observed", "o", data=rows[~outside], color=COLORS[0], markersize=2)
    axes.plot("expected", "observed", "x", data=rows[outside], color=COLORS[1], markersize=3, mew=0.8)
    axes.locator_params(nbins=5)
    axes.set_title(f"{_LAW_TITLES[law]} {_PART_TITLES[component]}")


def plot_traces(trace: pd.DataFrame, estimates: Floats, ses: Floats) -> Figure:
    """A panel for each column of `NgmeFit.trace`."""
    with house_style():
        figure, panels = _grid(len(trace.columns), columns=4, height=1.25)
        for axes, name, estimate, se in zip(panels, trace, estimates, ses, strict=True):
            draw_trace(axes, trace[name], COLORS[0])
            if np.isfinite(estimate + se):
                axes.axhspan(estimate - se, estimate + se, color=_GREY, alpha=0.2, linewidth=0)
            axes.set_title(literal(name), fontsize=8)
        sampled = trace.index.get_level_values("chain").any()
        unit = "Sweeps: the search, then each chain" if sampled else "Steps of the search"
        figure.supxlabel(f"{unit}. A band is the estimate ± one standard error.")
        figure.draw_without_rendering()
    return figure


def draw_trace(axes: Axes, values: pd.Series, color: str, label: str | None = None) -> None:
    """One column of `NgmeFit.trace`: a line for the search, and dots for the chains."""
    for chain, own in values.groupby("chain"):
        look = {"label": label} if chain == 0 else {"marker": "o", "markersize": 1.8, "linewidth": 0.4}
        axes.plot(own.index.get_level_values("sweep"), own.to_numpy(), color=color, **look)
    axes.locator_params(nbins=3)


def plot_subject(predicted: pd.DataFrame, subject: Any, kind: str, slope_below: float | None) -> Figure:
    """One subject's table from `NgmeFit.predict`, with a second panel for the probability of a low slope."""
    rows, time_label = _in_time_order(predicted)
    heights = [2.6] if slope_below is None else [2.6, 1.4]
    with house_style():
        figure = FitFigure(figsize=(_WIDTH, sum(heights) + 0.4))
        panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
        _draw_signal(panels[0], rows)
        panels[0].set(title=f"Subject {literal(subject)}, by {kind}", ylabel="Response")
        if slope_below is not None:
            panels[1].plot(rows["time"], rows["probability"], "o-", color=COLORS[1], markersize=2.5)
            panels[1].set(ylabel=f"P(slope < {slope_below:g})".replace("-", "−"), ylim=(-0.03, 1.03))
        panels[-1].set_xlabel(time_label)
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
        figure.draw_without_rendering()
    return figure


def draw_subjects(figure: SubFigure, predicted: pd.DataFrame) -> None:
    """A panel for each subject of a table of predictions, whose column `mean` holds the fixed effects."""
    rows, time_label = _in_time_order(predicted)
    panels = figure.subplots(1, rows["subject"].nunique(), sharey=True, squeeze=False)[0]
    for axes, (subject, own) in zip(panels, rows.groupby("subject", sort=False), strict=True):
        _draw_signal(axes, own)
        axes.plot(own["time"], own["mean"], "--", color=COLORS[1], linewidth=0.8, label="Fixed effects alone")
        axes.set(title=f"Subject {literal(subject)}", xlabel=time_label)
    panels[0].set_ylabel("Response")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)


def _in_time_order(rows: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Predictions in order of time, or of visits if the fit has no time, and that axis's label."""
    if "time" in rows:
        return rows.sort_values("time", kind="stable"), "Time"
    return rows.assign(time=rows.groupby("subject").cumcount() + 1), "Visit"


def _draw_signal(axes: Axes, rows: pd.DataFrame) -> None:
    time = rows["time"]
    axes.plot(time, rows["observed"], "o", color="black", markersize=2, label="Observed", zorder=3)
    axes.plot(time, rows["estimate"], color=COLORS[0], label="Predicted signal")
    if time.nunique() > 1:
        look: dict[str, Any] = {"color": COLORS[0], "alpha": 0.2, "linewidth": 0}
        axes.fill_between(time, rows["lower"], rows["upper"], label="95% interval", **look)
    else:
        axes.vlines(time, rows["lower"], rows["upper"], color=COLORS[0], label="95% interval")


def _grid(count: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, each `height` inches high."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = FitFigure(figsize=(min(_WIDTH, 0.4 + 2.4 * columns), 0.3 + height * rows))
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
