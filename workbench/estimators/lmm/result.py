"""What `lmm` returns."""

from typing import TYPE_CHECKING

import pandas as pd

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.estimators.fit import Fit, result

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure


@result
class LmmFit(Fit):
    """A linear mixed model. Under REML, `loglik` and the criteria are the restricted ones."""

    reml: bool
    singular: bool  # whether Σ is on the boundary
    aic: float
    bic: float
    random_cov: Floats  # (q, q) Σ
    panel: Panel  # the data that were fitted
    effects: Floats  # (m, q) each subject's predicted random effects
    effect_sds: Floats  # (m, q) their SDs given the subject's data, with the parameters taken as known

    @property
    def noise_variance(self) -> float:
        return float(self.estimate[-1])

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted random effects, a row for each subject."""
        index = pd.Index(self.panel.subjects, name="subject")
        return pd.DataFrame(self.effects, index=index, columns=list(self.panel.z_names), copy=True)

    def facts(self) -> dict[str, object]:
        return {**super().facts(), "AIC": self.aic, "BIC": self.bic, "singular": self.singular}

    def details(self) -> dict[str, object]:
        return {"reml": self.reml, "random_effects": self.random_effects.reset_index(allow_duplicates=True)}

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.lmm.plots import draw_effects

        draw_effects(figure, self.panel.z_names, self.effects, self.effect_sds)
