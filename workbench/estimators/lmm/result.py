"""What `lmm` returns."""

from typing import TYPE_CHECKING

from workbench.arrays import Floats
from workbench.data.responses.normal import Law, normal_response
from workbench.estimators.fit import result
from workbench.estimators.mixed import MixedFit

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure


@result
class LmmFit(MixedFit):
    """A linear mixed model. Under REML, `loglik` and the criteria are the restricted ones."""

    reml: bool
    aic: float
    bic: float
    random_cov: Floats  # (q, q) Σ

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
