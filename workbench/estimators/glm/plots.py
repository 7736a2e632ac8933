"""The picture of a GLM: its Pearson residuals against its fitted means."""

import numpy as np
from matplotlib.figure import SubFigure

from workbench.arrays import Floats
from workbench.display.style import COLORS

_MAX_POINTS = 2000
_MAX_BINS = 15
_MIN_BIN_ROWS = 10
_Z_95 = 1.96


def draw_residuals(figure: SubFigure, means: Floats, residuals: Floats) -> None:
    """Some of the rows as points, and the average of all in bins, which shows a wrong mean in any family."""
    axes = figure.subplots()
    axes.axhline(0, color="0.6", linewidth=0.6, linestyle="--")
    order = np.argsort(means, kind="stable")
    shown = order[:: -(-len(order) // _MAX_POINTS)]
    axes.plot(means[shown], residuals[shown], "o", color="0.7", markersize=2, label="Rows")

    n_bins = int(np.clip(len(means) // _MIN_BIN_ROWS, 1, _MAX_BINS))
    edges = np.quantile(means, np.arange(1, n_bins) / n_bins)
    _, bins, sizes = np.unique(np.searchsorted(edges, means), return_inverse=True, return_counts=True)
    axes.errorbar(
        np.bincount(bins, means) / sizes,
        np.bincount(bins, residuals) / sizes,
        yerr=_Z_95 / np.sqrt(sizes),
        fmt="o",
        color=COLORS[0],
        markersize=3.5,
        linewidth=0.8,
        label="Average, with its 95% interval under the model",
    )
    axes.set(xlabel="Fitted mean", ylabel="Pearson residual")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
