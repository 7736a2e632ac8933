"""A Design turns a table into a Panel, and remembers how, so that new rows get the very same columns.

The steps are: select and type the columns, drop incomplete rows, sort by subject and time, evaluate the
variables, and build the matrices.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.linalg.blas import dasum

from workbench.arrays import Floats, Ints, all_true
from workbench.data.files.cells import codes_of
from workbench.data.formulas import columns
from workbench.data.formulas.design_matrix import panel_matrices
from workbench.data.formulas.empty_cells import Aliases, find_aliases
from workbench.data.formulas.expressions import ColumnUse, Expression
from workbench.data.formulas.group_columns import GroupColumns, joined_labels
from workbench.data.formulas.label_checks import warn_of_near_duplicates
from workbench.data.formulas.model_formula import ModelFormula
from workbench.data.formulas.structure import FormulaStructure
from workbench.data.formulas.table_column import NOT_TEXT, Column, labels_of
from workbench.data.formulas.user_tables import as_table, select_columns
from workbench.data.formulas.values import NO_LEVEL, find_levels
from workbench.data.formulas.variables import (
    Variable,
    VariableState,
    evaluate,
    first_in_table,
    require_finite,
)
from workbench.data.grouping import GroupingFactor, subject_offsets
from workbench.data.panel import Panel
from workbench.errors import InputError, unknown
from workbench.wording import shortened

_MAX_ROWS_SHOWN = 5


@dataclass(eq=False)
class Design:
    """A model's columns. The first table that it sees fixes factor levels, centres and knots for good."""

    model: ModelFormula
    # By column name. The time is under `time=<name>`, since the formula may read that column as a factor.
    kinds: dict[str, columns.ColumnKind] = field(default_factory=dict)
    memories: dict[Expression, VariableState] = field(default_factory=dict)
    first_day: float | None = None  # dates count days from here, itself in days since 1970
    value_labels: dict[str, pd.Index] = field(default_factory=dict)  # the levels of labelled columns
    visits: tuple[str, ...] = ()  # the levels of the time, if it is a factor
    seen: dict[str, Any] | None = None  # the first table's predictors that are not columns of its Panel's x
    seen_rows: Ints | None = None  # where their rows were in that table
    response_levels: tuple[str, ...] = ()  # those that count as 0 and 1, if the response is a factor
    aliases: Aliases | None = None  # if empty cells took columns out of x
    notes: tuple[str, ...] = ()  # what every fit must say of how the first table was read

    @property
    def learnt_from_rows(self) -> list[str]:
        """The variables, such as `scale(x)`, whose values depend on which rows came first."""
        return [expression.label for expression, state in self.memories.items() if state.transforms]

    def panel(self, data: Any, *, response: bool = True) -> Panel:
        """The complete rows of `data`, sorted; `Panel.rows` says where each one came from.

        With `response=False`, for prediction, only the predictors are needed and `y` is NaN.
        Without a subject column each row is then a subject of its own.
        """
        model = self.model
        data = as_table(data)
        expressions = model.expressions if response else model.predictors
        needed = list(model.uses) if response else model.predictor_columns
        time_columns = model.time.columns if model.time else ()
        optional = (*model.group_columns, *time_columns)
        raw = select_columns(data, model.columns if response else needed, optional)
        n_table_rows = len(next(iter(raw.values())).values) if raw else len(data)
        if n_table_rows == 0:
            raise InputError("The table has no rows.")
        groups = GroupColumns(model, raw, n_table_rows)
        table, time_key = self._typed_columns(raw, needed)

        complete = _complete_rows(table, groups.codes)
        if response and model.failures:
            complete = self._rows_with_trials(model.failures, table, complete, n_table_rows)
        subject, subject_codes = groups.subject(complete)
        rows, offsets, was_sorted = _sort_rows(subject_codes, complete, table.get(time_key))
        if len(rows) < n_table_rows or not was_sorted:
            table = {name: column.take(rows) for name, column in table.items()}
        subjects = joined_labels(groups.labels(subject, rows[offsets[:-1]]))
        self._count_days_from_origin(table)

        variables = self._evaluate(expressions, table, rows)
        offset_columns = [_single_column(variables[offset]) for offset in model.linear_offsets]
        weights = _single_column(variables[model.weights]) if response and model.weights else None
        sampling = model.sampling_weights if response else None
        y = _single_column(variables[model.response]) if response else np.full(len(rows), np.nan)
        matrices, effects = panel_matrices(model, variables, len(rows))
        if len(effects) == 1:
            matrices |= effects[0]
        else:
            matrices["several_factors"] = tuple(
                GroupingFactor(grouping.name, **groups.levels(grouping, rows), **design)
                for grouping, design in zip(model.groupings, effects, strict=True)
            )
        if self.aliases is not None:
            matrices |= _kept_columns(self.aliases, matrices["x"], matrices["x_names"], rows)
        if self.seen is None:
            groups.warn_of_mistakes(complete)
            _check_levels(table)
            self.seen = self._predictors_outside_x(table, matrices["x_names"])
            self.seen_rows = rows
        return Panel(
            y=y,
            trials=_count_trials(y, variables[model.failures], rows) if response and model.failures else None,
            offsets=offsets,
            time=table[time_key].copy() if time_key else None,
            linear_offset=np.sum(offset_columns, axis=0) if offset_columns else None,
            weights=None if weights is None else _subject_weights(weights, offsets, subjects),
            sampling_weights=_single_column(variables[sampling]) if sampling else None,
            subjects=subjects,
            rows=rows,
            n_dropped=n_table_rows - len(rows),
            design=self,
            index=data.index if isinstance(data, pd.DataFrame) else None,
            visits=self.visits if time_key else (),
            **matrices,
        )

    def drop_empty_cells(self, panel: Panel) -> Panel | None:
        """The first table's Panel without the redundant columns of its interactions. Later ones follow it.

        None if no column is redundant, or if a main effect is: that is more likely a mistake.
        """
        structure = self.structure("mean")
        is_interaction = np.array([len(term) > 1 for term in structure.terms])
        self.aliases = find_aliases(panel.x, is_interaction[structure.term_of_column])
        if self.aliases is None:
            return None
        self.notes += (self.aliases.note(panel.x_names),)
        kept = self.aliases.kept
        return replace(panel, x=panel.x[:, kept], x_names=tuple(panel.x_names[k] for k in kept))

    def structure(self, component: Literal["mean", "within"]) -> FormulaStructure:
        """The terms of x, or of w."""
        terms = self.model.mean if component == "mean" else self.model.variance
        variables = {expression: self.variable(expression) for term in terms for expression in term}
        return FormulaStructure(terms, variables, self.aliases if component == "mean" else None)

    def variable(self, expression: Expression) -> Variable:
        """As the first table made it, but with no rows."""
        return self.memories[expression].variable(expression.label)

    def fitted_table(self, panel: Panel) -> dict[str, Any]:
        """The typed predictors in the rows of a Panel that holds some or all of the first table's rows."""
        assert self.seen is not None and self.seen_rows is not None
        table = self.seen
        rows = self.seen_rows if panel.rows is None else panel.rows
        positions = pd.Index(self.seen_rows).get_indexer(rows)
        if len(positions) != panel.n_obs or (positions < 0).any():
            raise InputError("This Panel no longer knows the rows of its table. Use contrast() instead.")
        if not np.array_equal(rows, self.seen_rows):
            table = {name: column.take(positions) for name, column in table.items()}
        return dict(zip(panel.x_names, panel.x.T, strict=True)) | table

    def evaluate(self, expression: Expression, table: dict[str, Any]) -> Variable:
        """A variable, from columns that are typed as those of `fitted_table` are."""
        own = {name: table[name] for name in expression.columns}
        n_rows = len(own[expression.columns[0]])
        return self._evaluate([expression], own, np.arange(n_rows))[expression]

    def _rows_with_trials(
        self, failures: Expression, table: dict[str, Any], complete: Ints | None, n_rows: int
    ) -> Ints | None:
        """The complete rows, less any `cbind(0, 0)`, which says nothing."""
        rows = np.arange(n_rows) if complete is None else complete
        has_trials = np.zeros(len(rows), bool)
        for expression in (self.model.response, failures):
            own = columns.with_booleans({name: table[name][rows] for name in expression.columns}, self.kinds)
            has_trials |= _single_column(evaluate(expression, own, VariableState(), rows)) != 0
        if has_trials.all():
            return complete
        if not has_trials.any():
            raise InputError("No row has a trial: both counts of cbind() are always zero.")
        if self.seen is None:
            listed = shortened(rows[~has_trials] + 1, _MAX_ROWS_SHOWN)
            self.notes += (f"Rows with no trials are left out, and counted as missing: row {listed}.",)
        return rows[has_trials]

    def _typed_columns(self, raw: dict[str, Column], needed: list[str]) -> tuple[dict[str, Any], str]:
        """The needed columns and the time, typed; and the time's key, which is empty if there is no time."""
        uses = self.model.uses
        response = self.model.response
        if response.is_column and response.columns[0] in needed and not self.model.failures:
            (name,) = response.columns
            raw = {**raw, name: self._coded_response(raw[name])}
        table = {name: self._typed(name, raw[name], uses[name]) for name in needed}
        time_name = self.model.time.columns[0] if self.model.time else None
        if time_name is None or time_name not in raw:
            return table, ""
        time_key = f"time={time_name}"
        table[time_key] = self._typed_time(time_key, raw[time_name])
        return table, time_key

    def _coded_response(self, column: Column) -> Column:
        """A factor with two levels becomes 0 and 1, as in R. Any other response is left as it is."""
        if column.dtype.kind in NOT_TEXT:
            return column
        name = column.name
        if name not in self.kinds:
            self.response_levels = columns.response_levels(column)
            if self.response_levels:
                zero, one = self.response_levels
                self.notes += (f"The response is 1 where {name} is {one!r}, and 0 where it is {zero!r}.",)
        if not self.response_levels:
            return column
        return Column(name, columns.as_level_numbers(column, self.response_levels) - 1)

    def _typed_time(self, key: str, column: Column) -> Floats:
        if key not in self.kinds:
            self.visits = columns.visit_labels(column)
        if not self.visits:
            return self._typed(key, column, "numbers")
        self.kinds[key] = "numbers"
        return columns.as_level_numbers(column, self.visits)

    def _typed(self, key: str, column: Column, use: ColumnUse) -> Any:
        """The column, read as the kind that it had in the first table."""
        kind = self.kinds.get(key)
        if kind is None:
            kind = self.kinds[key] = columns.kind_of(column, use)
        typed = columns.read_as(kind, column)
        if kind != "labels":
            return typed
        if key in self.value_labels:
            return _with_value_labels(column.name, typed, self.value_labels[key])
        if codes_of(typed.categories) is not None:
            self.value_labels[key] = typed.categories
        return typed

    def _count_days_from_origin(self, table: dict[str, Any]) -> None:
        """All dates share one origin, the earliest, so that the difference of two columns is right."""
        if "dates" not in self.kinds.values():
            return
        date_columns = [name for name in table if self.kinds[name] == "dates"]
        if date_columns and self.first_day is None:
            self.first_day = min(float(table[name].min()) for name in date_columns)
        for name in date_columns:
            table[name] = table[name] - self.first_day

    def _evaluate(
        self, expressions: Iterable[Expression], table: dict[str, Any], rows: Ints
    ) -> dict[Expression, Variable]:
        table = columns.with_booleans(table, self.kinds)
        variables = {}
        for expression in expressions:
            state = self.memories.setdefault(expression, VariableState())
            variables[expression] = evaluate(expression, table, state, rows, self.first_day)
        return variables

    def _predictors_outside_x(self, table: dict[str, Any], x_names: tuple[str, ...]) -> dict[str, Any]:
        """Copies of the columns, such as factors, that marginal means cannot get back from the Panel."""
        return {name: table[name].copy() for name in self.model.predictor_columns if name not in x_names}


