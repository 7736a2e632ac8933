"""Grouped GEE (Ito and Sugasawa 2023): subjects fall into latent groups, each with its own coefficients."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from workbench.arrays import Floats
from workbench.data.checks import require_repeats, require_subjects
from workbench.data.formulas.formula import as_panel
from workbench.data.memory import require_memory
from workbench.data.panel import Panel
from workbench.data.terms import terms
from workbench.errors import InputError, require_choice, require_count
from workbench.estimators.gee.correlation import CorrelationName, correlation_terms
from workbench.estimators.gee.families import FAMILIES, FamilyName
from workbench.estimators.gee.problem import Problem, prepare
from workbench.estimators.gee.sandwich import sandwich
from workbench.estimators.gee.solve import fit_glm
from workbench.estimators.grouped_gee.alternate import Algorithm, Grouping
from workbench.estimators.grouped_gee.labels import adjusted_rand, in_order_of_appearance
from workbench.estimators.grouped_gee.resample import Refitter, estimates
from workbench.estimators.grouped_gee.result import GroupedGeeFit
from workbench.estimators.grouped_gee.starts import Start, first_labels, random_labels, subject_points

Errors = Literal["sandwich", "bootstrap"]

_TOLERANCE = 1e-6
_MOST_ITERATIONS = 300


def grouped_gee(
    formula: str | Panel,
    data: Any = None,
    *,
    subject: str | None = None,
    time: str | None = None,
    family: FamilyName = "gaussian",
    correlation: CorrelationName = "independence",
    groups: int | Sequence[int] = range(2, 8),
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

    `subject`, `time`, `family` and `correlation` are as in `gee`. `groups` is their number, or several to
    choose from by cross-validation with averaging over `splits` random splits. `correlation_by_group` gives
    each group a working correlation of its own. The first groups come from `start`: k-means of the subjects'
    own coefficients, or a mixture model. `random_starts` more are tried, and the best fit is kept.
    Sandwich errors take the groups as known; `errors="bootstrap"` regroups each of `resamples` samples of
    subjects. Splits and resamples run on `jobs` threads, which changes no number.
    """
    require_choice("start", start, get_args(Start))
    require_choice("errors", errors, get_args(Errors))
    require_choice("correlation_by_group", correlation_by_group, (False, True))
    require_count("random_starts", random_starts, least=0)
    require_count("splits", splits)
    require_count("resamples", resamples, least=2)
    require_count("seed", seed, least=0)
    require_count("jobs", 1 if jobs is None else jobs)
    panel = as_panel(formula, data, subject=subject, time=time, random=False, offset=True)
    candidates = _candidates(groups, panel)
    problem = prepare(panel, family, correlation)
    algorithm = Algorithm(problem.model, problem.schedule, correlation_by_group)
    refitter = Refitter(problem, algorithm, subject_points(problem), start, jobs)

    count, instability = candidates[0], None
    if len(candidates) > 1:
        instability = refitter.instability(candidates, splits, np.random.default_rng([seed, 1]))
        count = candidates[instability.mean(axis=0).argmin()]
    state, starts = _best_of_starts(refitter, count, random_starts, np.random.default_rng([seed, 0]))
    if state.penalties.any():
        fit_glm(problem)  # says so if the data are separated before any grouping
    place = np.argsort(problem.order)
    state = state.reordered(in_order_of_appearance(state.labels[place]))

    estimate, notes = estimates(problem, state), _notes(state)
    covariance = np.full((len(estimate),) * 2, np.nan)
    if state.converged and errors == "sandwich":
        notes += _fill_sandwich(covariance, problem, algorithm, state)
    elif state.converged:
        draws = refitter.bootstrap(state, resamples, np.random.default_rng([seed, 2]))
        if len(draws) > 1:
            covariance[:] = np.cov(draws, rowvar=False)
        if lost := resamples - len(draws):
            notes.append(f"{lost} of {resamples} resamples did not converge, and the errors leave them out.")

    numbers = range(1, count + 1)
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
        dispersion=state.dispersion * problem.unit**2,
        n_groups=count,
        panel=panel,
        _schedule=problem.schedule,
        _labels=state.labels[place],
        _alpha=state.alpha,
        _algorithm=algorithm,
        _starts=starts,
        _candidates=candidates,
        _instability=instability,
    )


def _candidates(groups: int | Sequence[int], panel: Panel) -> tuple[int, ...]:
    listed = list(groups) if isinstance(groups, Iterable) and not isinstance(groups, str) else [groups]
    if not listed:
        raise InputError("groups is empty. Give a number, or several to choose from, such as range(2, 8).")
    for count in listed:
        require_count("groups", count)
    candidates = tuple(sorted({int(count) for count in listed}))
    most = candidates[-1]
    if len(candidates) == 1:
        require_subjects(panel, 2 * most, f"a fit with {most} groups")
    elif candidates[0] == 1:
        raise InputError("One group is always perfectly stable, so it cannot be a candidate. Start from 2.")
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
    criteria = algorithm.criteria(problem.blocks, fits) * problem.unit**2 if random_starts else [np.nan]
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


def _fill_sandwich(covariance: Floats, problem: Problem, algorithm: Algorithm, state: Grouping) -> list[str]:
    """Write a block for each group that has enough subjects. Returns notes on those that have not."""
    count, p = state.coefficients.shape
    blocks = sandwich(
        problem, algorithm.model, state.alpha, state.coefficients, state.labels, state.penalties
    )
    small = np.bincount(state.labels) <= p
    covariance[: count * p, : count * p] = 0.0
    for g, block in enumerate(blocks):
        covariance[g * p : (g + 1) * p, g * p : (g + 1) * p] = np.nan if small[g] else block
    if not small.any():
        return []
    return [f"No sandwich errors for {_named(small)}: that takes more subjects than coefficients."]


def _notes(state: Grouping) -> list[str]:
    notes = []
    if state.penalties.any():
        notes.append(
            f"The equations of {_named(state.penalties > 0)} have no finite root (separation, or a covariate "
            "that does not vary there), so a weak penalty holds the coefficients toward the pooled fit."
        )
    if state.refills:
        times = "once" if state.refills == 1 else f"{state.refills} times"
        notes.append(f"A group fell empty {times}, and was refilled with badly fitted subjects.")
    if state.cycled:
        notes.append(
            "Some subjects moved between groups in a cycle, so the groups were fixed at one point of it."
        )
    if state.constrained:
        notes.append("The working correlation is held at the edge of its range.")
    if not state.converged:
        notes.append("Try fewer groups, random starts or a simpler correlation.")
    return notes


def _named(chosen: ArrayLike) -> str:
    numbers = [str(g + 1) for g in np.flatnonzero(chosen)]
    return f"group{'s' * (len(numbers) > 1)} {', '.join(numbers)}"
