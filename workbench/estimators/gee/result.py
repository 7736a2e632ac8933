"""The result of `gee`."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.estimators.degrees import Degrees
from workbench.estimators.fit import Fit, result
from workbench.estimators.gee.criteria import correlation_criterion, quasi_likelihood
from workbench.estimators.gee.families import FAMILIES, LINKS, per_trial, variance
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
    """A fitted GEE. It has all the attributes and methods of `Fit`, and these.

    Attributes
    ----------
    family, link, correlation
        The model that was fitted.
    dispersion
        The mean squared Pearson residual.
    qic
        Pan's criterion, `-2 * quasi_likelihood + 2 * cic`. Smaller is better.
    quasi_likelihood
        The quasi-likelihood of the fitted means under independence, for a dispersion of 1.
    cic
        The penalty in QIC, which by itself compares working correlations. Smaller is better.
    degrees
        The degrees of freedom of contrasts, or None if the intervals are normal.

    Examples
    --------
    >>> import workbench as wb
    >>> fit = wb.gee("resp ~ age + smoke", wb.example("ohio"), subject="id", family="binomial")
    >>> round(fit.qic, 1), round(fit.dispersion, 2)
    (1829.5, 1.0)
    """

    link: str
    degrees: Degrees | None = None

    @property
    def qic(self) -> float:
        return 2 * (self.cic - self.quasi_likelihood)

    @property
    def quasi_likelihood(self) -> float:
        return quasi_likelihood(self.panel, self.family, self._fitted_values())

    @cached_property
    def cic(self) -> float:
        p = len(self.panel.x_names)
        if not self.converged:
            return np.nan
        return correlation_criterion(self.panel, self.family, self.link, self.covariance[:p, :p])

    def facts(self) -> dict[str, object]:
        return {**super().facts(), "QIC": self.qic}

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.gee.plots import draw_gee

        means, shares = self._fitted_values(), replace(self.panel, y=per_trial(self.panel), trials=None)
        residuals = (shares.y - means) / np.sqrt(self.dispersion * variance(self.panel, self.family, means))
        draw_gee(figure, shares, means, residuals, self._schedule, self.estimate[len(self.coef()) :])

    def _inverse_link(self, linear: Floats) -> Floats:
        return LINKS[self.link].mean(linear)

    def _f_law(self, rows: Floats) -> tuple[float, float]:
        p = len(self.panel.x_names)
        return (1.0, np.inf) if self.degrees is None or rows[:, p:].any() else self.degrees.joint(rows[:, :p])
