"""Evaluate an Expression on a table, and check the result. That gives a Variable: numbers or a factor.

A variable keeps what it learnt from the first table, such as levels and knots, so that the rows of a later
table are coded in the same way.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats, Ints, all_true
from workbench.data.formulas.expressions import Expression
from workbench.data.formulas.factor_functions import to_factor
from workbench.data.formulas.interpreter import Interpreter
from workbench.data.formulas.parser import FormulaNode
from workbench.data.formulas.values import NO_LEVEL, Factor, Logical, find_levels, level_name
from workbench.errors import InputError, unknown


@dataclass
class VariableState:
    """What a variable learns from the first table, and applies unchanged to every later one."""

    levels: pd.Index | None = None
    contrasts: Any = None
    transforms: dict[FormulaNode, Any] = field(default_factory=dict)  # centres, knots and the like, by call
    is_first: bool = True  # until it has seen that table
    names: tuple[str, ...] = ()  # of its numeric columns
    is_logical: bool = False

    def variable(self, label: str) -> "Variable":
        """The variable with no rows, which still knows its columns and their coding."""
        if self.levels is None:
            return Variable(label, dict.fromkeys(self.names, np.empty(0)), is_logical=self.is_logical)
        return Variable(label, factor=Factor(pd.Categorical.from_codes([], self.levels), self.contrasts))


@dataclass(slots=True)  # never changed, but a frozen one takes three times as long to make
class Variable:
    """An expression's values: one or more numeric columns by name, or a factor.

    In the methods, `reduced` says that a factor drops one level, because earlier terms already span it.
    """

    label: str
    numbers: Mapping[str, Floats] = field(default_factory=dict)
    factor: Factor | None = None
    is_logical: bool = False  # one column of 0 and 1, which is coded like a factor with two levels

    @property
    def has_levels(self) -> bool:
        return self.factor is not None or self.is_logical

    @property
    def is_covariate(self) -> bool:
        """Whether it is one column of amounts."""
        return not self.has_levels and len(self.numbers) == 1

    @property
    def levels(self) -> pd.Index:
        """Of a factor or a truth value."""
        return pd.Index([False, True]) if self.factor is None else self.factor.values.categories

    @property
    def codes(self) -> Ints:
        """(N,) each row's position among the levels."""
        return self.numbers[self.label].astype(np.int64) if self.factor is None else self.factor.values.codes

    def at_levels(self, codes: Ints) -> "Variable":
        """The same factor or truth value, with a row for each of these positions among its levels."""
        if self.factor is None:
            return replace(self, numbers={self.label: codes.astype(float)})
        return replace(
            self, factor=replace(self.factor, values=pd.Categorical.from_codes(codes, self.levels))
        )

    def coding(self, reduced: bool) -> Floats:
        """Its columns in a design, with a row for each level. Numeric columns give the identity."""
        if not self.has_levels:
            return np.eye(len(self.numbers))
        each_level = self.at_levels(np.arange(len(self.levels)))
        return np.column_stack([values for _, values in each_level.columns(reduced)])

    def width(self, reduced: bool) -> int:
        """How many columns it has in a design."""
        if not self.has_levels:
            return len(self.numbers)
        n_levels = 2 if self.factor is None else len(self.factor.levels)
        return n_levels - 1 if reduced else n_levels

    def columns(self, reduced: bool) -> Iterable[tuple[str, Floats]]:
        """Each column's name and values. A factor's are made one at a time."""
        if self.factor is not None:
            return self._factor_columns(self.factor, reduced)
        if self.is_logical and not reduced:
            truth = self.numbers[self.label]
            return [(f"{self.label}[FALSE]", 1 - truth), (f"{self.label}[TRUE]", truth)]
        return self.numbers.items()

    def _factor_columns(self, factor: Factor, reduced: bool) -> Iterable[tuple[str, Floats]]:
        levels = factor.levels
        if len(levels) < 2:
            raise InputError(
                f"{self.label} is constant: it is always {levels[0]!r}. Take it out of the formula."
            )
        if factor.contrasts is None:  # treatment contrasts, which need not load formulaic
            prefix = "T." if reduced else ""
            return (
                (f"{self.label}[{prefix}{level_name(levels[k])}]", (factor.codes == k).astype(float))
                for k in range(int(reduced), len(levels))
            )
        try:
            coding = factor.contrasts.get_coding_matrix(levels, reduced_rank=reduced)
            name_format = factor.contrasts.get_factor_format(levels, reduced_rank=reduced)
        except (ValueError, TypeError, AttributeError) as error:
            raise InputError(f"Cannot make the contrasts of {self.label}: {error}") from None
        names = [name_format.format(name=self.label, field=level_name(level)) for level in coding.columns]
        by_level = zip(names, coding.to_numpy(float).T, strict=True)
        return ((name, values.take(factor.codes)) for name, values in by_level)


