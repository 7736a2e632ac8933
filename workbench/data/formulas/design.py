"""How a table becomes a Panel, remembered so that new rows get the very same columns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats, Ints
from workbench.data.files.labels import codes_of
from workbench.data.formulas import columns
from workbench.data.formulas.expressions import Expression, Use
from workbench.data.formulas.matrices import (
    Memory,
    Variable,
    count_columns,
    design_matrix,
    evaluate,
    require_finite,
)
from workbench.data.formulas.slips import warn_of_summaries, warn_of_twins
from workbench.data.formulas.syntax import Model
from workbench.data.formulas.values import find_levels
from workbench.data.panel import Panel, offsets_from_counts
from workbench.errors import InputError, unknown


@dataclass(eq=False)
class Design:
    """A model's columns. The first table that it sees fixes factor levels, centres and knots for good."""

    model: Model
    kinds: dict[str, columns.Kind] = field(default_factory=dict)
    memories: dict[Expression, Memory] = field(default_factory=dict)
    first_day: float | None = None  # dates count days from here, itself in days since 1970
    value_labels: dict[str, pd.Index] = field(default_factory=dict)  # of the columns that keep codes
    visits: tuple[str, ...] = ()  # the levels of the time, if it is a factor
    seen: dict[str, Any] | None = None  # the first table's predictors, where the Panel's x lacks them

    @property
    def learnt_from_rows(self) -> list[str]:
        """The variables, such as `scale(x)`, whose values depend on which rows came first."""
        return [each.label for each, memory in self.memories.items() if memory.transforms]

    def panel(self, data: Any, *, response: bool = True) -> Panel:
        """The complete rows of `data`, sorted; `Panel.rows` says where each one came from.

        With `response=False`, for prediction, only the predictors are needed and `y` is NaN.
        Without a subject column each row is then a subject of its own.
        """
        model, data = self.model, columns.as_table(data)
        wanted = model.expressions if response else model.predictors
        needed = list(dict.fromkeys(name for each in wanted for name in each.columns))
        timing = model.time.columns if model.time else ()
        raw = columns.select(data, model.columns if response else needed, (model.subject, *timing))
        n_rows = len(next(iter(raw.values()))) if raw else len(data)
        if n_rows == 0:
            raise InputError("The table has no rows.")
        subject = raw[model.subject] if model.subject in raw else pd.Series(range(n_rows))
        codes, labels = columns.label_codes(model.subject, subject)
        uses = model.uses
        table = {name: self._typed(name, name, raw[name], uses[name]) for name in needed}
        # The time has an entry of its own, since the formula may take the same column as a factor.
        clock = "".join(f"time={name}" for name in timing if name in raw)
        if clock:
            table[clock] = self._time(clock, timing[0], raw[timing[0]])

        rows, offsets, present = _arrange(codes, _complete(table, model.subject, codes), table.get(clock))
        if len(rows) < n_rows or (rows[1:] < rows[:-1]).any():
            table = {name: column.take(rows) for name, column in table.items()}
        self._count_days(table)
        variables = self._evaluate(wanted, table, rows)
        known = [_vector(variables[each]) for each in model.linear_offsets]
        subjects = _plain_labels(fitted_labels := labels.take(present))
        weights = _vector(variables[model.weights]) if response and model.weights else None
        y = _vector(variables[model.response]) if response else np.full(len(rows), np.nan)
        matrices = _matrices(model, variables, len(rows))
        if self.seen is None:
            warn_of_twins(model.subject, labels, codes, "subjects")
            warn_of_summaries(model.subject, fitted_labels)
            for name, column in table.items():
                if isinstance(column, pd.Categorical):
                    warn_of_twins(name, column.categories, column.codes, "levels")
            absent = (name for each in model.predictors for name in each.columns)
            self.seen = {name: table[name].copy() for name in absent if name not in matrices["x_names"]}
        return Panel(
            y=y,
            trials=_trials(y, variables[model.failures], rows) if response and model.failures else None,
            offsets=offsets,
            time=table[clock].copy() if clock else None,
            linear_offset=np.sum(known, axis=0) if known else None,
            weights=None if weights is None else _subject_weights(weights, offsets, subjects),
            subjects=subjects,
            rows=rows,
            n_dropped=n_rows - len(rows),
            design=self,
            index=data.index if isinstance(data, pd.DataFrame) else None,
            visits=self.visits if clock else (),
            **matrices,
        )

    def mean_columns(self, table: dict[str, Any], n_rows: int) -> tuple[Floats, Floats]:
        """x and the offset, for columns that are already typed as those of `seen` are."""
        model, rows = self.model, np.arange(n_rows)
        wanted = {each for term in (*model.mean, model.linear_offsets) for each in term}
        variables = self._evaluate(wanted, table, rows)
        offset = sum((_vector(variables[each]) for each in model.linear_offsets), np.zeros(n_rows))
        return design_matrix(model.mean, variables, n_rows)[0], offset

    def _evaluate(
        self, wanted: Iterable[Expression], table: dict[str, Any], rows: Ints
    ) -> dict[Expression, Variable]:
        typed = {name: each != 0 if self.kinds[name] == "logical" else each for name, each in table.items()}
        return {
            each: evaluate(each, typed, self.memories.setdefault(each, Memory()), rows, self.first_day)
            for each in wanted
        }

    def _time(self, entry: str, name: str, column: pd.Series) -> Floats:
        if entry not in self.kinds:
            self.visits = columns.visit_labels(name, column)
        if not self.visits:
            return self._typed(entry, name, column, "numbers")
        self.kinds[entry] = "numbers"
        return columns.as_visit_numbers(name, column, self.visits)

    def _typed(self, entry: str, name: str, column: pd.Series, use: Use) -> Any:
        if entry not in self.kinds:
            self.kinds[entry] = columns.kind_of(name, column, use)
        typed = columns.read_as(self.kinds[entry], name, column)
        if self.kinds[entry] != "labels":
            return typed
        if entry in self.value_labels:
            return _with_value_labels(name, typed, self.value_labels[entry])
        if codes_of(typed.categories) is not None:
            self.value_labels[entry] = typed.categories
        return typed

    def _count_days(self, table: dict[str, Any]) -> None:
        """All dates share one origin, the earliest, so that a difference of two is right."""
        for name in (dated := [name for name in table if self.kinds[name] == "dates"]):
            if self.first_day is None:
                self.first_day = min(float(table[each].min()) for each in dated)
            table[name] = table[name] - self.first_day


