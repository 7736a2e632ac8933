"""The options `errors` and `df`, which gee, glm, lmm and mmrm share."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.errors import InputError, require_choice, unknown
from workbench.estimators.common.clusters import Clusters
from workbench.estimators.common.degrees import BetweenWithin, Degrees, GivenDegrees
from workbench.estimators.common.few_subjects import few_subjects_notes
from workbench.estimators.common.notes import sandwich_rank_notes
from workbench.estimators.common.sandwich import JointTest, SampledDegrees, WorkingModelDegrees, make_sandwich
from workbench.estimators.common.weights import typical_sampling_weights, without_zero_weights

ErrorsName = Literal[
    "model", "sandwich", "bell_mccaffrey", "mancl_derouen", "kauermann_carroll", "fay_graubard"
]
MarginalDfChoice = Literal["satterthwaite", "between_within"] | float | None  # of a model with no REML
DfChoice = Literal["satterthwaite", "kenward_roger", "between_within"] | float | None

FEW_SUBJECTS_REMEDY = 'Use errors="kauermann_carroll" with df="satterthwaite".'
_NO_REML = object()
_ERRORS_IN_WORDS = {
    "sandwich": "sandwich",
    "bell_mccaffrey": "Bell-McCaffrey",
    "mancl_derouen": "Mancl-DeRouen",
    "kauermann_carroll": "Kauermann-Carroll",
    "fay_graubard": "Fay-Graubard",
}
_DF_IN_WORDS = {
    "satterthwaite": "Satterthwaite",
    "kenward_roger": "Kenward-Roger",
    "between_within": "between-within",
}


@dataclass(frozen=True)
class ErrorOptions:
    """How a fit gets the covariance of its coefficients, and their degrees of freedom."""

    errors: str
    df: str | float | None

    @classmethod
    def checked(cls, errors: Any, df: Any, reml: Any = _NO_REML) -> "ErrorOptions":
        """From a user's options. `reml` is left out by a model that has no such option."""
        require_choice("errors", errors, ("model", *_ERRORS_IN_WORDS))
        _require_df(df, offers_kenward_roger=reml is not _NO_REML)
        if reml is not _NO_REML:
            require_choice("reml", reml, (False, True))
        if df == "kenward_roger" and not reml:
            raise InputError('Kenward and Roger\'s method needs REML. Give reml=True, or df="satterthwaite".')
        if df == "kenward_roger" and errors != "model":
            raise InputError(
                f'Kenward and Roger\'s method has errors of its own. With errors="{errors}", '
                'use df="satterthwaite".'
            )
        return cls(errors, float(df) if isinstance(df, Real) else df)

    @property
    def is_robust(self) -> bool:
        return self.errors != "model"

    @property
    def df_is_fixed(self) -> bool:
        """Whether the degrees of freedom follow from the design or the user, and not from the fit."""
        return self.df == "between_within" or isinstance(self.df, float)

    @property
    def needs_clusters(self) -> bool:
        """Whether the sums of the bread and the meat are not enough."""
        return self.is_robust and (self.errors != "sandwich" or self.df == "satterthwaite")

    @property
    def words(self) -> list[str]:
        """For a title. Errors from the model go without saying."""
        words = [f"{_ERRORS_IN_WORDS[self.errors]} errors"] if self.is_robust else []
        if self.df is not None:
            words.append(f"{self.df:g} df" if isinstance(self.df, float) else f"{_DF_IN_WORDS[self.df]} df")
        return words

    def require_valid_for(self, panel: Panel) -> None:
        """Refuse errors from the model if the Panel has sampling weights."""
        if panel.sampling_weights is not None and not self.is_robust:
            raise InputError('With sampling_weights, errors="model" would be wrong. Use errors="sandwich".')

    def fixed_degrees(self, panel: Panel) -> Degrees | None:
        """The degrees of freedom if `df_is_fixed`, and otherwise None."""
        if isinstance(self.df, float):
            return GivenDegrees(self.df, len(panel.x_names))
        return BetweenWithin.of(panel) if self.df == "between_within" else None

    def sandwich(
        self, clusters: Clusters, panel: Panel, joint_test: JointTest = "hotelling"
    ) -> tuple[Floats, Degrees | None]:
        """The robust covariance of the coefficients, and their degrees of freedom."""
        sandwich = make_sandwich(self.errors, clusters)
        if self.df != "satterthwaite":
            return sandwich.covariance, self.fixed_degrees(panel)
        if panel.sampling_weights is None:
            return sandwich.covariance, WorkingModelDegrees(sandwich, joint_test)
        variances = typical_sampling_weights(without_zero_weights(panel))
        return sandwich.covariance, SampledDegrees(sandwich, joint_test, variances)

    def notes(self, panel: Panel, remedy: str = FEW_SUBJECTS_REMEDY) -> list[str]:
        """On too few subjects for these robust errors. `remedy` is for the plain sandwich."""
        notes = sandwich_rank_notes(panel.n_subjects, len(panel.x_names))
        if self.errors == "sandwich":
            return [*notes, *few_subjects_notes(panel, "sandwich", remedy)]
        if self.df is None:
            return [*notes, *few_subjects_notes(panel, "sandwich", 'Add df="satterthwaite".')]
        return [*notes, *few_subjects_notes(panel, "corrected")]


def _require_df(df: Any, offers_kenward_roger: bool) -> None:
    if hasattr(df, "columns"):
        raise InputError("df= chooses the degrees of freedom. Give the table second, or as data=.")
    if isinstance(df, Real) and not isinstance(df, bool):
        if not 0 < float(df) < np.inf:
            raise InputError(f"df must be a finite number above 0, not {df}. For the normal law, give None.")
        return
    names = [name for name in _DF_IN_WORDS if offers_kenward_roger or name != "kenward_roger"]
    if df is not None and not (isinstance(df, str) and df in names):
        raise unknown("df", df, [*names, "a number", None])
