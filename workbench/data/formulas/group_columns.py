"""Read the columns that group a table's rows: the subject, and any other grouping factors."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from workbench.arrays import Ints, all_true
from workbench.data.formulas.label_checks import warn_of_near_duplicates, warn_of_summary_rows
from workbench.data.formulas.model_formula import Grouping, ModelFormula
from workbench.data.formulas.table_column import Column, Labels
from workbench.data.grouping import is_within, number_levels, value_at_levels


class GroupColumns:
    """The grouping columns of one table, as codes. If a column is absent, each row has its own value."""

    def __init__(self, model: ModelFormula, raw: Mapping[str, Column], n_rows: int) -> None:
        self.codes: dict[str, Ints] = {}  # by column; -1 where the cell is missing
        self._values: dict[str, Any] = {}
        self._labels: dict[str, Labels] = {}  # of the columns that hold text
        self._absent = set()
        for name in model.group_columns:
            if name not in raw:
                self._absent.add(name)
            column = raw[name] if name in raw else Column(name, np.arange(n_rows))
            self.codes[name], distinct, labels = column.coded()
            self._values[name] = np.asarray(distinct)
            if labels:
                self._labels[name] = labels
        self._groupings = model.groupings
        self._n_rows = n_rows
        self._codes_of_all_rows: dict[tuple[str, ...], Ints] = {}

    def subject(self, complete: Ints | None) -> tuple[Grouping, Ints]:
        """The grouping that holds the most others, and its codes for the complete rows."""
        if len(self._groupings) == 1:
            return self._groupings[0], self.level_codes(self._groupings[0], complete)
        codes = [self.level_codes(grouping, complete) for grouping in self._groupings]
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
            return reduce(_combination_codes, columns) if len(columns) > 1 else number_levels(columns[0])[0]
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
        is_whole_table = len(rows) == self._n_rows and all_true(rows[1:] > rows[:-1])
        codes = self.level_codes(grouping, None if is_whole_table else rows)
        labels = self.labels(grouping, value_at_levels(codes, rows))
        for name in self._absent.intersection(labels):
            labels[name] = np.full(len(labels[name]), None)
        return {"codes": codes, "labels": labels}

    def warn_of_mistakes(self, complete: Ints | None) -> None:
        for name, labels in self._labels.items():
            codes = self.codes[name]
            warn_of_near_duplicates(name, self._values[name], labels, codes, "subjects")
            warn_of_summary_rows(name, labels, codes if complete is None else codes[complete])


def joined_labels(labels: Mapping[str, Any]) -> Any:
    """One label for each level: that of its only column, or else such as `3:north`."""
    if len(labels) == 1:
        return next(iter(labels.values()))
    return np.array([":".join(map(str, parts)) for parts in zip(*labels.values(), strict=True)], dtype=object)


def _combination_codes(first: Ints, second: Ints) -> Ints:
    return number_levels(first * (second.item(second.argmax()) + 1) + second)[0]


def _restore_integers(labels: Any) -> Any:
    """One missing ID makes floats of a column of whole numbers. Subject 308 should not become 308.0."""
    are_whole = labels.dtype.kind == "f" and (np.abs(labels) < 2**53).all() and (labels % 1 == 0).all()
    return labels.astype(np.int64) if are_whole else labels
