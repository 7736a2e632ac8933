"""Grouped GEE (Ito and Sugasawa 2023): subjects fall into latent groups, each with its own coefficients."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, Literal, get_args

import numpy as np

from workbench.arrays import Floats
from workbench.data.checks import require_repeats, require_subjects
from workbench.data.formulas.formula import as_panel
from workbench.data.memory import require_memory
from workbench.data.panel import Panel
from workbench.data.terms import terms
from workbench.errors import InputError, require_choice, require_count
from workbench.estimators.gee.correlation import CorrelationName, correlation_terms
from workbench.estimators.gee.families import FAMILIES, FamilyName, LinkName
from workbench.estimators.gee.problem import Problem, prepare
from workbench.estimators.gee.sandwich import sandwich
from workbench.estimators.gee.solve import fit_glm
from workbench.estimators.grouped_gee.alternate import Algorithm, Grouping
from workbench.estimators.grouped_gee.bic import bic
from workbench.estimators.grouped_gee.labels import adjusted_rand, in_order_of_appearance
from workbench.estimators.grouped_gee.likelihood import likelihood_for
from workbench.estimators.grouped_gee.notes import choice_notes, fitting_notes, small_group_notes
from workbench.estimators.grouped_gee.resample import Refitter, estimates
from workbench.estimators.grouped_gee.result import GroupedGeeFit
from workbench.estimators.grouped_gee.starts import Start, first_labels, random_labels, subject_points

Errors = Literal["sandwich", "bootstrap"]
Criterion = Literal["instability", "bic"]
Assignment = Literal["residuals", "likelihood"]

_TOLERANCE = 1e-6
_MOST_ITERATIONS = 300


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
    correlation_by_group
        Give each group a working correlation of its own.
    start
        The first groups: `kmeans` of the subjects' own coefficients, or a `mixture` of regressions.
    random_starts
        How many more starts to try. The best fit is kept.
    splits
        How many random splits the cross-validation averages over.
    errors
        `sandwich` takes the groups as known. `bootstrap` resamples the subjects and groups them again.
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
    likelihood = likelihood_for(family, panel.y, counts=False) if assignment == "likelihood" else None
    algorithm = Algorithm(problem.model, problem.schedule, correlation_by_group, likelihood)
    refitter = Refitter(problem, algorithm, subject_points(problem), start, jobs)

    @cache
    def fit(count: int) -> tuple[Grouping, tuple[dict[str, Any], ...]]:
        return _best_of_starts(refitter, count, random_starts, np.random.default_rng([seed, 0]))

    count, instability, bics = candidates[0], None, None
    if len(candidates) > 1 and criterion == "bic":
        bics = np.array([bic(problem, fit(k)[0]) if fit(k)[0].converged else np.nan for k in candidates])
        count = candidates[np.nan_to_num(bics, nan=np.inf).argmin()]
    elif len(candidates) > 1:
        instability = refitter.instability(candidates, splits, np.random.default_rng([seed, 1]))
        count = candidates[instability.mean(axis=0).argmin()]
    state, starts = fit(count)
    if state.penalties.any():
        fit_glm(problem)  # says so if the data are separated before any grouping
    place = np.argsort(problem.order)
    state = state.reordered(in_order_of_appearance(state.labels[place]))

    estimate = estimates(problem, state)
    notes = fitting_notes(state) + choice_notes(count, candidates, bics)
    notes += small_group_notes(panel, state.labels[place], errors == "sandwich")
    covariance = np.full((len(estimate),) * 2, np.nan)
    if state.converged and errors == "sandwich":
        _fill_sandwich(covariance, problem, algorithm, state)
    elif state.converged:
        draws = refitter.bootstrap(state, resamples, np.random.default_rng([seed, 2]))
        if len(draws) > 1:
            covariance[:] = np.cov(draws, rowvar=False)
        if lost := resamples - len(draws):
            notes.append(f"{lost} of {resamples} resamples did not converge, and the errors leave them out.")

    numbers, dispersion = range(1, count + 1), state.dispersion * problem.unit**2
    means = [terms("mean", panel.x_names, g) for g in numbers]
    alphas = [correlation_terms(problem.schedule, g) for g in (numbers if correlation_by_group else [None])]
    return GroupedGeeFit(
        title=f"Grouped GEE ({family}, {FAMILIES[family].link} link, {correlation}, {errors} errors)",
        terms=sum(means + alphas, ()),
        estimate=estimate,
        covariance=covariance,
        converged=state.converged,
        n_obs=panel.n_obs,
        n_subjects=panel.n_subjects,
        n_dropped=panel.n_dropped,
        iterations=state.iterations,
        notes=tuple(notes),
        family=family,
        correlation=correlation,
        dispersion=dispersion,
        n_groups=count,
        assignment=assignment,
        panel=panel,
        _schedule=problem.schedule,
        _labels=state.labels[place],
        _state=replace(state, coefficients=problem.original(state.coefficients), dispersion=dispersion),
        _algorithm=algorithm,
        _starts=starts,
        _candidates=candidates,
        _instability=instability,
        _bic=bics,
    )


def _require_usual_link(family: str, link: str | None) -> None:
    require_choice("family", family, FAMILIES)
    if link not in (None, usual := FAMILIES[family].link):
        raise InputError(
            f"grouped_gee has only the {usual} link for the {family} family. Drop link={link!r}."
        )


def _candidates(groups: int | Sequence[int] | None, criterion: Criterion, panel: Panel) -> tuple[int, ...]:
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


def _best_of_starts(
    refitter: Refitter, count: int, random_starts: int, rng: np.random.Generator
) -> tuple[Grouping, tuple[dict[str, Any], ...]]:
    """The best fit, and a record of each. One that needed a penalty is no worse for that."""
    problem, algorithm, points = refitter.problem, refitter.algorithm, refitter.points
    firsts = [first_labels(refitter.start, problem.family, problem.blocks, points, count, rng)]
    firsts += [random_labels(points, count, rng) for _ in range(random_starts)]
    fits = [algorithm.run(problem.blocks, labels, count, _TOLERANCE, _MOST_ITERATIONS) for labels in firsts]
    criteria = algorithm.criteria(problem.blocks, fits) if random_starts else np.full(1, np.nan)
    criteria = criteria + 2 * np.log(problem.unit) if algorithm.likelihood else criteria * problem.unit**2
    # The first of several starts that reach one solution is kept, whatever their rounding errors.
    best = min(range(len(fits)), key=lambda k: (not fits[k].converged, float(f"{criteria[k]:.6g}")))
    records = tuple(
        {
            "start": "random" if k else refitter.start,
            "converged": fit.converged,
            "iterations": fit.iterations,
            "criterion": float(criteria[k]),
            "agreement": 1.0 if k == best else adjusted_rand(fit.labels, fits[best].labels),
            "kept": k == best,
        }
        for k, fit in enumerate(fits)
    )
    return fits[best], records


def _fill_sandwich(covariance: Floats, problem: Problem, algorithm: Algorithm, state: Grouping) -> None:
    """Write a block for each group that has enough subjects."""
    count, p = state.coefficients.shape
    blocks = sandwich(
        problem, algorithm.model, state.alpha, state.coefficients, state.labels, state.penalties
    )
    small = np.bincount(state.labels) <= p
    covariance[: count * p, : count * p] = 0.0
    for g, block in enumerate(blocks):
        covariance[g * p : (g + 1) * p, g * p : (g + 1) * p] = np.nan if small[g] else block
