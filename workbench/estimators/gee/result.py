"""The result of `gee`."""

from typing import TYPE_CHECKING

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.estimators.fit import Fit, result
from workbench.estimators.gee.families import FAMILIES
from workbench.estimators.gee.schedule import Schedule

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure


@result
class MarginalFit(Fit):
    """What a GEE and a grouped GEE share."""

    family: str
    correlation: str
    dispersion: float
    panel: Panel
    _schedule: Schedule

    def facts(self) -> dict[str, object]:
        facts = {**super().facts(), "dispersion": self.dispersion}
        if self.correlation == "ar1":
            facts["time step of alpha"] = self._schedule.step
        return facts

    def _inverse_link(self, linear: Floats) -> Floats:
        return FAMILIES[self.family].mean(linear)

    def _means(self, panel: Panel, coefficients: Floats) -> Floats:
        """For coefficients (p,), or (N, p) with a row for each of the Panel's."""
        eta = (panel.x * coefficients).sum(axis=1)
        return self._inverse_link(eta if panel.linear_offset is None else eta + panel.linear_offset)


@result
class GeeFit(MarginalFit):
    """A fitted GEE."""

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.gee.plots import draw_gee

        means = self._means(self.panel, self.coef())
        variance = {
            "gaussian": means**0,
            "binomial": means * (1 - means),
            "poisson": means,
            "gamma": means**2,
        }
        residuals = (self.panel.y - means) / np.sqrt(self.dispersion * variance[self.family] + 1e-300)
        alpha = self.estimate[len(self.coef()) :]
        draw_gee(figure, self.panel, means, residuals, self._schedule, alpha)
