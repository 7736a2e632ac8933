"""What `mmrm` returns."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.estimators.degrees import Degrees
from workbench.estimators.fit import Fit, result
from workbench.estimators.mmrm.law import Law
from workbench.estimators.mmrm.visits import arm_of

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure


@result
class MmrmFit(Fit):
    """A mixed model for repeated measures. It has all that every `Fit` has, and these.

    Attributes
    ----------
    visit_cov : pandas.DataFrame
        The covariance among visits. With `covariance_by`, the arms' matrices are stacked, so that
        `visit_cov.loc[arm]` is one of them.
    reml : bool
        Whether `loglik`, `aic` and `bic` are the restricted ones, which compare only models of one mean.
    aic, bic : float
        The criteria, as SAS and R's mmrm give them: BIC's n is the number of subjects, and under REML
        only the parameters of the covariance are counted.
    panel : Panel
        The data that were fitted.

    Examples
    --------
    >>> import workbench as wb
    >>> children = wb.example("orthodont")
    >>> fit = wb.mmrm("distance ~ age * Sex", children, subject="Subject", time="age", covariance="ar1")
    >>> fit.visit_cov.round(1)
    """

    reml: bool
    aic: float
    bic: float
    panel: Panel
    law: Law
    degrees: Degrees | None

    @property
    def visit_cov(self) -> pd.DataFrame:
        visits = pd.Index(self.law.visits.labels, name=self.law.visits.name)
        rows = pd.MultiIndex.from_product([self.law.arms, visits]) if self.law.arms else visits
        return pd.DataFrame(np.concatenate(self._matrices()), index=rows, columns=visits)

    def facts(self) -> dict[str, object]:
        return {**super().facts(), "visits": len(self.law.visits.labels), "AIC": self.aic, "BIC": self.bic}

    def details(self) -> dict[str, object]:
        labels = {"visits": self.law.visits.labels, "arms": self.law.arms}
        return {"reml": self.reml, "structure": self.law.covariance, **labels, "visit_cov": self._matrices()}

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.mmrm.plots import draw_covariances

        visits, arms, fitted = self.law.visits, self.law.arms, self._matrices()
        panel = self.panel
        places, arm = visits.places(panel), arm_of(panel, arms)
        copies = (arm == np.arange(len(fitted))[:, None]) * (1 if panel.weights is None else panel.weights)
        squares = np.append((panel.y - panel.x @ self.coef()) ** 2, 0)[places]
        with np.errstate(invalid="ignore"):
            observed = np.sqrt(copies @ squares / (copies @ (places >= 0).astype(float)))
        draw_covariances(figure, visits.name, visits.labels, arms, fitted, observed)

    def _matrices(self) -> Floats:
        return self.law.matrices(
            {term.key: each for term, each in zip(self.terms, self.estimate, strict=True)}
        )
