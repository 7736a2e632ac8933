"""Exact prediction with all laws normal: a Kalman filter and smoother, run for all subjects in step.

The state is the process, its slope and the random effects. The smoother is that of Durbin and Koopman (2012,
Section 4.4), which inverts no matrix and so bears a variance of 0.
"""

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.ngme.fitted import Fitted
from workbench.estimators.ngme.parameters import EFFECTS, NOISE, PROCESS
from workbench.estimators.ngme.scaling import Scaled
from workbench.estimators.ngme.targets import Question
from workbench.kernels.ngme.codes import INTEGRATED_RANDOM_WALK
from workbench.kernels.ngme.kalman import transitions


def exact_posterior(fitted: Fitted, data: Scaled, question: Question) -> tuple[Floats, Floats]:
    """The mean and variance of d U + W(t), and perhaps of its slope, as (1 or 2, 1, n)."""
    mean, covariance = exact_states(fitted, data, question)
    ones, zeros = np.ones(len(mean)), np.zeros(len(mean))
    probes = [np.vstack([ones, zeros, data.z[:, question.rows]])]
    if question.z_slopes is not None:
        probes.append(np.vstack([zeros, ones, question.z_slopes]))
    probe, noise = (
        np.array(probes).mT[..., None],
        question.with_noise * fitted.parameters.parts[NOISE].scale ** 2,
    )
    return (probe.mT @ mean)[:, None, :, 0, 0], (probe.mT @ covariance @ probe)[:, None, :, 0, 0] + noise


def exact_states(fitted: Fitted, data: Scaled, question: Question) -> tuple[Floats, Floats]:
    """The state's mean (n, d, 1) and covariance (n, d, d) at each row that is asked about."""
    parameters, n, counts = fitted.parameters, len(data.y), np.diff(data.offsets)
    moves, noises = _dynamics(fitted, data)
    loadings = np.vstack([np.ones(n), np.zeros(n), data.z]).T[:, :, None]
    residual, seen = np.nan_to_num(data.y - parameters.beta @ data.x)[:, None, None], ~np.isnan(data.y)
    visits = [data.offsets[:-1][counts > k] + k for k in range(counts.max())]

    # Before and after each row's response. Row 0 of a subject moves by 0, so whatever lies before it is lost.
    means, covariances = np.zeros((2, *loadings.shape)), np.zeros((2, *moves.shape))
    errors, precisions, gains = np.zeros((n, 1, 1)), np.zeros((n, 1, 1)), np.zeros(loadings.shape)
    for rows in visits:
        move, loading = moves[rows], loadings[rows]
        means[0, rows] = mean = move @ means[1, rows - 1]
        covariances[0, rows] = covariance = move @ covariances[1, rows - 1] @ move.mT + noises[rows]
        shared = covariance @ loading
        precisions[rows] = seen[rows, None, None] / (loading.mT @ shared + parameters.parts[NOISE].scale ** 2)
        errors[rows], gains[rows] = residual[rows] - loading.mT @ mean, shared * precisions[rows]
        means[1, rows] = mean + gains[rows] * errors[rows]
        covariances[1, rows] = covariance - gains[rows] @ shared.mT

    rows, ends = question.rows, question.ends
    if (data.time[ends - 1] > data.time[rows])[ends > rows].any():
        pulls, curvatures = np.zeros(loadings.shape), np.zeros(moves.shape)  # r and N
        for each in reversed(visits):
            loading, after = loadings[each], (each + 1) % n
            back = moves[after] @ (np.eye(len(data.z) + 2) - gains[each] @ loading.mT)
            pulls[each] = loading * precisions[each] * errors[each] + back.mT @ pulls[after]
            curvatures[each] = loading * precisions[each] @ loading.mT + back.mT @ curvatures[after] @ back
        prior = covariances[0, rows]
        mean, covariance = means[0, rows] + prior @ pulls[rows], prior - prior @ curvatures[rows] @ prior
    else:  # rows at one time share a state: before the first of them for a forecast, else after the last
        state = (ends > rows).astype(int), np.where(ends > rows, ends - 1, ends)
        mean, covariance = means[state], covariances[state]
    return mean, covariance


def _dynamics(fitted: Fitted, data: Scaled) -> tuple[Floats, Floats]:
    """(N, d, d) the state's transition into each row, and the covariance of what is new there."""
    parameters, firsts, size = fitted.parameters, data.offsets[:-1], len(data.z) + 2
    gaps = np.diff(data.time, prepend=0.0)
    at_rest = fitted.operator == INTEGRATED_RANDOM_WALK
    gaps[firsts] = data.time[firsts] if at_rest else 100 / (parameters.kappa or 1.0)
    steps = transitions(fitted.operator, float(parameters.parts[PROCESS].scale) ** 2, parameters.kappa, gaps)
    moves, noises = np.tile(np.eye(size), (len(gaps), 1, 1)), np.zeros((len(gaps), size, size))
    moves[:, :2, :2], noises[:, :2, :2] = steps[:, [[0, 1], [2, 3]]], steps[:, [[4, 5], [5, 6]]]
    root = parameters.parts[EFFECTS].root
    moves[firsts], noises[firsts, 2:, 2:] = 0.0, root @ root.T
    return moves, noises
