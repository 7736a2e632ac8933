"""The location-scale likelihood, and the heuristic that it replaces, as methods of a study."""

from dataclasses import replace
from typing import Any

import numpy as np

from workbench.arrays import Floats
from workbench.data.checks import require_full_rank
from workbench.data.panel import Panel
from workbench.data.terms import Term
from workbench.errors import InputError
from workbench.estimators.common.fit import Fit
from workbench.estimators.location_scale import estimator
from workbench.study.methods.adapters import register_adapter

_WITHIN_INTERCEPT = Term("within", "Intercept")
_SCALE_VARIANCE = Term("scale", "variance")


@register_adapter(estimator.location_scale)
def location_scale(panel: Panel, **keywords: Any) -> Fit:
    """Maximum likelihood for the mixed-effects location-scale model.

    So that all methods share one estimand, `within.Intercept` is WiSER's: τ₁ + var(s) / 2. The model's
    own τ₁ is `scale.intercept`.
    """
    fit = estimator.location_scale(panel, **keywords)
    if _WITHIN_INTERCEPT not in fit.terms or _SCALE_VARIANCE not in fit.terms:
        return fit
    intercept = fit.terms.index(_WITHIN_INTERCEPT)
    variance = fit.terms.index(_SCALE_VARIANCE)
    order = [*range(len(fit.terms)), intercept]  # a copy of τ₁ goes last
    estimate = fit.estimate[order]
    covariance = fit.covariance[np.ix_(order, order)]
    if estimate[variance] > 0:
        estimate[intercept] += estimate[variance] / 2
        covariance[intercept] += covariance[variance] / 2
        covariance[:, intercept] += covariance[:, variance] / 2
    terms = (*fit.terms, Term("scale", "intercept"))
    return replace(fit, terms=terms, estimate=estimate, covariance=covariance)


@register_adapter()
def residual_sd(panel: Panel) -> dict[str, tuple[float, float]]:
    """The common heuristic: regress each subject's SD of least-squares residuals on its means of W.

    Its coefficients are on the scale of the SD, so only their tests compare with those of τ.
    """
    if not panel.w_names or panel.weights is not None:
        raise InputError("residual_sd needs a Panel with a variance design w, and without weights.")
    starts = panel.offsets[:-1]
    counts = panel.counts
    residual = _least_squares_residuals(panel.x, panel.y)
    residual -= np.repeat(np.add.reduceat(residual, starts) / counts, counts)

    repeated = counts > 1  # one visit has no SD
    residual_df = repeated.sum() - len(panel.w_names)
    if residual_df < 1:
        raise InputError("residual_sd needs more subjects with two or more visits than columns of w.")
    sd = np.sqrt(np.add.reduceat(residual**2, starts)[repeated] / (counts[repeated] - 1))
    means = (np.add.reduceat(panel.w.T, starts, axis=1) / counts).T[repeated]
    require_full_rank(means, panel.w_names, "subject-level variance")
    pseudo_inverse = np.linalg.pinv(means)
    slopes = pseudo_inverse @ sd
    se = np.sqrt((pseudo_inverse**2).sum(axis=1) * ((sd - means @ slopes) ** 2).sum() / residual_df)
    return {f"within.{name}": (slopes[k], se[k]) for k, name in enumerate(panel.w_names)}


def _least_squares_residuals(x: Floats, y: Floats) -> Floats:
    """By the normal equations, with columns scaled to unit length so that their units do not matter."""
    gram = x.T @ x
    norms = np.sqrt(gram.diagonal())
    beta = np.linalg.lstsq(gram / np.outer(norms, norms), x.T @ y / norms)[0] / norms
    return y - x @ beta
