"""What `wiser` returns."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.errors import InputError, require_level
from workbench.estimators.fit import Fit, result
from workbench.estimators.wiser.symmetric import unvech

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure


@result
class WiserFit(Fit):
    """Estimates of beta (`mean`), tau (`within`) and Sigma (`random`), with their sandwich covariance."""

    on_boundary: bool  # whether Sigma is singular
    restarted: bool  # whether the rounds failed from the paper's start, and began again from the default fit
    panel: Panel  # the data that were fitted

    @property
    def random_cov(self) -> Floats:
        """(q, q) Sigma."""
        return unvech(self.coef("random"))

    def predict(self, data: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The population mean and the within-subject variance at each row, with confidence limits.

        `data` is a table or a Panel. Its rows keep their order and labels, and one that lacks a predictor
        gets NaN. The default is the fitted rows, labelled by their positions in the table.
        """
        require_level(level)
        panel = self._panel_of(data)
        mean, mean_se = self._linear("mean", panel.x)
        log_variance, log_se = self._linear("within", panel.w)
        z = ndtri(0.5 + level / 2)
        columns = {
            "mean": mean,
            "mean_lower": mean - z * mean_se,
            "mean_upper": mean + z * mean_se,
            "within_variance": np.exp(log_variance),
            "within_lower": np.exp(log_variance - z * log_se),
            "within_upper": np.exp(log_variance + z * log_se),
        }
        if isinstance(data, Panel) or panel.rows is None:
            return pd.DataFrame(columns)
        predicted = pd.DataFrame(columns, index=panel.rows).sort_index()
        if data is None:
            return predicted
        predicted = predicted.reindex(range(panel.n_obs + panel.n_dropped))
        return predicted.set_axis(data.index) if isinstance(data, pd.DataFrame) else predicted

    def _panel_of(self, data: Any) -> Panel:
        if data is None:
            return self.panel
        if isinstance(data, Panel):
            if data.x_names != self.panel.x_names or data.w_names != self.panel.w_names:
                raise InputError(f"To predict, a Panel needs the columns of the fitted one, {self.panel}.")
            return data
        if (design := self.panel.design) is None:
            raise InputError("This fit was made without a formula, so it can predict only for a Panel.")
        return replace(design, model=replace(design.model, random=())).panel(data, response=False)

    def _linear(self, component: str, columns: Floats) -> tuple[Floats, Floats]:
        """One component's linear predictor, and its standard error."""
        chosen = np.array([term.component == component for term in self.terms])
        if not columns.shape[1]:  # the constant that stands in for an absent variance formula
            columns = np.ones((len(columns), chosen.sum()))
        variance = (columns @ self.covariance[np.ix_(chosen, chosen)] * columns).sum(axis=1)
        return columns @ self.estimate[chosen], np.sqrt(np.maximum(variance, 0))

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.wiser.plots import draw_variance_check

        draw_variance_check(figure, self.panel, self.predict(self.panel), self.random_cov)
