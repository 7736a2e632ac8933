"""What `glmm` returns."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.responses.normal import Law, Parameters, linear_predictor
from workbench.errors import InputError
from workbench.estimators.degrees import Degrees
from workbench.estimators.fit import result
from workbench.estimators.gee.families import LINKS
from workbench.estimators.mixed import MixedFit

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

_LARGEST_MEAN = 1e15  # above this, a count is no longer exact as a float


@result
class GlmmFit(MixedFit):
    """A generalised linear mixed model. It has all the attributes and methods of `Fit`, and these.

    Attributes
    ----------
    family, link, nodes
        How the model was fitted.
    random_cov
        The covariance of the random effects, with zeros between uncorrelated ones.
    random_effects
        Each subject's most likely random effects, given its data. `effects` holds them as an array.
    effect_sds
        Their standard deviations given the subject's data, with the parameters taken as known.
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
    random_cov: Floats  # (q, q)
    degrees: Degrees | None = None

    @property
    def aic(self) -> float:
        return self._criterion(2.0)

    @property
    def bic(self) -> float:
        weights = self.panel.weights
        rows = self.n_obs if weights is None else weights @ self.panel.counts
        return self._criterion(float(np.log(rows)))

    def response_law(self) -> Law:
        return partial(_draw_response, self.family, self.link)

    def facts(self) -> dict[str, object]:
        return {**super().facts(), "AIC": self.aic, "BIC": self.bic, "singular": self.singular}

    def details(self) -> dict[str, object]:
        options = {"family": self.family, "link": self.link, "nodes": self.nodes}
        return {**options, "random_effects": self.random_effects.reset_index(allow_duplicates=True)}

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.glmm.plots import draw_glmm

        panel, rng, law = self.panel, np.random.default_rng(0), self.response_law()
        parameters, copies = self.params.to_dict(), int(np.clip(1e7 / self.n_obs, 40, 400))
        firsts = panel.offsets[:-1]
        sizes = panel.counts if panel.trials is None else np.add.reduceat(panel.trials, firsts)
        simulated = np.array([np.add.reduceat(law(rng, panel, parameters), firsts) for _ in range(copies)])
        observed = np.add.reduceat(panel.y, firsts)
        draw_glmm(figure, observed / sizes, simulated / sizes, panel.z_names, self.effects, self.effect_sds)

    def _criterion(self, penalty: float) -> float:
        assert self.loglik is not None
        return float(penalty * len(self.terms) - 2 * self.loglik)

    def _inverse_link(self, linear: Floats) -> Floats:
        return LINKS[self.link].mean(linear)

    def _f_law(self, rows: Floats) -> tuple[float, float]:
        p = len(self.panel.x_names)
        return (1.0, np.inf) if self.degrees is None or rows[:, p:].any() else self.degrees.joint(rows[:, :p])

    def _require_nests(self, smaller: "GlmmFit") -> None:
        for option in ("family", "link", "nodes"):
            if getattr(self, option) != getattr(smaller, option):
                raise InputError(
                    f"These fits differ in {option}, so they are not nested. Give both the same."
                )


def _draw_response(
    family: str, link: str, rng: np.random.Generator, cohort: Panel, parameters: Parameters
) -> Floats:
    offset = 0.0 if cohort.linear_offset is None else cohort.linear_offset
    mean = LINKS[link].mean(linear_predictor(rng, cohort, parameters)[0] + offset)
    if family == "poisson":
        return np.where(mean < _LARGEST_MEAN, rng.poisson(np.fmin(mean, _LARGEST_MEAN)), np.inf)
    trials = 1 if cohort.trials is None else cohort.trials.astype(np.int64)
    return np.asarray(rng.binomial(trials, np.fmin(mean, 1)), float)  # a log link can pass 1
