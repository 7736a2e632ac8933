"""What `mmrm` returns."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.estimators.degrees import Degrees, f_law
from workbench.estimators.fit import Fit, result
from workbench.estimators.mmrm.law import Law
from workbench.estimators.mmrm.structures import SPECIAL_CASES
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
        The criteria, as SAS gives them: BIC's n is the number of subjects, and under REML
        only the parameters of the covariance are counted.
    panel : Panel
        The data that were fitted.

    Examples
    --------
    >>> import workbench as wb
    >>> children = wb.example("orthodont")
    >>> fit = wb.mmrm("distance ~ age * Sex", children, subject="Subject", time="age", covariance="ar1")
    >>> fit.visit_cov.loc["8"].round(1).tolist()
    [5.2, 3.3, 2.0, 1.3]
    """

    reml: bool
    aic: float
    bic: float
    panel: Panel
    _law: Law
    _degrees: Degrees | None

    @property
    def visit_cov(self) -> pd.DataFrame:
        visits = pd.Index(self._law.visits.labels, name=self._law.visits.name)
        rows = pd.MultiIndex.from_product([self._law.arms, visits]) if self._law.arms else visits
        return pd.DataFrame(np.concatenate(self._matrices()), index=rows, columns=visits)

    def response_law(self) -> Law:
        return self._law

    def facts(self) -> dict[str, object]:
        return {**super().facts(), "visits": len(self._law.visits.labels), "AIC": self.aic, "BIC": self.bic}

    def details(self) -> dict[str, object]:
        labels = {"visits": self._law.visits.labels, "arms": self._law.arms}
        return {"reml": self.reml, "structure": self._law.covariance, **labels, "visit_cov": self._matrices()}

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.mmrm.plots import draw_covariances

        visits, arms, fitted = self._law.visits, self._law.arms, self._matrices()
        panel = self.panel
        places, arm = visits.places(panel), arm_of(panel, arms)
        copies = (arm == np.arange(len(fitted))[:, None]) * (1 if panel.weights is None else panel.weights)
        squares = np.append((panel.y - panel.x @ self.coef()) ** 2, 0)[places]
        with np.errstate(invalid="ignore"):
            observed = np.sqrt(copies @ squares / (copies @ (places >= 0).astype(float)))
        draw_covariances(figure, visits.name, visits.labels, arms, fitted, observed)

    @property
    def _template(self) -> Panel:
        """Without the arms of `covariance_by`, which a prediction does not need."""
        if (design := self.panel.design) is not None:
            design = replace(design, model=replace(design.model, variance=()))
        return replace(self.panel, w=np.empty((0, 0)), w_names=(), design=design)

    def _f_law(self, rows: Floats) -> tuple[float, float]:
        return f_law(self._degrees, rows, len(self.panel.x_names))

    def _require_nests(self, smaller: "MmrmFit") -> None:
        mine, theirs = self._law, smaller._law
        if theirs.covariance not in (mine.covariance, *SPECIAL_CASES[mine.covariance]):
            fault = f"{theirs.covariance} is no special case of {mine.covariance}"
        elif theirs.arms and not mine.arms:
            fault = "only the smaller has a covariance for each arm"
        elif not np.array_equal(self._marked_responses(), smaller._marked_responses()):
            fault = "they place the rows at different visits"
        else:
            return
        raise InputError(f"These fits are not nested: {fault}. Compare them by AIC.")

    def _marked_responses(self) -> Floats:
        """(N,) numbers that differ if a response is at another visit."""
        assert self.panel.time is not None
        return np.sort(self.panel.y * (1 + self._law.visits.positions(self.panel.time)))

    def _matrices(self) -> Floats:
        return self._law.matrices(dict(zip(self._keys, self.estimate, strict=True)))
