"""What `lmm` returns."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.noise import RHO, Series
from workbench.data.panel import Panel
from workbench.data.responses.normal import ResponseSampler, normal_response
from workbench.data.responses.structured_noise import structured_response
from workbench.errors import InputError
from workbench.estimators.common.fit import result
from workbench.estimators.common.mixed import ByFactor, MixedFit, OnDemand

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure


@result
class LmmFit(MixedFit):
    """A linear mixed model. It has all that every `Fit` has, and these.

    With several grouping factors, `random_cov`, `random_effects`, `effect_sds` and `icc` are dicts by factor.

    Attributes
    ----------
    random_cov : numpy.ndarray
        The covariance Σ of the random effects, with zeros between uncorrelated ones.
    noise_variance : float
        The variance σ² of the noise. Under `variance_by` it is a Series, by the labels in `strata`.
    rho : float or None
        The correlation of AR(1) noise at a gap of 1.
    random_effects : pandas.DataFrame
        Each subject's predicted random effects. `effects` is the same as an array.
    effect_sds : numpy.ndarray
        Their SDs given the subject's data, with the parameters taken as known.
    icc : float
        The share of the variance that the random effects make.
    singular : bool
        Whether Σ is on the boundary.
    reml : bool
        Whether `loglik`, `aic` and `bic` are the restricted ones, which compare only models of one mean.
    aic, bic : float
        The criteria, with the number of rows as BIC's n.

    Examples
    --------
    >>> import workbench as wb
    >>> fit = wb.lmm("Reaction ~ Days + (1 + Days || Subject)", wb.example("sleepstudy"), reml=True)
    >>> fit.random_cov.round(1).tolist(), round(fit.noise_variance, 1)
    ([[627.6, 0.0], [0.0, 35.9]], 653.6)
    """

    reml: bool
    aic: float
    bic: float
    random_cov: ByFactor = OnDemand()  # (q, q) Σ
    strata: tuple[str, ...] = ()  # the values of `variance_by`, whose indicators are the Panel's w

    @property
    def noise_variance(self) -> Any:
        variances = self.coef("noise")
        return (
            pd.Series(variances, index=self.strata, name="variance") if self.strata else float(variances[0])
        )

    @property
    def rho(self) -> float | None:
        return float(self.estimate[-1]) if self.terms[-1] == RHO else None

    def _row_variances(self, panel: Panel) -> Floats:
        """(N,) the variance of the noise in each row of a Panel that has the fitted w."""
        return panel.w @ self.coef("noise") if self.strata else np.full(panel.n_obs, self.noise_variance)

    def _residual_variances(self) -> Floats:
        return self._row_variances(self.panel)

    def _new_noise_variances(self, panel: Panel) -> Floats:
        if self.strata and panel.w_names != self.panel.w_names:
            raise InputError(f"A prediction interval needs the w of the fitted Panel, {self.panel}.")
        return self._row_variances(panel)

    def _new_rows(self, data: Any, with_noise: bool) -> Panel:
        reads_strata = with_noise and self.strata and not (data is None or isinstance(data, Panel))
        if reads_strata and self.panel.design is not None:
            return self.panel.design.panel(data, response=False)
        return super()._new_rows(data, with_noise)

    def _precisions(self) -> Floats:
        if self.rho is not None:
            raise InputError(
                "Under AR(1) noise there are no intervals for a fitted group. Give population=True."
            )
        return 1 / self._residual_variances()

    def _scaled(self, residuals: Floats) -> Floats:
        """Under AR(1) noise, what is new in each row, given the one before it."""
        scaled = super()._scaled(residuals)
        if self.rho is not None:
            series = Series.of(self.panel)
            in_order = scaled[series.order]
            correlations = self.rho**series.gaps
            scaled[series.order] = (in_order - correlations * np.roll(in_order, 1)) / np.sqrt(
                1 - correlations**2
            )
        return scaled

    def response_law(self) -> ResponseSampler:
        is_white = self.rho is None and not self.strata
        return normal_response if is_white else partial(structured_response, strata=self.strata)

    @property
    def _template(self) -> Panel:
        """A mean is predicted without the column of `variance_by`."""
        panel = self.panel
        if not self.strata:
            return panel
        design = panel.design and replace(panel.design, model=replace(panel.design.model, variance=()))
        return replace(panel, w=np.empty((0, 0)), w_names=(), design=design)

    def _require_nests(self, smaller: "LmmFit") -> None:
        if smaller.rho is not None and (self.rho is None or not _same_series(smaller.panel, self.panel)):
            raise InputError(
                "These fits are not nested: the smaller one's AR(1) noise is not in the larger one, with the "
                "same times and the same innermost group. Compare them by AIC."
            )
        if smaller.strata and not self.strata:
            raise InputError(
                "These fits are not nested: only the smaller has variance_by. Compare them by AIC."
            )

    def facts(self) -> dict[str, object]:
        return {**super().facts(), "AIC": self.aic, "BIC": self.bic, "singular": self.singular}

    def details(self) -> dict[str, object]:
        return {"reml": self.reml, "random_effects": self._effects_details()}

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.lmm.plots import draw_lmm

        draw_lmm(figure, self)


def _same_series(first: Panel, second: Panel) -> bool:
    """Whether the rows of two Panels of the same data follow each other in the same way."""

    def neighbours(panel: Panel) -> Floats:
        series = Series.of(panel)
        y = panel.y[series.order]
        return np.sort((np.abs(y - np.roll(y, 1)) + 1) / series.gaps)

    first_pairs = neighbours(first)
    second_pairs = neighbours(second)
    # The unit of time does not matter.
    return np.allclose(first_pairs / first_pairs[-1], second_pairs / second_pairs[-1])
