"""The result of `gee`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.errors import InputError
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
    _panel: Panel
    _schedule: Schedule

    def facts(self) -> dict[str, object]:
        facts = {**super().facts(), "dispersion": self.dispersion}
        if self.correlation == "ar1":
            facts["time step of alpha"] = self._schedule.step
        return facts

    def _new_panel(self, data: Any, response: bool) -> Panel:
        if data is None:
            return self._panel
        if isinstance(data, Panel):
            if data.x_names != self._panel.x_names:
                raise InputError(
                    f"The new Panel needs the columns {self._panel.x_names}, not {data.x_names}."
                )
            return data
        if self._panel.design is None:
            raise InputError("This fit was made from a Panel without a formula, so give new data as a Panel.")
        return self._panel.design.panel(data, response=response)

    def _means(self, panel: Panel, coefficients: Floats) -> Floats:
        """For coefficients (p,), or (N, p) with a row for each of the Panel's."""
        eta = (panel.x * coefficients).sum(axis=1)
        return FAMILIES[self.family].mean(eta if panel.linear_offset is None else eta + panel.linear_offset)


@result
class GeeFit(MarginalFit):
    """A fitted GEE."""

    def predict(self, data: Any = None) -> pd.Series:
        """The mean response for each row of `data`, or of the fitted data; NaN if a predictor is missing."""
        panel = self._new_panel(data, response=False)
        return in_table_order(self._means(panel, self.coef()), panel, data)

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.gee.plots import draw_gee

        means = self._means(self._panel, self.coef())
        variance = {
            "gaussian": means**0,
            "binomial": means * (1 - means),
            "poisson": means,
            "gamma": means**2,
        }
        residuals = (self._panel.y - means) / np.sqrt(self.dispersion * variance[self.family] + 1e-300)
        alpha = self.estimate[len(self.coef()) :]
        draw_gee(figure, self._panel, means, residuals, self._schedule, alpha)


def in_table_order(means: Floats, panel: Panel, data: Any) -> pd.Series:
    """A Panel's values, put back in the rows of the table that it came from."""
    if panel.rows is not None and not isinstance(data, Panel):
        scattered = np.full(max(panel.n_obs + panel.n_dropped, panel.rows.max() + 1), np.nan)
        scattered[panel.rows] = means
        means = scattered
    return pd.Series(means, index=data.index if isinstance(data, pd.DataFrame) else None, name="mean")