def _kept_columns(aliases: Aliases, x: Floats, names: tuple[str, ...], rows: Ints) -> dict[str, Any]:
    """A later table's x and its names. A row in an empty cell becomes NaN, and so will its prediction."""
    is_estimable = aliases.is_estimable(x)
    if not is_estimable.all():
        listed = shortened(np.sort(rows[~is_estimable]) + 1, _MAX_ROWS_SHOWN)
        warnings.warn(
            f"The fitted data have no cell like that of row {listed}, so it gets NaN.", stacklevel=5
        )
    kept = np.where(is_estimable[:, None], x[:, aliases.kept], np.nan)
    return {"x": kept, "x_names": tuple(names[k] for k in aliases.kept)}


def _check_levels(table: dict[str, Any]) -> None:
    for name, column in table.items():
        if isinstance(column, pd.Categorical):
            levels = column.categories
            warn_of_near_duplicates(name, levels, labels_of(levels), column.codes, "levels")


def _with_value_labels(name: str, column: pd.Categorical, labels: pd.Index) -> pd.Categorical:
    """A later table's column with the first table's value labels. It may give them as text or as codes."""
    column = column.remove_unused_categories()
    positions = find_levels(labels, column.categories)
    if NO_LEVEL in positions:
        raise unknown(f"level of {name}", column.categories[positions.index(NO_LEVEL)], labels)
    new_code = np.array([*positions, NO_LEVEL])  # the last entry is for missing rows
    return pd.Categorical.from_codes(new_code[column.codes], labels)


