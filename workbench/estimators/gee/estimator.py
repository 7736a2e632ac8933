"""The public function `gee`: it reads the data, solves the equations, and builds the Fit with its notes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.data.size_limits import watch_width
from workbench.data.terms import terms
from workbench.errors import InputError
from workbench.estimators.common.error_options import (
    FEW_SUBJECTS_REMEDY,
    ErrorOptions,
    ErrorsName,
    MarginalDfChoice,
)
from workbench.estimators.common.families import FamilyName, LinkName
from workbench.estimators.common.few_subjects import few_subjects_notes
from workbench.estimators.common.fit import fitted_data
from workbench.estimators.common.weights import without_unsampled_rows
from workbench.estimators.gee.correlation import CorrelationName, correlation_estimates, correlation_terms
from workbench.estimators.gee.problem import Problem, prepare
from workbench.estimators.gee.result import GeeFit
from workbench.estimators.gee.sandwich import coefficient_covariance
from workbench.estimators.gee.schedule import is_uneven
from workbench.estimators.gee.solve import Solution, solve


def gee(
    formula: str | Panel,
    data: Any = None,
    *,
    subject: str | None = None,
    time: str | None = None,
    family: FamilyName = "gaussian",
    link: LinkName | None = None,
    correlation: CorrelationName = "independence",
    errors: ErrorsName = "sandwich",
    df: MarginalDfChoice = None,
    weights: str | None = None,
    sampling_weights: str | None = None,
) -> GeeFit:
    """Fit a marginal regression by generalised estimating equations.

    Parameters
    ----------
    formula
        Such as `y ~ arm * t`, or a Panel. It may hold an `offset()`, and a binomial response may be
        `cbind(successes, failures)`.
    data
        A table, or the path of a file.
    subject
        The column that says whose row it is.
    time
        The column of visit times, which `ar1` and `unstructured` need. Only `ar1` needs numbers or dates.
    family
        The variance function: `gaussian`, `binomial`, `poisson` or `gamma`.
    link
        For a binomial response `logit` (the default), `probit`, `cloglog`, `log` or `identity`. The gaussian
        family has the `identity` link, and the poisson and gamma families have the `log` link.
    correlation
        The working correlation: `independence`, `exchangeable`, `ar1` or `unstructured`.
    errors
        `sandwich`, or one of its corrections for few subjects: `kauermann_carroll`, `bell_mccaffrey`,
        `fay_graubard` or `mancl_derouen`. `model` holds only if the working correlation is right.
    df
        `satterthwaite`, `between_within` or a number gives t intervals. By default the intervals are normal.
    weights
        A column that says how many times each subject counts.
    sampling_weights
        A column of each row's weight in a survey or for missing data. Only their ratios matter.

    Returns
    -------
    GeeFit
        The coefficients with their robust errors, the working correlation, the dispersion and QIC.

    Examples
    --------
    >>> import workbench as wb
    >>> ohio = wb.example("ohio")
    >>> fit = wb.gee("resp ~ age + smoke", ohio, subject="id", family="binomial", correlation="exchangeable")
    >>> fit.params.round(2).to_dict()
    {'Intercept': -1.88, 'age': -0.11, 'smoke': 0.27, 'correlation.alpha': 0.35}
    """
    options = ErrorOptions.checked(errors, df)
    if errors == "model" and df == "satterthwaite":
        raise InputError('In a GEE, errors="model" takes df="between_within" or a number.')
    panel = as_panel(
        formula,
        data,
        subject=subject,
        time=time,
        weights=weights,
        sampling_weights=sampling_weights,
        random=False,
        offset=True,
        trials=True,
        visits=correlation != "ar1",
        sampled=True,
    )
    options.require_valid_for(panel)
    with watch_width("gee", *panel.x.shape):
        return _fit(panel, family, link, correlation, options)


def _fit(given: Panel, family: str, link: str | None, correlation: str, options: ErrorOptions) -> GeeFit:
    panel = without_unsampled_rows(given)
    problem = prepare(panel, family, correlation, grouped=False, link=link)
    solution = solve(problem)
    coefficients = problem.to_user_units(solution.coefficients[0])
    correlations = correlation_estimates(problem.schedule, solution.correlation.alpha)
    estimate = np.concatenate([coefficients, correlations])

    covariance = np.full((len(estimate), len(estimate)), np.nan)
    degrees = None
    if solution.converged:
        p = len(coefficients)
        covariance[:p, :p], degrees = coefficient_covariance(problem, solution, options)

    inference = ", ".join(options.words if options.is_robust else ["model-based errors", *options.words])
    return GeeFit(
        **fitted_data(given),
        title=f"GEE ({family}, {problem.link} link, {correlation}, {inference})",
        terms=terms("mean", panel.x_names) + correlation_terms(problem.schedule),
        estimate=estimate,
        covariance=covariance,
        degrees=degrees,
        converged=solution.converged,
        iterations=solution.iterations,
        notes=(*_fitting_notes(problem, solution), *_error_notes(panel, options)),
        family=family,
        link=problem.link,
        correlation=correlation,
        dispersion=solution.correlation.dispersion * problem.unit**2,
        _schedule=problem.schedule,
    )


def _fitting_notes(problem: Problem, solution: Solution) -> list[str]:
    notes = []
    if not solution.converged:
        notes.append("The coefficients did not settle under this working correlation. Try a simpler one.")
    if solution.rescaled:
        notes.append(
            "With one dispersion for all times the correlations were not positive definite, so each time has "
            "been scaled by its own variance."
        )
    if solution.correlation.constrained and problem.schedule.correlation == "unstructured":
        notes.append("The correlations were shrunk toward zero to keep them positive definite.")
    elif solution.correlation.constrained:
        notes.append("alpha is held at the edge of its range.")
    if problem.schedule.correlation == "ar1" and is_uneven(problem.panel, problem.schedule):
        notes.append(
            "The times are not equally spaced, and a gap counts by its length. geepack's waves= counts "
            "visits instead; to fit that model, give the visit's number as time=."
        )
    if problem.schedule.correlation != "independence" and _weights_vary_within_subjects(problem.panel):
        notes.append(
            "The sampling weights vary within subjects. A working correlation then mixes rows of different "
            'weights, so they may not remove the bias. Use correlation="independence".'
        )
    return notes


def _weights_vary_within_subjects(panel: Panel) -> bool:
    weights = panel.sampling_weights
    if weights is None:
        return False
    return not np.allclose(weights, np.repeat(weights[panel.offsets[:-1]], panel.counts), atol=0)


def _error_notes(panel: Panel, options: ErrorOptions) -> Sequence[str]:
    if options.is_robust:
        return options.notes(panel)
    return few_subjects_notes(panel, "model", FEW_SUBJECTS_REMEDY)
