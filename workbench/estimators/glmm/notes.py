"""The notes of a GLMM.

`find_failure` says why a fit is no maximum at all, most often because of separation. `notes_of_maximum` is
for a fit that converged, but whose approximation or model should not be trusted.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from workbench.arrays import Floats
from workbench.data.grouping import GroupingFactor, value_at_levels
from workbench.estimators.common.families import LINKS
from workbench.estimators.common.few_subjects import few_subjects_notes
from workbench.estimators.common.notes import NO_OVERDISPERSION, separation_note, variance_notes
from workbench.estimators.common.optimiser import Maximum
from workbench.estimators.common.weights import row_weights
from workbench.estimators.glmm.problem import MAX_NODES, Problem
from workbench.estimators.glmm.solve import HUGE_SD, Solution
from workbench.kernels.glmm.fit import count_pure_levels

# N times the variance of an orthonormal coefficient. A coefficient that runs off to infinity ends above 1e8.
_SUSPECT_VARIANCE = 1e6
_MIN_MARGIN = 1e-6  # by which a separating direction must improve a row
_MAX_BIAS = 0.5  # standard errors; a bias of this size lowers the coverage of a 95% interval to 92%
_MAX_DISPERSION = 1.4  # with more, a 95% interval covers less than 90% of the time
_LARGE_SD = 1.0  # of the linear predictor between subjects


class FailedSearch(NamedTuple):
    """Why a fit is no maximum."""

    note: str
    undetermined: NDArray[np.bool]  # (p,) the coefficients that are left without a standard error


def find_failure(problem: Problem, solution: Solution) -> FailedSearch | None:
    """None if the fit is a maximum of the likelihood."""
    separation = _separation_by_terms(problem, solution.maximum)
    if separation is not None:
        return separation
    constant = [factor for factor in problem.factors if _levels_never_vary(problem, factor)]
    if constant:
        name, level, levels = _words_for(problem, min(constant, key=lambda factor: factor.n_levels))
        note = (
            f"Separation by {name}: each {level} has only successes or only failures, so the variance "
            f"between {levels} has no finite estimate. Analyse one row for each {level}, or use gee."
        )
    elif problem.can_exceed_one and solution.linear_predictor[problem.row_weights > 0].max() > -1e-5:
        note = (
            "Under the log link some fitted probabilities reach 1. Use the logit link, or for risk ratios "
            'use gee with family="poisson".'
        )
    elif not solution.maximum.converged:
        note = (
            "The search found no maximum of the likelihood. Use fewer random effects, and check that any "
            "offset is on the scale of the link."
        )
    else:
        return None
    return FailedSearch(note, np.ones(problem.p, bool))


def notes_of_maximum(
    problem: Problem, solution: Solution, nodes: int, *, identified: bool, corrected: bool
) -> tuple[str, ...]:
    """`corrected` says whether the intervals have Satterthwaite's degrees of freedom."""
    if problem.has_quadrature:
        approximation_notes = _quadrature_notes(problem, solution.maximum, nodes)
    else:
        approximation_notes = _laplace_notes(problem, solution.maximum)
    return (
        *variance_notes(singular=solution.singular, identified=identified),
        *approximation_notes,
        *_dispersion_notes(problem, solution),
        *few_subjects_notes(problem.panel, "corrected" if corrected else "model", 'Use df="satterthwaite".'),
    )


def _separation_by_terms(problem: Problem, maximum: Maximum) -> FailedSearch | None:
    """Name the terms that predict some rows perfectly, if the other rows leave some coefficients free."""
    p = problem.p
    panel = problem.panel
    well_determined = sum(maximum.covariance.diagonal()[:p].tolist()) * panel.n_obs < _SUSPECT_VARIANCE
    if maximum.converged and well_determined:
        return None
    free = _free_directions(problem)
    if free is None:
        return None

    # Name the terms that move the linear predictor most along those directions.
    to_user = problem.to_coefficients
    free_for_user = to_user @ free
    effects = np.abs(free_for_user @ free.T @ maximum.point.parameters[:p]) * np.ptp(panel.x, axis=0)
    names = [name for name, effect in zip(panel.x_names, effects, strict=True) if effect > effects.max() / 4]
    undetermined = np.linalg.norm(free_for_user, axis=1) > 1e-7 * np.linalg.norm(to_user, axis=1)
    return FailedSearch(separation_note(problem.family.name, names), undetermined)


def _free_directions(problem: Problem) -> Floats | None:
    """(p, k) the directions of the coefficients on which only perfectly predicted rows depend, or None."""
    y, others = problem.counts
    used = (problem.row_weights > 0) & (y + others > 0)
    # The way in which each row's linear predictor can go for ever with a better and better fit.
    # Under a log link the mean may fall to zero, but cannot rise without limit.
    can_rise = (others == 0) & (problem.link != "log")
    signs = can_rise.astype(float) - (y == 0)
    x = problem.x.T[used]
    perfect = _perfect_rows(x, signs[used])
    rest = x[~perfect]
    values, vectors = np.linalg.eigh(rest.T @ rest)
    free = vectors[:, values < 1e-11 * problem.panel.n_obs]
    return free if perfect.any() and free.size else None


