"""The Fit of a model with random effects, whose predictions use each subject's own effects."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats, Ints, read_only
from workbench.data.grouping import GroupingFactor
from workbench.data.panel import Panel
from workbench.data.subjects import ABSENT, match_subjects
from workbench.errors import InputError
from workbench.estimators.common.fit import Fit, Interval, require_interval, result
from workbench.estimators.common.weights import row_weights

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

# A value of the only grouping factor, or with several factors a dict of their values by name.
ByFactor = Any


def by_factor(panel: Panel, values: Sequence[Any]) -> ByFactor:
    """What a fit shows of a value for each of the Panel's grouping factors."""
    if not panel.several_factors:
        return values[0]
    return {factor.name: value for factor, value in zip(panel.several_factors, values, strict=True)}


def for_each_factor(find: Callable[[Any], Floats], panel: Panel, sources: Sequence[Any]) -> ByFactor:
    """`by_factor` of what is found from each factor's source. Its `partial` suits an `OnDemand` field."""
    return by_factor(panel, [find(source) for source in sources])


def random_variances(factor: GroupingFactor, cov: Floats) -> Floats:
    """(N,) z'Σz, the variance that one factor's effects add to each row."""
    return ((factor.z @ cov) * factor.z).sum(axis=1)


def variance_shares(panel: Panel, covs: Sequence[Floats], noise_variances: Floats | float) -> ByFactor:
    """Each factor's share of the variance, where every variance is a mean over the rows (Johnson 2014)."""
    weights = row_weights(panel) / row_weights(panel).sum()
    variances = [weights @ random_variances(*pair) for pair in zip(panel.factors, covs, strict=True)]
    total = sum(variances) + (weights * noise_variances).sum()
    return by_factor(panel, [float(variance / total) for variance in variances] or [0.0])


