"""What `glm` returns. It is also the null model of a test of random effects."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.responses.normal import ParameterValues, ResponseSampler
from workbench.errors import InputError, warn_caller
from workbench.estimators.common.families import (
    FAMILIES,
    LINKS,
    THETA,
    DiscreteFamily,
    Family,
    NegativeBinomial,
    per_trial,
)
from workbench.estimators.common.fit import Fit, result
from workbench.estimators.common.likelihood_ratio import aic, bic
from workbench.estimators.common.weights import row_weights, weighted_row_count
from workbench.estimators.glm.inference import DISPERSION, VARIANCE, residual_df

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure


@result
class GlmFit(Fit):
    """A regression without random effects. It has all the attributes and methods of `Fit`, and these.

    Attributes
    ----------
    family, link
        The model that was fitted.
    dispersion
        Pearson's statistic over the residual degrees of freedom for a gaussian or gamma response, else 1.
    deviance
        The residual deviance. For least squares it is the residual sum of squares.
    aic, bic
        Akaike's and Schwarz's criteria, as R gives them. They are NaN with sampling weights.

    Examples
    --------
    >>> import workbench as wb
    >>> sleep = wb.example("sleepstudy")
    >>> fit = wb.glm("Reaction ~ Days", sleep)
    >>> round(fit.aic, 1)
    1906.3
    >>> round(wb.lmm("Reaction ~ Days + (1 | Subject)", sleep).likelihood_ratio(fit).statistic, 1)
    106.2
    """

    panel: Panel
    family: str
    link: str
    dispersion: float
    deviance: float

    @property
    def aic(self) -> float:
        return np.nan if self.loglik is None else aic(self.loglik, len(self.terms))

    @property
    def bic(self) -> float:
        n_rows = weighted_row_count(self.panel)
        return np.nan if self.loglik is None else bic(self.loglik, len(self.terms), n_rows)

    def response_law(self) -> ResponseSampler:
        if self.panel.sampling_weights is not None:
            raise InputError("resimulate cannot draw a weighted sample. Fit without sampling_weights.")
        if self.n_subjects < self.n_obs:
            warn_caller(
                "A glm has no correlation within a subject, so its rows are drawn as independent, and the "
                "power may be far off. Resimulate from lmm or glmm to keep the correlation."
            )
        return partial(_draw_response, self.family, self.link)

    def facts(self) -> dict[str, object]:
        facts = {**super().facts(), "deviance": self.deviance}
        if self.n_subjects == self.n_obs:
            del facts["subjects"]
        return facts if self.loglik is None else {**facts, "AIC": self.aic, "BIC": self.bic}

    def details(self) -> dict[str, object]:
        return {"family": self.family, "link": self.link}

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.glm.plots import draw_residuals

        means = self._fitted_values()
        draw_residuals(figure, means, self._scaled(per_trial(self.panel) - means))

    def _residual_variances(self) -> Floats:
        trials = 1.0 if self.panel.trials is None else self.panel.trials
        return self._law.variance(self._fitted_values()) / trials

    def _new_noise_variances(self, panel: Panel) -> Floats:
        if self.family != "gaussian":
            return super()._new_noise_variances(panel)
        return np.full(panel.n_obs, self.dispersion)

    @property
    def _law(self) -> Family:
        return _law(self.family, self.params.to_dict())

    def _inverse_link(self, linear: Floats) -> Floats:
        return LINKS[self.link].mean(linear)

    def _is_null_model_of(self, larger: Fit) -> bool:
        """Whether `larger` is a GLM with normal random effects, and no model of the scale or of a process."""
        components = {term.component for term in larger.terms}
        has_normal_laws = all(term.name != "nu" or term.component == "mean" for term in larger.terms)
        has_other_parts = not components.isdisjoint(("within", "scale", "process"))
        return "random" in components and has_normal_laws and not has_other_parts

    def _require_nests(self, smaller: "GlmFit") -> None:
        adds_theta = (smaller.family, self.family) == ("poisson", "negative_binomial")
        if not adds_theta:
            smaller._require_law(self.family, self.link)
        if any(fit.n_subjects < fit.n_obs for fit in (self, smaller)):
            warn_caller(
                "This likelihood-ratio test takes a subject's rows as independent, even if the fits have "
                "robust errors, so its p-value may be far too small. Use wald() with robust errors, or "
                "compare mixed models."
            )

    def _loglik_as_null_model(self, larger: Fit) -> float:
        """The restricted log-likelihood, if `larger` has one."""
        assert self.loglik is not None
        self._require_law(getattr(larger, "family", "gaussian"), getattr(larger, "link", "identity"))
        if not getattr(larger, "reml", False):
            return self.loglik
        design = np.sqrt(row_weights(self.panel))[:, None] * self.panel.x
        triangle = np.asarray(np.linalg.qr(design, "r"))
        half_log_determinant = np.log(np.abs(triangle.diagonal())).sum()
        profiled = residual_df(self.panel) * (np.log(2 * np.pi * self.dispersion) + 1)
        return float(-profiled / 2 - half_log_determinant)

    def _require_law(self, family: str, link: str) -> None:
        if (family, link) != (self.family, self.link):
            option = "family" if family != self.family else "link"
            raise InputError(f"These fits differ in {option}, so they are not nested. Give both the same.")

    @property
    def _n_variances(self) -> int:
        """1 / θ is the variance of a multiplier of each row's mean."""
        return int(THETA in self.terms)


def _law(family: str, parameters: ParameterValues) -> Family:
    return NegativeBinomial(1 / parameters[THETA.key]) if THETA.key in parameters else FAMILIES[family]


def _draw_response(
    family: str, link: str, rng: np.random.Generator, cohort: Panel, parameters: ParameterValues
) -> Floats:
    """(N,) a response for each row."""
    eta = cohort.x @ [parameters[name] for name in cohort.x_names]
    means = LINKS[link].mean(eta if cohort.linear_offset is None else eta + cohort.linear_offset)
    if family == "gaussian":
        return rng.normal(means, np.sqrt(parameters[VARIANCE.key]))
    if family == "gamma":
        dispersion = parameters[DISPERSION.key]
        return rng.gamma(1 / dispersion, dispersion * means)
    law = _law(family, parameters)
    assert isinstance(law, DiscreteFamily)
    return law.draw(rng, np.maximum(means, 0), cohort.trials)
