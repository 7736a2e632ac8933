"""The location-scale likelihood, and the heuristic that it replaces, as methods of a study."""

from dataclasses import replace
from typing import Any

import numpy as np

from workbench.data.checks import require_full_rank
from workbench.data.panel import Panel
from workbench.data.terms import Term
from workbench.errors import InputError
from workbench.estimators.fit import Fit
from workbench.estimators.location_scale import estimator
from workbench.study.methods.tables import register_adapter


@register_adapter(estimator.location_scale)
def location_scale(panel: Panel, **keywords: Any) -> Fit:
    """Maximum likelihood for the mixed-effects location-scale model.

    So that all methods share one estimand, `within.Intercept` is WiSER's: τ₁ + var(s) / 2. The model's
    own τ₁ is `scale.intercept`.
    """
    fit = estimator.location_scale(panel, **keywords)
    intercept, variance = Term("within", "Intercept"), Term("scale", "variance")
    if intercept not in fit.terms or variance not in fit.terms:
        return fit
    first, second = fit.terms.index(intercept), fit.terms.index(variance)
    order = [*range(len(fit.terms)), first]
    estimate, covariance = fit.estimate[order], fit.covariance[np.ix_(order, order)]
    if estimate[second] > 0:
        estimate[first] += estimate[second] / 2
        covariance[first] += covariance[second] / 2
        covariance[:, first] += covariance[:, second] / 2
    return replace(
        fit, terms=(*fit.terms, Term("scale", "intercept")), estimate=estimate, covariance=covariance
    )


@register_adapter()
def residual_sd(panel: Panel) -> dict[str, tuple[float, float]]:
    """The common heuristic: regress each subject's SD of least-squares residuals on its means of W.

    Its coefficients are on the scale of the SD, so only their tests compare with those of τ.
    """
    if not panel.w_names or panel.weights is not None:
        raise InputError("residual_sd needs a Panel with a variance design w, and without weights.")
    x, starts, counts = panel.x, panel.offsets[:-1], panel.counts
    gram = x.T @ x
    size = np.sqrt(gram.diagonal())
    beta = np.linalg.lstsq(gram / np.outer(size, size), x.T @ panel.y / size)[0] / size
    residual = panel.y - x @ beta
    residual -= np.repeat(np.add.reduceat(residual, starts) / counts, counts)

    repeated = counts > 1  # one visit has no SD
    spare = repeated.sum() - len(panel.w_names)
    if spare < 1:
        raise InputError("residual_sd needs more subjects with two or more visits than columns of w.")
    sd = np.sqrt(np.add.reduceat(residual**2, starts)[repeated] / (counts[repeated] - 1))
    means = (np.add.reduceat(panel.w.T, starts, axis=1) / counts).T[repeated]
    require_full_rank(means, panel.w_names, "subject-level variance")
    solver = np.linalg.pinv(means)
    slopes = solver @ sd
    se = np.sqrt((solver**2).sum(axis=1) * ((sd - means @ slopes) ** 2).sum() / spare)
    return {f"within.{name}": (slopes[k], se[k]) for k, name in enumerate(panel.w_names)}