def _matrices(model: Model, variables: dict[Expression, Variable], n_rows: int) -> dict[str, Any]:
    """A Panel's x, z and w, with their names."""
    for each in (variables[each] for term in model.numeric_random for each in term):
        if each.factor or each.width(reduced=False) > 1:
            raise InputError(
                f"|| is ambiguous for {each.label}, which has several columns. Make a numeric column for "
                "each effect, or write the blocks as separate terms, as in (1 | id) + (0 + a + b | id)."
            )
    matrices: dict[str, Any] = {}
    for letter, terms in {"x": model.mean, "z": model.random, "w": model.variance}.items():
        if letter == "z" and len(model.random_blocks) > 1:
            parts = [design_matrix(block, variables, n_rows) for block in model.random_blocks]
            matrix, names = np.hstack([each for each, _ in parts]), sum((each for _, each in parts), ())
            matrices["z_blocks"] = tuple(len(each) for _, each in parts)
        elif letter != "x" and terms == model.mean[: len(terms)]:  # a view of x saves the copy
            width = count_columns(terms, variables)
            matrix, names = matrices["x"][:, :width], matrices["x_names"][:width]
        else:
            matrix, names = design_matrix(terms, variables, n_rows)
        matrices |= {letter: matrix, f"{letter}_names": names}
    return matrices


