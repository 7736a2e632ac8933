"""Notes for a fit that converged, but whose approximation or model should not be trusted."""

import numpy as np
from scipy.special import chdtrc

from workbench.estimators.gee.families import LINKS
from workbench.estimators.glmm.problem import MOST_NODES, Problem
from workbench.estimators.glmm.solve import Solution

_FAR = 0.5  # standard errors; a bias of this size lowers the coverage of a 95% interval to 92%
_OVERDISPERSED = 1.4  # with more, a 95% interval covers less than 90% of the time
_WIDE, _HUGE = 1.0, 4.0  # standard deviations of the linear predictor between subjects


def approximation_notes(problem: Problem, solution: Solution, nodes: int) -> list[str]:
    """One random effect is checked with more nodes. For several there is only a rule of thumb."""
    point, covariance = solution.summit.point, solution.summit.covariance
    if problem.has_quadrature:
        gradient = problem.evaluate(point.parameters, point, max(2 * nodes + 1, 9)).gradient
        if problem.weight_unit * (gradient @ covariance @ gradient) < _FAR**2:
            return []
        rule = "Laplace's approximation" if nodes == 1 else f"Quadrature with {nodes} nodes"
        remedy = f"Use nodes={min(max(25, 2 * nodes), MOST_NODES)}." if nodes < MOST_NODES else "Use gee."
        return [
            f"{rule} is poor for these data: the exact maximum is over half a standard error away. {remedy}"
        ]
    spread = np.linalg.norm(point.parameters[problem.p :])
    if spread < _WIDE:
        return []
    sums = np.add.reduceat(problem.counts, problem.panel.offsets[:-1], axis=1)
    one_sided = np.average(~sums.all(axis=0), weights=problem.panel.weights)
    if one_sided < (0.1 if spread > _HUGE else 0.4):
        return []
    what = "no events" if problem.family == "poisson" else "only successes or only failures"
    return [
        f"Laplace's approximation may be far off, because the random effects are large and {one_sided:.0%} "
        f"of subjects have {what}. Compare with a single random effect and nodes=25, or with gee."
    ]


def dispersion_notes(problem: Problem, solution: Solution) -> list[str]:
    """Compare Pearson's statistic, given the random effects, with the degrees of freedom that they leave."""
    panel, (y, others) = problem.panel, problem.counts
    if problem.family == "binomial" and (y + others).max() <= 1:
        return []
    mean = LINKS[problem.link].mean(solution.linear_predictor)
    expected = mean if problem.family == "poisson" else (y + others) * mean
    variance = expected if problem.family == "poisson" else expected * (1 - mean)
    weights = np.ones(panel.n_subjects) if panel.weights is None else panel.weights
    squares = np.add.reduceat((y - expected) ** 2 / np.maximum(variance, 0.1), panel.offsets[:-1])
    spent = problem.q - np.einsum("maa->m", problem.by_subject(solution.summit.point.spreads))
    statistic, df = weights @ squares, weights @ (panel.counts - spent) - problem.p
    if df < 1 or statistic < _OVERDISPERSED * df or chdtrc(df, statistic) > 1e-3:
        return []
    return [
        f"Within subjects the response varies {statistic / df:.2g} times as much as the {problem.family} "
        "family allows, so the standard errors of terms that change within a subject are too small. Use gee, "
        "whose errors allow for that."
    ]


def tells_variances_apart(problem: Problem) -> bool:
    """Whether every change of the random effects' covariance Σ changes ZΣZ' for some subject."""
    if problem.q == 1:
        return True
    products = problem.z[:, None] * (problem.z * (problem.row_weights > 0))
    grams = np.add.reduceat(products, problem.panel.offsets[:-1], axis=2).reshape(problem.q**2, -1)
    squares = (grams @ grams.T).reshape((problem.q,) * 4).swapaxes(1, 2).reshape(problem.q**2, -1)
    sizes = np.linalg.eigvalsh(problem.directions @ squares @ problem.directions.T)
    return bool(sizes[0] > 1e-13 * sizes[-1])
