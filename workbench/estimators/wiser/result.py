"""What `wiser` returns."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.responses.normal import Law, normal_response
from workbench.errors import InputError, require_level
from workbench.estimators.contrasts import quantile
from workbench.estimators.degrees import Degrees
from workbench.estimators.fit import Fit, result
from workbench.estimators.mixed import effects_table
from workbench.estimators.wiser.symmetric import unvech

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

    from workbench.estimators.wiser.scan.null import NullModel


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
    degrees: Degrees | None = None

    @property
    def random_cov(self) -> Floats:
        """(q, q) Sigma."""
        return unvech(self.coef("random"))

    @property
    def random_effects(self) -> pd.DataFrame:
        """The best linear predictions of the random effects, a row for each subject."""
        return effects_table(self.panel, self._predicted_effects[0])

    @property
    def effect_sds(self) -> Floats:
        """(m, q) the SDs of those predictions' errors, with the parameters taken as known."""
        return self._predicted_effects[1].copy()

    @property
    def on_boundary(self) -> bool:
        """The earlier name of `singular`."""
        return self.singular

    def predict(self, data: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The population mean and the within-subject variance at each row, with confidence limits.

        Parameters
        ----------
        data
            A table or a Panel. The default is the fitted rows, labelled by their positions in the table.
        level
            The level of the limits.

        Returns
        -------
        pandas.DataFrame
            `mean` and `within_variance`, each with its limits. Rows keep their order and labels, and one
            that lacks a predictor gets NaN.
        """
        require_level(level)
        panel = self._new_panel(data)
        mean, mean_margin = self._linear("mean", panel.x, level)
        log_variance, log_margin = self._linear("within", panel.w, level)
        columns = {
            "mean": mean,
            "mean_lower": mean - mean_margin,
            "mean_upper": mean + mean_margin,
            "within_variance": np.exp(log_variance),
            "within_lower": np.exp(log_variance - log_margin),
            "within_upper": np.exp(log_variance + log_margin),
        }
        if isinstance(data, Panel) or panel.rows is None:
            return pd.DataFrame(columns)
        predicted = pd.DataFrame(columns, index=panel.rows).sort_index()
        if data is None:
            return predicted
        predicted = predicted.reindex(range(panel.n_obs + panel.n_dropped))
        return predicted.set_axis(data.index) if isinstance(data, pd.DataFrame) else predicted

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
        from workbench.estimators.wiser.scan.batches import scan

        if not self.converged:
            raise InputError("A scan needs a fit that converged. See the fit's notes.")
        return scan(self._null_model, candidates, subjects, names, missing, progress)

    @cached_property
    def _null_model(self) -> "NullModel":
        from workbench.estimators.wiser.scan.null import null_model

        beta = self.estimate[: self.panel.x.shape[1]]
        return null_model(self.panel, beta, self.coef("within"), self.random_cov)

    def response_law(self) -> Law:
        return normal_response

    def _f_law(self, rows: Floats) -> tuple[float, float]:
        return (1.0, np.inf) if self.degrees is None else self.degrees.joint(rows)

    def _require_nests(self, smaller: Any) -> None:
        warnings.warn(
            "WiSER's likelihood assumes normal errors and no random scale, and this test rejects too often "
            "without them. wald() needs neither assumption.",
            stacklevel=3,
        )

    @cached_property
    def _predicted_effects(self) -> tuple[Floats, Floats]:
        """With G = Z'D⁻¹Z, the error of the prediction has covariance Σ(I + GΣ)⁻¹."""
        panel, cov = self.panel, self.random_cov
        scaled = panel.z * np.exp(-self._linear("within", panel.w)[0])[:, None]
        gram = np.add.reduceat(scaled[:, :, None] * panel.z[:, None], panel.offsets[:-1])
        score = np.add.reduceat(scaled * (panel.y - self._fitted_values())[:, None], panel.offsets[:-1])
        error = cov @ np.linalg.inv(np.eye(len(cov)) + gram @ cov)
        return np.einsum("mab,mb->ma", error, score), np.sqrt(np.einsum("maa->ma", error).clip(0))

    def _linear(self, component: str, columns: Floats, level: float = 0.95) -> tuple[Floats, Floats]:
        """One component's linear predictor, and half the width of its interval."""
        chosen = np.array([term.component == component for term in self.terms])
        if not columns.shape[1]:  # the constant that stands in for an absent variance formula
            columns = np.ones((len(columns), chosen.sum()))
        variance = (columns @ self.covariance[np.ix_(chosen, chosen)] * columns).sum(axis=1)
        df = None if self.degrees is None else self.degrees.df(columns @ np.eye(len(chosen))[chosen])
        return columns @ self.estimate[chosen], quantile(level, df) * np.sqrt(np.maximum(variance, 0))

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.wiser.plots import draw_variance_check

        draw_variance_check(figure, self.panel, self.predict(self.panel), self.random_cov)