def _with_value_labels(name: str, column: pd.Categorical, labels: pd.Index) -> pd.Categorical:
    """A later table may give a labelled column as labels or as codes."""
    column = column.remove_unused_categories()
    if -1 in (places := find_levels(labels, column.categories)):
        raise unknown(f"level of {name}", column.categories[places.index(-1)], labels)
    return pd.Categorical.from_codes(np.append(places, -1).astype(int)[column.codes], labels)


def _trials(successes: Floats, failures: Variable, rows: Ints) -> Floats:
    counts = np.array([successes, _vector(failures)])
    if (faulty := ((counts < 0) | (counts % 1 != 0)).any(axis=0) | ~counts.any(axis=0)).any():
        first = np.flatnonzero(faulty)[rows[faulty].argmin()]
        raise InputError(
            f"Row {rows[first] + 1} has {counts[0, first]:g} successes and {counts[1, first]:g} failures. "
            "cbind takes two whole numbers of zero or more, and a row needs at least one trial."
        )
    return counts.sum(axis=0)


def _complete(table: dict[str, Any], subject: str, codes: Ints) -> Ints | None:
    """The rows with no missing cell, or None if that is all of them."""
    gaps = {subject: codes < 0}
    for name, column in table.items():
        if isinstance(column, pd.Categorical):
            gaps[name] = column.codes < 0
        elif not np.isfinite(column).all():
            gaps[name] = np.isnan(column)
            require_finite(f"Column {name!r}", column[~gaps[name]], np.flatnonzero(~gaps[name]))
    missing = np.logical_or.reduce(list(gaps.values()))
    if missing.all():
        worst = max(gaps, key=lambda name: gaps[name].sum())
        raise InputError(
            f"No row is complete: {worst!r} is missing in {gaps[worst].sum():,} of {len(codes):,} rows. "
            "Fill it in, or take it out of the model."
        )
    return np.flatnonzero(~missing) if missing.any() else None


def _arrange(codes: Ints, kept: Ints | None, time: Floats | None) -> tuple[Ints, Ints, Ints]:
    """The kept rows by subject and then time, each subject's offset, and its code in `codes`."""
    if kept is None:
        rows, subjects = np.arange(len(codes)), np.arange(codes.max() + 1)
    else:
        rows, time = kept, None if time is None else time[kept]
        codes, subjects = pd.factorize(codes[kept])
    offsets = offsets_from_counts(np.bincount(codes))
    in_order = codes[1:] >= codes[:-1]
    if time is not None:
        in_order &= (codes[1:] != codes[:-1]) | (time[1:] >= time[:-1])
    if not in_order.all():
        # NumPy sorts 16-bit keys by radix, several times faster than it sorts wider ones.
        digits: list[Any] = [codes.astype(np.uint16), (codes >> 16).astype(np.uint16)][
            : 1 + (len(subjects) > 2**16)
        ]
        rows = rows[np.lexsort(digits if time is None else [time, *digits])]
    return rows, offsets, subjects


def _plain_labels(labels: pd.Index) -> Any:
    """One missing ID makes floats of a column of whole numbers; subject 308 should not become 308.0."""
    values = np.asarray(labels)
    whole = values.dtype.kind == "f" and (np.abs(values) < 2**53).all() and (values % 1 == 0).all()
    return values.astype(np.int64) if whole else values


def _vector(variable: Variable) -> Floats:
    """A copy, so that a later edit to the user's table cannot reach the Panel."""
    if len(variable.numbers) != 1:
        raise InputError(f"{variable.label} must be one column of numbers.")
    return np.array(*variable.numbers.values())


def _subject_weights(weights: Floats, offsets: Ints, subjects: Any) -> Floats:
    lowest, highest = np.minimum.reduceat(weights, offsets[:-1]), np.maximum.reduceat(weights, offsets[:-1])
    for faulty, fault in ((lowest < 0, "is negative for"), (lowest < highest, "varies within")):
        if faulty.any():
            raise InputError(
                f"The column of weights {fault} subject {subjects[faulty.argmax()]}. "
                "Give each subject one weight, of zero or more, on all of its rows."
            )
    if not highest.any():
        raise InputError("All weights are zero. Give the subjects to be fitted a positive weight.")
    return lowest
