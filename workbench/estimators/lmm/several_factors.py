"""One fit of a model with several grouping factors or structured noise, from its maximum to its effects."""

import numpy as np

from workbench.arrays import Floats
from workbench.data.noise import visit_order_notes
from workbench.estimators.common.degrees import Degrees
from workbench.estimators.lmm.multilevel import Multilevel
from workbench.estimators.lmm.multilevel_errors import MultilevelErrors
from workbench.estimators.lmm.multilevel_solve import MultilevelSolution
from workbench.estimators.lmm.solved import Solved

_NOISE_ON_BOUNDARY = (
    "A parameter of the noise is on its boundary, as a variance or a correlation of zero is, or the data do "
    "not determine it. The fixed effects stand, but the noise has no standard errors."
)
_NO_NOISE_IN_STRATUM = "Check that the response varies within groups at every value of variance_by."


def summarise(model: Multilevel, fit: MultilevelSolution, reml: bool, df: object) -> Solved:
    """The estimates with their errors, and each factor's predicted effects."""
    errors = MultilevelErrors(model, fit, reml)
    covariance = errors.covariance()
    degrees: Degrees | None = None
    if df == "satterthwaite":
        degrees = errors.satterthwaite()
    elif df == "kenward_roger":
        p = len(model.panel.x_names)
        covariance[:p, :p], degrees = errors.kenward_roger()

    notes = [_NOISE_ON_BOUNDARY] if errors.noise_on_boundary else model.noise.notes(fit.phi)
    if model.noise.series is not None:
        notes += visit_order_notes(model.panel)
    if model.noise.strata and not fit.converged:
        notes.append(_NO_NOISE_IN_STRATUM)

    effect_map = model.scaling.effect_map
    sigma = fit.variance * effect_map @ fit.cov @ effect_map.T
    effects, effect_sds = _predict_effects(model, fit)
    return Solved(
        estimate=fit.estimate(model),
        covariance=covariance,
        degrees=degrees,
        loglik=model.scaling.original_loglik(fit.at.loglik, fit.at.n, reml),
        converged=fit.converged,
        iterations=fit.iterations,
        singular=errors.singular,
        identified=errors.identified,
        random_covs=[sigma[part, part].copy() for part in model.in_cov],
        effects=effects,
        effect_sds=effect_sds,
        notes=tuple(notes),
    )


def _predict_effects(model: Multilevel, fit: MultilevelSolution) -> tuple[list[Floats], list[Floats]]:
    """For each factor, (levels, q) the means Λu of its effects given the data, and the SDs of σ²(Λ - ΛGΛ)."""
    at = fit.unweighted(model)
    u = at.loadings @ fit.to_residual
    means = []
    sds = []
    for k, part in enumerate(model.in_cov):
        effect_map = model.scaling.effect_map[part, part]
        gain = effect_map @ fit.cov[part, part]
        q = len(gain)
        g = model.by_level(k, at.g)[:, :, :q].reshape(-1, q * q)
        explained = g @ (gain[:, :, None] * gain[:, None, :]).reshape(q, q * q).T
        means.append(model.by_level(k, u) @ gain.T)
        sds.append(np.sqrt(fit.variance * np.maximum((gain * effect_map).sum(axis=1) - explained, 0)))
    return means, sds
