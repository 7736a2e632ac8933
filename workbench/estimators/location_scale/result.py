"""What `location_scale` returns."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.estimators.fit import Fit, result

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

MODELS = ("none", "independent", "correlated")  # each is nested in the next


class LikelihoodRatioTest(NamedTuple):
    statistic: float
    df: tuple[int, ...]  # the null law is an equal mixture of chi-squares with these degrees of freedom
    p_value: float


@result
class LocationScaleFit(Fit):
    """A mixed-effects location-scale model, with each subject's predicted location and scale."""

    random_scale: str
    nodes: int  # of the quadrature rule
    effects: Floats  # (m, q + 1) posterior means of the random effects, and last of the random scale
    effects_sd: Floats  # (m, q + 1) their posterior SDs
    panel: Panel  # the data that were fitted

    def subject_effects(self) -> pd.DataFrame:
        """A row for each subject: the posterior mean and SD of its random effects and of its scale.

        `sd_ratio` is exp(scale / 2): the subject's within-subject SD over that of a typical subject with
        the same covariates. Sort by it to find the most erratic.
        """
        columns: dict[str, Any] = {"visits": self.panel.counts}
        for k, name in enumerate([*(f"location.{name}" for name in self.panel.z_names), "scale"]):
            columns[name], columns[f"{name}.sd"] = self.effects[:, k], self.effects_sd[:, k]
        columns["sd_ratio"] = np.exp(columns["scale"] / 2)
        return pd.DataFrame(columns, index=pd.Index(self.panel.subjects, name="subject"))

    def likelihood_ratio(self, other: "LocationScaleFit") -> LikelihoodRatioTest:
        """Test the simpler of two fits that differ only in `random_scale` against the fuller.

        A variance of zero is on the boundary, so against "none" the null law is an equal mixture of two
        chi-squares.
        """
        if not isinstance(other, LocationScaleFit) or other.random_scale == self.random_scale:
            raise InputError(
                "A likelihood-ratio test needs two location_scale fits that differ in random_scale."
            )
        mine, theirs = _signature(self.panel), _signature(other.panel)
        if mine.shape != theirs.shape or not np.allclose(mine, theirs, rtol=1e-9, atol=0):
            raise InputError("These fits differ in their data or formulas. Change random_scale alone.")
        if not (self.converged and other.converged and self.loglik and other.loglik):
            raise InputError("A likelihood-ratio test needs two fits that converged.")
        simple, full = sorted((self, other), key=lambda fit: MODELS.index(fit.random_scale))
        gain = self.loglik - other.loglik if self is full else other.loglik - self.loglik
        statistic = 2 * gain if gain > 1e-7 else 0.0  # less is rounding between two fits of one maximum
        added = len(full.terms) - len(simple.terms)
        df = (added - 1, added) if simple.random_scale == "none" else (added,)
        tails = [chdtrc(each, statistic) if each else 0.0 for each in df]
        return LikelihoodRatioTest(statistic, df, float(np.mean(tails)) if statistic else 1.0)

    def facts(self) -> dict[str, object]:
        return {**super().facts(), "random scale": self.random_scale, "quadrature nodes": self.nodes}

    def details(self) -> dict[str, Any]:
        return {"subject_effects": self.subject_effects().reset_index()}

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.location_scale.plots import draw_subjects

        draw_subjects(figure, self.subject_effects())


def _signature(panel: Panel) -> Floats:
    """Sums that tell panels apart, whatever the order of their rows."""
    weights = np.ones(panel.n_subjects) if panel.weights is None else panel.weights
    columns = np.column_stack([panel.y, panel.x, panel.z, panel.w])
    totals = np.add.reduceat(np.abs(columns * panel.y[:, None]), panel.offsets[:-1])
    return np.concatenate([weights @ totals**2, [len(panel.x_names), len(panel.z_names)]])
