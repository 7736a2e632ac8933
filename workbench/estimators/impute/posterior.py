"""Draw the parameters of an MMRM from their posterior, by data augmentation (Schafer 1997).

The prior is flat in β, and Jeffreys' |Σ|^-(T + 1)/2. Each draw ends a chain of its own, which starts at the
REML estimates, so the draws are independent. A sweep draws the missed responses, then β, and then Σ. It
leaves the share λ of the distance to the posterior, where λ is the largest fraction of missing information.
"""

import math

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.impute.completion import Parameters, completed_residuals, means_of
from workbench.estimators.impute.trial import Trial
from workbench.estimators.mmrm.result import MmrmFit

_DISTANCE_LEFT = 0.03  # after all sweeps; the variance of the draws lacks the square of this share
_MIN_SWEEPS = 4
_MAX_MISSING_INFORMATION = 0.995  # which takes 700 sweeps


class Posterior:
    """A sampler for one trial. It works with the coefficients γ = Rβ of the orthonormal Q in X = QR."""

    def __init__(self, trial: Trial, model: MmrmFit, estimates: Parameters) -> None:
        m, n_visits, p = trial.x.shape
        q, r = np.linalg.qr(trial.x.reshape(-1, p))
        self._trial = trial
        self._q = q.reshape(trial.x.shape)
        self._r = r
        self._start = Parameters(estimates.beta @ r.T, estimates.precision)
        by_subject = q.reshape(m, -1)
        products = (by_subject.T @ by_subject).reshape(n_visits, p, n_visits, p)
        self._products = products.transpose(0, 2, 1, 3).reshape(n_visits**2, p * p)  # of each two visits

        fraction = np.clip(self._missing_information(model), _DISTANCE_LEFT, _MAX_MISSING_INFORMATION)
        self.sweeps = max(_MIN_SWEEPS, math.ceil(math.log(_DISTANCE_LEFT) / math.log(fraction)))

    def draw(self, rng: np.random.Generator, count: int) -> Parameters:
        gamma = self._start.beta.repeat(count, axis=0)
        precision = self._start.precision.repeat(count, axis=0)
        mean = means_of(self._q, gamma)
        for _ in range(self.sweeps):
            residuals = completed_residuals(self._trial, mean, precision, rng)
            change = self._draw_change(rng, residuals, precision)
            change_of_mean = means_of(self._q, change)
            gamma += change
            mean += change_of_mean
            precision = _draw_precision(rng, residuals - change_of_mean)
        return Parameters(np.linalg.solve(self._r, gamma.T).T, precision)

    def _information(self, precision: Floats) -> Floats:
        """(B, p, p) that of γ, if no visit were missed."""
        p = len(self._r)
        return (precision.reshape(len(precision), -1) @ self._products).reshape(-1, p, p)

    def _draw_change(self, rng: np.random.Generator, residuals: Floats, precision: Floats) -> Floats:
        """(B, p) the next γ less the present one. It is normal about generalised least squares."""
        score = (residuals @ precision).reshape(len(precision), -1) @ self._q.reshape(-1, len(self._r))
        information = self._information(precision)
        noise = np.linalg.cholesky(information) @ rng.standard_normal((*score.shape, 1))
        return np.linalg.solve(information, score[:, :, None] + noise)[:, :, 0]

    def _missing_information(self, model: MmrmFit) -> float:
        """λ: one less the smallest ratio of the observed information to the complete, in β or in Σ."""
        p = len(self._r)
        gamma_cov = self._r @ model.covariance[:p, :p] @ self._r.T
        gamma_information = self._information(self._start.precision)[0]
        slopes = self._start.precision @ model.response_law().structure.derivatives(model.estimate[p:])
        sigma_information = len(self._q) / 2 * np.tensordot(slopes, slopes, ((1, 2), (2, 1)))
        ratios = (gamma_information @ gamma_cov, sigma_information @ model.covariance[p:, p:])
        return 1 - 1 / max(np.linalg.eigvals(ratio).real.max() for ratio in ratios)


def _draw_precision(rng: np.random.Generator, residuals: Floats) -> Floats:
    """(B, T, T) Wishart on m degrees of freedom with the scale (r'r)⁻¹, by Bartlett's decomposition."""
    count, m, n_visits = residuals.shape
    visits = np.arange(n_visits)
    bartlett = np.tril(rng.standard_normal((count, n_visits, n_visits)), -1)
    bartlett[:, visits, visits] = np.sqrt(rng.chisquare(m - visits, (count, n_visits)))
    root = np.linalg.solve(np.linalg.cholesky(residuals.mT @ residuals).mT, bartlett)
    return root @ root.mT
