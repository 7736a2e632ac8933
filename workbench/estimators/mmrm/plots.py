"""The picture of an MMRM: the SD at each visit, and the correlations between visits."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D

from workbench.arrays import Floats
from workbench.display.style import COLORS, MARKERS, literal

_MOST_ARMS = 3
_MOST_TICKS = 10
_MOST_NUMBERS = 8  # across the figure, for correlations to be printed in their cells


def draw_covariances(
    figure: SubFigure, name: str, visits: Sequence[str], arms: Sequence[str], fitted: Floats, observed: Floats
) -> None:
    """`fitted` (arms, T, T) holds each Σ, and `observed` (arms, T) the root mean square of the residuals."""
    fitted, labels = fitted[:_MOST_ARMS], [literal(each) for each in visits]
    left, *others = figure.subplots(1, 1 + len(fitted), width_ratios=[1.3] + [1] * len(fitted))
    shown = np.arange(0, len(labels), -(-len(labels) * len(fitted) // _MOST_TICKS) if len(labels) > 6 else 1)
    crowded = sum(len(labels[k]) + 1 for k in shown) * (1 + len(fitted)) > 64
    keys = {
        "Fitted": Line2D([], [], color="black"),
        "Residuals": Line2D([], [], color="black", marker="o", ls=""),
    }
    for k, (axes, sigma) in enumerate(zip(others, fitted, strict=True)):
        sds = np.sqrt(sigma.diagonal())
        left.plot(sds, color=COLORS[k])
        left.plot(observed[k], MARKERS[k], color=COLORS[k], markersize=4 if len(sds) < 12 else 2.5)
        image = _draw_correlations(axes, sigma / sds / sds[:, None], len(sds) * len(fitted) <= _MOST_NUMBERS)
        axes.set_yticks(shown, [labels[j] if k == 0 else "" for j in shown])
        if arms:
            axes.set_title(literal(arms[k]))
            keys[literal(arms[k])] = Line2D([], [], color=COLORS[k], marker=MARKERS[k])
    for axes in (left, *others):
        axes.set_xticks(shown, [labels[k] for k in shown], rotation=90 * crowded)
        axes.set_xlabel(literal(name))
    left.set(ylabel="Standard deviation", ylim=(0, 1.05 * left.get_ylim()[1]))
    title = f"The first {len(fitted)} of {len(arms)} arms" if len(arms) > len(fitted) else None
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=len(keys), title=title)
    scale = others[-1].inset_axes((1.06, 0, 0.05, 1))
    figure.colorbar(image, cax=scale, ticks=[-1, 0, 1], label="Fitted correlation")
    scale.spines[:].set_visible(False)


def _draw_correlations(axes: Axes, correlation: Floats, numbers: bool) -> AxesImage:
    image = axes.imshow(correlation, cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
    for (row, column), value in np.ndenumerate(correlation if numbers else np.empty((0, 0))):
        if row != column:
            text, color = f"{value:.2f}".replace("-", "−"), "white" if abs(value) > 0.6 else "black"
            axes.text(column, row, text, ha="center", va="center", fontsize=7, color=color)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    return image
