"""What `location_scale` returns."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.responses.normal import Law, normal_response
from workbench.errors import InputError
from workbench.estimators.fit import result
from workbench.estimators.mixed import MixedFit
from workbench.estimators.wiser.symmetric import unvech

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

MODELS = ("none", "independent", "correlated")  # each is nested in the next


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

    def predict(self, data: Any = None, *, population: bool = False) -> pd.DataFrame:
        """The mean and the within-subject variance for each row of a table.

        Parameters
        ----------
        data
            A table or a Panel; by default, the fitted rows. A fitted subject gets its predicted location
            and scale. A new subject gets zero for both, as does a table with no subject column.
        population
            Set the location and scale of every subject to zero.

        Returns
        -------
        pandas.DataFrame
            `mean` and `within_variance`, in the table's order, with NaN where a predictor is missing.
        """
        own = not population and self._names_subjects(data)
        panel = self._new_panel(data, random=own)
        mean = self._own_means(panel) if own else self._linear_predictor(panel)
        scale = self._effects_by_row(panel)[:, -1] if own else 0.0
        columns = {"mean": mean, "within_variance": np.exp(panel.w @ self.coef("within") + scale)}
        return pd.DataFrame({name: self._labelled(each, panel, data) for name, each in columns.items()})

    def subject_effects(self) -> pd.DataFrame:
        """`random_effects` and `effect_sds` in one table, with each subject's number of visits.

        `sd_ratio` is exp(scale / 2): the subject's within-subject SD over that of a typical subject with
        the same covariates. Sort by it to find the most erratic.
        """
        columns: dict[str, Any] = {"visits": self.panel.counts}
        for k, name in enumerate([*(f"location.{name}" for name in self.panel.z_names), "scale"]):
            columns[name], columns[f"{name}.sd"] = self.effects[:, k], self.effect_sds[:, k]
        columns["sd_ratio"] = np.exp(columns["scale"] / 2)
        return pd.DataFrame(columns, index=pd.Index(self.panel.subjects, name="subject"))

    def response_law(self) -> Law:
        return normal_response

    def _require_nests(self, smaller: Any) -> None:
        if MODELS.index(smaller.random_scale) > MODELS.index(self.random_scale):
            raise InputError("These fits are not nested: the smaller one has the fuller random_scale.")

    def facts(self) -> dict[str, object]:
        return {**super().facts(), "random scale": self.random_scale, "quadrature nodes": self.nodes}

    def details(self) -> dict[str, Any]:
        return {"subject_effects": self.subject_effects().reset_index()}

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.location_scale.plots import draw_subjects

        draw_subjects(figure, self.subject_effects())
