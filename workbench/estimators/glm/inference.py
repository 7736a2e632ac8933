"""What follows from the maximum of a GLM: its likelihood, its dispersion, and the covariance of β."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.terms import Term
from workbench.estimators.common.clusters import (
    Clusters,
    Leverages,
    MatrixLeverages,
    RowLeverages,
    require_memory_for_matrices,
    rows_of_equal_clusters,
)
from workbench.estimators.common.degrees import Degrees, GivenDegrees
from workbench.estimators.common.error_options import ErrorOptions
from workbench.estimators.common.families import THETA, DiscreteFamily, NegativeBinomial
from workbench.estimators.common.weights import row_weights, subject_weights, weighted_row_count
from workbench.estimators.common.working_rows import dense_clusters, independence
from workbench.estimators.glm.solve import Solution, alpha_score

VARIANCE = Term("noise", "variance")  # of a gaussian response
DISPERSION = Term("noise", "dispersion")  # of a gamma response

_RELATIVE_NUDGE = 1e-4  # of α, for the derivative of its score


class NoiseParameter(NamedTuple):
    """The parameter that a family has beside its mean."""

    term: Term
    estimate: float
    variance: float  # of the estimate; NaN if it has no standard error


def residual_df(panel: Panel) -> float:
    return weighted_row_count(panel) - len(panel.x_names)


def pearson_dispersion(panel: Panel, solution: Solution) -> float:
    """Pearson's statistic over the residual degrees of freedom, or NaN if there are none."""
    problem = solution.problem
    point = solution.point
    statistic = float(problem.weights @ ((problem.y - point.means) ** 2 / point.variances))
    return statistic / residual_df(panel) if residual_df(panel) > 0 else np.nan


def noise_parameter(panel: Panel, solution: Solution, dispersion: float) -> NoiseParameter | None:
    family = solution.family
    if family.name == "gaussian":
        return NoiseParameter(VARIANCE, dispersion, 2 * dispersion**2 / residual_df(panel))
    if family.name == "gamma":
        return NoiseParameter(DISPERSION, dispersion, np.nan)
    if not isinstance(family, NegativeBinomial):
        return None
    alpha = family.alpha
    if alpha == 0:
        return NoiseParameter(THETA, np.inf, np.nan)
    nudge = _RELATIVE_NUDGE * alpha
    below = alpha_score(alpha - nudge, solution.problem, solution.point.means)
    above = alpha_score(alpha + nudge, solution.problem, solution.point.means)
    alpha_variance = 2 * nudge / (below - above) if below > above else np.nan
    return NoiseParameter(THETA, 1 / alpha, alpha_variance / alpha**4)


def log_likelihood(panel: Panel, solution: Solution) -> float:
    """As R gives it: with the mean deviance as the dispersion of a gaussian or gamma response."""
    family = solution.family
    deviance = solution.point.deviance
    copies = row_weights(panel)
    if isinstance(family, DiscreteFamily):
        at_perfect_fit = family.loglik_constant(panel.y, panel.trials)
        if isinstance(family, NegativeBinomial):
            at_perfect_fit = at_perfect_fit + family.loglik_of_alpha(panel.y)[0]
        if family.has_trials:
            proportions = solution.problem.y
            return float(
                copies @ at_perfect_fit
                + solution.problem.weights @ family.quasi_likelihood(proportions, solution.point.means)
            )
        return float(copies @ at_perfect_fit - deviance / 2)
    n = copies.sum()
    if family.name == "gaussian":
        return float(-n / 2 * (np.log(2 * np.pi * deviance / n) + 1))
    shape = n / deviance
    return float(n * (shape * np.log(shape) - shape - gammaln(shape) - 0.5) - copies @ np.log(panel.y))


def coefficient_covariance(
    panel: Panel, solution: Solution, dispersion: float, options: ErrorOptions
) -> tuple[Floats, Degrees | None]:
    """(p, p) in the user's units, and the degrees of freedom."""
    root = solution.to_user @ solution.whitener
    family = solution.family
    if not options.is_robust:
        degrees = options.fixed_degrees(panel)
        if degrees is None and family.has_dispersion:  # these are Satterthwaite's too
            degrees = GivenDegrees(residual_df(panel), len(root))
        return dispersion * root @ root.T, degrees

    has_rotation = family.name != "gaussian" and panel.n_subjects < panel.n_obs
    if options.errors == "bell_mccaffrey" and has_rotation:
        coefficients = solution.to_user @ solution.point.coefficients
        clusters = dense_clusters(panel, family, solution.problem.link, coefficients, independence)
        return options.sandwich(clusters, panel)

    design, residuals = _whitened_rows(panel, solution)
    scores = np.add.reduceat(design * residuals[:, None], panel.offsets[:-1])
    copies = subject_weights(panel)
    if not options.needs_clusters:
        influences = scores @ root.T
        return influences.T * copies @ influences, options.fixed_degrees(panel)
    return options.sandwich(Clusters(root, _leverages(panel, design), scores, copies, panel.subjects), panel)


def _whitened_rows(panel: Panel, solution: Solution) -> tuple[Floats, Floats]:
    """The design (N, p) and the residuals (N,) of one copy of each subject."""
    problem = solution.problem
    point = solution.point
    scales = np.sqrt(problem.weights / np.repeat(subject_weights(panel), panel.counts) / point.variances)
    design = (scales * point.slopes)[:, None] * (problem.design @ solution.whitener)
    return design, scales * (problem.y - point.means)


def _leverages(panel: Panel, design: Floats) -> Leverages:
    if panel.n_subjects == panel.n_obs:
        return RowLeverages(design[:, None])
    p = design.shape[1]
    require_memory_for_matrices(panel.n_subjects, p)
    information = np.empty((panel.n_subjects, p, p))
    for positions, rows in rows_of_equal_clusters(panel.offsets):
        information[positions] = design[rows].mT @ design[rows]
    return MatrixLeverages(information)
