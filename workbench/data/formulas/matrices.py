"""Evaluate a formula's variables and multiply them out into a design matrix, by R's rules."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_eval

from workbench.arrays import Floats, Ints
from workbench.data.formulas.expressions import Expression
from workbench.data.formulas.syntax import Terms
from workbench.data.formulas.transforms import FUNCTIONS, Factor, factor
from workbench.data.memory import require_memory
from workbench.errors import InputError, unknown


@dataclass
class Memory:
    """What a variable learns from the first table, and applies unchanged to every later one."""

    levels: pd.Index | None = None
    transforms: dict[str, Any] = field(default_factory=dict)  # centres, knots and the like


@dataclass(frozen=True)
class Variable:
    """An expression's values: one or more numeric columns by name, or a factor."""

    label: str
    numbers: Mapping[str, Floats] = field(default_factory=dict)
    factor: Factor | None = None

    def width(self, reduced: bool) -> int:
        return len(self.numbers) if self.factor is None else len(self.factor.values.categories) - reduced

    def columns(self, reduced: bool) -> list[tuple[str, Any]]:
        """Each column's name, with its values or, for a factor, its value at each level."""
        if self.factor is None:
            return list(self.numbers.items())
        levels = list(self.factor.values.categories)
        if len(levels) < 2:
            raise InputError(
                f"{self.label} is constant: it is always {levels[0]!r}. Take it out of the formula."
            )
        contrasts = self.factor.contrasts or FUNCTIONS["contr"].treatment()
        try:
            coding = contrasts.get_coding_matrix(levels, reduced_rank=reduced)
            form = contrasts.get_factor_format(levels, reduced_rank=reduced)
        except (ValueError, AttributeError) as error:
            raise InputError(f"Cannot make the contrasts of {self.label}: {error}") from None
        names = [form.format(name=self.label, field=_level_name(level)) for level in coding.columns]
        return list(zip(names, coding.to_numpy(float).T, strict=True))

    def spread(self, column: Floats) -> Floats:
        """(N,) one of `columns`, row by row."""
        return column if self.factor is None else column.take(self.factor.values.codes)


def _level_name(level: object) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def evaluate(expression: Expression, table: Mapping[str, Any], memory: Memory, rows: Ints) -> Variable:
    """The variable on these rows, none of which has a missing cell."""
    label = expression.label
    values = table[expression.columns[0]] if expression.is_column else _run(expression, table, memory)
    if isinstance(values, Mapping):  # a spline basis
        values = np.column_stack(list(values.values()))
    if not isinstance(values, Factor | pd.Categorical):
        values = np.asarray(values)
        if values.ndim not in (1, 2) or len(values) != len(rows):
            raise InputError(f"{label} must give one value for each row.")
        if values.dtype.kind in "biuf":
            numbers = _name_columns(label, values.astype(float, copy=False))
            if not expression.is_column:
                for column in numbers.values():
                    require_finite(label, column, rows)
            return Variable(label, numbers)
    return Variable(label, factor=_with_known_levels(label, factor(values), memory, rows))


def _run(expression: Expression, table: Mapping[str, Any], memory: Memory) -> Any:
    names = {f"_{k}": table[name] for k, name in enumerate(expression.columns)}
    try:
        with np.errstate(all="ignore"):
            values = stateful_eval(expression.code, {**FUNCTIONS, **names}, None, memory.transforms, None)
    except NameError as error:
        name = str(error.name).replace("as_", "as.")
        near = get_close_matches(name, [each.replace("as_", "as.") for each in FUNCTIONS], 1, 0.7)
        mend = (
            f"Did you mean {near[0]!r}?" if near else "If it begins a column's name, put that in `backticks`."
        )
        raise InputError(f"Unknown function {name!r} in {expression.label}. {mend}") from None
    except Exception as error:  # a formula is code, and may raise anything
        text = [name for name in expression.columns if isinstance(table[name], pd.Categorical)]
        hint = f" Note that {text[0]!r} holds labels, not numbers." if text else ""
        raise InputError(f"Cannot evaluate {expression.label}: {str(error).rstrip('.')}.{hint}") from None
    return getattr(values, "__wrapped__", values)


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
        memory.levels = values.categories[np.bincount(values.codes, minlength=len(values.categories)) > 0]
    known = values.set_categories(memory.levels)
    if (known.codes < 0).any():
        first = np.argmax(known.codes < 0)
        level = _level_name(values[first])
        error = unknown(f"level of {label}", level, map(_level_name, memory.levels))
        raise InputError(f"Row {rows[first] + 1}: {error}")
    return Factor(known, found.contrasts)


def count_columns(terms: Terms, variables: Mapping[Expression, Variable]) -> int:
    coded = _coded(terms, variables)
    return sum(prod(variable.width(reduced) for variable, reduced in term) for term in coded)


def design_matrix(
    terms: Terms, variables: Mapping[Expression, Variable], n_rows: int
) -> tuple[Floats, tuple[str, ...]]:
    """The column-major matrix of these terms, and its columns' names."""
    width = count_columns(terms, variables)
    mend = "Is a column with many different values being used as a factor?"
    # A factor's table of contrasts is square, so many levels are dear even with few rows.
    require_memory(
        8 * width * max(n_rows, 3 * width), f"A design of {n_rows:,} rows by {width:,} columns", mend
    )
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
    """Each term's variables, and whether each drops a level because earlier terms already span it."""
    constant_spanned = () in terms
    coded = []
    for k, term in enumerate(terms):
        flags = []
        for expression in term:
            rest = set(term) - {expression}
            flags.append(any(rest <= set(earlier) for earlier in terms[:k]) if rest else constant_spanned)
            constant_spanned |= not rest and variables[expression].factor is not None
        coded.append([(variables[each], flag) for each, flag in zip(term, flags, strict=True)])
    return coded
