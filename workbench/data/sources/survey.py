"""One pass over a large table's chunks: its complete rows, and the Design that all of them would give."""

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
from workbench.data.formulas.matrices import Memory, evaluate, require_finite
from workbench.data.formulas.syntax import Model
from workbench.data.memory import require_memory
from workbench.errors import InputError

Table = dict[str, Any]  # by column name: floats, Booleans or a Categorical


class Survey:
    """Feed it every chunk with `complete_rows`, and then ask for the `design`."""

    def __init__(self, model: Model) -> None:
        self.model, self.n_rows, self.n_dropped = model, 0, 0
        self._kinds: dict[str, columns.Kind] = {}
        self._gaps = dict.fromkeys(model.columns, 0)
        self._labels: dict[str, set[str]] = defaultdict(set)  # of every factor
        self._categories: dict[str, dict[Any, None]] = defaultdict(dict)  # of ordered columns
        self._first_day = np.inf
        self._level_rows: dict[tuple[Expression, Any], pa.Table] = {}  # a row that has each level
        self._learners: dict[Expression, Memory] | None = None  # scale(x) and the like
        self._whole_columns: list[pa.Table] = []  # which those need

    def complete_rows(self, chunk: pd.DataFrame) -> pa.Table:
        """The subject's label as text, and then the model's columns, called c0, c1, ..."""
        try:
            rows = self._complete_rows(chunk)
        except InputError as error:  # it counts rows from the start of the chunk
            message = re.sub(r"(?<=\b[Rr]ow )\d+", lambda row: str(int(row[0]) + self.n_rows), str(error))
            raise InputError(message) from None
        self.n_rows += len(chunk)
        self.n_dropped += len(chunk) - len(rows)
        return rows

    def _complete_rows(self, chunk: pd.DataFrame) -> pa.Table:
        subject = _as_text(chunk[self.model.subject])
        table = {name: self._typed(name, chunk[name]) for name in self.model.uses}
        gaps = {name: pd.isna(column) for name, column in table.items()}
        gaps[self.model.subject] = subject.is_null().to_numpy(zero_copy_only=False)
        for name, gap in gaps.items():
            self._gaps[name] += gap.sum()
            if self._kinds.get(name) == "numbers" and np.isinf(table[name]).any():
                require_finite(f"Column {name!r}", table[name][~gap], np.flatnonzero(~gap))
        rows = np.flatnonzero(~np.logical_or.reduce(list(gaps.values())))
        if len(rows) < len(chunk):
            subject, table = subject.take(rows), {name: column.take(rows) for name, column in table.items()}
        cells = [
            pa.array(each).cast(pa.string() if self._kinds[name] == "labels" else pa.float64())
            for name, each in table.items()
        ]
        complete = pa.table([subject, *cells], ["subject", *(f"c{k}" for k in range(len(cells)))])
        if len(rows):
            self._learn(complete, table, rows)
        return complete

    def _typed(self, name: str, column: pd.Series) -> Any:
        if name not in self._kinds:
            self._kinds[name] = columns.kind_of(name, column, self.model.uses[name])
        if isinstance(column.dtype, pd.CategoricalDtype):
            self._categories[name] |= dict.fromkeys(column.cat.categories.astype(str))
        typed = columns.read_as(self._kinds[name], name, column)
        if self._kinds[name] == "labels":
            self._labels[name] |= set(typed.categories.astype(str))
        return typed

    def _learn(self, complete: pa.Table, table: Table, rows: Ints) -> None:
        table = {name: each != 0 if self._kinds[name] == "logical" else each for name, each in table.items()}
        dated = [name for name in table if self._kinds[name] == "dates"]
        self._first_day = min([self._first_day, *(table[name].min() for name in dated)])
        # These depend on a date's origin, which is not known until the end.
        waiting = [
            each for each in self.model.expressions if not each.is_column and set(each.columns) & set(dated)
        ]
        if self._learners is None:
            self._learners = {
                each: Memory()
                for each in self.model.expressions
                if each in waiting or _learns(each, table, rows)
            }
        for expression in self.model.expressions:
            if expression not in self._learners and (
                found := evaluate(expression, table, Memory(is_first=False), rows).factor
            ):
                for code, row in zip(*np.unique(found.values.codes, return_index=True), strict=True):
                    if (level := (expression, found.values.categories[code])) not in self._level_rows:
                        self._level_rows[level] = complete.take([row])
        if needed := {name for each in self._learners for name in each.columns}:
            self._whole_columns.append(
                complete.select([f"c{k}" for k, name in enumerate(table) if name in needed])
            )

    def frame(self, complete: pa.Table) -> pd.DataFrame:
        """Complete rows as the `design` takes them."""
        frame = (
            {self.model.subject: complete["subject"].to_pandas()}
            if "subject" in complete.column_names
            else {}
        )
        for k, name in enumerate(self.model.uses):
            if f"c{k}" in complete.column_names:
                column = complete[f"c{k}"].to_numpy()
                if self._kinds[name] == "labels":
                    column = pd.Categorical(
                        column, list(self._categories.get(name) or sorted(self._labels[name]))
                    )
                elif self._kinds[name] == "dates":
                    column = column - self._first_day
                frame[name] = column.astype(bool) if self._kinds[name] == "logical" else column
        return pd.DataFrame(frame, copy=False)

    def design(self, sample: pa.Table) -> Design:
        """The Design, once every chunk has been seen. `sample` is any few complete rows."""
        memories, first_day = self._learners or {}, self._first_day if np.isfinite(self._first_day) else None
        for expression, memory in memories.items():
            n = self.n_rows - self.n_dropped
            require_memory(
                200.0 * n, f"Fixing {expression.label} on {n:,} rows", "Compute it as a column first."
            )
            whole = self.frame(pa.concat_tables(self._whole_columns))
            evaluate(
                expression,
                {name: whole[name].values for name in expression.columns},
                memory,
                np.arange(n),
                first_day,
            )
        self._whole_columns.clear()
        kinds: dict[str, columns.Kind] = {
            name: "numbers" if kind == "dates" else kind for name, kind in self._kinds.items()
        }
        design = Design(self.model, kinds, memories, first_day)
        design.panel(self.frame(pa.concat_tables([sample, *self._level_rows.values()])))
        return design

    def require_rows(self) -> None:
        if self.n_rows == 0:
            raise InputError("The table has no rows.")
        if self.n_rows == self.n_dropped:
            worst = max(self._gaps, key=self._gaps.__getitem__)
            raise InputError(
                f"{worst!r} is missing in {self._gaps[worst]:,} of {self.n_rows:,} rows, and no row is "
                "complete. Fill it in, or take it out of the model."
            )


