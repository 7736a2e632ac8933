"""Generalised estimating equations (Liang and Zeger 1986)."""

from typing import Any, get_args

import numpy as np

from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.data.terms import terms
from workbench.errors import require_choice
from workbench.estimators.gee.correlation import CorrelationName, correlation_terms, values
from workbench.estimators.gee.families import FAMILIES, FamilyName
from workbench.estimators.gee.problem import Problem, prepare
from workbench.estimators.gee.result import GeeFit
from workbench.estimators.gee.sandwich import Errors, sandwich
from workbench.estimators.gee.solve import Solution, solve


def gee(
    formula: str | Panel,
    data: Any = None,
    *,
    subject: str | None = None,
    time: str | None = None,
    family: FamilyName = "gaussian",
    correlation: CorrelationName = "independence",
    errors: Errors = "sandwich",
    weights: str | None = None,
) -> GeeFit:
    """Fit a marginal regression by generalised estimating equations.

    `subject` and `time` name columns; `ar1` and `unstructured` need the time. The links of the families are
    identity (gaussian), logit (binomial) and log (poisson, gamma), and the formula may hold an `offset()`.
    `errors="mancl_derouen"` corrects the sandwich for a small number of subjects. `weights` names a column
    that says how many times each subject counts.
    """
    require_choice("errors", errors, get_args(Errors))
    panel = as_panel(formula, data, subject=subject, time=time, weights=weights, random=False, offset=True)
    problem = prepare(panel, family, correlation, by_content=False)
    solution = solve(problem)
    alpha, p = solution.correlation.alpha, len(panel.x_names)
    correlations = values(problem.schedule, alpha)
    covariance = np.full((p + len(correlations),) * 2, np.nan)
    if solution.converged:
        state = alpha[None], solution.coefficients, np.zeros(panel.n_subjects, np.int64), np.zeros(1)
        covariance[:p, :p] = sandwich(problem, problem.model, *state, corrected=errors == "mancl_derouen")
    kind = "sandwich" if errors == "sandwich" else "Mancl-DeRouen"
    return GeeFit(
        title=f"GEE ({family}, {FAMILIES[family].link} link, {correlation}, {kind} errors)",
        terms=terms("mean", panel.x_names) + correlation_terms(problem.schedule),
        estimate=np.concatenate([problem.original(solution.coefficients[0]), correlations]),
        covariance=covariance,
        converged=solution.converged,
        n_obs=panel.n_obs,
        n_subjects=panel.n_subjects,
        n_dropped=panel.n_dropped,
        iterations=solution.iterations,
        notes=_notes(problem, solution),
        family=family,
        correlation=correlation,
        dispersion=solution.correlation.dispersion * problem.unit**2,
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
            problem.panel.n_subjects <= problem.blocks.n_terms
        ),
    }
    return tuple(note for note, applies in notes.items() if applies)
