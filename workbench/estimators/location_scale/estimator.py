"""`location_scale`, the public function: it starts from WiSER's fit, maximises, and reports the result.

`likelihood.py` explains θ and K, the internal parameters.
"""

import warnings
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.data.size_limits import watch_width
from workbench.errors import ConvergenceWarning, require_choice
from workbench.estimators.common.fit import fitted_data
from workbench.estimators.common.sandwich import sandwich_covariance
from workbench.estimators.location_scale.likelihood import LikelihoodValue, Problem
from workbench.estimators.location_scale.notes import failure_note, fit_notes
from workbench.estimators.location_scale.result import RANDOM_SCALES, Errors, LocationScaleFit
from workbench.estimators.location_scale.scaling import terms_of, user_parameters
from workbench.estimators.location_scale.solve import Solution, maximise, starting_value
from workbench.estimators.wiser.estimator import fit_prepared, prepare

_BOUNDARY = 1e-3  # a diagonal entry of K this many standard errors from zero is zero


def location_scale(
    formula: str | Panel,
    data: Any = None,
    *,
    variance: str = "~ 1",
    random_scale: Literal["none", "independent", "correlated"] = "correlated",
    errors: Errors = "model",
    subject: str | None = None,
    weights: str | None = None,
    jobs: int | None = None,
    sandwich: bool = False,
) -> LocationScaleFit:
    """Fit a mixed model in which each subject also has a variance of its own, by maximum likelihood.

    Parameters
    ----------
    formula
        The mean and the random location effects, as in `y ~ x + (1 + t | id)`; or a Panel.
    data
        A table with a row for each visit, or a file's path.
    variance
        The log within-subject variance, as in `~ w`.
    random_scale
        Whether that variance has a normal random intercept, and whether it is correlated with the location
        effects.
    errors
        `model` for the inverse information, or `sandwich` for standard errors that do not rely on normality.
    subject
        The subject column, for a formula with no random location effects.
    weights
        A column that says how many times each subject counts.
    jobs
        Threads for a large fit; by default, one for each core. The answer does not depend on it.
    sandwich
        The earlier spelling of `errors="sandwich"`.

    Returns
    -------
    LocationScaleFit
        With the components `mean`, `within`, `random` and `scale`.

    Examples
    --------
    >>> import workbench as wb
    >>> sleep = wb.example("sleepstudy")
    >>> fit = wb.location_scale("Reaction ~ Days + (1 + Days | Subject)", sleep, variance="~ Days")
    >>> fit.converged, bool(fit.params["within.Days"] > 0)
    (True, True)
    """
    require_choice("random_scale", random_scale, RANDOM_SCALES)
    require_choice("sandwich", sandwich, (False, True))
    require_choice("errors", errors, get_args(Errors))
    sandwich = sandwich or errors == "sandwich"
    panel = as_panel(formula, data, variance=variance, subject=subject, weights=weights, random=None)
    with watch_width("location_scale", panel.n_obs, len(panel.x_names + panel.w_names)):
        beta, tau, random_cov = _wiser_estimates(panel, jobs)
        problem = Problem(panel, random_scale, beta, tau, random_cov, jobs)
        solution = maximise(problem, starting_value(problem))

    maximum = solution.value
    factor = problem.factor(maximum.theta)
    zeros = _zero_diagonal_entries(problem, solution, factor)
    factor[zeros, zeros] = 0
    singular = len(zeros) > 0
    estimate, jacobian = user_parameters(problem.scaling, maximum.theta, factor, problem.free_entries)

    failure = failure_note(panel, solution)
    if failure:
        covariance = np.full_like(jacobian, np.nan)
        effects = effect_sds = np.full((panel.n_subjects, len(factor)), np.nan)
    else:
        covariance = _covariance(problem, solution, jacobian, sandwich)
        effects, effect_sds = _posterior_effects(problem, maximum, factor)
    method = "maximum likelihood, sandwich standard errors" if sandwich else "maximum likelihood"
    return LocationScaleFit(
        **fitted_data(panel),
        title=f"Location-scale model ({method})",
        terms=terms_of(panel, random_scale),
        estimate=estimate,
        covariance=covariance,
        converged=not failure,
        iterations=solution.iterations,
        loglik=maximum.loglik,
        notes=(failure,) if failure else fit_notes(panel, solution, singular, factor, sandwich),
        singular=singular,
        random_scale=random_scale,
        nodes=maximum.nodes,
        effects=effects,
        effect_sds=effect_sds,
    )


def _wiser_estimates(panel: Panel, jobs: int | None) -> tuple[Floats, Floats, Floats]:
    """β, τ and Σ. WiSER needs a random effect, so a model with none borrows an intercept."""
    q = len(panel.z_names)
    if q == 0:
        panel = replace(panel, z=np.ones((panel.n_obs, 1)))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fit = fit_prepared(prepare(panel, jobs))
    return fit.coef("mean"), fit.coef("within"), fit.random_cov[:q, :q]


def _zero_diagonal_entries(problem: Problem, solution: Solution, factor: Floats) -> Ints:
    """The estimated entries of K's diagonal that are zero but for rounding. Any makes the fit singular."""
    information = problem.factor(solution.information.diagonal()).diagonal()
    standard_errors_from_zero = np.abs(factor.diagonal()) * np.sqrt(information)
    is_estimated = np.ones(len(factor), bool)
    is_estimated[-1] = problem.has_random_scale
    return np.flatnonzero(is_estimated & (standard_errors_from_zero < _BOUNDARY))


def _covariance(problem: Problem, solution: Solution, jacobian: Floats, sandwich: bool) -> Floats:
    """By the delta method. On a boundary, that is the covariance of a fit that is held there."""
    information = solution.information
    if sandwich:
        covariance = jacobian @ sandwich_covariance(information, problem.meat(solution.value)) @ jacobian.T
    else:
        solved = np.linalg.solve(information, jacobian.T)
        covariance = solved.T @ information @ solved
    held = ~jacobian.any(axis=1)  # at zero, by the boundary
    covariance[held] = np.nan
    covariance[:, held] = np.nan
    return covariance


def _posterior_effects(problem: Problem, maximum: LikelihoodValue, factor: Floats) -> tuple[Floats, Floats]:
    """The posterior means and SDs of each subject's (γ, s), in the user's units.

    By Tweedie's formula, the mean is Ω E[∇g / g], and the second moment is Ω + Ω E[∇²g / g] Ω.
    """
    first, second = problem.effect_derivatives(maximum)
    user_factor = problem.scaling.to_effects @ factor
    omega = user_factor @ factor.T  # its rows are in the user's units, and its columns in ours
    means = first @ omega.T
    prior_variances = (user_factor**2).sum(axis=1)
    mean_squares = prior_variances + ((omega @ second) * omega).sum(axis=2)
    return means, np.sqrt(np.maximum(mean_squares - means**2, 0))
