"""The axes of a reference grid: the values that marginal means give to each predictor.

An axis is a column of the table, or a factor that the formula makes from numbers, such as `cut(age, ...)`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats, Ints
from workbench.data.files.cells import codes_of
from workbench.data.formulas import columns
from workbench.data.formulas.design import Design
from workbench.data.formulas.expressions import Expression
from workbench.data.formulas.table_column import Column
from workbench.data.formulas.values import NO_LEVEL, find_levels, level_numbers
from workbench.data.panel import Panel
from workbench.errors import InputError, unknown
from workbench.estimators.common.weights import row_weights

_MAX_VALUES = 50  # of a numeric column whose every value gets a row


@dataclass(frozen=True)
class Axis:
    """The values of one predictor in the grid."""

    values: Any  # floats or a Categorical, as the formula reads them; of a made factor, positions of levels
    labels: Any  # the same, as the user knows them
    codes: Ints | None = None  # (N,) each fitted row's position among the values, or -1; None for a covariate

    def __len__(self) -> int:
        return len(self.values)


class ReferenceGrid:
    """The axes of a fit's mean, by name. `focus` are those whose every value gets a row of the result."""

    def __init__(self, panel: Panel, focus: list[str], at: Mapping[str, Any]) -> None:
        self.design: Design = panel.design
        self.table = self.design.fitted_table(panel)
        self._first_day = self.design.first_day or 0.0
        self.weights = row_weights(panel)
        model = self.design.model
        terms = (*model.mean, model.linear_offsets)
        self.expressions = list(dict.fromkeys(expression for term in terms for expression in term))
        if len(set(focus)) < len(focus):
            raise InputError(f"Name each column once, unlike {focus}.")

        named = {*focus, *at}
        # A made factor follows its columns if the user sets them. Otherwise it is an axis of its own.
        self.made_factors = [
            expression
            for expression in self.expressions
            if self._is_made_factor(expression) and not named.issuperset(self._covariates_of(expression))
        ]
        names = dict.fromkeys(name for expression in self.expressions for name in self.axes_of(expression))
        for expression in self.made_factors:
            if named.intersection(expression.columns):
                needed = " and ".join(self._covariates_of(expression))
                raise InputError(f"To set {expression.label}, give values of {needed} in at=.")
        for name in (*focus, *at):
            if name not in names:
                raise unknown("column of the mean model", name, names)

        made = {expression.label: expression for expression in self.made_factors}
        self.axes = {
            name: self._made_axis(made[name], at.get(name))
            if name in made
            else self._column_axis(name, at.get(name), name in focus)
            for name in names
        }

    def axes_of(self, expression: Expression) -> tuple[str, ...]:
        """The names of the axes that decide a variable."""
        return (expression.label,) if expression in self.made_factors else expression.columns

    def is_factor(self, name: str) -> bool:
        """Whether the formula takes a column's values as levels, and not as amounts."""
        users = [expression for expression in self.expressions if name in expression.columns]
        uses = {expression.uses[expression.columns.index(name)] for expression in users}
        column = self.table[name]
        if "labels" in uses or self.design.kinds[name] == "logical":
            return True
        if not isinstance(column, pd.Categorical):
            return False
        if any(expression.is_column for expression in users):
            return True
        has_numbers = uses == {"amounts"} and np.isfinite(level_numbers(column.categories)).all()
        return not has_numbers and codes_of(column.categories) is None

    def numbers(self, name: str) -> Floats:
        """(N,) a column that is no factor. Value labels give their codes."""
        column = self.table[name]
        return (
            level_numbers(column.categories)[column.codes] if isinstance(column, pd.Categorical) else column
        )

    def position(self, name: str, value: Any) -> int:
        """Where a value that the user gave lies on an axis."""
        axis = self.axes[name]
        if self.design.kinds.get(name) == "dates":
            (found,) = pd.Index(axis.values).get_indexer(self._given_numbers(name, value)[:1])
        else:
            (found,) = find_levels(pd.Index(axis.labels), _level_names(name, value)[:1])
        if found == NO_LEVEL:
            raise unknown(f"level of {name}", value, axis.labels)
        return int(found)

    def _covariates_of(self, expression: Expression) -> list[str]:
        return [
            name
            for name in expression.columns
            if not self.is_factor(name) and len(np.unique(self.numbers(name))) > 2
        ]

    def _is_made_factor(self, expression: Expression) -> bool:
        return self.design.variable(expression).has_levels and bool(self._covariates_of(expression))

    def _made_axis(self, expression: Expression, given: Any) -> Axis:
        variable = self.design.evaluate(expression, self.table)
        chosen = _chosen_levels(expression.label, variable.levels, given)
        return Axis(chosen, np.asarray(variable.levels[chosen]), _positions_in(chosen, variable.codes))

    def _column_axis(self, name: str, given: Any, in_focus: bool) -> Axis:
        """All levels of a factor or of a number with two values. Any other number is held at its mean."""
        column = self.table[name]
        is_factor = self.is_factor(name)
        if isinstance(column, pd.Categorical):
            is_named_by_level = in_focus if given is None else _as_series(name, given).dtype.kind not in "iuf"
            if is_factor or is_named_by_level:
                return _factor_axis(name, column, given)

        numbers = self.numbers(name)
        distinct = np.unique(numbers)
        has_levels = is_factor or len(distinct) == 2
        if given is not None:
            values = self._given_numbers(name, given)
        elif has_levels or in_focus:
            values = distinct
        else:
            values = np.array([np.average(numbers, weights=self.weights)])
        if given is None and not is_factor and len(values) > _MAX_VALUES:
            raise InputError(self._too_many_values(name, len(values)))
        is_counted = has_levels and np.isin(values, distinct).all()
        return Axis(
            values, self._labels(name, values, given), _positions_in(values, numbers) if is_counted else None
        )

    def _too_many_values(self, name: str, count: int) -> str:
        example = "'2024-12-31'" if self.design.kinds[name] == "dates" else "[0, 1]"
        message = f"{name} has {count:,} values. Choose some, as in at={{{name!r}: {example}}}."
        for expression in self.expressions:
            if name in expression.columns and self._is_made_factor(expression):
                return f"{message} For a row in each band, name {expression.label!r}."
        return message

    def _given_numbers(self, name: str, given: Any) -> Floats:
        """What `at` gives for numbers or dates. A date may also be a count of the model's days."""
        series = _as_series(name, given)
        is_date = self.design.kinds[name] == "dates"
        try:
            if is_date and series.dtype.kind not in "iuf":
                values = columns.as_dates(Column(name, series)) - self._first_day
            else:
                values = columns.as_numbers(Column(name, series))
        except InputError:
            values = np.array([np.nan])
        if not np.isfinite(values).all():
            wanted = "dates, such as '2024-12-31'" if is_date else "numbers"
            raise InputError(f"{name} must be given {wanted}, not {given!r}.")
        return values

    def _labels(self, name: str, values: Floats, given: Any) -> Any:
        """Days become dates again, and whole numbers lose their decimal point."""
        given_as_numbers = given is not None and _as_series(name, given).dtype.kind in "iuf"
        if self.design.kinds[name] == "dates" and not given_as_numbers:
            return pd.to_datetime(values + self._first_day, unit="D").round("ms").to_numpy()
        return values.astype(np.int64) if (values % 1 == 0).all() else values


