"""`LocationScaleFit`, which `location_scale` returns: a mixed fit with a predicted scale for each subject."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.responses.normal import ResponseSampler, normal_response
from workbench.errors import InputError
from workbench.estimators.common.fit import Interval, require_interval, result
from workbench.estimators.common.mixed import MixedFit
from workbench.vech import unvech

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

RANDOM_SCALES = ("none", "independent", "correlated")  # each is nested in the next
Errors = Literal["model", "sandwich"]


@result
class LocationScaleFit(MixedFit):
    """A mixed-effects location-scale model, with each subject's predicted location and scale.

    Attributes
    ----------
    random_scale
        The option that was fitted.
    nodes
        The number of quadrature nodes.
    singular
        Whether the covariance of the random effects and the scale is on the boundary.
    effects, effect_sds
        The posterior means and SDs of each subject's random effects, and last of its random scale.

    Examples
    --------
    >>> import workbench as wb
    >>> fit = wb.location_scale("Reaction ~ Days + (1 + Days | Subject)", wb.example("sleepstudy"))
    >>> int(fit.random_effects["scale"].idxmax())  # the most erratic subject
    332
    """

    random_scale: str
    nodes: int

    @property
    def random_cov(self) -> Floats:
        """(q, q) the covariance of the random location effects."""
        return unvech(self.coef("random")) if self.panel.z_names else np.empty((0, 0))

    @property
    def effects_sd(self) -> Floats:
        """The earlier name of `effect_sds`."""
        return self.effect_sds

    def predict(
        self,
        data: Any = None,
        *,
        population: bool = False,
        interval: Interval | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The mean and the within-subject variance for each row of a table.

        Parameters
        ----------
        data
            A table or a Panel; by default, the fitted rows. A fitted subject gets its predicted location
            and scale. A new subject gets zero for both, as does a table with no subject column.
        population
            Set the location and scale of every subject to zero.
        interval, level
            With `population=True`, `confidence` adds the mean's limits at that level, `lower` and `upper`.

        Returns
        -------
        pandas.DataFrame
            `mean` and `within_variance`, in the table's order, with NaN where a predictor is missing.
        """
        require_interval(interval, level)
        by_subject = not population and self._names_subjects(data)
        panel = self._new_panel(data, random=by_subject)
        mean = self._own_means(panel) if by_subject else self._linear_predictor(panel)
        scale = self._effects_by_row(panel)[:, -1] if by_subject else 0.0
        columns = {"mean": mean, "within_variance": np.exp(panel.w @ self.coef("within") + scale)}
        if interval == "confidence" and not by_subject:
            columns |= self._limits(mean, panel.x, level)
        elif interval is not None:
            columns |= self._own_limits(panel, by_subject, interval, level)
        return self._labelled_columns(columns, panel, data)

    def subject_effects(self) -> pd.DataFrame:
        """`random_effects` and `effect_sds` in one table, with each subject's number of visits.

        `sd_ratio` is exp(scale / 2): the subject's within-subject SD over that of a typical subject with
        the same covariates. Sort by it to find the most erratic.
        """
        columns: dict[str, Any] = {"visits": self.panel.counts}
        locations = [f"location.{name}" for name in self.panel.z_names]
        for k, name in enumerate([*locations, "scale"]):
            columns[name] = self.effects[:, k]
            columns[f"{name}.sd"] = self.effect_sds[:, k]
        columns["sd_ratio"] = np.exp(columns["scale"] / 2)
        return pd.DataFrame(columns, index=pd.Index(self.panel.subjects, name="subject"))

    def response_law(self) -> ResponseSampler:
        return normal_response

    def _residual_variances(self) -> Floats:
        return np.exp(self.panel.w @ self.coef("within") + self._effects_by_row(self.panel)[:, -1])

    def _linear_noise_variances(self) -> Floats:
        """The mean over the lognormal scale."""
        return np.exp(self.panel.w @ self.coef("within") + self.params.get("scale.variance", 0.0) / 2)

    def _require_nests(self, smaller: Any) -> None:
        if RANDOM_SCALES.index(smaller.random_scale) > RANDOM_SCALES.index(self.random_scale):
            raise InputError("These fits are not nested: the smaller one has the fuller random_scale.")

    def facts(self) -> dict[str, object]:
        return {**super().facts(), "random scale": self.random_scale, "quadrature nodes": self.nodes}

    def details(self) -> dict[str, Any]:
        return {"subject_effects": self.subject_effects().reset_index()}

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.location_scale.plots import draw_subjects

        draw_subjects(figure, self.subject_effects())
