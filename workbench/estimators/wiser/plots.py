"""The picture of a WiSER fit: whether its model of the within-subject variance suits the data.

The left panel compares squared residuals with the fitted variance. The right is a normal Q-Q plot.
"""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from scipy.special import ndtri

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.display.style import COLORS
from workbench.estimators.common.weights import subject_weights

_BINS = 10
_MAX_POINTS = 2000


def draw_variance_check(figure: SubFigure, panel: Panel, fitted: pd.DataFrame, random_cov: Floats) -> None:
    """`fitted` is the table of `predict`, in the Panel's order."""
    variance = fitted["within_variance"].to_numpy()
    residuals = within_residuals(panel, panel.y - fitted["mean"].to_numpy(), variance, random_cov)
    left, right = figure.subplots(1, 2)
    _draw_calibration(left, panel, variance, residuals)
    _draw_normal_quantiles(right, residuals / np.sqrt(variance))


def within_residuals(panel: Panel, marginal: Floats, variance: Floats, random_cov: Floats) -> Floats:
    """(r - Zb) / √(1 - h), which under the model has the within-subject `variance` D.

    r is the `marginal` residual. The predicted random effects are b = C Z'D⁻¹r, where C = (Σ⁻¹ + Z'D⁻¹Z)⁻¹ is
    their posterior covariance. The leverage h is the diagonal of Z C Z'D⁻¹.
    """
    z = panel.z
    first_rows = panel.offsets[:-1]
    subject = panel.subject_index
    weighted_z = z / variance[:, None]
    gram = np.add.reduceat(weighted_z[:, :, None] * z[:, None, :], first_rows)
    posterior_cov = np.linalg.solve(np.eye(len(random_cov)) + random_cov @ gram, random_cov)
    gain = np.einsum("jab,jb->ja", posterior_cov[subject], z)
    weighted_residuals = np.add.reduceat(weighted_z * marginal[:, None], first_rows)
    predicted = (gain * weighted_residuals[subject]).sum(axis=1)
    leverage = (gain * weighted_z).sum(axis=1)
    return (marginal - predicted) / np.sqrt(1 - leverage)


def _draw_calibration(axes: Axes, panel: Panel, variance: Floats, residuals: Floats) -> None:
    """Mean squared residuals by decile of the fitted variance, with cluster-robust intervals."""
    subject = panel.subject_index
    weights = subject_weights(panel)
    deciles = np.searchsorted(np.quantile(variance, np.arange(1, _BINS) / _BINS), variance)
    points = []
    for decile in np.unique(deciles[weights[subject] > 0]):
        inside = deciles == decile
        counts = np.bincount(subject, inside * 1.0, panel.n_subjects)
        squares = np.bincount(subject, inside * residuals**2, panel.n_subjects)
        variances = np.bincount(subject, inside * variance, panel.n_subjects)
        size = weights @ counts
        mean_square = weights @ squares / size
        se = np.sqrt(weights @ (squares - mean_square * counts) ** 2) / size
        points.append((weights @ variances / size, mean_square, ndtri(0.975) * se))
    fitted, observed, margin = np.transpose(points)
    axes.errorbar(fitted, observed, margin, fmt="o", capsize=2, linewidth=0.9, label="Mean, 95% interval")
    axes.axline((fitted[0], fitted[0]), slope=1, color=COLORS[7], linewidth=0.6, zorder=0)
    axes.set(xlabel="Fitted within-subject variance", ylabel="Squared residual")
    axes.legend(loc="upper left")


def _draw_normal_quantiles(axes: Axes, standardised: Floats) -> None:
    count = min(len(standardised), _MAX_POINTS)
    probabilities = (np.arange(count) + 0.5) / count
    axes.plot(ndtri(probabilities), np.quantile(standardised, probabilities), "o", markersize=2)
    axes.axline((0, 0), slope=1, color=COLORS[7], linewidth=0.6, zorder=0)
    axes.set(xlabel="Normal quantile", ylabel="Standardised residual")
