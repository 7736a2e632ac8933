"""Generalised estimating equations (Liang and Zeger 1986)."""

from typing import Any, Literal, get_args

import numpy as np

from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.data.terms import terms
from workbench.data.width import watch_width
from workbench.errors import require_choice
from workbench.estimators.gee.correlation import CorrelationName, correlation_terms, values
from workbench.estimators.gee.families import FamilyName, LinkName
from workbench.estimators.gee.problem import Problem, prepare
from workbench.estimators.gee.result import GeeFit
from workbench.estimators.gee.sandwich import Errors, sandwich
from workbench.estimators.gee.small_sample import sandwich_degrees
from workbench.estimators.gee.solve import Solution, solve
from workbench.estimators.leverage import Inference, few_subjects_notes


def gee(
    formula: str | Panel,
    data: Any = None,
    *,
    subject: str | None = None,
    time: str | None = None,
    family: FamilyName = "gaussian",
    link: LinkName | None = None,
    correlation: CorrelationName = "independence",
    errors: Errors = "sandwich",
    df: Literal["satterthwaite"] | None = None,
    weights: str | None = None,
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
        For a binomial response `logit` (the default), `probit`, `cloglog` or `log`. The gaussian family has
        the `identity` link, and the poisson and gamma families have the `log` link.
    correlation
        The working correlation: `independence`, `exchangeable`, `ar1` or `unstructured`.
    errors
        `sandwich`, or `mancl_derouen`, which corrects the sandwich for a small number of subjects.
    df
        `satterthwaite` gives t intervals, for data with few subjects. By default the intervals are normal.
    weights
        A column that says how many times each subject counts.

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
    require_choice("errors", errors, get_args(Errors))
    require_choice("df", df, (None, "satterthwaite"))
    panel = as_panel(
        formula,
        data,
        subject=subject,
        time=time,
        weights=weights,
        random=False,
        offset=True,
        trials=True,
        visits=correlation != "ar1",
    )
    with watch_width("gee", *panel.x.shape):
        return _fit(panel, family, link, correlation, errors, df)


def _fit(
    panel: Panel, family: str, link: str | None, correlation: str, errors: str, df: str | None
) -> GeeFit:
    problem = prepare(panel, family, correlation, grouped=False, link=link)
    solution = solve(problem)
    alpha, p = solution.correlation.alpha, len(panel.x_names)
    correlations = values(problem.schedule, alpha)
    covariance = np.full((p + len(correlations),) * 2, np.nan)
    corrected, degrees = errors == "mancl_derouen", None
    if solution.converged:
        state = alpha[None], solution.coefficients, np.zeros(panel.n_subjects, np.int64), np.zeros(1)
        covariance[:p, :p] = sandwich(problem, problem.model, *state, corrected=corrected)
        degrees = sandwich_degrees(problem, solution, corrected) if df else None
    kind = ("Mancl-DeRouen" if corrected else "sandwich") + (" errors, Satterthwaite" if df else " errors")
    inference: Inference = "corrected" if corrected and df else "sandwich"
    remedy = 'Add df="satterthwaite".' if corrected else 'Use errors="mancl_derouen" with df="satterthwaite".'
    return GeeFit(
        title=f"GEE ({family}, {problem.link} link, {correlation}, {kind})",
        terms=terms("mean", panel.x_names) + correlation_terms(problem.schedule),
        estimate=np.concatenate([problem.original(solution.coefficients[0]), correlations]),
        covariance=covariance,
        df=None if degrees is None else np.append(degrees.df(np.eye(p)), [np.inf] * len(correlations)),
        converged=solution.converged,
        n_obs=panel.n_obs,
        n_subjects=panel.n_subjects,
        n_dropped=panel.n_dropped,
        iterations=solution.iterations,
        notes=_notes(problem, solution) + few_subjects_notes(panel, inference, remedy),
        family=family,
        link=problem.link,
        correlation=correlation,
        dispersion=solution.correlation.dispersion * problem.unit**2,
        degrees=degrees,
        panel=panel,
        _schedule=problem.schedule,
    )


def _notes(problem: Problem, solution: Solution) -> tuple[str, ...]:
    unstructured, constrained = (
        problem.schedule.correlation == "unstructured",
        solution.correlation.constrained,
    )
    notes = {
        "The coefficients did not settle under this working correlation. Try a simpler one.": (
            not solution.converged
        ),
        "With one dispersion for all times the correlations were not positive definite, so each time has "
        "been scaled by its own variance.": solution.rescaled,
        "The correlations were shrunk toward zero to keep them positive definite.": constrained
        and unstructured,
        "alpha is held at the edge of its range.": constrained and not unstructured,
        "There are no more subjects than coefficients, so the standard errors are unreliable.": (
            problem.panel.n_subjects <= problem.layout.n_terms
        ),
    }
    return tuple(note for note, applies in notes.items() if applies)
