"""Maximise the likelihood of a `Multilevel`: over Λ in compiled code, and over the noise's φ around that."""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.errors import InputError
from workbench.estimators.common import optimiser
from workbench.estimators.lmm.multilevel import Multilevel
from workbench.kernels.multilevel.layout import Reduction
from workbench.kernels.multilevel.likelihood import Evaluation, evaluate
from workbench.kernels.multilevel.search import maximise

_START = 0.5  # each factor's variance over the noise's
_DIFFERENCE = 1e-4  # the step of a central difference in φ
_FEW_ROWS = 10  # for each entry of Σ; with fewer, the likelihood may have several maxima
_RESTARTS = 4
_ROUNDING = 1e-7  # between the log-likelihoods of two fits of one maximum
_NO_NOISE = 1e-14  # σ², as a share of the variance that least squares leaves


class MultilevelSolution(NamedTuple):
    """Where a fit ended, in internal units."""

    data: Reduction  # at φ
    cov: Floats  # (Q, Q) Λ
    phi: Floats
    at: Evaluation
    converged: bool
    iterations: int

    @property
    def to_residual(self) -> Floats:
        """(-β, 1), which [X y] is multiplied by."""
        return self.at.whitener[-1] / self.at.whitener[-1, -1]

    @property
    def variance(self) -> float:
        """σ²."""
        return 1 / (self.at.n * self.at.whitener.item(-1) ** 2)

    def unweighted(self, model: Multilevel) -> Evaluation:
        """`at`, for one copy of each subject."""
        if model.panel.weights is None:
            return self.at
        return evaluate(model.reduce(self.phi, None), self.cov, False)

    def estimate(self, model: Multilevel) -> Floats:
        """β, the free entries of Σ, and the noise's terms, in the user's units."""
        point = np.concatenate((-self.to_residual[:-1], self.cov.ravel()))
        plain = model.scaling.to_estimates(point, self.variance)
        return np.append(plain[:-1], model.noise.estimates(self.phi, plain[-1])) if len(self.phi) else plain


def solve_multilevel(model: Multilevel, reml: bool) -> MultilevelSolution:
    """The fit to the Panel's own response and weights."""
    phi = model.noise.start()
    data = model.reduce(phi, model.panel.weights)
    widths = [len(factor.z_names) for factor in model.factors]
    start = np.diag([_START / width for width in widths for _ in range(width)])
    solution = maximise_cov(model, data, start, phi, reml)
    if not solution.variance > _NO_NOISE:
        raise InputError(
            "The model fits the response exactly, so there is no noise to estimate. Check that the response "
            "varies within the innermost groups, and is not among the predictors."
        )
    if data.n_obs < _FEW_ROWS * len(model.scaling.structure.rows):
        solution = _multistart(model, solution, reml)
    return _maximise_noise(model, solution, reml) if len(phi) else solution


def maximise_cov(
    model: Multilevel, data: Reduction, start: Floats, phi: Floats, reml: bool
) -> MultilevelSolution:
    """The best Λ for data that were reduced at `phi`."""
    structure = model.scaling.structure
    cov = start.copy()
    _, iterations, converged = maximise(data, structure.rows, structure.columns, cov, reml)
    return MultilevelSolution(data, cov, phi, evaluate(data, cov, reml), converged, iterations)


def _multistart(model: Multilevel, best: MultilevelSolution, reml: bool) -> MultilevelSolution:
    """The highest of several maxima: from large variances, and from effects that are perfectly correlated."""
    size = len(best.cov)
    vectors = 3 * np.random.default_rng(1).standard_normal((_RESTARTS, size))
    correlated = [np.outer(vector, vector) * model.scaling.structure.in_blocks for vector in vectors]
    for start in (20 * np.eye(size), *correlated):
        other = maximise_cov(model, best.data, start, best.phi, reml)
        if other.converged and other.at.loglik > best.at.loglik + _ROUNDING:
            best = other
    return best


def _maximise_noise(model: Multilevel, first: MultilevelSolution, reml: bool) -> MultilevelSolution:
    """Maximise the profile likelihood of φ. At the best Λ, its gradient is that with Λ held fixed."""
    weights = model.panel.weights
    steps = _DIFFERENCE * np.eye(len(first.phi))

    def point_at(solution: MultilevelSolution) -> optimiser.Point:
        def loglik(phi: Floats) -> float:
            return evaluate(model.reduce(phi, weights), solution.cov, reml).loglik

        changes = np.array([loglik(solution.phi + step) - loglik(solution.phi - step) for step in steps])
        return optimiser.Point(solution.phi, solution.at.loglik, changes / (2 * _DIFFERENCE), solution)

    def profile(phi: Floats, nearby: optimiser.Point) -> optimiser.Point:
        return point_at(maximise_cov(model, model.reduce(phi, weights), nearby.state.cov, phi, reml))

    with np.errstate(all="ignore"):
        maximum = optimiser.maximise(profile, point_at(first), np.eye(len(steps)) * 10 / first.at.n)
    best: MultilevelSolution = maximum.point.state
    model.noise.require_printable(best.phi)
    return best._replace(converged=best.converged and maximum.converged, iterations=maximum.steps)