def _learns(expression: Expression, table: Table, rows: Ints) -> bool:
    """Whether the variable keeps a state, such as a mean. One that needs a state and has none is refused."""
    if expression.is_column:
        return False
    memory, half = Memory(is_first=False), len(rows) // 2 + 1
    whole = evaluate(expression, table, memory, rows)
    part = evaluate(
        expression, {name: table[name][:half] for name in expression.columns}, memory, rows[:half]
    )
    values = [[each.factor.values.codes] if each.factor else each.numbers.values() for each in (whole, part)]
    if not all(np.allclose(a[:half], b, rtol=1e-12, atol=1e-12) for a, b in zip(*values, strict=True)):
        raise InputError(
            f"{expression.label} depends on other rows than its own, so it would differ from batch to batch. "
            "Use center() or scale(), or write the constant itself."
        )
    return bool(memory.transforms)


def _as_text(subject: pd.Series) -> pa.Array:
    """Labels that are the same in every chunk, whether or not a gap has turned its integers into floats."""
    if subject.dtype.kind == "f" and (subject.dropna() % 1 == 0).all() and not subject.abs().max() > 2**62:
        subject = subject.astype("Int64")
    text = pa.chunked_array([pa.array(subject, from_pandas=True)]).cast(pa.string()).combine_chunks()
    return pc.if_else(pc.equal(pc.utf8_trim_whitespace(text), ""), None, text)
