"""One fit of a model with several grouping factors or structured noise, from its maximum to its effects."""

from workbench.data.noise import visit_order_notes
from workbench.estimators.common.degrees import Degrees
from workbench.estimators.lmm.multilevel import Multilevel
from workbench.estimators.lmm.multilevel_errors import MultilevelErrors
from workbench.estimators.lmm.multilevel_solve import MultilevelSolution
from workbench.estimators.lmm.solved import Effects, Solved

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

    return Solved(
        estimate=fit.estimate(model),
        covariance=covariance,
        degrees=degrees,
        loglik=model.scaling.original_loglik(fit.at.loglik, fit.at.n, reml),
        converged=fit.converged,
        iterations=fit.iterations,
        singular=errors.singular,
        identified=errors.identified,
        effects=_effects(model, fit),
        notes=tuple(notes),
    )


def _effects(model: Multilevel, fit: MultilevelSolution) -> list[Effects]:
    at = fit.unweighted(model)
    u = at.loadings.dot(fit.to_residual)
    effect_map = model.scaling.effect_map
    variance = fit.variance
    effects = []
    for k, part in enumerate(model.in_cov):
        q = part.stop - part.start
        g = model.by_level(k, at.g)[:, :, :q].reshape(-1, q * q)
        effects.append(
            Effects(model.by_level(k, u), g, fit.cov[part, part], variance, effect_map[part, part])
        )
    return effects
