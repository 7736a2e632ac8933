"""Many fits of one model under different subject weights, for resampling."""

from collections.abc import Iterable

from workbench.arrays import Floats
from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.estimators.wiser.descent import Evaluation, descend
from workbench.estimators.wiser.solve import evaluate_likelihood, least_squares_start, likelihood_objective
from workbench.estimators.wiser.tiled import tile
from workbench.estimators.wiser.units import terms_of, units_of


class Refitter:
    """The default WiSER fit of a Panel, kept as the warm start of others.

    Refits return the estimates, in the order of `terms`, and whether they converged. They compute no
    standard errors, give no warning and change nothing here, so threads may share one Refitter.
    """

    def __init__(self, panel: Panel) -> None:
        panel = as_panel(panel, variance="~ 1")
        self._data = tile(panel, jobs=1)
        start = least_squares_start(self._data)
        self._level, self._units = start.level, units_of(self._data, start.level)
        descent = descend(likelihood_objective(self._data, self._level), start.point)
        self._point = descent.point
        self.terms = terms_of(panel)
        self.estimate, self.converged = self._units.estimate(descent.point), not descent.failure

    def refit(self, weights: Floats, tolerance: float = 1e-2) -> tuple[Floats, bool]:
        """Count subject i `weights[i]` times, in place of the Panel's own weights. Zeros are allowed.

        The last step, which is still taken, is shorter than `tolerance` standard errors of this fit.
        """
        data = self._data.reweighted(weights)
        descent = descend(
            likelihood_objective(data, self._level), self._point, tolerance / data.mean_weight**0.5
        )
        return self._units.estimate(descent.point), not descent.failure

    def refit_batches(self, batches: Iterable[Panel], tolerance: float = 1e-2) -> tuple[Floats, bool]:
        """Fit other subjects with the same x, z and w, one batch in memory at a time.

        `batches` is iterated once for each step, so it must not be a generator.
        """

        def evaluate(point: Floats, matrices: bool) -> Evaluation:
            parts = []
            for batch in batches:
                data = tile(batch, jobs=1, maps=self._data.maps)
                parts.append([data.mean_weight * each for each in evaluate_likelihood(data, point, matrices)])
            return Evaluation._make(map(sum, zip(*parts, strict=True)))

        objective = likelihood_objective(self._data, self._level)._replace(evaluate=evaluate)
        descent = descend(objective, self._point, tolerance)
        return self._units.estimate(descent.point), not descent.failure
