"""The estimates, their covariance, and the degrees of freedom that go with it."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from workbench.arrays import Floats
from workbench.estimators.degrees import Degrees, KenwardRoger, Satterthwaite, kenward_roger_covariance
from workbench.estimators.mmrm.likelihood import Point, Problem, second_order
from workbench.estimators.mmrm.maximise import Solution
from workbench.estimators.mmrm.sandwich import Errors, Sandwich, whiten
from workbench.estimators.mmrm.working import Working

# Factors by which Kenward and Roger widen a standard error. Past these, 95% intervals cover under about 92%.
_MOST_WIDENING, _MOST_WIDENING_ALLOWED_FOR = 1.12, 1.33
_AMPLE_SUBJECTS = 5  # complete subjects for each covariance parameter; the factor is then about 1.05


def infer(
    problem: Problem, solution: Solution, working: Working, df: str | None, errors: Errors
) -> tuple[Floats, Floats, Degrees | None]:
    """All estimates in their own units, their joint covariance, and the degrees of freedom of β.

    The covariance parameters have the inverse of the observed information, as in SAS and R's mmrm.
    A fit that did not converge has no covariance.
    """
    point, structure, p = solution.point, problem.structure, len(solution.point.root)
    units = np.ones(point.theta.shape)
    units[:, : structure.n_variances] = working.unit**2
    estimate = np.concatenate((working.original_beta(point.beta), (point.theta * units).ravel()))
    if not solution.converged:
        return estimate, np.full((len(estimate),) * 2, np.nan), None
    theta_root = dtrtri(dpotrf(solution.slopes.observed)[0])[0]
    covariance, scaled = np.zeros((len(estimate),) * 2), units.reshape(-1, 1) * theta_root
    covariance[p:, p:] = scaled @ scaled.T
    if errors == "model":
        covariance[:p, :p], degrees = _by_model(problem, solution, working, theta_root, df)
    else:
        covariance[:p, :p], degrees = _by_sandwich(problem, point, working, errors == "mancl_derouen")
    return estimate, covariance, degrees if df else None


def _by_model(
    problem: Problem, solution: Solution, working: Working, theta_root: Floats, df: str | None
) -> tuple[Floats, Degrees]:
    root, sensitivity = working.beta_map @ solution.point.root, solution.slopes.sensitivity
    spread = (theta_root.T @ sensitivity.reshape(len(theta_root), -1)).reshape(sensitivity.shape)
    if df != "kenward_roger":
        return root @ root.T, Satterthwaite(root, spread)
    second = second_order(problem, solution.point, theta_root @ theta_root.T)
    return kenward_roger_covariance(root, spread, second), KenwardRoger(root, spread)


def _by_sandwich(problem: Problem, point: Point, working: Working, corrected: bool) -> tuple[Floats, Degrees]:
    covariances = np.array([problem.structure.matrix(theta) for theta in point.theta])
    whitened = whiten(working.rows @ point.mix, working.places, covariances, working.arm)
    sandwich = Sandwich.of(working.beta_map @ point.root, whitened, working.copies, corrected)
    influences = sandwich.covariance_root
    return influences @ influences.T, sandwich


def uncertain_weights_note(
    problem: Problem, solution: Solution, working: Working, names: Sequence[str], df: str | None
) -> tuple[str, ...]:
    """What to say if the error in Σ adds much to that of β, which only Kenward and Roger allow for.

    It adds nothing where β does not depend on Σ, as with complete data and a mean for each arm and visit.
    """
    theta = solution.point.theta
    visits = len(problem.structure.matrix(theta[0]))
    if not solution.converged or problem.n_obs / visits > _AMPLE_SUBJECTS * theta.size:
        return ()
    theta_root = dtrtri(dpotrf(solution.slopes.observed)[0])[0]
    wide, plain = (_by_model(problem, solution, working, theta_root, df)[0] for df in ("kenward_roger", None))
    widening, allowed_for = np.sqrt(wide.diagonal() / plain.diagonal()), df == "kenward_roger"
    if widening.max() < (_MOST_WIDENING_ALLOWED_FOR if allowed_for else _MOST_WIDENING):
        return ()
    worst = names[int(widening.argmax())]
    note = (
        f"There are too few subjects for {theta.size} covariance parameters, so the intervals are too narrow "
        f"and the p-values too small, most of all for {worst}. Use a simpler covariance"
    )
    return (note + ("." if allowed_for else ', or df="kenward_roger" with errors="model".'),)
