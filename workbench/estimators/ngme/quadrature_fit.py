"""The second of the three methods: maximum likelihood by quadrature, with no sampling.

It serves models with no process and at most one random effect, whose likelihood `quadrature_likelihood`
gives. The normal law is a limit of the others, which a search approaches only slowly. So the models with a
normal law for the effects, for the noise or for both are fitted too, and the best of all is returned.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.estimators.ngme.coordinates import (
    SearchCoordinates,
    SearchLog,
    SearchResult,
    absolute_curvature,
)
from workbench.estimators.ngme.kalman_fit import KalmanFit
from workbench.estimators.ngme.parameters import EFFECTS, NOISE, NORMAL, MixingLaw, NgmeParameters, RandomPart
from workbench.estimators.ngme.quadrature_likelihood import (
    Integral,
    Integrand,
    abscissas,
    location,
    log_density,
)
from workbench.estimators.ngme.scaling import ScaledPanel
from workbench.estimators.ngme.starts import StartingValues
from workbench.kernels.ngme.density_table import table_slopes

# These bounds are much wider than the sampler's, which would stop mixing.
_MAX_RELATIVE_SKEW = 100.0  # with light tails; the normal term then holds 0.01% of the variance
_MIN_NU, _MAX_NU = 1e-8, 1000.0

_MAX_ITERATIONS = 300
_TOLERANCE = 1e-6  # a step that predicts a smaller increase of the log-likelihood is not taken
_NEGLIGIBLE_INCREASE = 2e-3  # if no step gains, the search has converged if it predicts less than this
_HESSIAN_EVERY = 20  # iterations, at most, between two true Hessians
_MIN_CURVATURE = 1e-6
_STEP_LENGTHS = 0.3 ** np.arange(10)
_DIFFERENCE = 1e-4


def fit_by_quadrature(
    data: ScaledPanel, start: StartingValues, gaussian: KalmanFit, log: SearchLog
) -> SearchResult | None:
    """The best fit, or None if that is `gaussian`, the normal fit to the same data.

    `log` receives the path of the best fit alone.
    """
    best = None
    best_merit = gaussian.loglik
    for first in _first_parameters(start, gaussian):
        own_log = SearchLog(max_sweeps=0)
        result, loglik = _maximise(_Objective.around(data, first), own_log)
        merit = _penalised_loglik(result, loglik)
        if merit > best_merit:
            best = result
            best_merit = merit
            log.trace = own_log.trace
            log.sweeps = own_log.sweeps
    return best


def _first_parameters(start: StartingValues, gaussian: KalmanFit) -> list[NgmeParameters]:
    """A start for each pair of laws from the plain normal fit, and one from the fit without outliers."""
    plain = start.ignoring_outliers(gaussian.interior())
    has_outliers = start.outliers.total.any()
    effects_laws = _candidate_laws(start.laws[EFFECTS])
    noise_laws = _candidate_laws(start.laws[NOISE])
    firsts = []
    for effects_law, noise_law in product(effects_laws, noise_laws):
        if not (effects_law.non_normal or noise_law.non_normal):
            continue
        laws = [effects_law, NORMAL, noise_law]
        can_explain_outliers = noise_law.non_normal or not start.outliers.rows.any()
        if has_outliers and can_explain_outliers:
            firsts.append(replace(start, laws=laws).parameters(time_unit=1.0))
        firsts.append(replace(plain, laws=laws).parameters(time_unit=1.0))
    return firsts


def _candidate_laws(asked: MixingLaw) -> list[MixingLaw]:
    return [NORMAL, asked] if asked.non_normal else [NORMAL]


def _penalised_loglik(result: SearchResult, loglik: float) -> float:
    """The figure by which fits with different laws are compared."""
    effects, _, noise = result.parameters.parts
    # A law must earn its μ and ν, by Akaike's criterion, if it is the noise's or if its ν is at the top.
    merit = loglik - noise.law.min_gain
    if effects.nu > 0.99 * _MAX_NU:
        merit -= effects.law.min_gain
    # A tie goes to the normal law, and to a search that converged.
    if effects.law.non_normal:
        merit -= _NEGLIGIBLE_INCREASE
    if not result.converged:
        merit -= _NEGLIGIBLE_INCREASE
    return merit


@dataclass(frozen=True)
class _WideCoordinates(SearchCoordinates):
    """Coordinates in which the search can reach very skewed laws. They differ from the usual in two ways.

    The relative skew η is replaced by a multiple of asinh η. And β describes the mode of the response, not
    its mean: a very skewed part has its mean far from its bulk, so the usual β follows a narrow, bent ridge.
    """

    unit_shifts: Floats  # (2, p) the change of β that acts as adding 1 to the effect, and 1 to the noise

    @cached_property
    def skew_positions(self) -> Ints:
        return np.flatnonzero([key.endswith(".mu") for key in self.keys])

    def vector(self, parameters: NgmeParameters) -> Floats:
        at_modes = replace(parameters, beta=parameters.beta + self._mean_to_mode(parameters))
        vector = super().vector(at_modes)
        skews = self.skew_positions
        vector[skews] = np.arcsinh(vector[skews]) / self._stretch(vector)
        return vector

    def parameters(self, vector: Floats) -> NgmeParameters:
        usual = vector.copy()
        skews = self.skew_positions
        usual[skews] = np.sinh(vector[skews] * self._stretch(vector))
        at_modes = super().parameters(usual)
        return replace(at_modes, beta=at_modes.beta - self._mean_to_mode(at_modes))

    def _stretch(self, vector: Floats) -> Floats:
        """asinh η over its coordinate. With heavier tails, η must go further to shape the bulk as well."""
        log_nu = vector[self.skew_positions + 1]
        max_skew = _MAX_RELATIVE_SKEW * (1 + np.exp(-log_nu))
        return np.arcsinh(max_skew) / math.asinh(_MAX_RELATIVE_SKEW)

    def _mean_to_mode(self, parameters: NgmeParameters) -> Floats:
        """The change of β that moves the mean response to about its mode."""
        effects, _, noise = parameters.parts
        return np.array([_rough_mode(effects), _rough_mode(noise)]) @ self.unit_shifts

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        lower, upper = SearchCoordinates(self.template, self.time_unit).bounds
        lower[self.skew_positions] = -math.asinh(_MAX_RELATIVE_SKEW)
        upper[self.skew_positions] = math.asinh(_MAX_RELATIVE_SKEW)
        for index, part in enumerate(self.template.parts):
            if part.law.has_shape:
                upper[self.nu_position(index)] = math.log(_MAX_NU - part.law.nu_floor)
            if part.law.heavy_limit:
                lower[self.nu_position(index)] = math.log(_MIN_NU)
        return lower, upper


def _rough_mode(part: RandomPart) -> float:
    """The mean of a part, given that its V is at its mode."""
    if not part.law.has_skew:
        return 0.0
    p, a, b = part.unit_gig()
    mode_of_v = np.sum(b / (np.sqrt((1 - p) ** 2 + a * b) + 1 - p))
    return location(part) + part.scale * part.skew[0] * mode_of_v


@dataclass(frozen=True)
class _Objective:
    """The log-likelihood, its score and its information, as functions of the search's vector."""

    data: ScaledPanel
    coordinates: _WideCoordinates
    difference: float  # the step of a numerical derivative

    @classmethod
    def around(cls, data: ScaledPanel, first: NgmeParameters) -> "_Objective":
        # The columns of X are orthonormal, so these are the regressions of z and of 1 on them.
        unit_shifts = np.array([data.x @ data.z.sum(axis=0) / len(data.y), data.x.mean(axis=1)])
        # Skewness acts on an outlier in proportion to its size, so a far outlier needs a short step.
        furthest = np.abs(data.residual(first.beta)).max() / first.parts[NOISE].scale
        return cls(data, _WideCoordinates(first, 1.0, unit_shifts), min(_DIFFERENCE, 0.01 / furthest))

    def integrand(self, vector: Floats) -> Integrand:
        return Integrand(self.data, self.coordinates.parameters(vector))

    def score(self, vector: Floats, integral: Integral) -> Floats:
        """The gradient, by Fisher's identity: the posterior mean of the derivative of log p(y, u)."""
        nodes = integral.nodes
        p = len(self.data.x)
        score = np.zeros(len(vector))
        # The posterior mean of a part's log density is a weighted sum of the entries of its table.
        weighted_entries = {}
        for index, (table, errors) in self.integrand(vector).factors.items():
            by_entry, by_row = table_slopes(table, errors, nodes.subjects, nodes.u, integral.weights)
            used = by_entry != 0
            weighted_entries[index] = abscissas(table)[used], by_entry[used]
            if index == NOISE:
                score[:p] = -self.data.x @ by_row

        for index, (x, weights) in weighted_entries.items():
            place = self.coordinates.slices[index]
            for position in range(place.start, place.stop):
                step = np.zeros(len(vector))
                step[position] = self.difference
                ahead = self.coordinates.parameters(vector + step)
                behind = self.coordinates.parameters(vector - step)
                density_change = log_density(ahead.parts[index], x) - log_density(behind.parts[index], x)
                beta_change = ahead.beta - behind.beta  # because the part's mode moves
                change = weights @ density_change + score[:p] @ beta_change
                score[position] = change / (2 * self.difference)
        return score

    def information(self, vector: Floats, integral: Integral, score: Floats) -> Floats:
        """Minus the Hessian, from differences of the score on the same nodes."""
        falls = np.empty((len(vector), len(vector)))
        for position, moved in enumerate(vector + self.difference * np.eye(len(vector))):
            moved_integral = self.integrand(moved).integrate(integral.nodes)
            falls[position] = score - self.score(moved, moved_integral)
        return (falls + falls.T) / (2 * self.difference)


