"""What `mmrm` returns."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.estimators.common.fit import Fit, result
from workbench.estimators.common.weights import subject_weights
from workbench.estimators.mmrm.structures import SPECIAL_CASES
from workbench.estimators.mmrm.visits import CovarianceModel, arm_of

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
    _covariance_model: CovarianceModel

    @property
    def visit_cov(self) -> pd.DataFrame:
        model = self._covariance_model
        visits = pd.Index(model.visits.labels, name=model.visits.name)
        rows = pd.MultiIndex.from_product([model.arms, visits]) if model.arms else visits
        return pd.DataFrame(np.concatenate(self._matrices()), index=rows, columns=visits)

    def response_law(self) -> CovarianceModel:
        return self._covariance_model

    def facts(self) -> dict[str, object]:
        n_visits = len(self._covariance_model.visits.labels)
        return {**super().facts(), "visits": n_visits, "AIC": self.aic, "BIC": self.bic}

    def details(self) -> dict[str, object]:
        model = self._covariance_model
        return {
            "reml": self.reml,
            "structure": model.covariance,
            "visits": model.visits.labels,
            "arms": model.arms,
            "visit_cov": self._matrices(),
        }

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.mmrm.plots import draw_covariances

        visits = self._covariance_model.visits
        arms = self._covariance_model.arms
        draw_covariances(figure, visits.name, visits.labels, arms, self._matrices(), self._residual_sds())

    @property
    def _template(self) -> Panel:
        """The fitted Panel without the arms of `covariance_by`, which a prediction does not need."""
        design = self.panel.design
        if design is not None:
            design = replace(design, model=replace(design.model, variance=()))
        return replace(self.panel, w=np.empty((0, 0)), w_names=(), design=design)

    def _require_nests(self, smaller: "MmrmFit") -> None:
        mine = self._covariance_model
        theirs = smaller._covariance_model
        if theirs.covariance not in (mine.covariance, *SPECIAL_CASES[mine.covariance]):
            fault = f"{theirs.covariance} is no special case of {mine.covariance}"
        elif theirs.arms and not mine.arms:
            fault = "only the smaller has a covariance for each arm"
        elif not np.array_equal(self._visit_signature(), smaller._visit_signature()):
            fault = "they place the rows at different visits"
        else:
            return
        raise InputError(f"These fits are not nested: {fault}. Compare them by AIC.")

    def _visit_signature(self) -> Floats:
        """(N,) numbers that change if a response is at another visit, but not with the order of the rows."""
        assert self.panel.time is not None
        return np.sort(self.panel.y * (1 + self._covariance_model.visits.positions(self.panel.time)))

    def _matrices(self) -> Floats:
        """(arms, T, T) each fitted Σ."""
        return self._covariance_model.matrices(dict(zip(self._keys, self.estimate, strict=True)))

    def _residual_variances(self) -> Floats:
        model = self._covariance_model
        assert self.panel.time is not None
        visits = model.visits.positions(self.panel.time)
        return self._matrices()[arm_of(self.panel, model.arms)[self.panel.subject_index], visits, visits]

    def _scaled(self, residuals: Floats) -> Floats:
        """Each subject's residuals, times the inverse of the Cholesky factor of their covariance."""
        model = self._covariance_model
        places = model.visits.places(self.panel)
        arms = arm_of(self.panel, model.arms)
        matrices = self._matrices()
        patterns, pattern_of = np.unique(np.column_stack([arms, places >= 0]), axis=0, return_inverse=True)
        scaled = np.empty_like(residuals)
        for number, (arm, *attended) in enumerate(patterns):
            visits = np.flatnonzero(attended)
            rows = places[pattern_of.ravel() == number][:, visits].T
            root = np.linalg.cholesky(matrices[arm][np.ix_(visits, visits)])
            scaled[rows] = np.linalg.solve(root, residuals[rows])
        return scaled

    def _residual_sds(self) -> Floats:
        """(arms, T) the root mean square of the residuals, or NaN where an arm lacks a visit."""
        model = self._covariance_model
        panel = self.panel
        places = model.visits.places(panel)
        in_arm = arm_of(panel, model.arms) == np.arange(len(model.arms) or 1)[:, None]
        weights = in_arm * subject_weights(panel)
        residuals = panel.y - panel.x @ self.coef()
        squares = np.append(residuals**2, 0)[places]  # a missed visit has the place -1
        with np.errstate(invalid="ignore"):
            return np.sqrt(weights @ squares / (weights @ (places >= 0).astype(float)))
