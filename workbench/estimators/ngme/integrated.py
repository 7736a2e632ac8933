"""Maximum likelihood without sampling, for the models whose likelihood `quadrature` gives."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.ngme.densities import abscissas, location, log_density
from workbench.estimators.ngme.estimate import Estimate
from workbench.estimators.ngme.gaussian import GaussianFit
from workbench.estimators.ngme.information import positive
from workbench.estimators.ngme.limits import LEAST_GAIN
from workbench.estimators.ngme.parameters import EFFECTS, NOISE, Coordinates, Parameters
from workbench.estimators.ngme.progress import Progress
from workbench.estimators.ngme.quadrature import Integral, Integrand
from workbench.estimators.ngme.scaling import Scaled
from workbench.estimators.ngme.start import Start
from workbench.kernels.ngme.tables import table_slopes

_MOST_TILT = 100.0  # with light tails; the normal term then holds 0.01% of the variance
_NU_RANGE = 1e-8, 1000.0
_MOST_ITERATIONS = 300
_GAIN, _FLAT = 1e-6, 2e-3  # promised by the next step: at a maximum, and once no step gains
_DIFFERENCE = 1e-4


@dataclass(frozen=True)
class WideCoordinates(Coordinates):
    """Coordinates that reach the limiting laws: asinh η for η, and a β that places each part's mode.

    A very skewed part has its mean far from its bulk, so the usual β would follow a narrow, bent ridge.
    """

    levels: Floats  # (2, p) the β that adds 1 to the effect, and the β that adds 1 to the noise

    @cached_property
    def tilts(self) -> list[int]:
        return [k for k, key in enumerate(self.keys) if key.endswith(".mu")]

    def vector(self, parameters: Parameters) -> Floats:
        vector = super().vector(replace(parameters, beta=parameters.beta + self._modes(parameters)))
        vector[self.tilts] = np.arcsinh(vector[self.tilts]) / self._stretch(vector)
        return vector

    def parameters(self, vector: Floats) -> Parameters:
        plain = vector.copy()
        plain[self.tilts] = np.sinh(plain[self.tilts] * self._stretch(vector))
        found = super().parameters(plain)
        return replace(found, beta=found.beta - self._modes(found))

    def _stretch(self, vector: Floats) -> Floats:
        """The heavier the tails, the larger η must be for the skewing term to shape the bulk as well."""
        return np.arcsinh(_MOST_TILT * (1 + np.exp(-vector[np.add(self.tilts, 1)]))) / math.asinh(_MOST_TILT)

    def _modes(self, parameters: Parameters) -> Floats:
        """Roughly: each part at the mode of its V."""
        modes = np.zeros(2)
        for k, part in enumerate(parameters.parts[index] for index in (EFFECTS, NOISE)):
            if part.law.nu_range:
                p, a, b = part.law.gig(np.ones(1), part.nu)
                v = np.sum(b / (np.sqrt((1 - p) ** 2 + a * b) + 1 - p))
                modes[k] = location(part) + part.scale * part.skew[0] * v
        return modes @ self.levels

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        lower, upper = Coordinates(self.template, 1.0).bounds
        lower[self.tilts], upper[self.tilts] = -math.asinh(_MOST_TILT), math.asinh(_MOST_TILT)
        for part, place in zip(self.template.parts, self.places, strict=True):
            if part.law.nu_range:
                upper[place][-1] = math.log(_NU_RANGE[1] - part.law.nu_floor)
            if part.law.heavy_limit:
                lower[place][-1] = math.log(_NU_RANGE[0])
        return lower, upper


def fit_integrated(data: Scaled, start: Start, gaussian: GaussianFit, progress: Progress) -> Estimate | None:
    """The estimate, or None if the Gaussian fit to the same data is the answer.

    The models with a normal law in place of either other are fitted too, since each is a limit of the whole.
    Starts come from the Gaussian fits both without and with the outliers.
    """
    plain = start.ignoring_outliers(gaussian.interior())
    best, highest = None, gaussian.loglik
    for effects, noise in product(*({"normal": 0, start.laws[k]: 0} for k in (EFFECTS, NOISE))):
        if effects == noise == "normal":
            continue
        robust = [start] if start.total.any() and (noise != "normal" or not start.excess.rows.any()) else []
        for each in [*robust, plain]:
            first, path = replace(each, laws=[effects, "normal", noise]).parameters(1.0), Progress(0)
            estimate, loglik = _Ascent.of(data, first).climb(path)
            # A law must earn its μ and ν, by Akaike's criterion, if it is the noise's or has a vast ν.
            parts = estimate.parameters.parts
            costly = (noise != "normal") + (parts[EFFECTS].nu > 0.99 * _NU_RANGE[1])
            merit = (
                loglik
                - LEAST_GAIN * costly
                - _FLAT * (effects != "normal")
                - _FLAT * estimate.unsettled.any()
            )
            if merit > highest:
                best, highest, progress.trace, progress.sweeps = estimate, merit, path.trace, path.sweeps
    return best


@dataclass(frozen=True)
class _Ascent:
    data: Scaled
    coordinates: WideCoordinates
    difference: float

    @classmethod
    def of(cls, data: Scaled, first: Parameters) -> "_Ascent":
        levels = np.array([data.x @ data.z.sum(axis=0) / len(data.y), data.x.mean(axis=1)])
        # Skewness acts on an outlier in proportion to its size.
        furthest = np.abs(data.y - first.beta @ data.x).max() / first.parts[NOISE].scale
        return cls(data, WideCoordinates(first, 1.0, levels), min(_DIFFERENCE, 0.01 / furthest))

    def climb(self, progress: Progress) -> tuple[Estimate, float]:
        """Newton's method within the bounds, with BFGS updates until a true Hessian must confirm the top."""
        coordinates, (lower, upper) = self.coordinates, self.coordinates.bounds
        vector = coordinates.vector(coordinates.template).clip(lower, upper)
        integral = self.integrand(vector).integrate()
        score, exact, converged = self.score(vector, integral), None, False
        curvature = None
        for _ in range(_MOST_ITERATIONS):
            progress.spend(1)
            progress.record(0, coordinates.parameters(vector))
            free = ~np.where(score > 0, vector >= upper, vector <= lower)
            inner, step = np.ix_(free, free), np.zeros(len(vector))
            if curvature is None:
                exact = self.information(vector, integral, score)
                if not np.isfinite(exact).all():
                    return Estimate.failed(coordinates, vector), -math.inf
                curvature = np.diag(np.abs(exact.diagonal()) + 1e-6)
                curvature[inner] = positive(exact[inner], np.full(free.sum(), 1e-6)) + 1e-6 * np.eye(
                    free.sum()
                )
            step[free] = np.linalg.solve(curvature[inner], score[free])
            promised = float(score @ step / 2)
            found = self.line_search(vector, step, integral.loglik) if promised > _GAIN else None
            if found is None and exact is not None:
                converged = promised < _FLAT
                break
            if found is None:
                curvature = None
                continue
            moved, (vector, integral), exact = found[0] - vector, found, None
            fall, score = score - (new := self.score(vector, integral)), new
            pushed = curvature @ moved
            if fall @ moved > 0.05 * (pushed @ moved) and progress.sweeps % 20:
                curvature += np.outer(fall, fall) / (fall @ moved) - np.outer(pushed, pushed) / (
                    pushed @ moved
                )
            else:
                curvature = None
        if exact is None:
            exact = self.information(vector, integral, score)
        covariance = np.zeros_like(exact)
        covariance[inner] = np.linalg.inv(
            positive(exact[inner], np.full(free.sum(), 1e-6)) + 1e-9 * np.eye(free.sum())
        )
        return Estimate(
            coordinates, vector, covariance, 0 * covariance, free & (not converged)
        ), integral.loglik

    def line_search(self, vector: Floats, step: Floats, loglik: float) -> tuple[Floats, Integral] | None:
        step = step / max(np.abs(step).max(), 1.0)
        for length in 0.3 ** np.arange(10):
            trial = (vector + length * step).clip(*self.coordinates.bounds)
            if (integral := self.integrand(trial).integrate()).loglik > loglik:
                return trial, integral
        return None

    def integrand(self, vector: Floats) -> Integrand:
        return Integrand(self.data, self.coordinates.parameters(vector))

    def score(self, vector: Floats, integral: Integral) -> Floats:
        """By Fisher's identity: the posterior mean of the derivative of log p(y, u)."""
        integrand, (owners, u, _), p = self.integrand(vector), integral.nodes, len(self.data.x)
        score, masses = np.zeros(len(vector)), {}
        for index, (table, errors) in integrand.terms.items():
            by_entry, by_row = table_slopes(table, errors, owners, u, integral.weights)
            masses[index] = abscissas(table)[by_entry != 0], by_entry[by_entry != 0]
            if index == NOISE:
                score[:p] = -self.data.x @ by_row
        for index, (x, mass) in masses.items():
            for k in range(len(vector))[self.coordinates.places[index]]:
                step = self.difference * (np.arange(len(vector)) == k)
                ahead, behind = (self.coordinates.parameters(vector + each) for each in (step, -step))
                change = mass @ (log_density(ahead.parts[index], x) - log_density(behind.parts[index], x))
                score[k] = (change + score[:p] @ (ahead.beta - behind.beta)) / (2 * self.difference)
        return score

    def information(self, vector: Floats, integral: Integral, score: Floats) -> Floats:
        rows = [
            score - self.score(moved, self.integrand(moved).integrate(integral.nodes))
            for moved in vector + self.difference * np.eye(len(vector))
        ]
        return (np.array(rows) + np.transpose(rows)) / (2 * self.difference)
