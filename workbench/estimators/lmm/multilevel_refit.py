"""Many ML fits of one model with several grouping factors, for the bootstrap."""

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.estimators.common.symmetric import square_root
from workbench.estimators.lmm.estimator import lmm_terms, require_fittable
from workbench.estimators.lmm.multilevel import Multilevel
from workbench.estimators.lmm.multilevel_solve import maximise_cov, solve_multilevel
from workbench.estimators.lmm.noise import Noise
from workbench.kernels.multilevel.layout import Reduction
from workbench.vech import vech

_MAX_INFLATION = 1e4  # of a standard error; a resample with more has lost all the subjects of a level


class MultilevelRefitter:
    """The ML fit of a Panel, kept as the warm start of others. Threads may share one."""

    def __init__(self, panel: Panel) -> None:
        self._model = Multilevel(panel, Noise(panel))
        require_fittable(panel, self._model.scaling)
        self._fitted = solve_multilevel(self._model, reml=False)
        self.terms = lmm_terms(panel)
        self.estimate = self._fitted.estimate(self._model)
        self.converged = self._fitted.converged

    def refit(self, weights: Floats) -> Floats:
        """(r, k) the estimates when subject i counts `weights[:, i]` times; NaN where a fit failed."""
        return np.array([self._solve(self._model.reduce(self._fitted.phi, own)) for own in weights])

    def refit_simulated(self, weights: Floats, rng: np.random.Generator) -> Floats:
        """For each row of `weights`, which are all 1, the estimates from newly drawn effects and noise."""
        model = self._model
        fitted = self._fitted
        mean = model.rows[:, :-1] @ -fitted.to_residual[:-1]
        root = np.zeros(fitted.cov.shape)
        for part in model.in_cov:
            root[part, part] = square_root(vech(fitted.cov[part, part]))
        estimates = []
        for _ in weights:
            effects = model.times_cov(root, rng.standard_normal((model.n_effects, 1)))
            deviations = model.times_z(effects)[:, 0] + rng.standard_normal(len(mean))
            response = mean + np.sqrt(fitted.variance) * deviations
            estimates.append(self._solve(model.reduce(fitted.phi, None, response)))
        return np.array(estimates)

    def _solve(self, data: Reduction) -> Floats:
        fitted = self._fitted
        refit = maximise_cov(self._model, data, fitted.cov, fitted.phi, reml=False)
        keeps_rank = (refit.at.whitener.diagonal() < _MAX_INFLATION * fitted.at.whitener.diagonal()).all()
        return (
            refit.estimate(self._model)
            if refit.converged and keeps_rank
            else np.full(len(self.terms), np.nan)
        )
