"""The public function `glmm`: read the data, maximise the likelihood, and assemble the fit."""

from functools import partial
from typing import Any, Literal

import numpy as np

from workbench.data.checks import require_full_ranks, require_repeats, require_varying_response
from workbench.data.formulas.formula import as_panel
from workbench.data.grouping import factor_terms
from workbench.data.panel import Panel
from workbench.data.size_limits import watch_width
from workbench.data.terms import terms
from workbench.errors import InputError, require_choice, require_count
from workbench.estimators.common.families import (
    DISCRETE_FAMILIES,
    THETA,
    DiscreteFamily,
    choose_link,
    require_trials,
)
from workbench.estimators.common.fit import fitted_data
from workbench.estimators.common.mixed import by_factor, for_each_factor
from workbench.estimators.common.weights import without_zero_weights
from workbench.estimators.glmm.inference import covariance_of_estimates, is_identified
from workbench.estimators.glmm.notes import find_failure, notes_of_maximum
from workbench.estimators.glmm.problem import MAX_NODES, Problem
from workbench.estimators.glmm.result import GlmmFit
from workbench.estimators.glmm.satterthwaite import satterthwaite
from workbench.estimators.glmm.solve import Effects, Solution, solve

FamilyName = Literal["binomial", "poisson", "negative_binomial"]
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
        Grouping factors may be nested, as in `(1 | school/pupil)`, or crossed: `(1 | id) + (1 | item)`.
    data
        A table, or the path of a file.
    family
        The law of the response, given the random effects: `binomial`, `poisson`, or `negative_binomial`,
        whose variance is μ + μ² / θ with an estimated θ.
    link
        For a binomial response `logit` (the default), `probit`, `cloglog` or `log`. For counts, `log`.
    nodes
        The number of adaptive Gauss-Hermite nodes, up to 100. One node is Laplace's approximation. More
        are more exact, and need a model with a single random effect.
    df
        `satterthwaite` gives t intervals for data with few subjects, and corrects the standard errors for
        the bias of the estimated variances. By default the intervals are Wald's.
    weights
        A column that says how many times each subject counts: with nested factors, each outermost group.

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
    require_choice("family", family, DISCRETE_FAMILIES)
    require_choice("df", df, (None, "satterthwaite"))
    panel = as_panel(
        formula, data, weights=weights, offset=True, blocks=True, trials=True, visits=True, factors=True
    )
    link_name = choose_link(family, link)
    with watch_width("glmm", *panel.x.shape):
        _require_fittable(panel, DISCRETE_FAMILIES[family])
        problem = Problem(panel, family, link_name)
        _require_nodes(problem, nodes)
        solution = solve(problem, nodes)
    return _assemble_fit(problem, solution, nodes, corrected=bool(df))


def _require_fittable(panel: Panel, family: DiscreteFamily) -> None:
    if not panel.x_names:
        raise InputError("The mean has no terms. Give it at least an intercept, as in y ~ 1 + (1 | id).")
    require_trials(panel, family.name)
    family.require_counts(panel)
    counted = without_zero_weights(panel)
    if counted is not panel:  # the Problem checks the ranks of all rows, but not of these alone
        require_full_ranks(counted)
    require_varying_response(counted)
    # One count, or one row of several trials, can show the spread between subjects. One 0 or 1 cannot.
    if family.has_trials and (counted.trials is None or counted.trials.max() == 1):
        require_repeats(counted)


def _require_nodes(problem: Problem, nodes: int) -> None:
    require_count("nodes", nodes)
    if nodes > MAX_NODES:
        raise InputError(f"nodes must be at most {MAX_NODES}, not {nodes}. About 25 are usually enough.")
    if nodes > 1 and not problem.has_quadrature:
        cause = (
            f"Quadrature needs a single random effect, and this model has {problem.q}."
            if problem.q > 1
            else "Under a binomial log link, quadrature would meet probabilities above 1."
        )
        raise InputError(f"{cause} Use nodes=1, which is Laplace's approximation.")


def _assemble_fit(problem: Problem, solution: Solution, nodes: int, corrected: bool) -> GlmmFit:
    """`corrected` asks for Satterthwaite's degrees of freedom."""
    panel = problem.panel
    p = problem.p
    model_terms = (*terms("mean", panel.x_names), *factor_terms(problem.factors))
    random_cov = solution.random_cov
    estimate = np.concatenate((solution.coefficients, random_cov[problem.entries]))
    if problem.has_theta:
        model_terms += (THETA,)
        estimate = np.append(estimate, 1 / solution.alpha if solution.alpha else np.inf)
    covariance = covariance_of_estimates(problem, solution.maximum)
    degrees = None
    failure = find_failure(problem, solution)
    if failure is None:
        identified = is_identified(problem)
        without_error = np.isinf(estimate)
        without_error[problem.of_root] = solution.singular or not identified
        if corrected:
            degrees, covariance[:p, :p] = satterthwaite(problem, solution, covariance[:p, :p])
        notes = notes_of_maximum(problem, solution, nodes, identified=identified, corrected=corrected)
    else:
        without_error = np.ones(len(covariance), bool)
        without_error[:p] = failure.undetermined
        notes = (failure.note,)
    if np.count_nonzero(without_error):
        covariance[without_error] = covariance[:, without_error] = np.nan

    return GlmmFit(
        **fitted_data(panel),
        title=_title(problem, nodes, corrected),
        terms=model_terms,
        estimate=estimate,
        covariance=covariance,
        degrees=degrees,
        converged=failure is None,
        iterations=solution.maximum.steps,
        loglik=solution.loglik,
        notes=notes,
        singular=solution.singular,
        effects=partial(for_each_factor, Effects.modes, panel, solution.effects),
        effect_sds=partial(for_each_factor, Effects.sds, panel, solution.effects),
        random_cov=by_factor(panel, [random_cov[own, own] for own in problem.columns]),
        family=problem.family.name,
        link=problem.link,
        nodes=int(nodes),
    )


def _title(problem: Problem, nodes: int, corrected: bool) -> str:
    method = "Laplace" if nodes == 1 else f"{nodes} nodes"
    degrees = ", Satterthwaite" if corrected else ""
    family = problem.family.name.replace("_", " ")
    return f"Generalised linear mixed model ({family}, {problem.link} link, {method}{degrees})"
