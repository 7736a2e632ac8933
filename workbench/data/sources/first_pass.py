"""The first pass over the chunks of a large table: keep the complete rows, and learn the Design.

A Design takes its factor levels, centres and knots from the first table that it sees. No one chunk is enough
for that, so this pass collects what is needed from all of them.
"""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from workbench.arrays import Ints
from workbench.data.formulas import columns
from workbench.data.formulas.design import Design
from workbench.data.formulas.expressions import Expression
from workbench.data.formulas.model_formula import ModelFormula
from workbench.data.formulas.table_column import Column
from workbench.data.formulas.variables import Variable, VariableState, evaluate, require_finite
from workbench.data.size_limits import require_memory
from workbench.errors import InputError

TypedColumns = dict[str, Any]  # by column name: floats, Booleans or a Categorical

_BYTES_PER_ROW = 200.0  # while a variable such as a spline is evaluated on all rows


class FirstPass:
    """Give it every chunk with `complete_rows`, and then ask for the `design`."""

    def __init__(self, model: ModelFormula) -> None:
        self.model = model
        self.n_rows = 0
        self.n_dropped = 0
        # The names of the columns in DuckDB, which ignores case and so cannot have the user's own.
        self._sql_names = {name: f"c{k}" for k, name in enumerate(model.uses)}
        self._kinds: dict[str, columns.ColumnKind] = {}
        self._n_missing = dict.fromkeys(model.columns, 0)
        self._labels: dict[str, set[str]] = defaultdict(set)  # of every factor
        self._ordered_labels: dict[str, dict[Any, None]] = defaultdict(dict)  # of categorical columns
        self._first_day = np.inf
        self._row_with_level: dict[tuple[Expression, Any], pa.Table] = {}
        # Variables such as scale(x) must see all rows at once, so their columns are kept in memory.
        self._stateful: dict[Expression, VariableState] | None = None
        self._kept_chunks: list[pa.Table] = []

    def complete_rows(self, chunk: pd.DataFrame) -> pa.Table:
        """The rows with no missing cell: the subject as text, and the model's columns as c0, c1, ..."""
        try:
            complete = self._complete_rows(chunk)
        except InputError as error:  # its message counts rows from the start of the chunk
            message = re.sub(r"(?<=\b[Rr]ow )\d+", lambda row: str(int(row[0]) + self.n_rows), str(error))
            raise InputError(message) from None
        self.n_rows += len(chunk)
        self.n_dropped += len(chunk) - len(complete)
        return complete

    def require_rows(self) -> None:
        if self.n_rows == 0:
            raise InputError("The table has no rows.")
        if self.n_rows == self.n_dropped:
            worst = max(self._n_missing, key=self._n_missing.__getitem__)
            raise InputError(
                f"{worst!r} is missing in {self._n_missing[worst]:,} of {self.n_rows:,} rows, and no row is "
                "complete. Fill it in, or take it out of the model."
            )

    def design(self, sample: pa.Table) -> Design:
        """The Design, once every chunk has been seen. `sample` is any few complete rows."""
        first_day = self._first_day if np.isfinite(self._first_day) else None
        states = self._stateful or {}
        n_complete = self.n_rows - self.n_dropped
        for expression, state in states.items():
            job = f"Fixing {expression.label} on {n_complete:,} rows"
            require_memory(_BYTES_PER_ROW * n_complete, job, "Compute it as a column first.")
            all_rows = self.frame(pa.concat_tables(self._kept_chunks))
            table = {name: all_rows[name].values for name in expression.columns}
            evaluate(expression, table, state, np.arange(n_complete), first_day)  # this fills the state
        self._kept_chunks.clear()

        # `frame` turns dates into numbers of days.
        kinds: dict[str, columns.ColumnKind] = {
            name: "numbers" if kind == "dates" else kind for name, kind in self._kinds.items()
        }
        design = Design(self.model, kinds, states, first_day)
        with_every_level = pa.concat_tables([sample, *self._row_with_level.values()])
        design.panel(self.frame(with_every_level))  # its first table, which fixes the levels
        return design

    def frame(self, complete: pa.Table) -> pd.DataFrame:
        """Some columns of complete rows, with the names and types that the `design` takes."""
        frame = {}
        if "subject" in complete.column_names:
            frame[self.model.subject] = complete["subject"].to_pandas()
        for name, sql_name in self._sql_names.items():
            if sql_name in complete.column_names:
                frame[name] = self._restore_type(name, complete[sql_name].to_numpy())
        return pd.DataFrame(frame, copy=False)

    def _restore_type(self, name: str, values: Any) -> Any:
        kind = self._kinds[name]
        if kind == "labels":
            levels = self._ordered_labels.get(name) or sorted(self._labels[name])
            return pd.Categorical(values, list(levels))
        if kind == "dates":
            return values - self._first_day
        return values.astype(bool) if kind == "logical" else values

    def _complete_rows(self, chunk: pd.DataFrame) -> pa.Table:
        subject = _subjects_as_text(chunk[self.model.subject])
        table = {name: self._typed(name, chunk[name]) for name in self.model.uses}
        rows = self._find_complete_rows(subject, table)
        if len(rows) < len(chunk):
            subject = subject.take(rows)
            table = {name: column.take(rows) for name, column in table.items()}

        arrow_columns = {"subject": subject}
        for name, column in table.items():
            arrow_type = pa.string() if self._kinds[name] == "labels" else pa.float64()
            arrow_columns[self._sql_names[name]] = pa.array(column).cast(arrow_type)
        complete = pa.table(arrow_columns)
        if len(rows):
            self._learn(complete, table, rows)
        return complete

    def _typed(self, name: str, column: pd.Series) -> Any:
        own = Column(name, column)
        if name not in self._kinds:
            self._kinds[name] = columns.kind_of(own, self.model.uses[name])
        if isinstance(column.dtype, pd.CategoricalDtype):
            self._ordered_labels[name] |= dict.fromkeys(column.cat.categories.astype(str))
        typed = columns.read_as(self._kinds[name], own)
        if self._kinds[name] == "labels":
            self._labels[name] |= set(typed.categories.astype(str))
        return typed

    def _find_complete_rows(self, subject: pa.Array, table: TypedColumns) -> Ints:
        """Also count the missing cells of each column, and refuse infinite ones."""
        missing = {name: pd.isna(column) for name, column in table.items()}
        missing[self.model.subject] = subject.is_null().to_numpy(zero_copy_only=False)
        for name, is_missing in missing.items():
            self._n_missing[name] += is_missing.sum()
            if self._kinds.get(name) == "numbers" and np.isinf(table[name]).any():
                require_finite(f"Column {name!r}", table[name][~is_missing], np.flatnonzero(~is_missing))
        return np.flatnonzero(~np.logical_or.reduce(list(missing.values())))

    def _learn(self, complete: pa.Table, table: TypedColumns, rows: Ints) -> None:
        """Keep what the Design will need of this chunk."""
        table = columns.with_booleans(table, self._kinds)
        date_columns = {name for name in table if self._kinds[name] == "dates"}
        for name in date_columns:
            self._first_day = min(self._first_day, table[name].min())
        if self._stateful is None:
            self._stateful = {
                expression: VariableState()
                for expression in self.model.expressions
                if _needs_all_rows(expression, table, rows, date_columns)
            }
        for expression in self.model.expressions:
            if expression not in self._stateful:
                variable = evaluate(expression, table, VariableState(is_first=False), rows)
                if variable.factor:
                    self._note_levels(expression, variable.factor.values, complete)
        needed = {name for expression in self._stateful for name in expression.columns}
        if needed:
            self._kept_chunks.append(complete.select([self._sql_names[n] for n in table if n in needed]))

    def _note_levels(self, expression: Expression, factor: pd.Categorical, complete: pa.Table) -> None:
        """Keep one row for each level of a factor that has not been seen before."""
        codes, first_rows = np.unique(factor.codes, return_index=True)
        for code, row in zip(codes, first_rows, strict=True):
            key = (expression, factor.categories[code])
            if key not in self._row_with_level:
                self._row_with_level[key] = complete.take([row])


