"""The Fit that `gee` returns, with Pan's (2001) criterion QIC in the conventions of R's geepack."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.estimators.common.families import FAMILIES, LINKS, per_trial, response_variance
from workbench.estimators.common.fit import Fit, result
from workbench.estimators.common.weights import row_weights
from workbench.estimators.gee.problem import prepare
from workbench.estimators.gee.schedule import Schedule
from workbench.estimators.gee.solve import fit_glm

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

    @property
    def _link(self) -> str:
        return getattr(self, "link", FAMILIES[self.family].link)

    def _inverse_link(self, linear: Floats) -> Floats:
        return FAMILIES[self.family].mean(linear)

    def _residual_variances(self) -> Floats:
        return response_variance(self.panel, self.family, self._fitted_values())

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

    @property
    def qic(self) -> float:
        return 2 * (self.cic - self.quasi_likelihood)

    @property
    def quasi_likelihood(self) -> float:
        panel = self.panel
        weights = row_weights(panel) if panel.trials is None else row_weights(panel) * panel.trials
        return float(
            weights @ FAMILIES[self.family].quasi_likelihood(per_trial(panel), self._fitted_values())
        )

    @cached_property
    def cic(self) -> float:
        if not self.converged:
            return np.nan
        p = len(self.panel.x_names)
        return _correlation_criterion(self.panel, self.family, self.link, self.covariance[:p, :p])

    def facts(self) -> dict[str, object]:
        return {**super().facts(), "QIC": self.qic}

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.gee.plots import draw_gee

        means = self._fitted_values()
        proportions = replace(self.panel, y=per_trial(self.panel), trials=None)
        residuals = self._scaled(proportions.y - means)
        alpha = self.estimate[len(self.panel.x_names) :]
        draw_gee(figure, proportions, means, residuals, self._schedule, alpha)

    def _inverse_link(self, linear: Floats) -> Floats:
        return LINKS[self.link].mean(linear)


def _correlation_criterion(panel: Panel, family: str, link: str, covariance: Floats) -> float:
    """CIC: the trace of `covariance` times the information of the fit under independence."""
    problem = prepare(panel, family, "independence", grouped=False, link=link)
    eta = panel.x @ problem.to_user_units(fit_glm(problem)[0])
    if panel.linear_offset is not None:
        eta += panel.linear_offset
    means = LINKS[link].mean(eta)
    copies = row_weights(panel)
    weights = copies / response_variance(panel, family, means)
    dispersion = weights @ (per_trial(panel) - means) ** 2 / copies.sum()
    eta_variances = ((panel.x @ covariance) * panel.x).sum(axis=1)
    return float(weights * LINKS[link].slope(eta) ** 2 @ eta_variances / dispersion)
