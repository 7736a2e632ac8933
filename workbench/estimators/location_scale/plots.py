"""The subjects of a location-scale fit: who is erratic, and whether that goes with their level."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.special import ndtri

from workbench.display.style import COLORS, literal

_MOST_DRAWN = 2000
_NAMED = 3


def draw_subjects(figure: SubFigure, subjects: pd.DataFrame) -> None:
    """`subjects` is the table of `subject_effects`."""
    locations = [name for name in subjects.columns[1::2] if name.startswith("location.")]
    if not subjects["scale.sd"].any():
        if locations and subjects[locations[0]].notna().all():
            _ranked_locations(figure.subplots(), subjects, locations[0])
        return
    ranked = _spread_out(subjects.sort_values("scale"))
    left, *others = figure.subplots(1, 1 + bool(locations), sharey=True, squeeze=False)[0]
    half = ndtri(0.975) * ranked["scale.sd"]
    limits = np.exp((ranked["scale"] - half) / 2), np.exp((ranked["scale"] + half) / 2)
    _caterpillar(left, ranked["rank"], ranked["sd_ratio"], *limits)
    left.set(xlabel="Subjects, by predicted scale", ylabel="Within-subject SD, relative to typical")
    left.set_yscale("log")
    left.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    left.yaxis.set_major_formatter("{x:g}")
    wide = limits[1].max() / limits[0].min() > 3
    left.yaxis.set_minor_formatter(NullFormatter() if wide else "{x:g}")
    left.axhline(1, color=COLORS[7], linewidth=0.6, zorder=0)
    erratic = ranked[::-1][:_NAMED]
    left.plot(erratic["rank"], erratic["sd_ratio"], "D", color=COLORS[1], markersize=3.5)
    names = ", ".join(literal(label)[:12] for label in erratic.index)
    left.set_title(f"Most erratic: {names}", loc="left")
    for right in others:
        size = 3.5 if len(ranked) < 200 else 1.5
        right.plot(ranked[locations[0]], ranked["sd_ratio"], "o", markersize=size, alpha=0.7)
        right.plot(erratic[locations[0]], erratic["sd_ratio"], "D", color=COLORS[1], markersize=3.5)
        right.axhline(1, color=COLORS[7], linewidth=0.6, zorder=0)
        right.set_xlabel(_label(locations[0]))


def _ranked_locations(axes: Axes, subjects: pd.DataFrame, name: str) -> None:
    ranked = _spread_out(subjects.sort_values(name))
    half = ndtri(0.975) * ranked[f"{name}.sd"]
    _caterpillar(axes, ranked["rank"], ranked[name], ranked[name] - half, ranked[name] + half)
    axes.axhline(0, color=COLORS[7], linewidth=0.6, zorder=0)
    axes.set(xlabel="Subjects, by predicted location", ylabel=_label(name))


def _caterpillar(axes: Axes, rank: pd.Series, centre: pd.Series, lower: pd.Series, upper: pd.Series) -> None:
    few = len(rank) < 200
    axes.vlines(rank, lower, upper, color=COLORS[5], linewidth=0.9 if few else 0.2, label="95% interval")
    axes.plot(rank, centre, "o", color=COLORS[0], markersize=3 if few else 1, label="Prediction")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.legend(loc="upper left")


def _spread_out(ranked: pd.DataFrame) -> pd.DataFrame:
    """Evenly spaced ranks, and all of the highest, so that a large cohort still draws quickly."""
    count = len(ranked)
    kept = np.linspace(0, count - 1, min(count, _MOST_DRAWN)).round().astype(int)
    return ranked.assign(rank=np.arange(1, count + 1)).iloc[np.union1d(kept, np.arange(count)[-_NAMED:])]


def _label(column: str) -> str:
    return f"Predicted random effect: {literal(column.removeprefix('location.'))}"
