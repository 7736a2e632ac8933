"""Whether a WiSER fit's model of the within-subject variance suits the data."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from scipy.special import ndtri

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.display.style import COLORS

_BINS = 10
_MOST_DRAWN = 2000


def draw_variance_check(figure: SubFigure, panel: Panel, fitted: pd.DataFrame, random_cov: Floats) -> None:
    """`fitted` is the table of `predict`, in the Panel's order."""
    variance = fitted["within_variance"].to_numpy()
    residuals = within_residuals(panel, panel.y - fitted["mean"].to_numpy(), variance, random_cov)
    left, right = figure.subplots(1, 2)
    _calibration(left, panel, variance, residuals)
    shares = (np.arange(count := min(len(residuals), _MOST_DRAWN)) + 0.5) / count
    right.plot(ndtri(shares), np.quantile(residuals / np.sqrt(variance), shares), "o", markersize=2)
    right.axline((0, 0), slope=1, color=COLORS[7], linewidth=0.6, zorder=0)
    right.set(xlabel="Normal quantile", ylabel="Standardised residual")


def within_residuals(panel: Panel, marginal: Floats, variance: Floats, random_cov: Floats) -> Floats:
    """Residuals less the predicted random effects, rescaled so that under the model they have `variance`."""
    z, firsts, who = panel.z, panel.offsets[:-1], panel.subject_index
    weighted = z / variance[:, None]
    gram = np.add.reduceat(weighted[:, :, None] * z[:, None, :], firsts)
    posterior = np.linalg.solve(np.eye(len(random_cov)) + random_cov @ gram, random_cov)
    gain = np.einsum("jab,jb->ja", posterior[who], z)
    effects = (gain * np.add.reduceat(weighted * marginal[:, None], firsts)[who]).sum(axis=1)
    return (marginal - effects) / np.sqrt(1 - (gain * weighted).sum(axis=1))


def _calibration(axes: Axes, panel: Panel, variance: Floats, residuals: Floats) -> None:
    """Mean squared residuals by decile of the fitted variance, with intervals that allow for subjects."""
    who = panel.subject_index
    weights = np.ones(panel.n_subjects) if panel.weights is None else panel.weights
    bins = np.searchsorted(np.quantile(variance, np.arange(1, _BINS) / _BINS), variance)
    points = []
    for chosen in (bins == each for each in np.unique(bins[weights[who] > 0])):
        counts, squares, modelled = (
            np.bincount(who, chosen * each, panel.n_subjects) for each in (1.0, residuals**2, variance)
        )
        size = weights @ counts
        observed = weights @ squares / size
        se = np.sqrt(weights @ (squares - observed * counts) ** 2) / size
        points.append((weights @ modelled / size, observed, ndtri(0.975) * se))
    fitted, seen, margin = np.transpose(points)
    axes.errorbar(fitted, seen, margin, fmt="o", capsize=2, linewidth=0.9, label="Mean, 95% interval")
    axes.axline((fitted[0], fitted[0]), slope=1, color=COLORS[7], linewidth=0.6, zorder=0)
    axes.set(xlabel="Fitted within-subject variance", ylabel="Squared residual")
    axes.legend(loc="upper left")