def _maximise(objective: _Objective, log: SearchLog) -> tuple[SearchResult, float]:
    """Newton's method within the bounds. Returns where it ended, and the log-likelihood there.

    The information is costly, so BFGS updates stand in for it while they work. The search stops only when no
    step gains under the true information.
    """
    coordinates = objective.coordinates
    lower, upper = coordinates.bounds
    vector = coordinates.vector(coordinates.template).clip(lower, upper)
    integral = objective.integrand(vector).integrate()
    score = objective.score(vector, integral)
    information = None  # the true one at `vector`, if it is known
    curvature = None  # what steps use; None asks for a fresh start from the true information
    converged = False
    for iteration in range(1, _MAX_ITERATIONS + 1):
        log.count(1)
        log.record(coordinates.parameters(vector))
        pressed_on_bound = np.where(score > 0, vector >= upper, vector <= lower)
        free = ~pressed_on_bound
        free_block = np.ix_(free, free)
        if curvature is None:
            information = objective.information(vector, integral, score)
            if not np.isfinite(information).all():
                return SearchResult.failed(coordinates, vector), -math.inf
            curvature = np.diag(np.abs(information.diagonal()) + _MIN_CURVATURE)
            curvature[free_block] = _positive_definite(information[free_block], ridge=_MIN_CURVATURE)

        step = np.zeros(len(vector))
        step[free] = np.linalg.solve(curvature[free_block], score[free])
        predicted_increase = float(score @ step / 2)
        accepted = None
        if predicted_increase > _TOLERANCE:
            accepted = _line_search(objective, vector, step, integral.loglik)
        if accepted is None:
            if information is not None:
                converged = predicted_increase < _NEGLIGIBLE_INCREASE
                break
            curvature = None
            continue

        new_vector, integral = accepted
        new_score = objective.score(new_vector, integral)
        if iteration % _HESSIAN_EVERY == 0:
            curvature = None
        else:
            curvature = _bfgs_update(curvature, new_vector - vector, score - new_score)
        vector = new_vector
        score = new_score
        information = None

    if information is None:
        information = objective.information(vector, integral, score)
    covariance = np.zeros_like(information)
    covariance[free_block] = np.linalg.inv(_positive_definite(information[free_block], ridge=1e-9))
    unsettled = np.zeros_like(free) if converged else free
    no_monte_carlo_error = 0 * covariance  # NaN stays NaN
    return SearchResult(coordinates, vector, covariance, no_monte_carlo_error, unsettled), integral.loglik


def _positive_definite(information: Floats, ridge: float) -> Floats:
    size = len(information)
    return absolute_curvature(information, np.full(size, _MIN_CURVATURE)) + ridge * np.eye(size)


def _line_search(
    objective: _Objective, vector: Floats, step: Floats, loglik: float
) -> tuple[Floats, Integral] | None:
    """Shorten the step until it beats `loglik`. Return the new vector and its integral, or None."""
    step = step / max(np.abs(step).max(), 1.0)
    for length in _STEP_LENGTHS:
        trial = (vector + length * step).clip(*objective.coordinates.bounds)
        integral = objective.integrand(trial).integrate()
        if integral.loglik > loglik:
            return trial, integral
    return None


def _bfgs_update(curvature: Floats, step: Floats, score_fall: Floats) -> Floats | None:
    """The curvature after a step, or None if the score fell so little that the old one cannot be trusted."""
    expected_fall = curvature @ step
    observed = score_fall @ step
    expected = expected_fall @ step
    if not observed > 0.05 * expected:
        return None
    change = np.outer(score_fall, score_fall) / observed - np.outer(expected_fall, expected_fall) / expected
    return curvature + change
