"""The public function `glmm`."""

from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from workbench.data.checks import require_full_ranks, require_repeats, require_varying_response
from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.data.terms import random_terms, terms
from workbench.data.width import watch_width
from workbench.errors import InputError, require_choice, require_count
from workbench.estimators.gee.families import choose_link, require_response, require_trials
from workbench.estimators.glmm.cautions import approximation_notes, dispersion_notes, tells_variances_apart
from workbench.estimators.glmm.problem import MOST_NODES, Problem
from workbench.estimators.glmm.result import GlmmFit
from workbench.estimators.glmm.separation import separated_terms, subjects_never_vary
from workbench.estimators.glmm.small_sample import satterthwaite
from workbench.estimators.glmm.solve import Solution, covariance_of_estimates, solve
from workbench.estimators.leverage import few_subjects_notes

FamilyName = Literal["binomial", "poisson"]
LinkName = Literal["logit", "probit", "cloglog", "log"]


def glmm(
    formula: str | Panel,
    data: Any = None,
    *,
    family: FamilyName = "binomial",
    link: LinkName | None = None,
    nodes: int = 1,
    df: Literal["satterthwaite"] | None = None,
    weights: str | None = None,
) -> GlmmFit:
    """Fit a generalised linear mixed model by maximum likelihood.

    Parameters
    ----------
    formula
        Such as `y ~ x + (1 + t | id)`, or a Panel. A binomial response is 0 or 1, or
        `cbind(successes, failures)`. The formula may hold an `offset()`, and `||` for uncorrelated effects.
    data
        A table, or the path of a file.
    family
        The law of the response, given the random effects: `binomial` or `poisson`.
    link
        For a binomial response `logit` (the default), `probit`, `cloglog` or `log`. For counts, `log`.
    nodes
        The number of adaptive Gauss-Hermite nodes, up to 100. One node is Laplace's approximation. More
        are more exact, and need a model with a single random effect.
    df
        `satterthwaite` gives t intervals for data with few subjects, and corrects the standard errors for
        the bias of the estimated variances. By default the intervals are Wald's.
    weights
        A column that says how many times each subject counts.

    Returns
    -------
    GlmmFit
        The coefficients and the covariance of the random effects. Its notes report separation, a variance
        of zero, overdispersion, too few subjects, and a poor approximation.

    Examples
    --------
    >>> import workbench as wb
    >>> fit = wb.glmm("resp ~ age + smoke + (1 | id)", wb.example("ohio"), family="binomial", nodes=25)
    >>> fit.params.round(2).to_dict()
    {'Intercept': -3.1, 'age': -0.18, 'smoke': 0.4, 'random.var(Intercept)': 4.69}
    """
    require_choice("family", family, get_args(FamilyName))
    require_choice("df", df, (None, "satterthwaite"))
    panel = as_panel(formula, data, weights=weights, offset=True, blocks=True, trials=True, visits=True)
    link_name = choose_link(family, link)
    with watch_width("glmm", *panel.x.shape):
        _require_fittable(panel, family)
        problem = Problem(panel, family, link_name)
        _require_nodes(problem, nodes)
        solution = solve(problem, nodes)

    p, entries = problem.p, problem.entries
    covariance = covariance_of_estimates(problem, solution.summit)
    failure, doubtful = _failure(problem, solution)
    identified = tells_variances_apart(problem)
    unknown = np.append(doubtful, [bool(failure) or solution.singular or not identified] * len(entries[0]))
    degrees = None
    if df and not failure:
        degrees, covariance[:p, :p] = satterthwaite(problem, solution, covariance[:p, :p])
    covariance[unknown] = covariance[:, unknown] = np.nan
    notes = [failure] if failure else _cautions(problem, solution, nodes, identified, corrected=bool(df))
    method = ("Laplace" if nodes == 1 else f"{nodes} nodes") + (", Satterthwaite" if df else "")
    return GlmmFit(
        title=f"Generalised linear mixed model ({family}, {link_name} link, {method})",
        terms=(*terms("mean", panel.x_names), *random_terms(panel.z_names, panel.z_blocks)),
        estimate=np.append(solution.coefficients, solution.random_cov[entries]),
        covariance=covariance,
        df=None if degrees is None else np.append(degrees.df(np.eye(p)), [np.inf] * len(entries[0])),
        converged=not failure,
        n_obs=panel.n_obs,
        n_subjects=panel.n_subjects,
        n_dropped=panel.n_dropped,
        iterations=solution.summit.steps,
        loglik=solution.loglik,
        notes=tuple(notes),
        panel=panel,
        singular=solution.singular,
        effects=solution.effects,
        effect_sds=solution.effect_sds,
        random_cov=solution.random_cov,
        family=family,
        link=link_name,
        nodes=int(nodes),
        degrees=degrees,
    )