def evaluate(
    expression: Expression,
    table: Mapping[str, Any],
    state: VariableState,
    rows: Ints,
    first_day: float | None = None,
) -> Variable:
    """The variable on a table with no missing cell. `rows` are the user's row positions, for messages."""
    label = expression.label
    is_first = state.is_first
    state.is_first = False
    if expression.is_column:  # the table's own columns have been checked, and most need no interpreter
        values = table[expression.columns[0]]
        if isinstance(values, pd.Categorical):
            factor = Factor(values, name=repr(expression.columns[0]))
            return Variable(label, factor=_with_first_levels(label, factor, state, rows))
        if values.dtype.kind == "f":
            state.names = (label,)
            state.is_logical = False
            return Variable(label, {label: values})

    try:
        with np.errstate(all="ignore"):
            result = Interpreter(table, state.transforms, is_first, first_day).evaluate(expression.tree)
    except InputError:
        raise
    except Exception as error:  # a formula may call all of NumPy, and so may raise anything
        raise InputError(f"Cannot evaluate {label}: {str(error).rstrip('.')}.") from None

    values = result.values if isinstance(result, Factor | Logical) else result
    is_column_or_matrix = isinstance(values, np.ndarray | pd.Categorical) and values.ndim in (1, 2)
    if not is_column_or_matrix or len(values) != len(rows):
        raise InputError(f"{label} must give one value for each row.")
    if isinstance(result, Factor) or values.dtype.kind not in "iuf":
        return Variable(label, factor=_with_first_levels(label, to_factor(result), state, rows))
    numbers = _name_columns(label, values.astype(float, copy=False))
    for column in numbers.values():
        require_finite(label, column, rows)
    state.names = tuple(numbers)
    state.is_logical = isinstance(result, Logical)
    return Variable(label, numbers, is_logical=state.is_logical)


def require_finite(label: str, column: Floats, rows: Ints) -> None:
    """Refuse NaN and infinity, and name the first such row of the user's table."""
    is_finite = np.isfinite(column)
    if not all_true(is_finite):
        first = first_in_table(~is_finite, rows)
        fault = "undefined" if np.isnan(column[first]) else "infinite"
        raise InputError(f"{label} is {fault} in row {rows[first] + 1}. Correct that row, or leave it out.")


def first_in_table(is_faulty: Any, rows: Ints) -> int:
    """Among sorted rows, the position of the faulty one that came first in the user's table."""
    return int(np.flatnonzero(is_faulty)[rows[is_faulty].argmin()])


def _name_columns(label: str, values: Floats) -> dict[str, Floats]:
    if values.ndim == 1:
        return {label: values}
    return {f"{label}[{k}]": column for k, column in enumerate(values.T, 1)}


def _with_first_levels(label: str, factor: Factor, state: VariableState, rows: Ints) -> Factor:
    """The factor with the levels that occur in the first table. Any other level is refused."""
    values = factor.values
    has_no_level = factor.codes == NO_LEVEL
    if np.count_nonzero(has_no_level):
        raise InputError(f"{label} has no level for row {rows[has_no_level].min() + 1}. Add one for it.")
    if state.levels is None:
        state.contrasts = factor.contrasts
        occurs = np.bincount(factor.codes, minlength=len(factor.levels)) > 0
        if all_true(occurs):
            state.levels = values.categories
            return factor
        state.levels = values.categories[occurs]
        new_code = np.cumsum(occurs) - 1
    else:
        new_code = np.array(find_levels(state.levels, values.categories))

    codes = new_code[factor.codes]
    is_unknown = codes == NO_LEVEL
    if is_unknown.any():
        first = np.argmax(is_unknown)
        error = unknown(f"level of {label}", level_name(values[first]), map(level_name, state.levels))
        raise InputError(f"Row {rows[first] + 1}: {error}")
    return Factor(pd.Categorical.from_codes(codes, state.levels, validate=False), state.contrasts)
