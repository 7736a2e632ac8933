"""The logistic mixed model in which every coefficient is random."""

from typing import NamedTuple

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.estimators.competitors.rows import Rows
from workbench.estimators.gee.families import logistic
from workbench.estimators.glmm.estimator import glmm


class MixedLogistic(NamedTuple):
    coefficients: Floats  # (p,)
    modes: Floats  # (m, p) conditional modes of the random effects
    converged: bool

    def predict(self, x: Floats) -> Floats:
        """For one new row (m, p) of each subject."""
        return logistic((x * (self.coefficients + self.modes)).sum(axis=1))


def fit_mixed_logistic(rows: Rows, z: Floats) -> MixedLogistic:
    fit = glmm(Panel(y=rows.y, x=rows.x, z=z, offsets=rows.offsets))
    return MixedLogistic(fit.coef(), fit.effects, fit.converged)
