"""Evaluate the tree of one variable on a table's columns, as R would."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache, reduce
from typing import Any

import numpy as np
import pandas as pd

from workbench.arrays import read_only
from workbench.data.files.labels import codes_of
from workbench.data.formulas.expressions import CONSTANTS
from workbench.data.formulas.factors import contrast_class
from workbench.data.formulas.grammar import Node
from workbench.data.formulas.transforms import FUNCTIONS
from workbench.data.formulas.values import (
    Context,
    Factor,
    Logical,
    by_row,
    column,
    find_levels,
    level_name,
    listed,
    numbers,
)
from workbench.errors import InputError, unknown

_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_ARITHMETIC |= {"%%": np.mod, "%/%": np.floor_divide}
_COMPARISONS = {"==": np.equal, "!=": np.not_equal, "<": np.less, "<=": np.less_equal}
_COMPARISONS |= {">": np.greater, ">=": np.greater_equal}
_MIRRORED = str.maketrans("<>", "><")
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Poly", "Diff")

_signature = cache(inspect.signature)


@dataclass(frozen=True)
class Interpreter:
    table: Mapping[str, Any]  # arrays of floats or Booleans, and Categoricals
    states: dict[Node, dict[str, Any]]  # what each call has learnt
    is_first: bool
    first_day: float | None

    def value(self, node: Node) -> Any:
        if node.kind == "literal":
            return node.value
        if node.kind == "column":
            return _wrapped(self.table[node.value], repr(node.value))
        if node.kind == "name":
            return CONSTANTS[node.value] if node.value in CONSTANTS else _built_in(node.value)
        context = Context(node.label, self.states.get(node, {}), self.is_first, self.first_day)
        arguments = [self.value(each) for each in node.arguments]
        found = (
            _call(context, node, arguments)
            if node.kind == "call"
            else _operate(context, node.value, arguments)
        )
        if context.state:
            self.states[node] = context.state
        return found


def _wrapped(values: Any, name: str) -> Any:
    if isinstance(values, pd.Categorical):
        return Factor(values, name=name)
    if isinstance(values, np.ndarray):
        return Logical(values.astype(float)) if values.dtype == bool else read_only(values)
    return values


def _built_in(name: str) -> Any:
    return reduce(getattr, name.split(".")[1:], np) if name.startswith("np.") else contrast_class(name)


def _call(context: Context, node: Node, values: list[Any]) -> Any:
    pairs = list(zip(node.keywords, values, strict=True))
    positional = [value for keyword, value in pairs if not keyword]
    named = {_python_name(keyword): value for keyword, value in pairs if keyword}
    if len(positional) + len(named) < len(pairs):
        raise ValueError(f"{node.value} is given the same argument twice")
    if node.value.startswith("np."):
        return _call_numpy(context, _built_in(node.value), positional, named)
    if node.value.startswith("contr.") or node.value in _CONTRASTS:
        if node.value in ("contr.treatment", "contr.SAS") and positional and isinstance(positional[0], int):
            positional[0] = str(positional[0])
            context.warn("the number names the reference level. In R it would be the number of levels.")
        options = {"base" if name == "reference" else name: value for name, value in named.items()}
        return contrast_class(node.value)(*positional, **options)
    if (function := FUNCTIONS.get(node.value.replace(".", "_"))) is None:
        near = get_close_matches(node.value, [name.replace("_", ".") for name in FUNCTIONS], 1, 0.7)
        advice = (
            f"Did you mean {near[0]!r}?" if near else "If it begins a column's name, put that in `backticks`."
        )
        raise InputError(f"Unknown function {node.value!r} in {node.label}. {advice}")
    parameters = _signature(function).parameters
    # As in R, arguments by position fill the parameters that were not named.
    named |= {"context": context} if "context" in parameters else {}
    for place, (name, parameter) in enumerate(parameters.items()):
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD and name in named and place <= len(positional):
            positional.insert(place, named.pop(name))
    try:
        _signature(function).bind(*positional, **named)
    except TypeError:
        takes = ", ".join(_r_name(each) for name, each in parameters.items() if name != "context")
        raise ValueError(f"here {node.value} takes the arguments ({takes}), and no others") from None
    return function(*positional, **named)


def _python_name(keyword: str) -> str:
    return "from_" if keyword == "from" else keyword.replace(".", "_")


def _r_name(parameter: inspect.Parameter) -> str:
    if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
        return "..."
    return parameter.name.strip("_").replace("_", ".") + "=" * (parameter.kind is parameter.KEYWORD_ONLY)


def _call_numpy(context: Context, function: Any, positional: list[Any], named: dict[str, Any]) -> Any:
    if "out" in named or isinstance(function, np.ufunc) and len(positional) != function.nin:
        raise ValueError("it has the wrong number of arguments. For several columns, use pmin or pmax")
    plain = [_for_numpy(each) for each in positional]
    found = function(*plain, **{name: _for_numpy(each) for name, each in named.items()})
    if np.ndim(found) == 0 and any(isinstance(each, np.ndarray) and each.ndim for each in plain):
        return context.remember(found)  # a summary of a column
    return _wrapped(found, context.label)


def _for_numpy(value: Any) -> Any:
    if isinstance(value, Factor):
        return np.asarray(value.values) if codes_of(value.values.categories) is None else numbers(value)
    return value.values if isinstance(value, Logical) else value


def _operate(context: Context, sign: str, operands: list[Any]) -> Any:
    if sign == "!":
        return Logical(1 - _truth(operands[0]))
    if sign == "~":
        raise ValueError("it holds a ~")
    left, right = operands if len(operands) == 2 else (0, *operands)
    if sign in _ARITHMETIC:
        return _arithmetic(sign, left, right)
    if sign in _COMPARISONS:
        return _compare(context, sign, left, right)
    if sign == ":":
        return FUNCTIONS["seq"](left, right)
    if sign == "%in%":
        return _among(context, left, right)
    first, second = _truth(left), _truth(right)
    decided = 0 if sign == "&" else 1  # by one operand, even if the other is undefined
    return Logical(np.where((first == decided) | (second == decided), decided, (first + second) / 2))


def _truth(value: Any) -> Any:
    return np.abs(np.sign(column(value)))


def _arithmetic(sign: str, left: Any, right: Any) -> Any:
    """Constants stay constants, and whole ones stay whole, since they may name a factor's levels."""
    if not all(isinstance(each, tuple | int | float) for each in (left, right)):
        return _ARITHMETIC[sign](column(left), column(right))
    found = _ARITHMETIC[sign](numbers(left), numbers(right))
    if found.ndim:
        return tuple(found.tolist())
    return int(found) if sign in "+-*" and isinstance(left, int) and isinstance(right, int) else float(found)


