"""What the fits of models with random effects share."""

from typing import Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.estimators.fit import Fit, result


@result
class MixedFit(Fit):
    """A fit whose predictions use each subject's own random effects."""

    panel: Panel
    singular: bool  # whether the covariance of the random effects is on the boundary
    effects: Floats  # (m, q) each subject's predicted random effects
    effect_sds: Floats  # (m, q) their SDs given the subject's data, with the parameters taken as known

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted random effects, a row for each subject."""
        return effects_table(self.panel, self.effects)

    def predict(self, data: Any = None, *, population: bool = False) -> pd.Series:
        """The mean response for each row of a table.

        Parameters
        ----------
        data
            A table or a Panel; by default, the fitted rows. A fitted subject gets its predicted random
            effects. A new subject gets zero, as does every row of a table with no subject column.
        population
            Set all random effects to zero.

        Returns
        -------
        pandas.Series
            In the table's order, with NaN where a predictor is missing.
        """
        if population or not self._names_subjects(data):
            return super().predict(data)
        panel = self._new_panel(data, random=True)
        return self._labelled(self._own_means(panel), panel, data)

    def _fitted_values(self) -> Floats:
        return self._own_means(self.panel)

    def _own_means(self, panel: Panel) -> Floats:
        effects = self._effects_by_row(panel)[:, : len(panel.z_names)]
        return self._inverse_link(self._linear_predictor(panel) + (panel.z * effects).sum(axis=1))

    def _effects_by_row(self, panel: Panel) -> Floats:
        padded = np.vstack([self.effects, np.zeros(self.effects.shape[1])])  # the last row is a new subject's
        return padded[_positions(self.panel, panel)[panel.subject_index]]


def effects_table(panel: Panel, effects: Floats) -> pd.DataFrame:
    """A row for each subject. A column beyond those of z is the random scale."""
    names = [*panel.z_names, "scale"][: effects.shape[1]]
    return pd.DataFrame(effects, index=pd.Index(panel.subjects, name="subject"), columns=names, copy=True)


def _positions(fitted: Panel, new: Panel) -> Ints:
    """Where each subject of `new` is among the fitted, or -1. The ID 308 is also "308"."""
    if new is fitted:
        return np.arange(new.n_subjects)
    places = {str(label): k for k, label in enumerate(fitted.subjects)}
    return np.array([places.get(str(label), -1) for label in new.subjects])
