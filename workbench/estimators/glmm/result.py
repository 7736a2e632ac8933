"""What `glmm` returns."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.responses.normal import ParameterValues, ResponseSampler, linear_predictor
from workbench.errors import InputError
from workbench.estimators.common.families import (
    DISCRETE_FAMILIES,
    LINKS,
    THETA,
    NegativeBinomial,
    response_variance,
)
from workbench.estimators.common.fit import result
from workbench.estimators.common.likelihood_ratio import aic, bic
from workbench.estimators.common.mixed import ByFactor, MixedFit
from workbench.estimators.common.weights import row_weights, weighted_row_count

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

# The picture simulates about this many rows, in 40 to 400 data sets.
_SIMULATED_ROWS = 1e7
_MAX_EFFECTS_SHOWN = 2  # of a single grouping factor
_MAX_FACTORS_SHOWN = 3  # each by its first effect
_EDGE = 1e-12  # how near a probability may come to 0 or 1
_THRESHOLD_VARIANCES = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}


@result
class GlmmFit(MixedFit):
    """A generalised linear mixed model. It has all the attributes and methods of `Fit`, and these.

    Attributes
    ----------
    family, link, nodes
        How the model was fitted.
    random_cov
        The covariance of the random effects, with zeros between uncorrelated ones. With several grouping
        factors, this and the next two are dicts by the factor's name.
    random_effects
        Each subject's most likely random effects, given its data. `effects` holds them as an array.
    effect_sds
        Their standard deviations given the subject's data, with the parameters taken as known.
    icc
        The share of the variance that the random effects make, on the scale of the linear predictor.
    singular
        Whether a variance is zero, or random effects are perfectly correlated.
    aic, bic
        Akaike's and Schwarz's criteria. The second counts rows, as lme4's does.
    degrees
        The degrees of freedom of contrasts, or None if the intervals are Wald's.

    Examples
    --------
    >>> import workbench as wb
    >>> formula = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
    >>> fit = wb.glmm(formula, wb.example("cbpp"))
    >>> round(float(fit.random_cov[0, 0]), 2), round(fit.aic, 1)
    (0.41, 194.1)
    >>> fit.predict(population=True).head(2).round(3).tolist()
    [0.198, 0.084]
    """

    family: str
    link: str
    nodes: int
    random_cov: ByFactor  # (q, q)

    @property
    def aic(self) -> float:
        assert self.loglik is not None
        return aic(self.loglik, len(self.terms))

    @property
    def bic(self) -> float:
        assert self.loglik is not None
        return bic(self.loglik, len(self.terms), weighted_row_count(self.panel))

    def response_law(self) -> ResponseSampler:
        return partial(draw_response, self.family, self.link)

    def facts(self) -> dict[str, object]:
        return {**super().facts(), "AIC": self.aic, "BIC": self.bic, "singular": self.singular}

    def details(self) -> dict[str, object]:
        options = {"family": self.family, "link": self.link, "nodes": self.nodes}
        return {**options, "random_effects": self._effects_details()}

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.glmm.plots import Effect, draw_glmm

        panel = self.panel
        rng = np.random.default_rng(0)
        law = self.response_law()
        parameters = self.params.to_dict()
        n_sets = int(np.clip(_SIMULATED_ROWS / self.n_obs, 40, 400))
        simulated = [_subject_means(panel, law(rng, panel, parameters)) for _ in range(n_sets)]

        if panel.several_factors:
            subject = panel.subject_factor.name
            effects = [
                Effect(
                    one.name, one.z_names[0], self.effects[one.name][:, 0], self.effect_sds[one.name][:, 0]
                )
                for one in panel.several_factors[:_MAX_FACTORS_SHOWN]
            ]
        else:
            subject = "Subject"
            effects = [
                Effect(subject, name, self.effects[:, k], self.effect_sds[:, k])
                for k, name in enumerate(panel.z_names[:_MAX_EFFECTS_SHOWN])
            ]
        draw_glmm(figure, subject, _subject_means(panel, panel.y), np.array(simulated), effects)

    def _inverse_link(self, linear: Floats) -> Floats:
        return LINKS[self.link].mean(linear)

    @property
    def _alpha(self) -> float:
        """1 / θ of the negative binomial, and else 0."""
        return 1 / self.params[THETA.key] if THETA in self.terms else 0.0

    def _law_variances(self, means: Floats) -> Floats:
        if self._alpha:
            return NegativeBinomial(self._alpha).variance(means)
        return response_variance(self.panel, self.family, means)

    def _residual_variances(self) -> Floats:
        return self._law_variances(self._fitted_values())

    def _precisions(self) -> Floats:
        """The working weights, which make the limits Laplace's approximation."""
        link = LINKS[self.link]
        means = self._fitted_values()
        if self.family == "binomial":
            means = means.clip(_EDGE, 1 - _EDGE)
        return link.slope(link.apply(means)) ** 2 / self._law_variances(means)

    def _linear_noise_variances(self) -> float:
        """That of a hidden threshold variable, or for counts the lognormal one (Nakagawa et al. 2017)."""
        if self.family == "binomial":
            return _THRESHOLD_VARIANCES.get(self.link, np.nan)
        mean_count = np.average(self.panel.y, weights=row_weights(self.panel))
        return float(np.log1p(1 / mean_count + self._alpha))

    def _require_nests(self, smaller: "GlmmFit") -> None:
        adds_theta = (smaller.family, self.family) == ("poisson", NegativeBinomial.name)
        for option in ("link", "nodes") if adds_theta else ("family", "link", "nodes"):
            if getattr(self, option) != getattr(smaller, option):
                raise InputError(
                    f"These fits differ in {option}, so they are not nested. Give both the same."
                )

    @property
    def _n_variances(self) -> int:
        return super()._n_variances + (THETA in self.terms)  # 1 / θ is the variance of a gamma multiplier


def draw_response(
    family: str, link: str, rng: np.random.Generator, cohort: Panel, parameters: ParameterValues
) -> Floats:
    """(N,) a response for each row, with new random effects."""
    offset = 0.0 if cohort.linear_offset is None else cohort.linear_offset
    means = LINKS[link].mean(linear_predictor(rng, cohort, parameters)[0] + offset)
    law = DISCRETE_FAMILIES[family]
    if isinstance(law, NegativeBinomial):
        theta = parameters[THETA.key]
        if not theta > 0:
            raise InputError(f"{THETA.key} must be above zero, not {theta:g}.")
        law = NegativeBinomial(1 / theta)
    return law.draw(rng, means, cohort.trials)


def _subject_means(panel: Panel, y: Floats) -> Floats:
    """(m,) each subject's total of `y`, for one row or for one trial."""
    firsts = panel.offsets[:-1]
    sizes = panel.counts if panel.trials is None else np.add.reduceat(panel.trials, firsts)
    return np.add.reduceat(y, firsts) / sizes