def _compare(context: Context, sign: str, left: Any, right: Any) -> Logical:
    if isinstance(right, Factor) and not isinstance(left, Factor):
        sign, left, right = sign.translate(_MIRRORED), right, left
    right = right[0] if isinstance(right, tuple) and len(right) == 1 else right
    if isinstance(left, Factor):
        return _compare_factor(context, sign, left, right)
    first, second = column(_amount(context, left)), column(_amount(context, right))
    return Logical(np.where(np.isnan(first) | np.isnan(second), np.nan, _COMPARISONS[sign](first, second)))


def _compare_factor(context: Context, sign: str, factor: Factor, other: Any) -> Logical:
    levels, equality = factor.values.categories, sign in ("==", "!=")
    constant = isinstance(other, str | int | float)
    if equality and constant:
        found = by_row(factor, np.isin(np.arange(len(levels)), _levels(context, factor, [other])))
        return Logical(found if sign == "==" else 1 - found)
    if equality and isinstance(other, Factor):
        places = by_row(other, find_levels(levels, other.values.categories))
        return _compare(context, sign, by_row(factor, range(len(levels))), places)
    if (codes := codes_of(levels)) is not None:
        named = isinstance(other, str)
        limit = context.remember(codes[_levels(context, factor, [other])[0]]) if named else other
        return _compare(context, sign, numbers(factor), limit)
    if constant and (factor.values.ordered or context.state):
        order = context.remember(levels)
        _levels(context, factor, [other])
        places = np.array(find_levels(order, [*levels, other]), dtype=float)
        places[places < 0] = np.nan
        return _compare(context, sign, by_row(factor, places[:-1]), places[-1])
    if isinstance(other, tuple):
        column(other)
    raise ValueError(f"{factor.name} holds labels with no order, so compare it to a level by ==, != or %in%")


def _among(context: Context, left: Any, right: Any) -> Logical:
    if isinstance(right, np.ndarray) and right.ndim:
        raise ValueError("%in% needs a list of values, such as c(1, 2), in place of a column")
    if isinstance(left, Factor):
        places = [k for k in _levels(context, left, listed(right)) if k >= 0]
        return Logical(np.isin(left.values.codes, places).astype(float))
    wanted = [_amount(context, each) for each in listed(right)]
    return Logical(np.isin(column(left), wanted).astype(float))


def _levels(context: Context, factor: Factor, wanted: Any) -> list[int]:
    """A value that is no level would be false in every row, which is surely a slip."""
    levels = factor.values.categories
    places = find_levels(levels, wanted)
    if context.is_first and -1 in places:
        codes = codes_of(levels)
        names = map(level_name, levels) if codes is None else map("{} ({:g})".format, levels, codes)
        error = unknown(f"level of {factor.name}", level_name(wanted[places.index(-1)]), names)
        raise InputError(f"In {context.label}: {error}")
    return places


def _amount(context: Context, value: Any) -> Any:
    """Text that is compared with numbers must spell a number, a truth or a date."""
    if not isinstance(value, str):
        return value
    if value in ("TRUE", "FALSE"):
        return value == "TRUE"
    try:
        return float(value)
    except ValueError:
        return context.days(value)