class OnDemand:
    """A field of a Fit that may be given as a function of no arguments, which runs when it is first read.

    The function must pickle, as a `functools.partial` of a module's function does.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, fit: object, value: Any) -> None:
        vars(fit)[self._name] = value

    def __get__(self, fit: object, owner: type | None = None) -> Any:
        if fit is None:
            raise AttributeError(self._name)  # which tells `dataclass` that the field has no default
        value = vars(fit)[self._name]
        if callable(value):
            value = value()
            value = vars(fit)[self._name] = read_only(value) if isinstance(value, np.ndarray) else value
        return value


@result
class MixedFit(Fit):
    """A fit whose predictions use each subject's own random effects."""

    panel: Panel
    singular: bool  # whether the covariance of the random effects is on the boundary
    effects: ByFactor = OnDemand()  # (m, q) each level's predicted random effects
    effect_sds: ByFactor = OnDemand()  # (m, q) their SDs given the data, with the parameters taken as known

    @property
    def random_effects(self) -> ByFactor:
        """The predicted random effects, a row for each subject; with several factors, a table for each."""
        if not self.panel.several_factors:
            return effects_table(self.panel, self.effects)
        return {
            factor.name: pd.DataFrame(self.effects[factor.name], factor.index, factor.z_names, copy=True)
            for factor in self.panel.several_factors
        }

    @property
    def icc(self) -> ByFactor:
        """The intraclass correlation: the share of the variance that a grouping factor's effects make."""
        return variance_shares(self.panel, self._random_covs, self._linear_noise_variances())

    def facts(self) -> dict[str, object]:
        facts = super().facts()
        if not self.panel.several_factors:
            return facts | {"ICC": self.icc}
        return facts | {f"ICC of {name}": share for name, share in self.icc.items()}

    def predict(
        self,
        data: Any = None,
        *,
        population: bool = False,
        interval: Interval | None = None,
        level: float = 0.95,
    ) -> Any:
        """The mean response for each row of a table.

        Parameters
        ----------
        data
            A table or a Panel; by default, the fitted rows. A fitted subject gets its predicted random
            effects. A new subject gets zero, as does every row of a table with no subject column.
            With several grouping factors, that holds for each of them separately.
        population
            Set all random effects to zero.
        interval
            Add limits: `confidence` for that mean, or `prediction` for a new response. The second allows
            for the noise, and for every random effect that was set to zero.
        level
            The level of those limits.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            In the table's order, with NaN where a predictor is missing. With `interval`, the columns are
            mean, lower and upper.
        """
        require_interval(interval, level)
        by_subject = not population and self._names_subjects(data)
        if not by_subject and interval != "prediction":
            return super().predict(data, interval=interval, level=level)
        panel = self._new_rows(data, with_noise=interval == "prediction")
        if interval is None:
            return self._labelled(self._own_means(panel), panel, data)
        return self._labelled_columns(self._own_limits(panel, by_subject, interval, level), panel, data)

    # What a model may override.

    def _linear_noise_variances(self) -> Floats | float:
        """What the noise adds to each fitted row, on the scale of the linear predictor."""
        return self._residual_variances()

    def _precisions(self) -> Floats:
        """(N,) the information that each fitted row, if they are independent, has on its linear predictor."""
        raise InputError("This model has no intervals for a fitted subject. Give population=True.")

    def _new_rows(self, data: Any, with_noise: bool) -> Panel:
        """`data` in the fitted columns, with those of the random effects, and if asked those of the noise."""
        return self._new_panel(data, random=True)

    # Helpers.

    @property
    def _random_covs(self) -> list[Floats]:
        """Σ for each grouping factor."""
        covs = self.random_cov  # type: ignore[attr-defined]  # a field or a property
        return [covs[factor.name] if self.panel.several_factors else covs for factor in self.panel.factors]

    def _own_limits(
        self, panel: Panel, by_subject: bool, interval: Interval, level: float
    ) -> dict[str, Floats]:
        from workbench.estimators.common.prediction import NewLevels, prediction_errors  # loads scipy.sparse

        added = self._new_noise_variances(panel) if interval == "prediction" else np.zeros(panel.n_obs)
        linear = self._linear_predictor(panel)
        given = {factor.name: factor for factor in panel.several_factors}
        self._require_fitted_factors(panel)
        levels = []
        for fitted, cov in zip(self.panel.factors, self._random_covs, strict=True):
            new = given[fitted.name] if given else panel.factors[0]
            positions = np.full(panel.n_obs, -1)
            if by_subject:
                of_levels = _level_positions(fitted, new) if given else _positions(self.panel, panel)
                positions = of_levels[new.codes]
            effects = self.effects[fitted.name] if given else self.effects[:, : len(cov)]
            linear = linear + (new.z * effects[positions]).sum(axis=1) * (positions >= 0)
            if interval == "prediction":
                added = added + random_variances(new, cov) * (positions < 0)
            levels.append(NewLevels(new.z, positions))

        x = panel.x
        if any((positions >= 0).any() for _, positions in levels):
            x, of_effects = prediction_errors(self.panel, self._precisions(), self._random_covs, x, levels)
            added = added + of_effects
        return self._limits(linear, x, level, added)

    def _fitted_values(self) -> Floats:
        return self._own_means(self.panel)

    def _own_means(self, panel: Panel) -> Floats:
        """(N,) the mean of each row, given its subject's random effects."""
        if self.panel.several_factors or panel.several_factors:
            return self._inverse_link(self._linear_predictor(panel) + self._sum_over_factors(panel))
        effects = self._effects_by_row(panel)[:, : len(panel.z_names)]
        return self._inverse_link(self._linear_predictor(panel) + (panel.z * effects).sum(axis=1))

    def _sum_over_factors(self, panel: Panel) -> Floats:
        """(N,) what the random effects of several factors add to each row."""
        self._require_fitted_factors(panel)
        given = {factor.name: factor for factor in panel.several_factors}
        total = np.zeros(panel.n_obs)
        for fitted in self.panel.several_factors:
            new = given[fitted.name]
            padded = np.vstack([self.effects[fitted.name], np.zeros(len(fitted.z_names))])
            total += (new.z * padded[_level_positions(fitted, new)[new.codes]]).sum(axis=1)
        return total

    def _require_fitted_factors(self, panel: Panel) -> None:
        columns = {factor.name: factor.z_names for factor in panel.several_factors}
        if columns != {factor.name: factor.z_names for factor in self.panel.several_factors}:
            raise InputError(
                f"To predict, a Panel needs the grouping factors of the fitted one, {self.panel}."
            )

    def _effects_details(self) -> ByFactor:
        """`random_effects` for the JSON, with the labels as columns."""
        tables = self.random_effects.values() if self.panel.several_factors else [self.random_effects]
        return by_factor(self.panel, [table.reset_index(allow_duplicates=True) for table in tables])

    def _draw_effects(self, figure: "SubFigure") -> None:
        from workbench.estimators.common.plots import draw_effects

        if self.panel.several_factors:
            names = {factor.name: factor.z_names for factor in self.panel.several_factors}
            draw_effects(figure, names, self.effects, self.effect_sds)
        else:
            draw_effects(figure, {"": self.panel.z_names}, {"": self.effects}, {"": self.effect_sds})

    def _effects_by_row(self, panel: Panel) -> Floats:
        padded = np.vstack([self.effects, np.zeros(self.effects.shape[1])])  # the last row is a new subject's
        return padded[_positions(self.panel, panel)[panel.subject_index]]


def effects_table(panel: Panel, effects: Floats) -> pd.DataFrame:
    """A row for each subject. A column beyond those of z is the random scale."""
    names = [*panel.z_names, "scale"][: effects.shape[1]]
    return pd.DataFrame(effects, index=pd.Index(panel.subjects, name="subject"), columns=names, copy=True)


def _level_positions(fitted: GroupingFactor, new: GroupingFactor) -> Ints:
    """Where each level of `new` is among the fitted, or ABSENT. Labels are matched column by column."""
    if new is fitted:
        return np.arange(new.n_levels)
    known_codes = []
    wanted_codes = []
    for column, labels in fitted.labels.items():
        if pd.isna(new.labels[column]).all():  # the table lacks this column
            return np.full(new.n_levels, ABSENT)
        codes, known = pd.factorize(labels)
        known_codes.append(codes)
        codes, wanted = pd.factorize(new.labels[column])
        wanted_codes.append(match_subjects(wanted, known, f"the fitted levels of {column}")[codes])
    known_levels = pd.MultiIndex.from_arrays(known_codes)
    firsts = np.flatnonzero(~known_levels.duplicated())
    positions = known_levels[firsts].get_indexer(pd.MultiIndex.from_arrays(wanted_codes))
    return np.append(firsts, ABSENT)[positions]


def _positions(fitted: Panel, new: Panel) -> Ints:
    """Where each subject of `new` is among the fitted, or ABSENT."""
    return np.arange(new.n_subjects) if new is fitted else match_subjects(new.subjects, fitted.subjects)
