"""Refuse data that cannot identify the covariance of an MMRM.

Each message names the visits at fault, and says which structure to try instead.
"""

import numpy as np
from scipy.linalg.lapack import dsyev

from workbench.arrays import all_true
from workbench.errors import InputError
from workbench.estimators.mmrm.likelihood import Problem, differentiate, evaluate
from workbench.estimators.mmrm.patterns import Patterns
from workbench.estimators.mmrm.solve import Solution
from workbench.estimators.mmrm.structures import SPECIAL_CASES
from workbench.estimators.mmrm.visits import CovarianceModel, listed

_MIN_VARIANCE = 1e-10  # as a share of the mean squared residual of least squares
_MIN_INFORMATION = 1e-9  # as a share of the most that there is on any parameter
_MAX_UNSTRUCTURED = 60  # visits; a step costs their sixth power
_WITH_A_VARIANCE_FOR_EACH_VISIT = ("unstructured", "heterogeneous_ar1")


def require_enough_data(model: CovarianceModel, arm: int, patterns: Patterns) -> None:
    """Before the search, refuse an arm in which some variance or correlation has no data at all."""
    if not all_true(patterns.together):
        visit_counts = patterns.together.diagonal()
        if model.covariance in _WITH_A_VARIANCE_FOR_EACH_VISIT and not visit_counts.all():
            cause = f"no subject has {name_visits(model, visit_counts == 0)}"
            raise _unidentified(model, arm, cause, one_variance=True)
        _require_pairs(model, arm, patterns)
    if model.covariance == "unstructured":
        _require_few_visits(model, arm, patterns)
    _require_residuals(model, arm, patterns)


def require_identified(model: CovarianceModel, problem: Problem, solution: Solution) -> None:
    """After the search, refuse parameters about which the residuals say nothing, whatever the response is."""
    values = dsyev(solution.derivatives.expected, compute_v=0)[0]
    if solution.converged and values[0] > _MIN_INFORMATION * values[-1]:
        return
    # A high correlation also makes the information uneven, so look again at a mild one.
    n_visits = len(model.visits.labels)
    theta = problem.structure.start(0.5 + 0.5 * np.eye(n_visits), np.ones((n_visits, n_visits)))
    restricted = problem._replace(reml=True)
    gls = evaluate(restricted, np.tile(theta, (len(problem.arms), 1)))
    assert gls is not None
    values, vectors = np.linalg.eigh(differentiate(restricted, gls).expected)
    uninformed = values < _MIN_INFORMATION * max(values[-1], 1)
    if not uninformed.any():
        return

    # Trace the directions without information to an arm, to entries of its Σ, and so to visits.
    shares = (vectors[:, uninformed] ** 2).sum(axis=1).reshape(gls.theta.shape)
    arm = int(shares.sum(axis=1).argmax())
    entries = np.tensordot(shares[arm] > 1e-6, problem.structure.derivatives(theta) != 0, 1)
    involved = entries.diagonal() if entries.diagonal().any() else entries.sum(axis=0)
    cause = f"the mean model leaves too few residuals at {name_visits(model, involved > 0)}"
    raise _unidentified(model, arm, cause, one_variance=True)


def _require_pairs(model: CovarianceModel, arm: int, patterns: Patterns) -> None:
    """Refuse pairs of visits that no subject has, unless other pairs determine their correlation."""
    first, second = np.nonzero(np.triu(patterns.together == 0, 1))
    if model.covariance != "unstructured":
        seen_lags = np.ptp(np.nonzero(patterns.together), axis=0)
        if model.covariance != "toeplitz" and seen_lags.any():  # one correlation, which any pair gives
            return
        unseen = ~np.isin(second - first, seen_lags)
        first = first[unseen]
        second = second[unseen]
    if len(first):
        pair = listed([model.visits.labels[first[0]], model.visits.labels[second[0]]])
        others = f" (nor {len(first) - 1} more pairs of visits)" if len(first) > 1 else ""
        raise _unidentified(model, arm, f"no subject has both {model.visits.name} = {pair}{others}")


def _require_few_visits(model: CovarianceModel, arm: int, patterns: Patterns) -> None:
    """Refuse at once an unstructured covariance that a long search could not estimate either."""
    n_visits = len(patterns.together)
    n_subjects = patterns.counts.sum()
    if n_subjects < n_visits:
        raise _unidentified(model, arm, f"{name_visits(model)} need more than {n_subjects:g} subjects")
    if n_visits > _MAX_UNSTRUCTURED:
        raise InputError(
            f"An unstructured covariance of {n_visits} visits has {n_visits * (n_visits + 1) // 2:,} "
            f"parameters, and the limit is {_MAX_UNSTRUCTURED} visits. {remedy(model)}"
        )


def _require_residuals(model: CovarianceModel, arm: int, patterns: Patterns) -> None:
    """Refuse a mean that fits the response exactly wherever a variance is to be estimated."""
    exact = patterns.moments.diagonal() < _MIN_VARIANCE
    if all_true(exact):
        raise InputError(
            f"The model fits the response exactly{in_arm(model, arm)}, so there is no covariance to "
            "estimate. Check that the response is not among the predictors."
        )
    if model.covariance in _WITH_A_VARIANCE_FOR_EACH_VISIT and np.count_nonzero(exact):
        cause = (
            f"the mean model fits the response exactly at {name_visits(model, exact)}. Either too few "
            "subjects are left there, or it is a baseline, whose rows should be left out"
        )
        raise _unidentified(model, arm, cause, one_variance=True)


def _unidentified(model: CovarianceModel, arm: int, cause: str, one_variance: bool = False) -> InputError:
    return InputError(
        f"The data cannot identify the {model.covariance} covariance{in_arm(model, arm)}: {cause}. "
        + remedy(model, one_variance)
    )


def remedy(model: CovarianceModel, one_variance: bool = False) -> str:
    """A sentence on what to fit instead. With `one_variance`, only a variance shared by all visits helps."""
    simpler = ("exchangeable",) if model.covariance == "ar1" else SPECIAL_CASES[model.covariance]
    if one_variance:
        simpler = tuple(name for name in simpler if name not in _WITH_A_VARIANCE_FOR_EACH_VISIT)
    remedies = []
    if simpler:
        quoted = [f'"{name}"' for name in simpler]
        remedies.append(f"a simpler structure (covariance={listed(quoted, 'or')})")
    if model.arms:
        remedies.append("one covariance for all arms")
    if not remedies:
        remedies = ["fewer terms in the mean", "lmm with a random intercept"]
    return f"Use {', or '.join(remedies)}."


def name_visits(model: CovarianceModel, chosen: np.ndarray | None = None) -> str:
    """Such as `week = 2 and 4`, for the visits where `chosen` is true, or for all."""
    labels = np.array(model.visits.labels)
    return f"{model.visits.name} = {listed(labels if chosen is None else labels[chosen])}"


def in_arm(model: CovarianceModel, arm: int) -> str:
    """Such as ` in arm B`, or nothing if all subjects share one covariance."""
    return f" in arm {model.arms[arm]}" if model.arms else ""
