"""Exact prediction when all laws are normal: a Kalman filter and smoother, run for all subjects in step.

The state is the process, its slope and the random effects. The smoother is that of Durbin and Koopman (2012,
Section 4.4), which inverts no matrix and so works with a variance of 0.
"""

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.estimators.ngme.fitted import FittedModel, PosteriorQuery
from workbench.estimators.ngme.parameters import EFFECTS, NOISE, PROCESS
from workbench.estimators.ngme.scaling import ScaledPanel
from workbench.kernels.ngme.codes import INTEGRATED_RANDOM_WALK
from workbench.kernels.ngme.kalman import FORGETTING_TIME, transitions

_OF_PROCESS, _OF_EFFECTS = slice(None, 2), slice(2, None)  # the two sections of the state
_BEFORE, _AFTER = range(2)  # a row's own response is seen
# Where the entries of two 2 × 2 matrices lie in a row of `transitions`.
_TRANSITION_ENTRIES = [[0, 1], [2, 3]]
_INNOVATION_ENTRIES = [[4, 5], [5, 6]]


def exact_posterior(fitted: FittedModel, data: ScaledPanel, query: PosteriorQuery) -> tuple[Floats, Floats]:
    """The mean and variance of d U + W(t), and perhaps of its slope, as (1 or 2, 1, n)."""
    mean, covariance = _KalmanSmoother(fitted, data).states(query.rows, query.ends)
    ones = np.ones(len(mean))
    zeros = np.zeros(len(mean))
    combinations = [np.vstack([ones, zeros, data.z[:, query.rows]])]
    if query.z_slopes is not None:
        combinations.append(np.vstack([zeros, ones, query.z_slopes]))
    weights = np.array(combinations).mT[..., None]
    means = (weights.mT @ mean)[:, None, :, 0, 0]
    variances = (weights.mT @ covariance @ weights)[:, None, :, 0, 0]
    if query.with_noise:
        variances = variances + fitted.parameters.parts[NOISE].scale ** 2
    return means, variances


def exact_effects(fitted: FittedModel, data: ScaledPanel) -> tuple[Floats, Floats]:
    """The posterior mean (m, q) and covariance (m, q, q) of the random effects."""
    ends = data.offsets[1:]
    mean, covariance = _KalmanSmoother(fitted, data).states(ends - 1, ends)
    return mean[:, _OF_EFFECTS, 0], covariance[:, _OF_EFFECTS, _OF_EFFECTS]


class _KalmanSmoother:
    """The filter's forward pass, which runs at once, and the backward pass, which runs if it is needed."""

    def __init__(self, fitted: FittedModel, data: ScaledPanel) -> None:
        n = len(data.y)
        counts = data.counts
        self.time = data.time
        # For each k, the rows that are their subject's k-th.
        self.visits = [data.offsets[:-1][counts > k] + k for k in range(counts.max())]
        self.loadings = np.vstack([np.ones(n), np.zeros(n), data.z]).T[:, :, None]
        self.transitions, self.innovations = _dynamics(fitted, data)
        self.means = np.zeros((2, *self.loadings.shape))  # _BEFORE and _AFTER
        self.covariances = np.zeros((2, *self.transitions.shape))
        self.errors = np.zeros((n, 1, 1))  # of the forecast of each response
        self.precisions = np.zeros((n, 1, 1))  # of that forecast; 0 for a missing response
        self.gains = np.zeros(self.loadings.shape)
        self._filter(fitted, data)

    def _filter(self, fitted: FittedModel, data: ScaledPanel) -> None:
        residual = np.nan_to_num(data.residual(fitted.parameters.beta))[:, None, None]
        seen = ~np.isnan(data.y)
        noise_variance = fitted.parameters.parts[NOISE].scale ** 2
        for rows in self.visits:
            # The transition into a subject's first row is 0, so the row before it has no influence.
            move = self.transitions[rows]
            mean = move @ self.means[_AFTER, rows - 1]
            covariance = move @ self.covariances[_AFTER, rows - 1] @ move.mT + self.innovations[rows]
            self.means[_BEFORE, rows] = mean
            self.covariances[_BEFORE, rows] = covariance

            loading = self.loadings[rows]
            with_response = covariance @ loading
            self.precisions[rows] = seen[rows, None, None] / (loading.mT @ with_response + noise_variance)
            self.errors[rows] = residual[rows] - loading.mT @ mean
            self.gains[rows] = with_response * self.precisions[rows]
            self.means[_AFTER, rows] = mean + self.gains[rows] * self.errors[rows]
            self.covariances[_AFTER, rows] = covariance - self.gains[rows] @ with_response.mT

    def states(self, rows: Ints, ends: Ints) -> tuple[Floats, Floats]:
        """The state's mean (n, d, 1) and covariance (n, d, d) at `rows`, given responses before `ends`."""
        knows_own = ends > rows
        knows_later = knows_own & (self.time[ends - 1] > self.time[rows])
        if knows_later.any():
            return self._smoothed(rows)
        # Rows at one time share a state: before the first of them for a forecast, else after the last.
        stage = np.where(knows_own, _AFTER, _BEFORE)
        row = np.where(knows_own, ends - 1, ends)
        return self.means[stage, row], self.covariances[stage, row]

    def _smoothed(self, asked: Ints) -> tuple[Floats, Floats]:
        """The states given all responses. `slopes` and `curvatures` are Durbin and Koopman's r and N."""
        n, size, _ = self.transitions.shape
        slopes = np.zeros(self.loadings.shape)
        curvatures = np.zeros(self.transitions.shape)
        for rows in reversed(self.visits):
            loading = self.loadings[rows]
            weighted = loading * self.precisions[rows]
            following = (rows + 1) % n
            back = self.transitions[following] @ (np.eye(size) - self.gains[rows] @ loading.mT)
            slopes[rows] = weighted * self.errors[rows] + back.mT @ slopes[following]
            curvatures[rows] = weighted @ loading.mT + back.mT @ curvatures[following] @ back
        prior = self.covariances[_BEFORE, asked]
        mean = self.means[_BEFORE, asked] + prior @ slopes[asked]
        return mean, prior - prior @ curvatures[asked] @ prior


def _dynamics(fitted: FittedModel, data: ScaledPanel) -> tuple[Floats, Floats]:
    """(N, d, d) the state's transition into each row, and the covariance of its innovation there."""
    parameters = fitted.parameters
    firsts = data.offsets[:-1]
    gaps = np.diff(data.time, prepend=0.0)
    if fitted.operator == INTEGRATED_RANDOM_WALK:
        gaps[firsts] = data.time[firsts]  # it starts at rest at time 0
    else:
        gaps[firsts] = FORGETTING_TIME / (parameters.kappa or 1.0)
    steps = transitions(fitted.operator, float(parameters.parts[PROCESS].scale) ** 2, parameters.kappa, gaps)

    size = len(data.z) + 2
    moves = np.tile(np.eye(size), (len(gaps), 1, 1))
    moves[:, _OF_PROCESS, _OF_PROCESS] = steps[:, _TRANSITION_ENTRIES]
    moves[firsts] = 0.0
    root = parameters.parts[EFFECTS].root
    innovations = np.zeros((len(gaps), size, size))
    innovations[:, _OF_PROCESS, _OF_PROCESS] = steps[:, _INNOVATION_ENTRIES]
    innovations[firsts, _OF_EFFECTS, _OF_EFFECTS] = root @ root.T
    return moves, innovations
