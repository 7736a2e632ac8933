"""A trial's table, with a cell for every subject at every visit.

A missed visit may have no row, or a row that lacks more than the response. Its covariates then come from
another row: one of the same subject if the column is constant within subjects, or else one of the same visit
if it is constant within visits. The cells are numbered subject by subject, and -1 stands for no row.
"""

import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats, Ints
from workbench.data.formulas import columns
from workbench.data.formulas.design import Design
from workbench.data.formulas.expressions import ColumnUse
from workbench.data.formulas.table_column import Column
from workbench.data.formulas.user_tables import select
from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.estimators.mmrm.visits import Visits, listed

NO_ROW = -1


@dataclass(frozen=True)
class Schedule:
    """Where the m subjects and the T visits are in the user's table."""

    subjects: np.ndarray  # (m,) their labels, sorted so that no draw depends on the order of the rows
    visits: Visits
    subject_of_row: Ints  # (rows,) from 0, or -1 where it is missing
    visit_of_row: Ints  # (rows,) the same
    rows: Ints  # (m, T) each cell's own row

    @classmethod
    def of(cls, table: Any, observed: Panel, visits: Visits) -> "Schedule":
        """`observed` holds the rows of `table` that have a response, and `visits` are theirs."""
        model = observed.design.model
        subject = select(table, model.columns)[model.subject]
        subject_of_row, subjects = _sorted_codes(model.subject, subject)

        scheduled = _scheduled_rows(table, observed.design)
        _require_responses(scheduled, visits, model.response.label)
        visits.places(scheduled)  # refuses two rows of one subject at one visit

        assert scheduled.time is not None
        visit_of_row = np.full(len(subject), -1)
        visit_of_row[scheduled.rows] = visits.positions(scheduled.time)
        rows = np.full((len(subjects), len(visits.labels)), NO_ROW)
        rows[subject_of_row[scheduled.rows], visit_of_row[scheduled.rows]] = scheduled.rows
        return cls(subjects, visits, subject_of_row, visit_of_row, rows)

    def cells(self, observed: Panel) -> Floats:
        """(m, T) the responses, with NaN at the missed visits."""
        y = np.full(self.rows.shape, np.nan)
        y[self.subject_of_row[observed.rows], self.visit_of_row[observed.rows]] = observed.y
        return y

    def covariate_rows(self, name: str, codes: Ints) -> Ints:
        """(m, T) the row that holds each cell's value of a covariate. `codes` are from `value_codes`."""
        has_own_value = np.append(codes, -1)[self.rows] >= 0
        rows = np.where(has_own_value, self.rows, self.stand_ins(codes))
        if (rows == NO_ROW).any():
            subject, visit = np.argwhere(rows == NO_ROW)[0]
            raise InputError(
                f"Subject {self.subjects[subject]} has no {name} at {self.visits.name} = "
                f"{self.visits.labels[visit]}, and other rows do not imply it. Only responses are imputed, "
                f"so every visit needs its covariates: fill in {name}, or take it out of the model."
            )
        return rows

    def stand_ins(self, codes: Ints) -> Ints:
        """(m, T) a row whose value of this column each cell must share, if there is one."""
        m, n_visits = self.rows.shape
        by_subject = _one_row_for_each(self.subject_of_row, m, codes)
        if by_subject is not None:
            return np.broadcast_to(by_subject[:, None], self.rows.shape)
        by_visit = _one_row_for_each(self.visit_of_row, n_visits, codes)
        return np.broadcast_to(NO_ROW if by_visit is None else by_visit, self.rows.shape)

    def frame(
        self, table: pd.DataFrame, covariate_rows: dict[Any, Ints], missed: np.ndarray
    ) -> tuple[pd.DataFrame, Ints]:
        """The whole table with a row for each cell, and the cell of each of those rows.

        A table that already is such keeps its order and its index. `covariate_rows` is by column label,
        and `missed` (m, T) marks the cells that have no response.
        """
        own_rows = self.rows.ravel()
        is_whole = len(table) == len(own_rows) and (own_rows != NO_ROW).all()
        cells = np.argsort(own_rows) if is_whole else np.arange(len(own_rows))
        filled = []
        for label, column in table.items():
            rows = covariate_rows.get(label)
            if rows is None:
                rows = self._rows_outside_model(column, missed)
            filled.append(pd.Series(column.array.take(rows.ravel()[cells], allow_fill=True), name=label))
        whole = pd.concat(filled, axis=1)
        return whole.set_axis(table.index) if is_whole else whole, cells

    def _rows_outside_model(self, column: pd.Series, missed: np.ndarray) -> Ints:
        """A blank at an attended visit counts as a value, so that what was noted once is not copied.

        A blank at a missed visit is filled in as an absent row is, or an analysis would drop that row.
        """
        try:
            codes, _ = pd.factorize(column, use_na_sentinel=False)
        except (TypeError, NotImplementedError):  # a column of lists
            return self.rows
        is_blank = missed & np.append(column.isna(), True)[self.rows]
        codes[self.rows[is_blank & (self.rows != NO_ROW)]] = -1
        stand_ins = self.stand_ins(codes)
        return np.where(is_blank, stand_ins, self.rows)


