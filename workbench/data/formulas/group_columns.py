"""Read the columns that group a table's rows: the subject, and any other grouping factors."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from workbench.arrays import Ints, read_only
from workbench.data.formulas.columns import NOT_TEXT, label_codes
from workbench.data.formulas.label_checks import warn_of_near_duplicates, warn_of_summary_rows
from workbench.data.formulas.model_formula import Grouping
from workbench.data.grouping import is_within, value_at_levels

_SLOTS_PER_ROW = 4  # whole numbers that span no more than this are looked up in an array, and others hashed


class GroupColumns:
    """The grouping columns of one table, as codes. If a column is absent, each row has its own value."""

    def __init__(self, groupings: Sequence[Grouping], raw: Mapping[str, pd.Series], n_rows: int) -> None:
        self.codes: dict[str, Ints] = {}  # by column; -1 where the cell is missing
        self._values: dict[str, Any] = {}
        self._absent = set()
        for name in dict.fromkeys(name for grouping in groupings for name in grouping.columns):
            if name not in raw:
                self._absent.add(name)
            column = raw[name] if name in raw else pd.Series(range(n_rows))
            self.codes[name], self._values[name] = _codes_and_values(name, column)
        self._groupings = groupings
        self._n_rows = n_rows
        self._codes_of_all_rows: dict[tuple[str, ...], Ints] = {}

    def subject(self, complete: Ints | None) -> tuple[Grouping, Ints]:
        """The grouping that holds the most others, and its codes for the complete rows."""
        codes = [self.level_codes(grouping, complete) for grouping in self._groupings]
        if len(codes) == 1:
            return self._groupings[0], codes[0]
        codes_of = {grouping.columns: own for grouping, own in zip(self._groupings, codes, strict=True)}

        def holds(outer: Grouping, inner: Grouping) -> bool:
            if set(outer.columns) <= set(inner.columns):
                return True
            return is_within(codes_of[inner.columns], codes_of[outer.columns])

        n_held = [sum(holds(outer, inner) for inner in self._groupings) for outer in self._groupings]
        outermost = n_held.index(max(n_held))
        return self._groupings[outermost], codes[outermost]

    def level_codes(self, grouping: Grouping, rows: Ints | None) -> Ints:
        """The level of each of some complete rows, or of all rows, numbered by first appearance."""
        if rows is not None:
            columns = [self.codes[name][rows] for name in grouping.columns]
            return reduce(_combination_codes, columns) if len(columns) > 1 else _factorize(columns[0])[0]
        if grouping.columns not in self._codes_of_all_rows:
            columns = [self.codes[name] for name in grouping.columns]
            self._codes_of_all_rows[grouping.columns] = reduce(_combination_codes, columns)
        return self._codes_of_all_rows[grouping.columns]

    def labels(self, grouping: Grouping, table_rows: Ints) -> dict[str, Any]:
        """The values of a grouping's columns in some rows."""
        return {
            name: _restore_integers(self._values[name].take(self.codes[name][table_rows]))
            for name in grouping.columns
        }

    def levels(self, grouping: Grouping, rows: Ints) -> dict[str, Any]:
        """The `codes` and `labels` of a GroupingFactor. The labels of an absent column are all None."""
        is_whole_table = len(rows) == self._n_rows and (rows[1:] > rows[:-1]).all()
        codes = self.level_codes(grouping, None if is_whole_table else rows)
        labels = self.labels(grouping, value_at_levels(codes, rows))
        for name in self._absent.intersection(labels):
            labels[name] = np.full(len(labels[name]), None)
        return {"codes": codes, "labels": labels}

    def warn_of_mistakes(self, complete: Ints | None) -> None:
        for name, values in self._values.items():
            codes = self.codes[name]
            warn_of_near_duplicates(name, values, codes, "subjects")
            warn_of_summary_rows(
                name, values if complete is None else values.take(pd.unique(codes[complete]))
            )


def joined_labels(labels: Mapping[str, Any]) -> Any:
    """One label for each level: that of its only column, or else such as `3:north`."""
    if len(labels) == 1:
        return next(iter(labels.values()))
    return np.array([":".join(map(str, parts)) for parts in zip(*labels.values(), strict=True)], dtype=object)


def _codes_and_values(name: str, column: pd.Series) -> tuple[Ints, Any]:
    """`label_codes`, with the values as a plain array, which is far quicker to use than an Index."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype == np.int64:
        return _factorize(np.asarray(column.values))
    if isinstance(dtype, pd.CategoricalDtype):  # with no missing or blank cell, its own codes serve
        categories = np.asarray(dtype.categories)
        codes, kept = _factorize(column.array.codes)
        if kept.min() >= 0 and (categories.dtype.kind in NOT_TEXT or all(str(x).strip() for x in categories)):
            return codes, categories[kept]
    codes, values = label_codes(name, column)
    return codes, np.asarray(values)


def _combination_codes(first: Ints, second: Ints) -> Ints:
    return _factorize(first * (int(second.max()) + 1) + second)[0]


def _factorize(numbers: Ints) -> tuple[Ints, Ints]:
    """`pandas.factorize` for one or more whole numbers: their codes, and the distinct ones."""
    from workbench.kernels.group_codes import number_by_appearance  # loads Numba

    keys = np.ascontiguousarray(numbers, dtype=np.int64)
    lowest = int(keys.min())
    span = int(keys.max()) - lowest + 1
    if span > _SLOTS_PER_ROW * len(keys):
        return pd.factorize(keys)
    codes = np.empty(len(keys), np.int64)
    distinct = np.empty(span, np.int64)
    n_distinct = number_by_appearance(read_only(keys), lowest, np.zeros(span, np.int64), codes, distinct)
    return codes, distinct[:n_distinct]


def _restore_integers(labels: Any) -> Any:
    """One missing ID makes floats of a column of whole numbers. Subject 308 should not become 308.0."""
    are_whole = labels.dtype.kind == "f" and (np.abs(labels) < 2**53).all() and (labels % 1 == 0).all()
    return labels.astype(np.int64) if are_whole else labels
