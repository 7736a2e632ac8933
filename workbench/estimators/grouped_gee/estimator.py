"""The public function `grouped_gee`: it chooses the number of groups, fits them, and finds their errors."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, Literal, get_args

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.checks import require_repeats, require_subjects
from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.data.size_limits import require_memory
from workbench.data.terms import Term, terms
from workbench.errors import InputError, require_choice, require_count
from workbench.estimators.common.families import FAMILIES, FamilyName, LinkName, require_known_variance
from workbench.estimators.common.fit import fitted_data
from workbench.estimators.common.sandwich import sandwich_covariance
from workbench.estimators.gee.correlation import CorrelationName, correlation_terms
from workbench.estimators.gee.problem import Problem, prepare
from workbench.estimators.gee.solve import fit_glm
from workbench.estimators.grouped_gee.bic import bic
from workbench.estimators.grouped_gee.labels import in_order_of_appearance
from workbench.estimators.grouped_gee.likelihood import likelihood_for
from workbench.estimators.grouped_gee.mixture_fit import MixtureFit, require_mixture
from workbench.estimators.grouped_gee.notes import (
    choice_notes,
    fitting_notes,
    mixture_notes,
    small_group_notes,
)
from workbench.estimators.grouped_gee.refits import GroupRefitter, StartRecord, estimates
from workbench.estimators.grouped_gee.result import GroupedGeeFit
from workbench.estimators.grouped_gee.solve import Grouping, GroupSolver
from workbench.estimators.grouped_gee.starts import Start, subject_points

Errors = Literal["sandwich", "bootstrap"]
Criterion = Literal["instability", "bic"]
Assignment = Literal["residuals", "likelihood", "mixture"]

_STARTS, _SPLITS, _RESAMPLES = range(3)  # each has a random stream of its own


def grouped_gee(
    formula: str | Panel,
    data: Any = None,
    *,
    subject: str | None = None,
    time: str | None = None,
    family: FamilyName = "gaussian",
    link: LinkName | None = None,
    correlation: CorrelationName = "independence",
    groups: int | Sequence[int] | None = None,
    criterion: Criterion = "instability",
    assignment: Assignment | None = None,
    correlation_by_group: bool = False,
    start: Start = "kmeans",
    random_starts: int = 0,
    splits: int = 10,
    errors: Errors = "sandwich",
    resamples: int = 200,
    seed: int = 1,
    jobs: int | None = None,
) -> GroupedGeeFit:
    """Sort subjects into groups, and fit a GEE in each.

    Parameters
    ----------
    formula
        Such as `y ~ x + t`, or a Panel. It may hold an `offset()`.
    data
        A table, or the path of a file.
    subject
        The column that says whose row it is.
    time
        The column of visit times, which `ar1` and `unstructured` need.
    family
        The variance function: `gaussian`, `binomial`, `poisson` or `gamma`.
    link
        Only the family's usual link is offered: `identity`, `logit`, `log` and `log`, in the order above.
    correlation
        The working correlation: `independence`, `exchangeable`, `ar1` or `unstructured`.
    groups
        The number of groups, or several numbers to choose from. The default is 2 to 7, or 1 to 7 for `bic`.
    criterion
        How the number is chosen: `instability`, the paper's cross-validation, or `bic`, which is more often
        right and can choose one group.
    assignment
        How a subject's group is found: by raw `residuals`, as in the paper, or by `likelihood`, which
        misplaces fewer subjects. The default is `likelihood` for the gamma family, and otherwise `residuals`.
        `mixture` goes on from the fit by likelihood to the maximum likelihood of a mixture. That removes the
        bias from misplaced subjects, and gives each subject's probabilities of `membership`.
    correlation_by_group
        Give each group a working correlation of its own.
    start
        The first groups: `kmeans` of the subjects' own coefficients, or a `mixture` of regressions.
    random_starts
        How many more starts to try. The best fit is kept.
    splits
        How many random splits the cross-validation averages over.
    errors
        `sandwich` takes the groups as known, except in a mixture. `bootstrap` resamples the subjects and
        groups them again.
    resamples
        How many resamples the bootstrap takes.
    seed
        Fixes the starts, splits and resamples.
    jobs
        Threads for the splits and resamples; by default, one for each core. No number depends on it.

    Returns
    -------
    GroupedGeeFit
        Each subject's group, each group's coefficients, and how the number of groups was chosen.

    Examples
    --------
    >>> import workbench as wb
    >>> visits = wb.example("grouped_binary")
    >>> model = {"subject": "id", "family": "binomial", "correlation": "exchangeable"}
    >>> fit = wb.grouped_gee("y ~ x1 + x2", visits, **model, criterion="bic", assignment="likelihood")
    >>> fit.n_groups
    3
    >>> fit.coefficients["x2"].round(1).tolist()
    [-0.1, -2.3, 2.6]
    """
    _require_usual_link(family, link)
    if assignment is None:
        assignment = "likelihood" if family == "gamma" else "residuals"
    require_choice("assignment", assignment, get_args(Assignment))
    require_choice("criterion", criterion, get_args(Criterion))
    require_choice("start", start, get_args(Start))
    require_choice("errors", errors, get_args(Errors))
    require_choice("correlation_by_group", correlation_by_group, (False, True))
    require_count("random_starts", random_starts, least=0)
    require_count("splits", splits)
    require_count("resamples", resamples, least=2)
    require_count("seed", seed, least=0)
    require_count("jobs", 1 if jobs is None else jobs)
    panel = as_panel(formula, data, subject=subject, time=time, random=False, offset=True)
    candidates = _candidates(groups, criterion, panel)
    problem = prepare(panel, family, correlation)
    if assignment == "mixture":
        require_mixture(panel, family, correlation)
    likelihood = None if assignment == "residuals" else likelihood_for(family, panel.y, counts=False)
    solver = GroupSolver(problem.model, problem.schedule, correlation_by_group, likelihood)
    refitter = GroupRefitter(problem, solver, subject_points(problem), start, jobs)

    @cache
    def fit(n_groups: int) -> tuple[Grouping, tuple[StartRecord, ...]]:
        return refitter.multistart(n_groups, random_starts, np.random.default_rng([seed, _STARTS]))

    n_groups = candidates[0]
    instability = bics = None
    if len(candidates) > 1 and criterion == "bic":
        groupings = [fit(candidate)[0] for candidate in candidates]
        bics = np.array([bic(problem, state) if state.converged else np.nan for state in groupings])
        n_groups = candidates[np.nan_to_num(bics, nan=np.inf).argmin()]
    elif len(candidates) > 1:
        instability = refitter.instability(candidates, splits, np.random.default_rng([seed, _SPLITS]))
        n_groups = candidates[instability.mean(axis=0).argmin()]

    state, starts = fit(n_groups)
    if state.penalties.any():
        fit_glm(problem)  # says so if the data are separated before any grouping
    panel_order = np.argsort(problem.order)
    mixture = None
    if assignment == "mixture":
        mixture = refitter.mixture(problem.blocks, state)
        mixture = mixture.reordered(in_order_of_appearance(mixture.state.labels[panel_order], n_groups))
        state = mixture.state
    else:
        state = state.reordered(in_order_of_appearance(state.labels[panel_order]))
    labels = state.labels[panel_order]
    sizes = np.bincount(labels, minlength=n_groups)
    estimate = estimates(problem, state)
    notes = fitting_notes(state) + choice_notes(n_groups, candidates, bics) + mixture_notes(mixture)
    notes += small_group_notes(panel, sizes, errors == "sandwich")

    covariance = np.full((len(estimate), len(estimate)), np.nan)
    if state.converged and errors == "sandwich" and mixture is not None:
        covariance = _mixture_sandwich(problem, mixture, sizes)
    elif state.converged and errors == "sandwich":
        n_coefficients = state.coefficients.size
        covariance[:n_coefficients, :n_coefficients] = _sandwich(problem, solver, state)
    elif state.converged:
        draws = refitter.bootstrap(state, resamples, np.random.default_rng([seed, _RESAMPLES]))
        if len(draws) > 1:
            covariance[:] = np.cov(draws, rowvar=False)
        n_failed = resamples - len(draws)
        if n_failed:
            notes.append(
                f"{n_failed} of {resamples} resamples did not converge, and the errors leave them out."
            )

    scale = problem.unit**2
    in_user_units = replace(
        state, coefficients=problem.to_user_units(state.coefficients), dispersion=state.dispersion * scale
    )
    name = "Grouped GEE" if mixture is None else "Mixture of groups"
    return GroupedGeeFit(
        **fitted_data(panel),
        title=f"{name} ({family}, {FAMILIES[family].link} link, {correlation}, {errors} errors)",
        terms=_terms(problem, state, correlation_by_group),
        estimate=estimate,
        covariance=covariance,
        converged=state.converged,
        iterations=state.iterations,
        loglik=None if mixture is None else float(mixture.loglik - panel.n_obs * np.log(problem.unit)),
        notes=tuple(notes),
        family=family,
        correlation=correlation,
        dispersion=scale * (state if mixture is None else mixture).dispersion,
        n_groups=n_groups,
        assignment=assignment,
        _schedule=problem.schedule,
        _labels=labels,
        _state=in_user_units,
        _probabilities=None if mixture is None else mixture.probabilities.T[panel_order],
        _solver=solver,
        _starts=starts,
        _candidates=candidates,
        _instability=instability,
        _bic=bics,
    )


def _require_usual_link(family: str, link: str | None) -> None:
    require_known_variance(family)
    usual = FAMILIES[family].link
    if link not in (None, usual):
        raise InputError(
            f"grouped_gee has only the {usual} link for the {family} family. Drop link={link!r}."
        )


def _candidates(groups: int | Sequence[int] | None, criterion: Criterion, panel: Panel) -> tuple[int, ...]:
    """The numbers of groups to choose from, in order, once the data are seen to be enough for them."""
    if groups is None:
        groups = range(1, min(7, panel.n_subjects // 2) + 1) if criterion == "bic" else range(2, 8)
    listed = list(groups) if isinstance(groups, Iterable) and not isinstance(groups, str) else [groups]
    if not listed:
        raise InputError("groups is empty. Give a number, or several to choose from, such as range(2, 8).")
    for count in listed:
        require_count("groups", count)
    candidates = tuple(sorted({int(count) for count in listed}))
    most = candidates[-1]
    if len(candidates) == 1 or criterion == "bic":
        require_subjects(panel, 2 * most, f"a fit with {most} groups")
    elif candidates[0] == 1:
        raise InputError(
            "One group is always perfectly stable, so it cannot be a candidate. "
            "Start from 2, or use criterion='bic'."
        )
    else:
        require_subjects(panel, 6 * most, f"cross-validation with up to {most} groups")
    require_memory(300 * most * panel.n_subjects, f"A fit with {most:,} groups", "Ask for fewer.")
    require_repeats(panel)
    if panel.weights is not None:
        raise InputError("grouped_gee takes no weights. Make the Panel without them.")
    return candidates


def _terms(problem: Problem, state: Grouping, correlation_by_group: bool) -> tuple[Term, ...]:
    """Each group's coefficients, then the correlations, and a mixture's shares."""
    numbers = range(1, len(state.coefficients) + 1)
    listed: list[Term] = []
    for number in numbers:
        listed += terms("mean", problem.panel.x_names, number)
    for group in numbers if correlation_by_group else [None]:
        listed += correlation_terms(problem.schedule, group)
    if state.shares is not None:
        listed += [Term("mixture", "share", number) for number in numbers]
    return tuple(listed)


def _sandwich(problem: Problem, solver: GroupSolver, state: Grouping) -> Floats:
    """The covariance of all the coefficients, with the groups taken as known: a block for each group.

    A penalty counts as a prior, in the meat as in the bread. A group with too few subjects gets NaN.
    """
    n_groups, p = state.coefficients.shape
    model = solver.model._replace(ridge=0.0)
    information, scores = problem.blocks.by_group(model, state.alpha, state.coefficients, state.labels)
    covariance = np.zeros((n_groups * p, n_groups * p))
    for g in range(n_groups):
        block = slice(g * p, (g + 1) * p)
        own_scores = scores[state.labels == g]
        if len(own_scores) <= p:
            covariance[block, block] = np.nan
            continue
        prior = state.penalties[g] * np.eye(p)
        scaled = sandwich_covariance(information[g] + prior, own_scores.T @ own_scores + prior)
        covariance[block, block] = problem.transform @ scaled @ problem.transform.T
    return covariance


def _mixture_sandwich(problem: Problem, mixture: MixtureFit, sizes: Ints) -> Floats:
    """The covariance of all the estimates. A group with too few subjects gets NaN, as in `_sandwich`."""
    n_groups, p = mixture.state.coefficients.shape
    of_coefficients, of_others = np.split(mixture.influences, [n_groups * p])
    by_group = problem.transform @ of_coefficients.reshape(n_groups, p, -1)
    too_small = np.repeat(sizes <= p, p).nonzero()[0]
    influences = np.vstack([*by_group, of_others])
    covariance = influences @ influences.T
    covariance[np.ix_(too_small, too_small)] = np.nan
    return covariance
