"""The picture of a GEE."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.display.style import COLORS, MARKERS, literal
from workbench.estimators.gee.schedule import Schedule

_MOST_POINTS = 15
_MOST_LAGS = 20


def draw_gee(
    figure: SubFigure, panel: Panel, means: Floats, residuals: Floats, schedule: Schedule, alpha: Floats
) -> None:
    """The mean over time, and the correlation of residuals: each observed and fitted."""
    left, right = figure.subplots(1, 2)
    draw_course(left, panel, means, np.zeros(panel.n_obs, np.int64))
    left.legend(left.get_lines()[:2], ["Observed", "Fitted"])
    first, second = _pairs(panel)
    if not len(first):
        right.remove()
        return
    time = _time(panel)
    pairs = {"lag": time[second] - time[first], "observed": residuals[first] * residuals[second]}
    pairs["working"] = _working(schedule, alpha, time[first], time[second])
    binned = pd.DataFrame(pairs).groupby(_bins(pairs["lag"])).mean()
    right.axhline(0, color="0.6", linewidth=0.6, linestyle="--")
    right.plot(binned["lag"], binned["observed"], "o", color=COLORS[0], label="Pearson residuals")
    right.plot(binned["lag"], binned["working"], color=COLORS[0], label="Working correlation")
    right.set(xlabel=f"Difference in {_time_label(panel)}", ylabel="Correlation")
    right.xaxis.set_major_locator(MaxNLocator(6, integer=bool((time % 1 == 0).all())))
    right.legend()


def draw_course(axes: Axes, panel: Panel, means: Floats, labels: Ints) -> None:
    time = _time(panel)
    rows = pd.DataFrame({"time": time, "observed": panel.y, "fitted": means, "bin": _bins(time)})
    for g in range(labels.max() + 1):
        binned, k = rows[labels == g].groupby("bin").mean(), g % len(COLORS)
        axes.plot(binned["time"], binned["observed"], MARKERS[k], color=COLORS[k])
        axes.plot(binned["time"], binned["fitted"], color=COLORS[k])
    response = "response" if panel.design is None else literal(panel.design.model.response.label)
    counted = panel.design is not None and panel.design.model.failures
    axes.set(xlabel=_time_label(panel), ylabel=f"{'Proportion of' if counted else 'Mean'} {response}")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=bool((time % 1 == 0).all())))


def _working(schedule: Schedule, alpha: Floats, earlier: Floats, later: Floats) -> Floats:
    if schedule.correlation == "independence":
        return np.zeros(len(earlier))
    if schedule.correlation == "unstructured":
        matrix = np.zeros((len(schedule.times),) * 2)
        matrix[np.triu_indices_from(matrix, 1)] = alpha
        return matrix[np.searchsorted(schedule.times, earlier), np.searchsorted(schedule.times, later)]
    if schedule.correlation == "exchangeable":
        return np.full(len(earlier), alpha[0])
    steps = (later - earlier) / schedule.step
    return alpha[0] ** (np.rint(steps) if schedule.regular else steps)


def _pairs(panel: Panel) -> tuple[Ints, Ints]:
    """The pairs of rows of one subject that are at most `_MOST_LAGS` visits apart."""
    subject = panel.subject_index
    firsts = [np.flatnonzero(subject[lag:] == subject[:-lag]) for lag in range(1, _MOST_LAGS + 1)]
    return np.concatenate(firsts), np.concatenate([rows + lag for lag, rows in enumerate(firsts, 1)])


def _bins(values: Floats) -> Ints:
    """A bin for each distinct value, or bins of equal size if there are many."""
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) <= 2 * _MOST_POINTS:
        return codes
    return np.searchsorted(np.quantile(values, np.arange(1, _MOST_POINTS) / _MOST_POINTS), values)


def _time(panel: Panel) -> Floats:
    if panel.time is not None:
        return panel.time
    return (np.arange(panel.n_obs) - np.repeat(panel.offsets[:-1], panel.counts) + 1).astype(float)


def _time_label(panel: Panel) -> str:
    if panel.time is None:
        return "row within the subject"
    return literal(panel.design.model.time.label) if panel.design and panel.design.model.time else "time"