def _require_fittable(panel: Panel, family: str) -> None:
    if not panel.x_names:
        raise InputError("The mean has no terms. Give it at least an intercept, as in y ~ 1 + (1 | id).")
    require_trials(panel, family)
    y = panel.y
    if family == "poisson":
        rule = "In the poisson family the response must be a count: a whole number of zero or more"
        remedy = "For a rate, give the count and an offset(log(exposure)). For other numbers, use gee or lmm."
        require_response(panel, (y >= 0) & (y == np.rint(y)), rule, remedy)
    elif panel.trials is None:
        remedy = 'Write several trials as cbind(successes, failures). For counts, give family="poisson".'
        require_response(
            panel, (y == 0) | (y == 1), "In the binomial family the response must be 0 or 1", remedy
        )
    if panel.weights is not None and not panel.weights.all():
        panel = panel.take(np.flatnonzero(panel.weights))
        require_full_ranks(panel)
    require_varying_response(panel)
    # One count, or one row of several trials, can show the spread between subjects. One 0 or 1 cannot.
    if family == "binomial" and (panel.trials is None or panel.trials.max() == 1):
        require_repeats(panel)


def _require_nodes(problem: Problem, nodes: int) -> None:
    require_count("nodes", nodes)
    if nodes > MOST_NODES:
        raise InputError(f"nodes must be at most {MOST_NODES}, not {nodes}. About 25 are usually enough.")
    if nodes > 1 and not problem.has_quadrature:
        cause = (
            f"Quadrature needs a single random effect, and this model has {problem.q}."
            if problem.q > 1
            else "Under a binomial log link, quadrature would meet probabilities above 1."
        )
        raise InputError(f"{cause} Use nodes=1, which is Laplace's approximation.")


def _failure(problem: Problem, solution: Solution) -> tuple[str, NDArray[np.bool]]:
    """Why the fit is no maximum, or an empty text; and which coefficients that leaves without an error."""
    names, free = separated_terms(problem, solution.summit)
    if names:
        what = "the response" if problem.family == "binomial" else "counts of zero"
        return (
            f"Separation: {' and '.join(names)} can predict {what} perfectly in some or all rows, so no "
            "finite estimate exists. Drop the term, or merge its sparse levels."
        ), free
    failure = ""
    if subjects_never_vary(problem):
        failure = (
            "Separation by subject: each subject has only successes or only failures, so the variance "
            "between subjects has no finite estimate. Analyse one row for each subject, or use gee."
        )
    elif problem.is_log_binomial and solution.linear_predictor[problem.row_weights > 0].max() > -1e-5:
        failure = (
            "Under the log link some fitted probabilities reach 1. Use the logit link, or for risk ratios "
            'use gee with family="poisson".'
        )
    elif not solution.summit.converged:
        failure = (
            "The search found no maximum of the likelihood. Use fewer random effects, and check that any "
            "offset is on the scale of the link."
        )
    return failure, np.full(problem.p, bool(failure))


def _cautions(
    problem: Problem, solution: Solution, nodes: int, identified: bool, corrected: bool
) -> list[str]:
    notes = {
        "The fit is singular: a variance is zero, or random effects are perfectly correlated. The fixed "
        "effects stand, but the variances have no standard errors.": solution.singular,
        "The data cannot tell all of the variance parameters apart, so they have no standard errors. "
        "Use fewer random effects.": not identified,
    }
    return [
        *(note for note, applies in notes.items() if applies),
        *approximation_notes(problem, solution, nodes),
        *dispersion_notes(problem, solution),
        *few_subjects_notes(problem.panel, "corrected" if corrected else "model", 'Use df="satterthwaite".'),
    ]