def _needs_all_rows(expression: Expression, table: TypedColumns, rows: Ints, date_columns: set[str]) -> bool:
    """Whether a variable learns a state, such as a mean, from its rows.

    One that depends on other rows but keeps no state, such as `np.cumsum(x)`, is refused.
    """
    if expression.is_column:
        return False
    if date_columns.intersection(expression.columns):
        return True  # the origin of dates is not known until the end
    state = VariableState(is_first=False)
    on_all = evaluate(expression, table, state, rows)
    half = len(rows) // 2 + 1
    first_half = {name: table[name][:half] for name in expression.columns}
    on_half = evaluate(expression, first_half, state, rows[:half])
    for whole, part in zip(_arrays_of(on_all), _arrays_of(on_half), strict=True):
        if not np.allclose(whole[:half], part, rtol=1e-12, atol=1e-12):
            raise InputError(
                f"{expression.label} depends on other rows than its own, so it would differ from batch to "
                "batch. Use center() or scale(), or write the constant itself."
            )
    return bool(state.transforms)


def _arrays_of(variable: Variable) -> list[Any]:
    return [variable.factor.values.codes] if variable.factor else list(variable.numbers.values())


def _subjects_as_text(subject: pd.Series) -> pa.Array:
    """The subjects' labels, null where blank.

    A missing ID turns a chunk's integers into floats. They are turned back, so that all chunks agree.
    """
    if subject.dtype.kind == "f" and (subject.dropna() % 1 == 0).all() and not subject.abs().max() > 2**62:
        subject = subject.astype("Int64")
    text = pa.chunked_array([pa.array(subject, from_pandas=True)]).cast(pa.string()).combine_chunks()
    is_blank = pc.equal(pc.utf8_trim_whitespace(text), "")
    return pc.if_else(is_blank, None, text)
