"""The picture of a GLMM: a check of the spread between subjects, and their random effects."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from workbench.arrays import Floats
from workbench.display.style import COLORS, literal
from workbench.estimators.common.plots import draw_by_rank, draw_caterpillar, shown_ranks

_LEGEND_ROOM = 0.25  # of the range of the means, left free above them
_ROOMY = 2  # with more effects than this, the panels are narrow


class Effect(NamedTuple):
    """One random effect of the m levels of a grouping factor."""

    factor: str  # as an axis calls it
    name: str
    modes: Floats  # (m,)
    sds: Floats  # (m,)


def draw_glmm(
    figure: SubFigure, subject: str, observed: Floats, simulated: Floats, effects: list[Effect]
) -> None:
    """The subjects' mean responses (m,) beside those of simulated data (r, m), and some random effects."""
    mean_axes, *effect_axes = figure.subplots(1, 1 + len(effects))
    _draw_means(mean_axes, observed, simulated)
    mean_axes.set_xlabel(literal(f"{subject}, by rank"))
    for axes, effect in zip(effect_axes, effects, strict=True):
        draw_caterpillar(axes, effect.modes, effect.sds, f"Random effect: {literal(effect.name)}")
        axes.set_xlabel(literal(f"{effect.factor}, by rank"))
    if len(effects) > _ROOMY:
        for axes in (mean_axes, *effect_axes):
            axes.locator_params(axis="x", nbins=3)
            axes.set_xlabel(axes.get_xlabel().replace(", by", ",\nby"))


def _draw_means(axes: Axes, observed: Floats, simulated: Floats) -> None:
    """The sorted means, on the band in which the model puts the mean of each rank."""
    ranks = shown_ranks(len(observed))
    lower, upper = np.quantile(np.sort(simulated)[:, ranks], [0.025, 0.975], axis=0)
    axes.fill_between(ranks + 1, lower, upper, color=COLORS[-1], alpha=0.3, linewidth=0, label="Model, 95%")
    draw_by_rank(axes, ranks, np.sort(observed)[ranks], "Mean response")
    bottom, top = axes.get_ylim()
    axes.set_ylim(bottom, top + _LEGEND_ROOM * (top - bottom))
    axes.legend(loc="upper left")
