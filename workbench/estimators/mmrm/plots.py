"""The picture of an MMRM: the SD at each visit, and the correlations between visits."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D

from workbench.arrays import Floats, Ints
from workbench.display.style import COLORS, MARKERS, literal

_MAX_ARMS = 3
_MAX_TICKS = 10  # across all the correlation matrices
_MAX_CHARACTERS = 64  # of the tick labels across the figure; more are turned upright
_MAX_NUMBERS = 8  # cells across the figure, for correlations to be printed in them


def draw_covariances(
    figure: SubFigure, name: str, visits: Sequence[str], arms: Sequence[str], fitted: Floats, observed: Floats
) -> None:
    """One panel of SDs, and then one of correlations for each arm.

    `fitted` (arms, T, T) holds each Σ, and `observed` (arms, T) the root mean square of the residuals.
    """
    fitted = fitted[:_MAX_ARMS]
    n_shown = len(fitted)
    labels = [literal(visit) for visit in visits]
    ticks = _ticks(len(labels), n_shown)
    tick_labels = [labels[visit] for visit in ticks]
    print_numbers = len(labels) * n_shown <= _MAX_NUMBERS

    sd_axes, *matrix_axes = figure.subplots(1, 1 + n_shown, width_ratios=[1.3] + [1] * n_shown)
    for arm, (axes, sigma) in enumerate(zip(matrix_axes, fitted, strict=True)):
        sds = np.sqrt(sigma.diagonal())
        sd_axes.plot(sds, color=COLORS[arm])
        sd_axes.plot(observed[arm], MARKERS[arm], color=COLORS[arm], markersize=4 if len(sds) < 12 else 2.5)
        image = _draw_correlations(axes, sigma / sds / sds[:, None], print_numbers)
        axes.set_yticks(ticks, tick_labels if arm == 0 else [""] * len(ticks))
        if arms:
            axes.set_title(literal(arms[arm]))

    crowded = sum(len(label) + 1 for label in tick_labels) * (1 + n_shown) > _MAX_CHARACTERS
    for axes in (sd_axes, *matrix_axes):
        axes.set_xticks(ticks, tick_labels, rotation=90 if crowded else 0)
        axes.set_xlabel(literal(name))
    sd_axes.set(ylabel="Standard deviation", ylim=(0, 1.05 * sd_axes.get_ylim()[1]))
    _draw_legend(figure, arms, n_shown)
    bar_axes = matrix_axes[-1].inset_axes((1.06, 0, 0.05, 1))
    figure.colorbar(image, cax=bar_axes, ticks=[-1, 0, 1], label="Fitted correlation")
    bar_axes.spines[:].set_visible(False)


def _ticks(n_visits: int, n_matrices: int) -> Ints:
    """The visits that get a label."""
    step = math.ceil(n_visits * n_matrices / _MAX_TICKS) if n_visits > 6 else 1
    return np.arange(0, n_visits, step)


def _draw_correlations(axes: Axes, correlation: Floats, print_numbers: bool) -> AxesImage:
    image = axes.imshow(correlation, cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
    if print_numbers:
        for (row, column), value in np.ndenumerate(correlation):
            if row != column:
                text = f"{value:.2f}".replace("-", "−")
                color = "white" if abs(value) > 0.6 else "black"
                axes.text(column, row, text, ha="center", va="center", fontsize=7, color=color)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    return image


def _draw_legend(figure: SubFigure, arms: Sequence[str], n_shown: int) -> None:
    keys = {
        "Fitted": Line2D([], [], color="black"),
        "Residuals": Line2D([], [], color="black", marker="o", ls=""),
    }
    for arm, label in enumerate(arms[:n_shown]):
        keys[literal(label)] = Line2D([], [], color=COLORS[arm], marker=MARKERS[arm])
    title = f"The first {n_shown} of {len(arms)} arms" if len(arms) > n_shown else None
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=len(keys), title=title)
