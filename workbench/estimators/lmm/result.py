"""What `lmm` returns."""

from typing import TYPE_CHECKING

from workbench.arrays import Floats
from workbench.data.responses.normal import Law, normal_response
from workbench.estimators.degrees import Degrees, f_law
from workbench.estimators.fit import result
from workbench.estimators.mixed import MixedFit

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure


@result
class LmmFit(MixedFit):
    """A linear mixed model. It has all that every `Fit` has, and these.

    Attributes
    ----------
    random_cov : numpy.ndarray
        The covariance Σ of the random effects, with zeros between uncorrelated ones.
    noise_variance : float
        The variance σ² of the noise.
    random_effects : pandas.DataFrame
        Each subject's predicted random effects. `effects` is the same as an array.
    effect_sds : numpy.ndarray
        Their SDs given the subject's data, with the parameters taken as known.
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
    random_cov: Floats  # (q, q) Σ
    _degrees: Degrees | None = None

    @property
    def noise_variance(self) -> float:
        return float(self.estimate[-1])

    def response_law(self) -> Law:
        return normal_response

    def facts(self) -> dict[str, object]:
        return {**super().facts(), "AIC": self.aic, "BIC": self.bic, "singular": self.singular}

    def details(self) -> dict[str, object]:
        return {"reml": self.reml, "random_effects": self.random_effects.reset_index(allow_duplicates=True)}

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.lmm.plots import draw_effects

        draw_effects(figure, self.panel.z_names, self.effects, self.effect_sds)

    def _f_law(self, rows: Floats) -> tuple[float, float]:
        return f_law(self._degrees, rows, len(self.panel.x_names))
