"""Read a trial for imputation: its responses, its arms and its designs, at every subject and visit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats, Ints
from workbench.data.checks import require_full_rank
from workbench.data.files.cells import column_name
from workbench.data.formulas import columns
from workbench.data.formulas.design import Design
from workbench.data.formulas.expressions import Expression
from workbench.data.formulas.model_formula import ModelFormula, parse_model
from workbench.data.formulas.table_column import Column
from workbench.data.formulas.user_tables import header, select
from workbench.data.formulas.values import NO_LEVEL, find_levels, level_name
from workbench.data.panel import Panel
from workbench.errors import InputError, unknown
from workbench.estimators.impute.schedule import Schedule, design_of_cells, value_codes
from workbench.estimators.mmrm.visits import Visits, listed

_NOT_BY_CHANCE = 1e-6  # so rarely is a baseline covariate taken for a part of the treatment


@dataclass(frozen=True)
class Arms:
    """The arms of a trial, and which of them each subject is in."""

    name: str  # of the column
    levels: pd.Index
    reference: int  # a position among the levels
    of_subject: Ints  # (m,) the same

    @property
    def labels(self) -> list[str]:
        return [level_name(level) for level in self.levels]

    @property
    def compared(self) -> list[int]:
        """The arms other than the reference."""
        return [arm for arm in range(len(self.levels)) if arm != self.reference]

    @property
    def term_names(self) -> list[str]:
        """What a formula would call the indicators of the compared arms."""
        is_numeric = pd.api.types.is_numeric_dtype(self.levels)
        if is_numeric and list(self.levels) == [0, 1] and self.reference == 0:
            return [self.name]
        factor = f"factor({self.name})" if is_numeric else self.name
        return [f"{factor}[T.{self.labels[arm]}]" for arm in self.compared]


@dataclass(frozen=True)
class Trial:
    """m subjects at T visits, with p columns in the imputation model and q in the ANCOVA."""

    y: Floats  # (m, T) NaN at the missed visits
    x: Floats  # (m, T, p)
    x_reference: Floats  # (m, T, p) as if each subject were in the reference arm
    ancova: Floats  # (m, q) the covariates, and last the indicators of the compared arms
    arms: Arms
    schedule: Schedule
    table: Any  # the user's own, as it was
    covariate_rows: dict[str, Ints]  # for each column of the models, (m, T) the row of each cell's value
    response: Expression

    @cached_property
    def missing(self) -> np.ndarray:
        """(m, T) whether the visit was missed."""
        return np.isnan(self.y)

    @cached_property
    def attended(self) -> Ints:
        """(m,) the number of visits up to the last observed one."""
        return (~self.missing * np.arange(1, self.y.shape[1] + 1)).max(axis=1)

    @cached_property
    def after_dropout(self) -> np.ndarray:
        """(m, T) whether the subject has no response at this visit or at any later one."""
        return np.arange(self.y.shape[1]) >= self.attended[:, None]

    @cached_property
    def incomplete_patterns(self) -> list[tuple[Ints, Ints]]:
        """Each set of missed visits that occurs: the subjects who have it, and those visits."""
        patterns, pattern_of = np.unique(self.missing, axis=0, return_inverse=True)
        return [
            (np.flatnonzero(pattern_of.ravel() == k), np.flatnonzero(missed))
            for k, missed in enumerate(patterns)
            if missed.any()
        ]

    def completed_table(self, y: Floats, without: int | None = None) -> pd.DataFrame:
        """The user's table with the (m, T) responses `y`, and perhaps `without` one subject."""
        frame, cells, response = self._frame
        completed = frame.copy()
        completed[response] = y.ravel()[cells]
        completed[f"{response}_imputed"] = self.missing.ravel()[cells]
        return completed if without is None else completed[cells // y.shape[1] != without]

    @cached_property
    def _frame(self) -> tuple[pd.DataFrame, Ints, Any]:
        """A row for each cell, the cell of each row, and the label of the response's column."""
        table = self.table if isinstance(self.table, pd.DataFrame) else self.table.to_pandas()
        index_levels = [label for label in header(table) if label not in table.columns]
        if index_levels:
            table = table.reset_index(index_levels)
        # The table may spell a name in another way than the formula does.
        selected = select(table, [*self.covariate_rows, *self.response.columns])
        rows = {selected[name].name: chosen for name, chosen in self.covariate_rows.items()}
        response = selected[self.response.columns[0]].name if self.response.is_column else self.response.label
        return *self.schedule.frame(table, rows, self.missing), response


def read_trial(
    table: Any, observed: Panel, arm: str, reference: Any, adjust: str, switches_arm: bool
) -> Trial:
    """`observed` is the Panel of the imputation model. `switches_arm` says if `x_reference` will be used."""
    model = observed.design.model
    adjustment = _parse_adjustment(adjust, table, model, arm)
    predictors = _columns_of(model)
    covariates = _columns_of(adjustment)
    raw = select(table, [*model.columns, arm, *covariates])
    if arm not in predictors:
        raise InputError(f"The formula must have the arm, as in {arm} * factor({model.time.label}).")
    schedule = Schedule.of(table, observed, Visits.of(observed))
    _require_all_responses_used(raw, observed)

    y = schedule.cells(observed)
    uses = {**adjustment.uses, **model.uses}
    codes = {name: value_codes(name, raw[name], uses[name]) for name in {*predictors, *covariates}}
    codes[model.subject] = schedule.subject_of_row
    codes[model.time.columns[0]] = schedule.visit_of_row
    for name in (arm, *covariates):
        _require_constant(name, codes[name], schedule)
    rows = {name: schedule.covariate_rows(name, codes[name]) for name in sorted(codes)}
    cell_codes = {name: codes[name][rows[name]] for name in codes}

    arms = _read_arms(arm, raw[arm].take(rows[arm][:, 0]), observed.design.kinds[arm], reference)
    own_rows = {name: rows[name] for name in predictors}
    x = x_reference = design_of_cells(observed.design, raw, own_rows)
    if switches_arm:
        _require_no_copy_of_arm({name: cell_codes[name] for name in predictors if name != arm}, arms)
        reference_row = rows[arm][arms.of_subject == arms.reference][0, 0]
        x_reference = design_of_cells(observed.design, raw, own_rows | {arm: np.full(y.shape, reference_row)})
    first_rows = {name: raw[name].array.take(rows[name][:, 0]) for name in (model.subject, *covariates)}
    return Trial(
        y=y,
        x=x.reshape(*y.shape, -1),
        x_reference=x_reference.reshape(*y.shape, -1),
        ancova=_ancova_design(adjustment, first_rows, arms),
        arms=arms,
        schedule=schedule,
        table=table.copy() if isinstance(table, pd.DataFrame) else table,
        covariate_rows=rows,
        response=model.response,
    )


def _columns_of(model: ModelFormula) -> list[str]:
    """The columns on a formula's right side."""
    return list(dict.fromkeys(name for expression in model.predictors for name in expression.columns))


def _parse_adjustment(adjust: str, table: Any, model: ModelFormula, arm: str) -> ModelFormula:
    """The covariates of the ANCOVA, as a model whose response is never read."""
    example = "as in adjust='~ base + site'"
    right_side = adjust.strip().removeprefix("~") if isinstance(adjust, str) else None
    if not right_side or "~" in right_side:
        raise InputError(f"adjust= takes the right side of a formula, {example}, not {adjust!r}.")
    names = [column_name(label) for label in header(table)]
    adjustment = parse_model(f"response_ ~ {right_side}", lambda: names, subject=model.subject)
    if adjustment.random or adjustment.linear_offsets or () not in adjustment.mean:
        raise InputError(f"adjust= takes fixed covariates and keeps its intercept, {example}.")
    if model.response.is_column and model.response.columns[0] in _columns_of(adjustment):
        raise InputError(f"Take the response out of adjust=, which holds baseline covariates, {example}.")
    if arm in _columns_of(adjustment):
        raise InputError(f"Take {arm} out of adjust=. The ANCOVA always has the arm.")
    return adjustment


def _require_all_responses_used(raw: dict[str, pd.Series], observed: Panel) -> None:
    """A response whose row is incomplete would be taken for a missed visit."""
    design = observed.design
    is_unused = np.ones(observed.n_obs + observed.n_dropped, bool)
    is_unused[observed.rows] = False
    for name in design.model.response.columns:
        is_unused &= value_codes(name, raw[name], design.model.uses[name]) >= 0
    if not is_unused.any():
        return
    row = is_unused.argmax()
    names = design.model.columns
    lacking = [
        name for name in names if value_codes(name, raw[name], design.model.uses.get(name, "labels"))[row] < 0
    ]
    what = listed(lacking or [design.model.time.label])
    raise InputError(
        f"Row {row + 1} has a response but no {what}. Only responses are imputed: fill in {what}, or leave "
        "out that subject."
    )


def _require_constant(name: str, codes: Ints, schedule: Schedule) -> None:
    given = np.append(codes, -1)[schedule.rows]  # (m, T) with -1 where there is no row or no value
    varies = ((given >= 0) & (given != given.max(axis=1, keepdims=True))).any(axis=1)
    if varies.any():
        raise InputError(
            f"{name} varies within subject {schedule.subjects[varies.argmax()]}. The arm and the columns of "
            "adjust= need one value for each subject, from the time of randomisation."
        )


def _read_arms(name: str, column: pd.Series, kind: columns.ColumnKind, reference: Any) -> Arms:
    """`column` has a value for each subject."""
    values = columns.read_as(kind, Column(name, column))
    arms = pd.Categorical(values != 0 if kind == "logical" else values).remove_unused_categories()
    levels = arms.categories
    if reference is None:
        choices = listed([level_name(level) for level in levels], "or")
        raise InputError(f"Name the arm that the others are compared with, by reference=. It is {choices}.")
    (position,) = find_levels(levels, [reference])
    if position == NO_LEVEL:
        raise unknown(f"reference level of {name}", reference, map(level_name, levels))
    return Arms(name, levels, position, arms.codes.astype(np.int64))


def _require_no_copy_of_arm(cell_codes: dict[str, Ints], arms: Arms) -> None:
    """Refuse a column, such as the dose, that would keep a subject's treatment in the reference arm."""
    in_reference = arms.of_subject == arms.reference
    for name, codes in cell_codes.items():
        differs = (codes != codes[in_reference.argmax()]).any(axis=1)
        if differs[in_reference].any():
            continue
        chance = (~in_reference).mean() ** differs.sum()  # that randomisation put none in the reference arm
        if differs[~in_reference].mean() > 0.5 or chance < _NOT_BY_CHANCE:
            raise InputError(
                f"{name} follows the arm, so changing {arms.name} alone does not give the reference arm's "
                f"mean. Write that term with {arms.name} itself, as in {arms.name}:t."
            )


def _ancova_design(adjustment: ModelFormula, subjects: dict[str, Any], arms: Arms) -> Floats:
    """`subjects` holds columns with a value for each subject."""
    covariates = Design(adjustment).panel(subjects, response=False)
    design = np.column_stack((covariates.x, arms.of_subject[:, None] == arms.compared))
    require_full_rank(design, [*covariates.x_names, *arms.term_names], "ANCOVA")
    return design
