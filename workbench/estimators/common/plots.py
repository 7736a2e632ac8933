"""Pictures that several models draw: values of the subjects, in the order of their rank."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from workbench.arrays import Floats, Ints
from workbench.display.style import COLORS, literal

_MAX_SUBJECTS_SHOWN = 100
_FEW_SUBJECTS = 40  # fewer than this get large markers
_Z_95 = 1.96
_MAX_EFFECTS = 4


def shown_ranks(n_subjects: int) -> Ints:
    """The ranks, from 0, that get a point: all of them, or of many subjects an evenly spaced choice."""
    return np.unique(np.linspace(0, n_subjects - 1, _MAX_SUBJECTS_SHOWN).round().astype(int))


def draw_by_rank(axes: Axes, ranks: Ints, values: Floats, label: str) -> None:
    """A point for each of the `shown_ranks`."""
    size = 3.5 if len(ranks) < _FEW_SUBJECTS else 1.8
    axes.plot(ranks + 1, values, "o", color=COLORS[0], markersize=size, label="Observed")
    axes.locator_params(axis="x", integer=True, nbins=5)
    axes.set(xlabel="Subject, by rank", ylabel=label)


def draw_caterpillar(axes: Axes, effects: Floats, sds: Floats, label: str) -> None:
    """One random effect (m,) of the subjects, from the smallest to the largest, with 95% intervals."""
    ranks = shown_ranks(len(effects))
    shown = np.argsort(effects, kind="stable")[ranks]
    centres = effects[shown]
    half_widths = _Z_95 * sds[shown]
    axes.axhline(0, color=COLORS[-1], linewidth=0.6)
    axes.vlines(
        ranks + 1, centres - half_widths, centres + half_widths, color=COLORS[0], linewidth=0.7, alpha=0.6
    )
    draw_by_rank(axes, ranks, centres, label)


def draw_effects(
    figure: SubFigure,
    names: Mapping[str, tuple[str, ...]],
    effects: Mapping[str, Floats],
    sds: Mapping[str, Floats],
) -> None:
    """A caterpillar plot for the first few effects of each grouping factor. A lone factor has no name."""
    per_factor = max(_MAX_EFFECTS // len(names), 1)
    shown = [(factor, k) for factor in names for k in range(min(len(names[factor]), per_factor))]
    panels = figure.subplots(1, len(shown), squeeze=False)[0]
    for axes, (factor, k) in zip(panels, shown, strict=True):
        draw_caterpillar(axes, effects[factor][:, k], sds[factor][:, k], literal(names[factor][k]))
        if factor:
            axes.locator_params(axis="x", integer=True, nbins=3)
            axes.set_title(literal(factor), fontsize=8)
            axes.set_xlabel("Level, by rank")
    figure.suptitle("Predicted random effects, with 95% intervals", fontsize=9)
