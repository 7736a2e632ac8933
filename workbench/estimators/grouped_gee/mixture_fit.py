"""`assignment="mixture"`: from a grouped fit to the maximum of the mixture's likelihood, with its sandwich.

A grouped fit puts each subject wholly in one group, and those that it misplaces bias the coefficients however
many subjects there are. The mixture weights each subject by its probabilities of membership instead.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.estimators.common.families import require_response
from workbench.estimators.common.optimiser import Maximum, Point, maximise
from workbench.estimators.grouped_gee.margins import MARGINS
from workbench.estimators.grouped_gee.mixture import normalised
from workbench.estimators.grouped_gee.mixture_likelihood import SeriesLikelihood
from workbench.estimators.grouped_gee.solve import DIVERGED, FIRST_PENALTY, Grouping

_FIRST_ALPHAS = (0.05, 0.9)  # the range of the start; at zero the search could not leave the edge
_ALPHA_EDGE = 1e-6  # a correlation this near 0 or 1 is at the edge of its range
_MAX_LOG_ODDS_SD = 10.0  # beyond this, the data say nothing of how two groups divide their subjects


class MixtureFit(NamedTuple):
    """The maximum. Subjects are in the order of the blocks, and estimates in the Problem's units."""

    state: Grouping  # each subject has the label of its most probable group
    probabilities: Floats  # (groups, m)
    loglik: float
    dispersion: float  # the variance over the family's variance function
    influences: Floats  # (estimates, terms of the sandwich) of the coefficients, correlations and shares
    distinct: bool  # whether the data determine the shares

    def reordered(self, order: Ints) -> "MixtureFit":
        """The same fit, in which group `order[g]` has become group g."""
        n_groups, p = self.state.coefficients.shape
        coefficients, alphas, shares = np.split(self.influences, [n_groups * p, -n_groups])
        coefficients = coefficients.reshape(n_groups, p, -1)[order].reshape(n_groups * p, -1)
        if len(alphas) > 1:
            alphas = alphas[order]
        return self._replace(
            state=self.state.reordered(order),
            probabilities=self.probabilities[order],
            influences=np.vstack([coefficients, alphas, shares[order]]),
        )


def require_mixture(panel: Panel, family: str, correlation: str) -> None:
    """Refuse what has no likelihood here."""
    if correlation == "unstructured":
        raise InputError(
            "assignment='mixture' does not take correlation='unstructured'. Use 'exchangeable' or 'ar1', or "
            "assignment='likelihood'."
        )
    if MARGINS[family].discrete:
        rule = f"With assignment='mixture' a {family} response must be a whole number"
        require_response(panel, panel.y % 1 == 0, rule, "Fit with assignment='residuals'.")


def membership(likelihood: SeriesLikelihood, state: Grouping) -> Floats:
    """(groups, m) the probabilities of any subjects under a fitted mixture."""
    assert state.shares is not None
    logliks = likelihood.components(state.coefficients, state.alpha.ravel(), state.dispersion).logliks
    return normalised(logliks + np.log(state.shares)[:, None])[0]


def maximise_mixture(likelihood: SeriesLikelihood, start: Grouping) -> MixtureFit:
    """Search from a grouped fit. A group with no finite maximum gets the penalty that it would get there."""
    search = _Search(likelihood, start)
    maximum = search.run()
    unbounded = search.unbounded_groups(maximum)
    if unbounded.any():
        search.penalties[unbounded] = FIRST_PENALTY
        maximum = search.run()
    return search.result(maximum)


class _Subjects(NamedTuple):
    """What a point of the search says of each subject."""

    probabilities: Floats  # (groups, m)
    scores: Floats  # (parameters, m)
    loglik: float  # without the penalty


