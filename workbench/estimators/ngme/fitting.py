"""The choice among the three ways to fit: the Kalman filter, quadrature, and the sampler."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from workbench.data.panel import Panel
from workbench.estimators.ngme.fitted import Fitted
from workbench.estimators.ngme.gaussian import fit_gaussian
from workbench.estimators.ngme.integrated import fit_integrated
from workbench.estimators.ngme.mesh import automatic_spacing
from workbench.estimators.ngme.outcome import Outcome, exact_outcome, non_normal_outcome
from workbench.estimators.ngme.outliers import Excess
from workbench.estimators.ngme.progress import Progress
from workbench.estimators.ngme.quadrature import Integrand, integrable
from workbench.estimators.ngme.reporting import Reporter
from workbench.estimators.ngme.scaling import Units
from workbench.estimators.ngme.start import Start
from workbench.estimators.ngme.stochastic import Options, fit_stochastic

_MOST_INTEGRATED_ROWS = 10_000  # beyond this the sampler is much the faster


class Fitting(NamedTuple):
    outcome: Outcome
    fitted: Fitted
    reporter: Reporter
    sampled: bool
    iterations: int


def fit_model(
    panel: Panel, laws: list[str], exact: bool, seed: int, options: Options, progress: Progress
) -> Fitting:
    normal, operator = set(laws) == {"normal"}, options.operator
    excess = Excess.none(panel.n_obs) if normal else Excess.of(panel, rows=set(laws[1:]) != {"normal"})
    outlying = any(each.any() for each in excess)
    tame = replace(panel, y=panel.y - excess.subjects - excess.rows) if outlying else panel
    units = Units.of(tame)
    data, gaussian = units.scale(panel), fit_gaussian(units.scale(tame), operator)
    start = Start(gaussian.interior(), Excess(*(each / units.spread for each in excess)), laws)
    reporter, spacing = (
        Reporter(panel, units, laws, start.gaussian),
        automatic_spacing(data, operator, start.gaussian),
    )

    has_integral = integrable(operator, len(data.z))
    shared = options.shared_noise and laws[-1] != "normal"
    sampled = not (exact and (normal or has_integral and not shared and panel.n_obs <= _MOST_INTEGRATED_ROWS))
    estimate, loglik = None, None
    with np.errstate(all="ignore"):
        if sampled:
            estimate, spacing = fit_stochastic(np.random.default_rng(seed), data, start, options, progress)
        if outlying and estimate is None:
            gaussian = fit_gaussian(data, operator)
        if not (sampled or normal):
            estimate = fit_integrated(data, start, gaussian, progress)
        if estimate and has_integral and np.isfinite(estimate.covariance).all():
            loglik = Integrand(data, estimate.parameters, shared).integrate().loglik
    if estimate is None:
        outcome, loglik = exact_outcome(gaussian, reporter), gaussian.loglik
    else:
        outcome = non_normal_outcome(estimate, reporter, progress.sweeps if sampled else None)
    if loglik is not None:
        outcome = outcome._replace(loglik=loglik - panel.n_obs * math.log(units.spread))
    fitted = Fitted(units, outcome.parameters, operator, options.shared_noise, options.mesh or spacing)
    return Fitting(
        outcome, fitted, reporter, sampled and estimate is not None, progress.sweeps or gaussian.iterations
    )
