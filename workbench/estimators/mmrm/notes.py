"""The notes of an MMRM: on a covariance that the data do not determine, and on too few subjects."""

from collections.abc import Sequence

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.estimators.common.error_options import ErrorOptions
from workbench.estimators.common.few_subjects import likelihood_notes
from workbench.estimators.mmrm.identification import in_arm, name_visits, remedy
from workbench.estimators.mmrm.inference import model_covariance, theta_covariance_root
from workbench.estimators.mmrm.likelihood import Problem
from workbench.estimators.mmrm.patterns import Patterns
from workbench.estimators.mmrm.scaling import Scaling
from workbench.estimators.mmrm.solve import Solution
from workbench.estimators.mmrm.visits import CovarianceModel

_NEARLY_SINGULAR = 1e-4  # an eigenvalue of a correlation matrix
# Factors by which Kenward and Roger widen a standard error. Past these, 95% intervals cover under about 92%.
_MAX_WIDENING = 1.12
_MAX_WIDENING_IF_APPLIED = 1.33
_AMPLE_SUBJECTS = 5  # complete subjects for each covariance parameter; the factor is then about 1.05


def covariance_notes(model: CovarianceModel, problem: Problem, solution: Solution) -> list[str]:
    """On a search that failed, a Σ that is indefinite or in doubt, or lags that may not be what was meant."""
    notes = []
    for arm, patterns in enumerate(problem.arms):
        theta = solution.gls.theta[arm]
        if solution.converged:
            notes += _indefinite_notes(model, arm, patterns, theta)
            notes += _unsigned_notes(model, arm, patterns)
        else:
            notes += _singular_notes(model, arm, patterns, model.structure.matrix(theta))
    if not solution.converged and not notes:
        notes.append(f"No maximum was found in {solution.iterations} steps. {remedy(model)}")
    counts_lags = model.covariance not in ("unstructured", "exchangeable")
    if counts_lags and model.visits.lag_note:
        notes.append(model.visits.lag_note)
    return notes


def _indefinite_notes(model: CovarianceModel, arm: int, patterns: Patterns, theta: Floats) -> list[str]:
    """The likelihood keeps Σ positive definite only on the sets of visits that some subject has."""
    has_complete_subject = all(patterns.seen[-1].tolist())
    is_always_definite = model.covariance in ("ar1", "heterogeneous_ar1")
    if (
        has_complete_subject
        or is_always_definite
        or np.linalg.eigvalsh(model.structure.matrix(theta))[0] >= 0
    ):
        return []
    return [
        f"The fitted covariance{in_arm(model, arm)} is positive definite for the visits of each subject, but "
        f"not for all of {name_visits(model)} together, which no subject has. {remedy(model)}"
    ]


def _unsigned_notes(model: CovarianceModel, arm: int, patterns: Patterns) -> list[str]:
    """At even lags an AR(1) correlation and its negative give the same covariance."""
    if model.covariance not in ("ar1", "heterogeneous_ar1") or patterns.together[::2, 1::2].any():
        return []
    return [
        f"The data cannot identify the sign of rho{in_arm(model, arm)}, because each subject's visits are an "
        "even number of steps apart. Its negative fits just as well, and gives the same coefficients."
    ]


def _singular_notes(model: CovarianceModel, arm: int, patterns: Patterns, sigma: Floats) -> list[str]:
    """Name the visits with a combination whose variance is going to zero, if there are any."""
    sds = np.sqrt(np.maximum(patterns.moments.diagonal(), sigma.diagonal()))
    seen_both = patterns.seen[:, :, None] & patterns.seen[:, None]
    values, vectors = np.linalg.eigh(np.where(seen_both, sigma / sds / sds[:, None], np.eye(len(sds))))
    worst = values[:, 0].argmin()
    if values[worst, 0] > _NEARLY_SINGULAR:
        return []
    involved = np.abs(vectors[worst, :, 0]) > 0.01
    if involved.sum() == 1:
        cause = "the variance there goes to zero. If that visit is a baseline, leave its rows out"
    else:
        count = float(patterns.counts @ patterns.seen[:, involved].all(axis=1))
        subjects = "subject" if count == 1 else "subjects"
        cause = (
            f"it becomes singular. In the {count:g} {subjects} with all of those visits, one of them can be "
            "predicted almost exactly from the others"
        )
    where = f"{in_arm(model, arm)} at {name_visits(model, involved)}"
    return [f"The data cannot identify the {model.covariance} covariance{where}: {cause}. {remedy(model)}"]


def sample_size_notes(panel: Panel, reml: bool, options: ErrorOptions) -> Sequence[str]:
    """On too few subjects for the chosen kind of standard errors."""
    if options.is_robust:  # the other corrections are too weak to make up for the error in Σ as well
        return options.notes(panel, 'Use errors="mancl_derouen".')
    return likelihood_notes(panel, reml, options.df)


def many_parameters_notes(
    problem: Problem, solution: Solution, scaling: Scaling, names: Sequence[str], df: str | float | None
) -> list[str]:
    """On an error in Σ that adds much to that of β, which only Kenward and Roger allow for.

    It adds nothing where β does not depend on Σ, as with complete data and a mean for each arm and visit.
    """
    n_parameters = solution.gls.theta.size
    n_visits = len(problem.arms[0].together)
    if not solution.converged or problem.n_obs / n_visits > _AMPLE_SUBJECTS * n_parameters:
        return []
    theta_root = theta_covariance_root(solution)
    widened, _ = model_covariance(problem, solution, scaling, theta_root, "kenward_roger")
    plain, _ = model_covariance(problem, solution, scaling, theta_root, None)
    widening = np.sqrt(widened.diagonal() / plain.diagonal())
    applied = df == "kenward_roger"
    if widening.max() < (_MAX_WIDENING_IF_APPLIED if applied else _MAX_WIDENING):
        return []
    worst = names[int(widening.argmax())]
    alternative = "" if applied else ', or df="kenward_roger" with errors="model"'
    return [
        f"There are too few subjects for {n_parameters} covariance parameters, so the intervals are too "
        f"narrow and the p-values too small, most of all for {worst}. Use a simpler covariance{alternative}."
    ]
