"""Fill in the missed visits of a trial, for B values of the imputation model's parameters at once."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.data.responses.strategies import Strategy, lost_effect
from workbench.estimators.impute.trial import Trial

_BATCH_CELLS = 2**16  # responses that are completed at a time, so that they stay in the processor's cache


class Parameters(NamedTuple):
    """B values of the parameters of an MMRM."""

    beta: Floats  # (B, p)
    precision: Floats  # (B, T, T) the inverse of Σ

    def take(self, chosen: slice) -> "Parameters":
        return Parameters(self.beta[chosen], self.precision[chosen])


@dataclass(frozen=True)
class Imputer:
    """A trial, and what is assumed of its subjects after dropout."""

    trial: Trial
    strategy: Strategy
    delta: Floats  # (arms,) added to the imputed values after dropout

    def complete(self, parameters: Parameters, rng: np.random.Generator | None = None) -> Floats:
        """(B, m, T) the responses. A missed one is drawn, or without `rng` is its conditional mean."""
        trial = self.trial
        mean = means_of(trial.x, parameters.beta)
        if self.strategy != "mar":
            effect = mean - means_of(trial.x_reference, parameters.beta)
            mean -= lost_effect(self.strategy, effect, trial.attended)
        imputed = mean + completed_residuals(trial, mean, parameters.precision, rng)
        imputed += trial.after_dropout * self.delta[trial.arms.of_subject, None]
        return np.where(trial.missing, imputed, trial.y)


def batches(trial: Trial, count: int) -> list[slice]:
    """Cut `count` completions of a trial into runs that are made together."""
    size = max(1, _BATCH_CELLS // trial.y.size)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def means_of(x: Floats, beta: Floats) -> Floats:
    """(B, m, T) from the (m, T, p) design."""
    return (beta @ x.reshape(-1, x.shape[2]).T).reshape(len(beta), *x.shape[:2])


def completed_residuals(
    trial: Trial, mean: Floats, precision: Floats, rng: np.random.Generator | None
) -> Floats:
    """(B, m, T) the responses less `mean`, with those of the missed visits filled in.

    If P is the precision, the missed residuals have the precision P_mm and the mean -P_mm⁻¹ P_mo r_o.
    """
    residuals = np.where(trial.missing, 0.0, trial.y - mean)
    for subjects, missed in trial.incomplete_patterns:
        columns = precision[:, :, missed]
        root = np.linalg.inv(np.linalg.cholesky(columns[:, missed]))  # root'root is P_mm⁻¹
        whitened = residuals[:, subjects] @ (-columns @ root.mT)
        if rng is not None:
            whitened += rng.standard_normal(whitened.shape)
        residuals[:, subjects[:, None], missed] = whitened @ root
    return residuals