def _perfect_rows(x: Floats, signs: Floats) -> NDArray[np.bool]:
    """The rows that a direction d can fit ever better (sign x'd > 0) while no row gets worse.

    A row of sign 0 needs x'd = 0. One linear programme finds some of them, so it is repeated on the rest.
    """
    from scipy.optimize import linprog

    distinct, codes = np.unique(np.column_stack((x, signs)), axis=0, return_inverse=True)
    x = distinct[:, :-1]
    signs = distinct[:, -1]
    equalities: Any = np.zeros((1, x.shape[1])) if signs.all() else np.linalg.qr(x[signs == 0], "r")
    equalities /= max(1.0, np.abs(equalities).max())

    perfect = np.zeros(len(distinct), bool)
    candidates = signs != 0
    while candidates.any():
        margins = signs[candidates, None] * x[candidates]
        best = linprog(
            -margins.mean(axis=0),
            A_ub=-margins,
            b_ub=np.zeros(len(margins)),
            A_eq=equalities,
            b_eq=np.zeros(len(equalities)),
            bounds=(-1, 1),
        )
        if not best.success:
            break
        improved = margins @ best.x > _MIN_MARGIN
        if not improved.any():
            break
        perfect[candidates] = improved
        candidates &= ~perfect
    return perfect[codes.ravel()]


def _words_for(problem: Problem, factor: GroupingFactor) -> tuple[str, str, str]:
    """What a note calls the factor, one of its levels, and several."""
    if len(problem.factors) == 1:
        return "subject", "subject", "subjects"
    return factor.name, f"level of {factor.name}", f"levels of {factor.name}"


def _levels_never_vary(problem: Problem, factor: GroupingFactor) -> bool:
    """Whether each level has only successes or only failures, which an infinite variance fits best."""
    if problem.link == "log":
        return False
    only_successes, only_failures, both = count_pure_levels(
        factor.codes, factor.n_levels, problem.counts, problem.row_weights
    )
    return both == 0 and only_successes > 0 and only_failures > 0


def _level_totals(factor: GroupingFactor, counts: Floats) -> Floats:
    """(2, levels) from (2, N)."""
    return np.array([np.bincount(factor.codes, column) for column in counts])


def _quadrature_notes(problem: Problem, maximum: Maximum, nodes: int) -> list[str]:
    """Check the approximation: see how far the maximum would move with more nodes."""
    point = maximum.point
    gradient = problem.evaluate(point.parameters, point, max(2 * nodes + 1, 9)).gradient
    squared_distance = problem.weight_unit * gradient.dot(maximum.covariance).dot(gradient)
    if squared_distance < _MAX_BIAS**2:
        return []
    rule = "Laplace's approximation" if nodes == 1 else f"Quadrature with {nodes} nodes"
    remedy = f"Use nodes={min(max(25, 2 * nodes), MAX_NODES)}." if nodes < MAX_NODES else "Use gee."
    return [f"{rule} is poor for these data: the exact maximum is over half a standard error away. {remedy}"]


def _laplace_notes(problem: Problem, maximum: Maximum) -> list[str]:
    """A rule of thumb, for models whose approximation cannot be checked with more nodes."""
    root = problem.root(maximum.point.parameters)
    for factor, own in zip(problem.factors, problem.columns, strict=True):
        sd = np.linalg.norm(root[own, own])
        if sd < _LARGE_SD:
            continue
        without_variation = ~_level_totals(factor, problem.counts).all(axis=0)
        share = np.average(without_variation, weights=value_at_levels(factor.codes, problem.row_weights))
        if share >= (0.1 if sd > HUGE_SD else 0.4):
            _, _, levels = _words_for(problem, factor)
            return [
                "Laplace's approximation may be far off, because the random effects are large and "
                f"{share:.0%} of {levels} have {problem.family.no_variation}. Compare with a single random "
                "effect and nodes=25, or with gee."
            ]
    return []


def _dispersion_notes(problem: Problem, solution: Solution) -> list[str]:
    """Compare Pearson's statistic, given the random effects, with the degrees of freedom that they leave."""
    if problem.has_theta:
        return [] if solution.alpha else [NO_OVERDISPERSION]
    if problem.is_binary:  # one 0 or 1 cannot vary more than its mean allows
        return []
    weights = row_weights(problem.panel)
    trials = problem.trials
    mean = LINKS[problem.link].mean(solution.linear_predictor)
    variance = np.maximum(trials * problem.family.variance(mean), 0.1)
    statistic = weights @ ((problem.panel.y - trials * mean) ** 2 / variance)

    df = weights.sum() - problem.p
    for factor, effects in zip(problem.factors, solution.effects, strict=True):
        df -= value_at_levels(factor.codes, weights) @ effects.dfs()
    if df < 1 or statistic < _MAX_DISPERSION * df or chdtrc(df, statistic) > 1e-3:
        return []
    if not problem.family.has_trials:
        remedy = 'Use family="negative_binomial".'
    else:
        remedy = "Add a random intercept for each row, as in (1 | row)."
    if len(problem.factors) == 1:
        remedy += " Or use gee, whose errors allow for that."
    group = "subject" if len(problem.factors) == 1 else "group"
    return [
        f"Within {group}s the response varies {statistic / df:.2g} times as much as the "
        f"{problem.family.name} family allows, so the standard errors of terms that change within a {group} "
        f"are too small. {remedy}"
    ]
