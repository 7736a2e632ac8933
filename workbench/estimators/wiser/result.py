"""`WiserFit`, which `wiser` returns: a Fit that also predicts the within-subject variance, and can scan."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.responses.normal import ResponseSampler, normal_response
from workbench.errors import InputError, require_choice, require_level, warn_caller
from workbench.estimators.common.contrasts import quantile
from workbench.estimators.common.fit import Fit, Interval, result
from workbench.estimators.common.mixed import effects_table, random_variances, variance_shares
from workbench.vech import unvech

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

    from workbench.estimators.wiser.scan.null_model import NullModel


@result
class WiserFit(Fit):
    """A fitted WiSER model. It has all the attributes and methods of `Fit`, and these.

    Its components are `mean` (beta), `within` (tau) and `random` (Sigma).

    Attributes
    ----------
    random_cov
        Sigma, as a matrix.
    random_effects, effect_sds
        The best linear predictions of each subject's random effects, and the SDs of their errors.
    singular
        Whether Sigma is on the boundary. `on_boundary` is its earlier name.
    restarted
        Whether the rounds failed from the paper's start, and began again from the default fit.
    degrees
        The degrees of freedom of contrasts, or None if the intervals are normal.

    Examples
    --------
    >>> import workbench as wb
    >>> fit = wb.wiser("Weight ~ Time + (1 + Time | Pig)", wb.example("dietox"), variance="~ Time")
    >>> fit.predict({"Time": [1, 12]})["within_variance"].round(1).tolist()
    [6.8, 5.3]
    """

    singular: bool
    restarted: bool
    panel: Panel

    @property
    def random_cov(self) -> Floats:
        """(q, q) Sigma."""
        return unvech(self.coef("random"))

    @property
    def random_effects(self) -> pd.DataFrame:
        """The best linear predictions of the random effects, a row for each subject."""
        effects, _ = self._predicted_effects
        return effects_table(self.panel, effects)

    @property
    def effect_sds(self) -> Floats:
        """(m, q) the SDs of those predictions' errors, with the parameters taken as known."""
        _, sds = self._predicted_effects
        return sds.copy()

    @property
    def icc(self) -> float:
        """The intraclass correlation: the share of the variance that the random effects make."""
        return float(variance_shares(self.panel, [self.random_cov], self._within_variances))

    @property
    def on_boundary(self) -> bool:
        """The earlier name of `singular`."""
        return self.singular

    def predict(
        self, data: Any = None, level: float = 0.95, *, interval: Interval | None = None
    ) -> pd.DataFrame:
        """The population mean and the within-subject variance at each row, with confidence limits.

        Parameters
        ----------
        data
            A table or a Panel. By default, the fitted rows.
        level
            The level of the limits.
        interval
            The limits are always there, and are `confidence` limits.

        Returns
        -------
        pandas.DataFrame
            `mean` and `within_variance`, each with its limits. Rows keep their order and labels, and one
            that lacks a predictor gets NaN.
        """
        require_choice("interval", interval, ("confidence", None))
        require_level(level)
        panel = self._new_panel(data)
        mean, mean_margin = self._predictor_and_margin("mean", panel.x, level)
        log_variance, log_margin = self._predictor_and_margin("within", panel.w, level)
        columns = {
            "mean": mean,
            "mean_lower": mean - mean_margin,
            "mean_upper": mean + mean_margin,
            "within_variance": np.exp(log_variance),
            "within_lower": np.exp(log_variance - log_margin),
            "within_upper": np.exp(log_variance + log_margin),
        }
        return self._labelled_columns(columns, panel, data)

    def scan(
        self,
        candidates: Any,
        *,
        subjects: Any = None,
        names: Sequence[str] | None = None,
        missing: float | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Test many covariates that are fixed within subjects, one at a time and without refitting.

        These are robust score tests, with a saddlepoint approximation for their p-values.

        Parameters
        ----------
        candidates
            A row for each subject and a column for each covariate: a table, an array, which may be
            memory-mapped, or the path of a file. Arrays, Parquet and `.npy` files are read in batches.
            A missing value, or a missing row, takes the covariate's mean.
        subjects
            The IDs of the rows, or the name of their column. By default they are in the column that the
            formula names, or else in the index. An array needs its IDs.
        names
            The names of the covariates. By default an array's columns are numbered from 0.
        missing
            A whole number that marks a missing value besides NaN, such as -9 in an array of integers.
        progress
            Show a bar, where there is a terminal or a notebook to show it on.

        Returns
        -------
        pandas.DataFrame
            A row for each covariate. `mean_z` and `mean_p` test its effect on the mean, `within_z` and
            `within_p` that on the within-subject variance, and `joint_p` both. `carriers` and `missing`
            count subjects, and `note` says why a test is NaN.

        Examples
        --------
        >>> import workbench as wb
        >>> pigs = wb.example("dietox")
        >>> fit = wb.wiser("Weight ~ Time + (1 + Time | Pig)", pigs, variance="~ Time")
        >>> copper = pigs.groupby("Pig")["Cu"].first().str.get_dummies()
        >>> fit.scan(copper)["within_p"].round(2).to_dict()
        {'Cu000': 0.87, 'Cu035': 0.18, 'Cu175': 0.15}
        """
        from workbench.estimators.wiser.scan.score_tests import scan

        if not self.converged:
            raise InputError("A scan needs a fit that converged. See the fit's notes.")
        return scan(self._null_model, candidates, subjects, names, missing, progress)

    @cached_property
    def _null_model(self) -> "NullModel":
        """What every scan needs from this fit. The first scan computes it."""
        from workbench.estimators.wiser.scan.null_model import null_model

        beta = self.estimate[: self.panel.x.shape[1]]
        return null_model(self.panel, beta, self.coef("within"), self.random_cov)

    def response_law(self) -> ResponseSampler:
        return normal_response

    def facts(self) -> dict[str, object]:
        return {**super().facts(), "ICC": self.icc}

    @property
    def _within_variances(self) -> Floats:
        w = self.panel.w if self.panel.w_names else np.ones((self.n_obs, 1))
        return np.exp(w @ self.coef("within"))

    def _residual_variances(self) -> Floats:
        return self._within_variances + random_variances(self.panel.factors[0], self.random_cov)

    def _scaled(self, residuals: Floats) -> Floats:
        """Without the predicted random effects, over the within-subject SD."""
        effects, _ = self._predicted_effects
        of_effects = (self.panel.z * effects[self.panel.subject_index]).sum(axis=1)
        return (residuals - of_effects) / np.sqrt(self._within_variances)

    def _require_nests(self, smaller: Any) -> None:
        warn_caller(
            "WiSER's likelihood assumes normal errors and no random scale, and this test rejects too often "
            "without them. wald() needs neither assumption."
        )

    @cached_property
    def _predicted_effects(self) -> tuple[Floats, Floats]:
        """The predictions, and the SDs of their errors.

        With G = Z'D⁻¹Z, the error has the covariance M = Σ(I + GΣ)⁻¹, and the prediction is M Z'D⁻¹r.
        """
        panel = self.panel
        random_cov = self.random_cov
        first_rows = panel.offsets[:-1]
        residuals = panel.y - self._fitted_values()
        weighted_z = panel.z / self._within_variances[:, None]
        gram = np.add.reduceat(weighted_z[:, :, None] * panel.z[:, None], first_rows)
        weighted_residuals = np.add.reduceat(weighted_z * residuals[:, None], first_rows)
        error_cov = random_cov @ np.linalg.inv(np.eye(len(random_cov)) + gram @ random_cov)
        effects = np.einsum("mab,mb->ma", error_cov, weighted_residuals)
        error_variances = np.einsum("maa->ma", error_cov)
        return effects, np.sqrt(error_variances.clip(0))

    def _predictor_and_margin(
        self, component: str, columns: Floats, level: float = 0.95
    ) -> tuple[Floats, Floats]:
        """One component's linear predictor, and half the width of its interval."""
        chosen = np.array([term.component == component for term in self.terms])
        if not columns.shape[1]:  # the constant that stands in for an absent variance formula
            columns = np.ones((len(columns), chosen.sum()))
        variance = (columns @ self.covariance[np.ix_(chosen, chosen)] * columns).sum(axis=1)
        df = None
        if self.degrees is not None:
            contrasts = columns @ np.eye(len(chosen))[chosen]
            df = self.degrees.df(contrasts)
        margin = quantile(level, df) * np.sqrt(np.maximum(variance, 0))
        return columns @ self.estimate[chosen], margin

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.wiser.plots import draw_variance_check

        draw_variance_check(figure, self.panel, self.predict(self.panel), self.random_cov)