def _factor_axis(name: str, column: pd.Categorical, given: Any) -> Axis:
    seen = np.unique(column.codes)
    chosen = seen[_chosen_levels(name, column.categories[seen], given)]
    values = pd.Categorical.from_codes(chosen, dtype=column.dtype)
    return Axis(values, np.asarray(values), _positions_in(chosen, column.codes))


def _chosen_levels(name: str, levels: pd.Index, given: Any) -> Ints:
    """The positions of the levels that `at` names; by default, of all."""
    if given is None:
        return np.arange(len(levels))
    wanted = _level_names(name, given)
    positions = find_levels(levels, wanted)
    if NO_LEVEL in positions:
        raise unknown(f"level of {name}", wanted[positions.index(NO_LEVEL)], levels)
    return np.array(positions)


def _level_names(name: str, given: Any) -> list[Any]:
    """As a list. Dates become text, as they do in a factor."""
    series = _as_series(name, given)
    return list((series.astype(str) if series.dtype.kind == "M" else series).tolist())


def _as_series(name: str, given: Any) -> pd.Series:
    """One value or several, without repeats."""
    series = pd.Series(list(given) if pd.api.types.is_list_like(given) else [given])
    if series.empty or any(map(pd.api.types.is_list_like, series)):
        raise InputError(f"at= must give {name} one value or a list of values, not {given!r}.")
    return series.drop_duplicates()


def _positions_in(values: Any, column: Any) -> Ints:
    return pd.Index(values).get_indexer(column)