def _complete_rows(table: dict[str, Any], group_codes: dict[str, Ints]) -> Ints | None:
    """The rows with no missing cell, or None if that is all of them. An infinite cell is refused."""
    missing = {name: codes < 0 for name, codes in group_codes.items() if codes[codes.argmin()] < 0}
    for name, column in table.items():
        if isinstance(column, pd.Categorical):
            is_missing = column.codes < 0
        elif math.isfinite(dasum(column)):  # the quickest proof that every cell is finite
            continue
        else:
            is_missing = np.isnan(column)
            if np.count_nonzero(np.isinf(column)):
                require_finite(f"Column {name!r}", column[~is_missing], np.flatnonzero(~is_missing))
        if np.count_nonzero(is_missing):
            missing[name] = is_missing | missing.get(name, False)
    if not missing:
        return None
    is_incomplete = reduce(np.logical_or, missing.values())
    if all_true(is_incomplete):
        worst = max(missing, key=lambda name: missing[name].sum())
        raise InputError(
            f"No row is complete: {worst!r} is missing in {missing[worst].sum():,} of "
            f"{len(is_incomplete):,} rows. Fill it in, or take it out of the model."
        )
    return (~is_incomplete).nonzero()[0]


def _sort_rows(codes: Ints, complete: Ints | None, time: Floats | None) -> tuple[Ints, Ints, bool]:
    """The complete rows by subject and time, the subjects' offsets, and whether the rows were in order."""
    if complete is None:
        rows = np.arange(len(codes))
    else:
        rows = complete
        time = None if time is None else time[complete]
    offsets, is_sorted = subject_offsets(codes, time)
    if not is_sorted:
        keys: list[Any] = [] if time is None else [time]  # `lexsort` sorts by its last key first
        # NumPy sorts 16-bit keys by radix, several times faster than it sorts wider ones.
        keys.append(codes.astype(np.uint16))
        if len(offsets) > 2**16:
            keys.append((codes >> 16).astype(np.uint16))
        rows = rows[np.lexsort(keys)]
    return rows, offsets, is_sorted