def value_codes(name: str, column: pd.Series, use: ColumnUse) -> Ints:
    """(rows,) a number for each distinct value, as a formula reads them, and -1 where it is missing."""
    own = Column(name, column)
    return pd.factorize(columns.read_as(columns.kind_of(own, use), own))[0]


def design_of_cells(design: Design, raw: dict[str, pd.Series], rows: dict[str, Ints]) -> Floats:
    """(cells, p) the design matrix, if each column of `raw` is read at its `rows`."""
    table = pd.DataFrame({name: raw[name].array.take(chosen.ravel()) for name, chosen in rows.items()})
    with warnings.catch_warnings(action="ignore"):  # of rows in empty cells, which are refused here
        panel = design.panel(table, response=False)
    if not np.isfinite(panel.x).all():
        raise InputError(
            "Some combination of levels, such as an arm at a visit, has no response, so its mean is unknown "
            "and cannot be imputed. Leave out that visit, or take the interaction out of the formula."
        )
    assert panel.rows is not None
    return panel.x[np.argsort(panel.rows)]


def require_known_order(visits: Visits, observed: Panel, column: pd.Series) -> None:
    """Refuse labels that were merely sorted, since the order decides which visits come after dropout."""
    if not observed.visits:
        return
    differ_only_in_a_number = len({re.sub(r"-?\d+(\.\d+)?", "", label) for label in visits.labels}) == 1
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    was_chosen = is_categorical and (column.cat.ordered or list(visits.labels) != sorted(visits.labels))
    if not (differ_only_in_a_number or was_chosen):
        raise InputError(
            f"Dropout needs the order of the visits, which the labels {listed(visits.labels)} do not give. "
            f"Give {visits.name} as numbers, or as an ordered Categorical."
        )


def _sorted_codes(name: str, column: pd.Series) -> tuple[Ints, np.ndarray]:
    """Each row's position among the sorted labels, or -1, and those labels."""
    codes, labels, _ = Column(name, column).coded()
    used = np.unique(codes[codes >= 0])
    names = np.asarray(labels)[used]
    order = np.argsort(names if names.dtype.kind in "iuf" else names.astype(str))
    position = np.full(len(labels) + 1, -1)  # the last entry is for the code -1
    position[used[order]] = np.arange(len(used))
    return position[codes], names[order]


def _scheduled_rows(table: Any, design: Design) -> Panel:
    """The rows that name a subject and a visit, with their times read as `design` reads them."""
    intercept_only = replace(design.model, mean=((),))
    reader = Design(intercept_only, design.kinds, first_day=design.first_day, visits=design.visits, seen={})
    return reader.panel(table, response=False)


def _require_responses(scheduled: Panel, visits: Visits, response: str) -> None:
    assert scheduled.time is not None and scheduled.rows is not None
    at_empty_visit = ~np.isin(scheduled.time, visits.times)
    if at_empty_visit.any():
        row = scheduled.rows[at_empty_visit].min()
        raise InputError(
            f"No subject has {response} at the {visits.name} of row {row + 1}, so that visit cannot be "
            "imputed. Leave out its rows."
        )


def _one_row_for_each(group_of_row: Ints, n_groups: int, codes: Ints) -> Ints | None:
    """A row of each group that has a value, or None if the values differ within some group."""
    usable = np.flatnonzero((group_of_row >= 0) & (codes >= 0))
    groups = group_of_row[usable]
    chosen = np.full(n_groups, NO_ROW)
    chosen[groups] = usable
    return chosen if (codes[chosen[groups]] == codes[usable]).all() else None
