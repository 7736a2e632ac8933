"""Refit an MMRM without each subject in turn.

Nothing is pooled again. A pattern's pseudo-subjects A hold a subject's rows as a = A'u, for some u of length
at most 1. Then A - cua', with c = 1 / (1 + √(1 - u'u)), has the cross-products A'A - aa' of the others.
"""

from collections.abc import Iterator

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.errors import InputError
from workbench.estimators.impute.completion import Parameters
from workbench.estimators.impute.trial import Trial
from workbench.estimators.mmrm.likelihood import Problem
from workbench.estimators.mmrm.patterns import Patterns, pool_arm
from workbench.estimators.mmrm.result import MmrmFit
from workbench.estimators.mmrm.scaling import ScaledRows, scale_rows
from workbench.estimators.mmrm.solve import maximise_from

_FULL_LEVERAGE = 1 - 1e-8
_NEGLIGIBLE = 1e-10  # a singular value, as a share of the largest


def leave_one_out(trial: Trial, model: MmrmFit, estimates: Parameters) -> tuple[Parameters, Ints]:
    """The m estimates without each subject, and the subjects without whom the fit has no maximum."""
    panel = model.panel
    covariance_model = model.response_law()
    structure = covariance_model.structure
    data = scale_rows(panel, covariance_model)
    _require_no_lone_subject(data)
    scaling = data.scaling
    start = model.coef("noise")[None] / scaling.unit**2
    subject_in_trial = trial.schedule.subject_of_row[panel.rows][panel.offsets[:-1]]

    # A subject with no response is not in the fit, so the estimates without it are the same.
    beta = estimates.beta.repeat(len(trial.y), axis=0)
    sigma = np.linalg.inv(estimates.precision).repeat(len(trial.y), axis=0)
    failed = []
    for subject, others in _patterns_without_each(data):
        n_obs = float(panel.n_obs - np.count_nonzero(data.places[subject] >= 0))
        problem = Problem.of([others], structure, True, n_obs)
        solution = maximise_from(problem, start)
        position = subject_in_trial[subject]
        if solution.converged:
            beta[position] = scaling.original_beta(solution.gls.beta)
            sigma[position] = structure.matrix(solution.gls.theta[0]) * scaling.unit**2
        else:
            failed.append(position)
    is_indefinite = np.linalg.eigvalsh(sigma)[:, 0] <= 0
    return Parameters(beta, np.linalg.inv(sigma)), np.union1d(
        np.flatnonzero(is_indefinite), np.array(failed, int)
    )


def jackknife_covariance(estimates: Floats) -> Floats:
    """(k, k) from the (m, k) estimates without each subject."""
    m = len(estimates)
    centred = estimates - estimates.mean(axis=0)
    return (m - 1) / m * centred.T @ centred


def require_low_leverage(leverages: Floats, subjects: np.ndarray, where: str) -> None:
    if leverages.max() > _FULL_LEVERAGE:
        raise InputError(
            f"Subject {subjects[leverages.argmax()]} alone determines a coefficient of {where}, so the "
            'jackknife cannot leave it out. Merge rare levels, drop that term, or use method="multiple".'
        )


def _require_no_lone_subject(data: ScaledRows) -> None:
    x = data.rows[data.places, :-1] / np.sqrt(len(data.rows) - 1)  # with orthonormal columns
    require_low_leverage(np.linalg.eigvalsh(x @ x.mT)[:, -1], data.subjects, "the formula")


def _patterns_without_each(data: ScaledRows) -> Iterator[tuple[int, Patterns]]:
    """Each subject, with the pooled data of all the others. Only what the likelihood reads is changed."""
    patterns = pool_arm(data, 0)
    for g, seen in enumerate(patterns.seen):
        subjects = np.flatnonzero(((data.places >= 0) == seen).all(axis=1))
        own_rows = data.rows[data.places[subjects]]
        block = slice(patterns.bounds[g], patterns.bounds[g + 1])
        pooled = patterns.rows[block]
        inverse = np.linalg.pinv(pooled.reshape(len(pooled), -1), rtol=_NEGLIGIBLE)
        shares = own_rows.reshape(len(subjects), -1) @ inverse
        shares /= 1 + np.sqrt(np.maximum(1 - (shares**2).sum(axis=1, keepdims=True), 0))
        counts = patterns.counts.copy()
        counts[g] -= 1
        for subject, share, own in zip(subjects.tolist(), shares, own_rows, strict=True):
            rows = patterns.rows.copy()
            rows[block] -= share[:, None, None] * own
            yield subject, patterns._replace(counts=counts, rows=rows)
