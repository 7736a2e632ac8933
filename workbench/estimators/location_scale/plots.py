"""The picture of a location-scale fit: which subjects are erratic, and whether that goes with their level."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.special import ndtri

from workbench.display.style import COLORS, literal
from workbench.estimators.common.plots import draw_caterpillar

_MAX_SUBJECTS_SHOWN = 2000
_FEW_SUBJECTS = 200  # fewer than this get large markers
_N_ERRATIC = 3  # subjects that are marked and named


def draw_subjects(figure: SubFigure, subjects: pd.DataFrame) -> None:
    """`subjects` is the table of `subject_effects`. Of several random effects, the first is drawn."""
    effect_columns = subjects.columns[1::2]  # after `visits`, each effect is followed by its SD
    location = next((name for name in effect_columns if name.startswith("location.")), None)
    has_random_scale = subjects["scale.sd"].any()
    if not has_random_scale:
        if location is not None and subjects[location].notna().all():
            effects, sds = subjects[location].to_numpy(), subjects[f"{location}.sd"].to_numpy()
            axes = figure.subplots()
            draw_caterpillar(axes, effects, sds, _label(location))
            axes.set_xlabel("Subjects, by predicted location")
        return

    ranked = _shown_subjects(subjects.sort_values("scale"))
    erratic = ranked[::-1][:_N_ERRATIC]
    panels = figure.subplots(1, 1 if location is None else 2, sharey=True, squeeze=False)[0]
    _draw_ranked_scales(panels[0], ranked, erratic)
    if location is not None:
        _draw_scale_against_location(panels[1], ranked, erratic, location)


def _draw_ranked_scales(axes: Axes, ranked: pd.DataFrame, erratic: pd.DataFrame) -> None:
    """A caterpillar plot of the ratios of SDs, on a log scale."""
    margin = ndtri(0.975) * ranked["scale.sd"]
    lower = np.exp((ranked["scale"] - margin) / 2)
    upper = np.exp((ranked["scale"] + margin) / 2)
    few = len(ranked) < _FEW_SUBJECTS
    rank = ranked["rank"]
    axes.vlines(rank, lower, upper, color=COLORS[5], linewidth=0.9 if few else 0.2, label="95% interval")
    axes.plot(rank, ranked["sd_ratio"], "o", color=COLORS[0], markersize=3 if few else 1, label="Prediction")
    axes.locator_params(axis="x", integer=True)
    axes.legend(loc="upper left")
    axes.set(xlabel="Subjects, by predicted scale", ylabel="Within-subject SD, relative to typical")

    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    has_enough_major_ticks = upper.max() / lower.min() > 3
    axes.yaxis.set_minor_formatter(NullFormatter() if has_enough_major_ticks else "{x:g}")
    axes.axhline(1, color=COLORS[7], linewidth=0.6, zorder=0)

    axes.plot(erratic["rank"], erratic["sd_ratio"], "D", color=COLORS[1], markersize=3.5)
    names = ", ".join(literal(label)[:12] for label in erratic.index)
    axes.set_title(f"Most erratic: {names}", loc="left")


def _draw_scale_against_location(axes: Axes, ranked: pd.DataFrame, erratic: pd.DataFrame, name: str) -> None:
    size = 3.5 if len(ranked) < _FEW_SUBJECTS else 1.5
    axes.plot(ranked[name], ranked["sd_ratio"], "o", markersize=size, alpha=0.7)
    axes.plot(erratic[name], erratic["sd_ratio"], "D", color=COLORS[1], markersize=3.5)
    axes.axhline(1, color=COLORS[7], linewidth=0.6, zorder=0)
    axes.set_xlabel(_label(name))


def _shown_subjects(in_order: pd.DataFrame) -> pd.DataFrame:
    """Evenly spaced ranks and the most erratic subjects, so that a large cohort still draws quickly."""
    count = len(in_order)
    evenly_spaced = np.linspace(0, count - 1, min(count, _MAX_SUBJECTS_SHOWN)).round().astype(int)
    highest = np.arange(count)[-_N_ERRATIC:]
    return in_order.assign(rank=np.arange(1, count + 1)).iloc[np.union1d(evenly_spaced, highest)]


def _label(column: str) -> str:
    return f"Predicted random effect: {literal(column.removeprefix('location.'))}"
