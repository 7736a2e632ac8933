"""The picture of a generalised linear mixed model."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from workbench.arrays import Floats
from workbench.display.style import COLORS, literal

_MOST_SUBJECTS = 100
_MOST_EFFECTS = 2


def draw_glmm(
    figure: SubFigure,
    observed: Floats,
    simulated: Floats,
    names: tuple[str, ...],
    effects: Floats,
    sds: Floats,
) -> None:
    """The subjects' mean responses (m,) beside those of simulated data (r, m), and their random effects."""
    names, m = names[:_MOST_EFFECTS], len(observed)
    ranks = np.unique(np.linspace(0, m - 1, _MOST_SUBJECTS).round().astype(int))
    first, *others = figure.subplots(1, 1 + len(names))
    lower, upper = np.quantile(np.sort(simulated)[:, ranks], [0.025, 0.975], axis=0)
    first.fill_between(ranks + 1, lower, upper, color=COLORS[-1], alpha=0.3, linewidth=0, label="Model, 95%")
    _by_rank(first, ranks, np.sort(observed)[ranks], "Mean response")
    first.legend(loc="upper left")
    for k, axes in enumerate(others):
        shown = np.argsort(effects[:, k], kind="stable")[ranks]
        centre, half = effects[shown, k], 1.96 * sds[shown, k]
        axes.axhline(0, color=COLORS[-1], linewidth=0.6)
        axes.vlines(ranks + 1, centre - half, centre + half, color=COLORS[0], linewidth=0.7, alpha=0.6)
        _by_rank(axes, ranks, centre, f"Random effect: {literal(names[k])}")


def _by_rank(axes: Axes, ranks: Floats, values: Floats, label: str) -> None:
    size = 3.5 if len(ranks) < 40 else 1.8
    axes.plot(ranks + 1, values, "o", color=COLORS[0], markersize=size, label="Observed")
    axes.locator_params(axis="x", integer=True, nbins=5)
    axes.set(xlabel="Subject, by rank", ylabel=label)
