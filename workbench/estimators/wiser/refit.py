"""Many fits of one WiSER model under different subject weights, for the bootstraps.

The data are tiled once, and each refit starts from the original estimate, so it needs only a few passes.
"""

from collections.abc import Iterable

from workbench.arrays import Floats
from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.estimators.wiser.minimise import Evaluation, minimise
from workbench.estimators.wiser.objectives import evaluate_likelihood, likelihood_objective
from workbench.estimators.wiser.scaling import scaling_of, terms_of
from workbench.estimators.wiser.solve import least_squares_start
from workbench.estimators.wiser.tiled import tile


class WiserRefitter:
    """The default WiSER fit of a Panel, kept as the warm start of others.

    Refits return the estimates, in the order of `terms`, and whether they converged. They compute no
    standard errors, give no warning and change nothing here, so threads may share one refitter.
    """

    def __init__(self, panel: Panel) -> None:
        panel = as_panel(panel, variance="~ 1")
        self._data = tile(panel, jobs=1)
        start = least_squares_start(self._data)
        self._intercept = start.intercept
        self._scaling = scaling_of(self._data.whiteners, start.intercept)
        solution = minimise(likelihood_objective(self._data, start.intercept), start.point)
        self._point = solution.point
        self.terms = terms_of(panel)
        self.estimate = self._scaling.estimate(solution.point)
        self.converged = not solution.failure

    def refit(self, weights: Floats, tolerance: float = 1e-2) -> tuple[Floats, bool]:
        """Count subject i `weights[i]` times, in place of the Panel's own weights. Zeros are allowed.

        The last step, which is still taken, is shorter than `tolerance` standard errors of this fit.
        """
        data = self._data.reweighted(weights)
        objective = likelihood_objective(data, self._intercept)
        solution = minimise(objective, self._point, tolerance / data.mean_weight**0.5)
        return self._scaling.estimate(solution.point), not solution.failure

    def refit_batches(self, batches: Iterable[Panel], tolerance: float = 1e-2) -> tuple[Floats, bool]:
        """Fit other subjects with the same x, z and w, one batch in memory at a time.

        `batches` is iterated once for each step, so it must not be a generator.
        """

        def evaluate(point: Floats, with_matrices: bool) -> Evaluation:
            by_batch = []
            for batch in batches:
                data = tile(batch, jobs=1, whiteners=self._data.whiteners)
                evaluation = evaluate_likelihood(data, point, with_matrices)
                by_batch.append([data.mean_weight * field for field in evaluation])
            return Evaluation._make(map(sum, zip(*by_batch, strict=True)))

        objective = likelihood_objective(self._data, self._intercept)._replace(evaluate=evaluate)
        solution = minimise(objective, self._point, tolerance)
        return self._scaling.estimate(solution.point), not solution.failure
