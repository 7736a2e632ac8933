"""Evaluate a formula's variables and multiply them out into a design matrix, by R's rules."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats, Ints
from workbench.data.formulas.algebra import Terms
from workbench.data.formulas.expressions import Expression
from workbench.data.formulas.factors import as_factor
from workbench.data.formulas.grammar import Node
from workbench.data.formulas.interpreter import Interpreter
from workbench.data.formulas.values import Factor, Logical, find_levels, level_name
from workbench.data.memory import require_memory
from workbench.data.width import require_width
from workbench.errors import InputError, unknown


@dataclass
class Memory:
    """What a variable learns from the first table, and applies unchanged to every later one."""

    levels: pd.Index | None = None
    contrasts: Any = None
    transforms: dict[Node, Any] = field(default_factory=dict)  # centres, knots and the like
    is_first: bool = True  # until it has seen that table


@dataclass(frozen=True)
class Variable:
    """An expression's values: one or more numeric columns by name, or a factor."""

    label: str
    numbers: Mapping[str, Floats] = field(default_factory=dict)
    factor: Factor | None = None
    is_logical: bool = False  # one column of 0 and 1, which is coded as a factor with two levels is

    def width(self, reduced: bool) -> int:
        if self.factor is not None:
            return len(self.factor.values.categories) - reduced
        return 2 - reduced if self.is_logical else len(self.numbers)

    def columns(self, reduced: bool) -> list[tuple[str, Any]]:
        """Each column's name, with its values or, for a factor, its value at each level."""
        if self.is_logical and not reduced:
            truth = self.numbers[self.label]
            return [(f"{self.label}[FALSE]", 1 - truth), (f"{self.label}[TRUE]", truth)]
        if self.factor is None:
            return list(self.numbers.items())
        levels, contrasts = list(self.factor.values.categories), self.factor.contrasts
        if len(levels) < 2:
            raise InputError(
                f"{self.label} is constant: it is always {levels[0]!r}. Take it out of the formula."
            )
        if contrasts is None:
            names = [f"{self.label}[{'T.' * reduced}{level_name(level)}]" for level in levels]
            return list(zip(names, np.eye(len(levels)), strict=True))[reduced:]
        try:
            coding = contrasts.get_coding_matrix(levels, reduced_rank=reduced)
            form = contrasts.get_factor_format(levels, reduced_rank=reduced)
        except (ValueError, TypeError, AttributeError) as error:
            raise InputError(f"Cannot make the contrasts of {self.label}: {error}") from None
        names = [form.format(name=self.label, field=level_name(level)) for level in coding.columns]
        return list(zip(names, coding.to_numpy(float).T, strict=True))

    def spread(self, column: Floats) -> Floats:
        """(N,) one of `columns`, row by row."""
        return column if self.factor is None else column.take(self.factor.values.codes)


def evaluate(
    expression: Expression,
    table: Mapping[str, Any],
    memory: Memory,
    rows: Ints,
    first_day: float | None = None,
) -> Variable:
    """The variable on these rows, none of which has a missing cell."""
    label = expression.label
    try:
        with np.errstate(all="ignore"):
            found = Interpreter(table, memory.transforms, memory.is_first, first_day).value(expression.tree)
    except InputError:
        raise
    except Exception as error:  # a formula may call all of NumPy, and so may raise anything
        raise InputError(f"Cannot evaluate {label}: {str(error).rstrip('.')}.") from None
    memory.is_first = False
    values = found.values if isinstance(found, Factor | Logical) else found
    if (
        not isinstance(values, np.ndarray | pd.Categorical)
        or values.ndim not in (1, 2)
        or len(values) != len(rows)
    ):
        raise InputError(f"{label} must give one value for each row.")
    if isinstance(found, Factor) or values.dtype.kind not in "iuf":
        return Variable(label, factor=_with_known_levels(label, as_factor(found), memory, rows))
    numbers = _name_columns(label, values.astype(float, copy=False))
    if not expression.is_column:
        for column in numbers.values():
            require_finite(label, column, rows)
    return Variable(label, numbers, is_logical=isinstance(found, Logical))


