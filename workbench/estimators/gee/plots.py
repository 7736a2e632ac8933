"""The picture of a GEE: its mean over time, and its working correlation beside the residuals' own."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.display.style import COLORS, MARKERS, literal
from workbench.estimators.gee.correlation import correlation_between
from workbench.estimators.gee.schedule import Schedule

_MAX_POINTS = 15
_MAX_LAGS = 20


def draw_gee(
    figure: SubFigure, panel: Panel, means: Floats, residuals: Floats, schedule: Schedule, alpha: Floats
) -> None:
    """The mean over time, and the correlation of residuals: each observed and fitted."""
    left, right = figure.subplots(1, 2)
    draw_mean_over_time(left, panel, means, np.zeros(panel.n_obs, np.int64))
    left.legend(left.get_lines()[:2], ["Observed", "Fitted"])
    first, second = _pairs(panel)
    if not len(first):
        right.remove()
        return
    time = _time(panel)
    pairs = {"lag": time[second] - time[first], "observed": residuals[first] * residuals[second]}
    pairs["working"] = correlation_between(schedule, alpha, time[first], time[second])
    binned = pd.DataFrame(pairs).groupby(_bins(pairs["lag"])).mean()
    right.axhline(0, color="0.6", linewidth=0.6, linestyle="--")
    right.plot(binned["lag"], binned["observed"], "o", color=COLORS[0], label="Pearson residuals")
    right.plot(binned["lag"], binned["working"], color=COLORS[0], label="Working correlation")
    right.set(xlabel=f"Difference in {_time_label(panel)}", ylabel="Correlation")
    right.xaxis.set_major_locator(MaxNLocator(6, integer=bool((time % 1 == 0).all())))
    right.legend()


def draw_mean_over_time(axes: Axes, panel: Panel, means: Floats, labels: Ints) -> None:
    """Observed means as points and fitted ones as lines, for each group of `labels` (N,)."""
    time = _time(panel)
    rows = pd.DataFrame({"time": time, "observed": panel.y, "fitted": means, "bin": _bins(time)})
    for group in range(labels.max() + 1):
        binned = rows[labels == group].groupby("bin").mean()
        style = group % len(COLORS)
        axes.plot(binned["time"], binned["observed"], MARKERS[style], color=COLORS[style])
        axes.plot(binned["time"], binned["fitted"], color=COLORS[style])
    response = "response" if panel.design is None else literal(panel.design.model.response.label)
    has_trials = panel.design is not None and panel.design.model.failures
    axes.set(xlabel=_time_label(panel), ylabel=f"{'Proportion of' if has_trials else 'Mean'} {response}")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=bool((time % 1 == 0).all())))


def _pairs(panel: Panel) -> tuple[Ints, Ints]:
    """The pairs of rows of one subject that are at most `_MAX_LAGS` visits apart."""
    subject = panel.subject_index
    firsts = [np.flatnonzero(subject[lag:] == subject[:-lag]) for lag in range(1, _MAX_LAGS + 1)]
    seconds = [rows + lag for lag, rows in enumerate(firsts, 1)]
    return np.concatenate(firsts), np.concatenate(seconds)


def _bins(values: Floats) -> Ints:
    """A bin for each distinct value, or bins of equal size if there are many."""
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) <= 2 * _MAX_POINTS:
        return codes
    return np.searchsorted(np.quantile(values, np.arange(1, _MAX_POINTS) / _MAX_POINTS), values)


def _time(panel: Panel) -> Floats:
    """Each row's time, or without times its number within the subject."""
    if panel.time is not None:
        return panel.time
    return (np.arange(panel.n_obs) - np.repeat(panel.offsets[:-1], panel.counts) + 1).astype(float)


def _time_label(panel: Panel) -> str:
    if panel.time is None:
        return "row within the subject"
    return literal(panel.design.model.time.label) if panel.design and panel.design.model.time else "time"
