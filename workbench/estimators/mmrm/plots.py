"""The picture of an MMRM: the SD at each visit, and the correlations between visits."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.image import AxesImage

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
    left, *others = figure.subplots(1, 1 + len(fitted), width_ratios=[1.15] + [1] * len(fitted))
    shown = np.arange(0, len(labels), -(-len(labels) * len(fitted) // _MOST_TICKS) if len(labels) > 6 else 1)
    crowded = sum(len(labels[k]) + 1 for k in shown) * (1 + len(fitted)) > 64
    for k, (axes, sigma) in enumerate(zip(others, fitted, strict=True)):
        sds, arm = np.sqrt(sigma.diagonal()), literal(arms[k]) if arms else ""
        left.plot(sds, color=COLORS[k], label=f"Fitted, {arm}" if arms else "Fitted")
        left.plot(
            observed[k], MARKERS[k], color=COLORS[k], label=f"Residuals, {arm}" if arms else "Residuals"
        )
        image = _draw_correlations(axes, sigma / sds / sds[:, None], len(sds) * len(fitted) <= _MOST_NUMBERS)
        axes.set_yticks(shown, [labels[j] if k == 0 else "" for j in shown])
        axes.set_title(f"Correlation, {arm}" if arms else "Fitted correlation")
    for axes in (left, *others):
        axes.set_xticks(shown, [labels[k] for k in shown], rotation=90 * crowded)
        axes.set_xlabel(literal(name))
    left.set(title="Standard deviation", ylim=(0, 1.08 * left.get_ylim()[1]))
    left.legend(loc="lower right", labelspacing=0.2)
    bar = figure.colorbar(image, cax=others[-1].inset_axes((1.06, 0, 0.05, 1)), ticks=[-1, 0, 1])
    bar.ax.spines[:].set_visible(False)


def _draw_correlations(axes: Axes, correlation: Floats, numbers: bool) -> AxesImage:
    image = axes.imshow(correlation, cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
    for (row, column), value in np.ndenumerate(correlation if numbers else np.empty((0, 0))):
        if row != column:
            text, color = f"{value:.2f}".replace("-", "−"), "white" if abs(value) > 0.6 else "black"
            axes.text(column, row, text, ha="center", va="center", fontsize=7, color=color)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    return image