class _Search:
    """The parameters are the coefficients, a root of each correlation, the margin's free one, and log odds.

    α = tanh(root²), so that α = 0 is an ordinary maximum. The log odds are of each share against the first.
    """

    def __init__(self, likelihood: SeriesLikelihood, start: Grouping) -> None:
        self.likelihood = likelihood
        self.start = start
        self.n_groups, self.p = start.coefficients.shape
        self.penalties = np.zeros(self.n_groups)
        n_alphas = 0 if likelihood.correlation == "independence" else len(start.alpha)
        ends = np.cumsum([start.coefficients.size, n_alphas, likelihood.margin.has_dispersion]).tolist()
        self.coefficients, self.roots, self.free, self.log_odds = map(slice, [0, *ends], [*ends, None])

    def run(self) -> Maximum:
        with np.errstate(all="ignore"):  # the search steps back from a point that overflows
            first = self._evaluate(self._first_parameters())
            scores = first.state.scores
            guess = np.linalg.inv(scores @ scores.T + np.eye(len(scores)))
            return maximise(self._evaluate, first, guess, good_guess=True)

    def unbounded_groups(self, maximum: Maximum) -> np.ndarray:
        """Those whose coefficients ran away, or along which the likelihood is flat."""
        variances = maximum.covariance.diagonal()[self.coefficients].reshape(self.n_groups, -1)
        flat = variances.max(axis=1) > DIVERGED**2
        if self.likelihood.margin.family == "gaussian":
            return flat
        coefficients = self._unpack(maximum.point.parameters)[0]
        return flat | (np.linalg.norm(coefficients, axis=1) > DIVERGED)

    def result(self, maximum: Maximum) -> MixtureFit:
        parameters = maximum.point.parameters
        subjects: _Subjects = maximum.point.state
        coefficients, alpha, dispersion, shares = self._unpack(parameters)
        at_edge = np.minimum(alpha, 1 - alpha) < _ALPHA_EDGE
        alphas = np.where(alpha < _ALPHA_EDGE, 0.0, alpha) if len(alpha) else np.zeros(len(self.start.alpha))
        state = replace(
            self.start,
            labels=subjects.probabilities.argmax(axis=0),
            coefficients=coefficients,
            alpha=alphas.reshape(-1, 1, 1),
            penalties=self.penalties,
            dispersion=dispersion,
            shares=shares,
            constrained=bool(at_edge.any()),
            refills=0,
            cycled=False,
            iterations=self.start.iterations + maximum.steps,
            converged=maximum.converged,
        )

        # A penalty counts as a prior, in the meat as in the bread.
        prior = np.eye(len(parameters), coefficients.size) * np.repeat(np.sqrt(self.penalties), self.p)
        influences = maximum.covariance @ np.hstack([subjects.scores, prior])
        of_alpha = self._alpha_slopes(parameters)[:, None] * influences[self.roots]
        of_alpha[at_edge] = np.nan
        of_shares = (np.diag(shares) - np.outer(shares, shares))[:, 1:] @ influences[self.log_odds]
        return MixtureFit(
            state=state,
            probabilities=subjects.probabilities,
            loglik=subjects.loglik,
            dispersion=self._pearson_dispersion(state, subjects.probabilities),
            influences=np.vstack([influences[self.coefficients], of_alpha, of_shares]),
            distinct=bool((maximum.covariance.diagonal()[self.log_odds] < _MAX_LOG_ODDS_SD**2).all()),
        )

    def _first_parameters(self) -> Floats:
        start = self.start
        likelihood = self.likelihood
        margin = likelihood.margin
        sizes = np.bincount(start.labels, minlength=self.n_groups) + 0.5
        parameters = np.zeros(self.log_odds.start + self.n_groups - 1)
        parameters[self.coefficients] = start.coefficients.ravel()
        parameters[self.log_odds] = np.log(sizes[1:] / sizes[0])
        if likelihood.correlation != "independence":
            alpha = start.latent_alpha if margin.family == "binomial" else start.alpha
            parameters[self.roots] = np.sqrt(np.arctanh(alpha.ravel().clip(*_FIRST_ALPHAS)))
        if margin.has_dispersion:
            own_group = np.repeat(start.labels, likelihood.counts)
            means = likelihood.means(start.coefficients)[own_group, np.arange(len(own_group))]
            parameters[self.free] = margin.start(likelihood.y, means)
        return parameters

    def _unpack(self, parameters: Floats) -> tuple[Floats, Floats, float, Floats]:
        """The coefficients, correlations, dispersion and shares."""
        coefficients = parameters[self.coefficients].reshape(self.n_groups, -1)
        alpha = np.tanh(parameters[self.roots] ** 2)
        odds = np.exp(np.append(0.0, parameters[self.log_odds]))
        margin = self.likelihood.margin
        dispersion = 1.0
        if margin.has_dispersion:
            dispersion = margin.dispersion(parameters[self.free.start], self.likelihood.y)
        return coefficients, alpha, dispersion, odds / odds.sum()

    def _alpha_slopes(self, parameters: Floats) -> Floats:
        roots = parameters[self.roots]
        return 2 * roots / np.cosh(roots**2) ** 2

    def _evaluate(self, parameters: Floats, _nearby: Point | None = None) -> Point:
        coefficients, alpha, dispersion, shares = self._unpack(parameters)
        parts = self.likelihood.components(coefficients, alpha, dispersion)
        probabilities, loglik = normalised(parts.logliks + np.log(shares)[:, None])

        scores = np.empty((len(parameters), probabilities.shape[1]))
        by_coefficients = probabilities[:, None] * parts.by_coefficients
        scores[self.coefficients] = by_coefficients.reshape(coefficients.size, -1)
        by_alpha = probabilities * parts.by_alpha
        if len(alpha) < self.n_groups:
            by_alpha = by_alpha.sum(axis=0)
        scores[self.roots] = self._alpha_slopes(parameters)[:, None] * by_alpha
        by_log_dispersion = (probabilities * parts.by_log_dispersion).sum(axis=0)
        free_slope = self.likelihood.margin.log_dispersion_slope(parameters[self.free])
        scores[self.free] = np.outer(free_slope, by_log_dispersion)
        scores[self.log_odds] = (probabilities - shares[:, None])[1:]

        pull = self.penalties[:, None] * coefficients
        gradient = scores.sum(axis=1)
        gradient[self.coefficients] -= pull.ravel()
        value = loglik - np.vdot(pull, coefficients) / 2 if np.isfinite(gradient).all() else np.nan
        return Point(parameters, float(value), gradient, _Subjects(probabilities, scores, loglik))

    def _pearson_dispersion(self, state: Grouping, probabilities: Floats) -> float:
        """The margin's own dispersion, unless that is a negative binomial's, which means something else."""
        likelihood = self.likelihood
        if likelihood.margin.family != "poisson":
            return state.dispersion
        means = likelihood.means(state.coefficients)
        squares = (likelihood.y - means) ** 2 / means
        return float(np.average(squares, weights=np.repeat(probabilities, likelihood.counts, axis=1)))
