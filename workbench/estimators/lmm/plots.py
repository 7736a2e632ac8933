"""The picture of a linear mixed model: each subject's predicted random effects."""

import numpy as np
from matplotlib.figure import SubFigure

from workbench.arrays import Floats
from workbench.display.style import COLORS, literal

_MOST_SUBJECTS = 100
_MOST_EFFECTS = 4


def draw_effects(figure: SubFigure, names: tuple[str, ...], effects: Floats, sds: Floats) -> None:
    """A caterpillar for each random effect. Of many subjects it shows those at evenly spaced ranks."""
    names, m = names[:_MOST_EFFECTS], len(effects)
    ranks = np.unique(np.linspace(0, m - 1, _MOST_SUBJECTS).round().astype(int))
    for k, axes in enumerate(figure.subplots(1, len(names), squeeze=False)[0]):
        shown = np.argsort(effects[:, k], kind="stable")[ranks]
        centre, half = effects[shown, k], 1.96 * sds[shown, k]
        axes.axhline(0, color=COLORS[-1], linewidth=0.6)
        axes.vlines(ranks + 1, centre - half, centre + half, color=COLORS[0], linewidth=0.7, alpha=0.6)
        axes.plot(ranks + 1, centre, "o", color=COLORS[0], markersize=3.5 if m < 40 else 1.8)
        axes.locator_params(axis="x", integer=True, nbins=5)
        axes.set(xlabel="Subject, by rank", ylabel=literal(names[k]))
    figure.suptitle("Predicted random effects, with 95% intervals", fontsize=9)