def _single_column(variable: Variable) -> Floats:
    """The variable's one column. It is a copy, so that editing the user's table cannot change the Panel."""
    if len(variable.numbers) != 1:
        raise InputError(f"{variable.label} must be one column of numbers.")
    (column,) = variable.numbers.values()
    return np.array(column)


def _count_trials(successes: Floats, failures_variable: Variable, rows: Ints) -> Floats:
    """(N,) the numbers of trials of `cbind(successes, failures)`."""
    failures = _single_column(failures_variable)
    counts = np.array([successes, failures])
    is_faulty = ((counts < 0) | (counts % 1 != 0)).any(axis=0)
    if is_faulty.any():
        first = first_in_table(is_faulty, rows)
        raise InputError(
            f"Row {rows[first] + 1} has {successes[first]:g} successes and {failures[first]:g} failures. "
            "cbind takes two whole numbers of zero or more."
        )
    return counts.sum(axis=0)


def _subject_weights(row_weights: Floats, offsets: Ints, subjects: Any) -> Floats:
    """(m,) each subject's weight, from a column that repeats it on all of the subject's rows."""
    lowest = np.minimum.reduceat(row_weights, offsets[:-1])
    highest = np.maximum.reduceat(row_weights, offsets[:-1])
    faults = {"is negative for": lowest < 0, "varies within": lowest < highest}
    for fault, is_faulty in faults.items():
        if is_faulty.any():
            raise InputError(
                f"The column of weights {fault} subject {subjects[is_faulty.argmax()]}. "
                "Give each subject one weight, of zero or more, on all of its rows. For the weights of a "
                "survey or of missing data, gee and glm take sampling_weights=."
            )
    return lowest