def _name_columns(label: str, values: Floats) -> dict[str, Floats]:
    if values.ndim == 1:
        return {label: values}
    return {f"{label}[{k}]": column for k, column in enumerate(values.T, 1)}


def require_finite(label: str, column: Floats, rows: Ints) -> None:
    if not (finite := np.isfinite(column)).all():
        first = np.flatnonzero(~finite)[np.argmin(rows[~finite])]
        fault = "undefined" if np.isnan(column[first]) else "infinite"
        raise InputError(f"{label} is {fault} in row {rows[first] + 1}. Correct that row, or leave it out.")


def _with_known_levels(label: str, found: Factor, memory: Memory, rows: Ints) -> Factor:
    values = found.values
    if (values.codes < 0).any():
        raise InputError(f"{label} has no level for row {rows[values.codes < 0].min() + 1}. Add one for it.")
    if memory.levels is None:
        used = np.bincount(values.codes, minlength=len(values.categories)) > 0
        memory.levels, memory.contrasts = (
            values.categories if used.all() else values.categories[used],
            found.contrasts,
        )
        if used.all():
            return found
        places = np.cumsum(used) - 1
    else:
        places = np.array(find_levels(memory.levels, values.categories))
    if ((codes := places[values.codes]) < 0).any():
        first = np.argmax(codes < 0)
        error = unknown(f"level of {label}", level_name(values[first]), map(level_name, memory.levels))
        raise InputError(f"Row {rows[first] + 1}: {error}")
    return Factor(pd.Categorical.from_codes(codes, memory.levels, validate=False), memory.contrasts)


def count_columns(terms: Terms, variables: Mapping[Expression, Variable]) -> int:
    coded = _coded(terms, variables)
    return sum(prod(variable.width(reduced) for variable, reduced in term) for term in coded)


def design_matrix(
    terms: Terms, variables: Mapping[Expression, Variable], n_rows: int
) -> tuple[Floats, tuple[str, ...]]:
    """The column-major matrix of these terms, and its columns' names."""
    width = count_columns(terms, variables)
    remedy = "Is a column with many different values being used as a factor?"
    # A factor's table of contrasts is square, so many levels are expensive even with few rows.
    require_memory(
        8 * width * max(n_rows, 3 * width), f"A design of {n_rows:,} rows by {width:,} columns", remedy
    )
    require_width(n_rows, width)
    matrix = np.empty((n_rows, width), order="F")
    names: list[str] = []
    for term in _coded(terms, variables):
        # In R the first variable of an interaction varies fastest.
        for backwards in product(*(variable.columns(reduced) for variable, reduced in reversed(term))):
            parts = backwards[::-1]
            columns = [variable.spread(part[1]) for (variable, _), part in zip(term, parts, strict=True)]
            target = matrix[:, len(names)]
            target[:] = columns[0] if columns else 1.0
            for column in columns[1:]:
                target *= column
            names.append(":".join(name for name, _ in parts) or "Intercept")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two columns of the design would be called {twice!r}. Rename one in the table.")
    return matrix, tuple(names)


def _coded(terms: Terms, variables: Mapping[Expression, Variable]) -> list[list[tuple[Variable, bool]]]:
    """Each term's variables, and whether each drops a level because earlier terms already span it.

    With no intercept, the first factor keeps all of its levels, unless that would repeat an earlier term.
    """
    constant_spanned = () in terms
    coded = []
    for k, term in enumerate(terms):
        flags = []
        for expression in term:
            rest, variable = set(term) - {expression}, variables[expression]
            spans = set.issubset if constant_spanned else set.__eq__
            flags.append(
                any(spans(rest, set(earlier)) for earlier in terms[:k]) if rest else constant_spanned
            )
            constant_spanned |= variable.is_logical or variable.factor is not None
        coded.append([(variables[each], flag) for each, flag in zip(term, flags, strict=True)])
    return coded
