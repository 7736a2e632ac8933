"""Evaluate the tree of one variable on a table's columns, as R would.

This file has the rules for calling a function and for the operators. The functions are in `functions.py`.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import pandas as pd

from workbench.arrays import read_only
from workbench.data.files.cells import codes_of
from workbench.data.formulas.expressions import CONSTANTS
from workbench.data.formulas.factor_functions import PATSY_CONTRASTS, contrast_class
from workbench.data.formulas.functions import FUNCTIONS, sequence
from workbench.data.formulas.parser import FormulaNode
from workbench.data.formulas.values import (
    NO_LEVEL,
    CallContext,
    Factor,
    Logical,
    by_row,
    find_levels,
    level_name,
    to_column,
    to_constants,
    to_numbers,
)
from workbench.errors import InputError, unknown

_ARITHMETIC = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_COMPARISONS = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_SWAP_LESS_AND_GREATER = str.maketrans("<>", "><")


@dataclass(frozen=True)
class Interpreter:
    table: Mapping[str, Any]  # arrays of floats or Booleans, and Categoricals
    states: dict[FormulaNode, dict[str, Any]]  # what each call has learnt from the first table
    is_first: bool  # whether this is the first table
    first_day: float | None  # the origin of dates

    def evaluate(self, node: FormulaNode) -> Any:
        """The node's value, which is of one of the kinds in `values.py`."""
        if node.kind == "literal":
            return node.value
        if node.kind == "column":
            return _from_array(self.table[node.value], repr(node.value))
        if node.kind == "name":
            return _built_in(node.value)
        context = CallContext(node.label, self.states.get(node, {}), self.is_first, self.first_day)
        arguments = [self.evaluate(argument) for argument in node.arguments]
        if node.kind == "call":
            result = _call(context, node, arguments)
        else:
            result = _apply_operator(context, node.value, arguments)
        if context.state:
            self.states[node] = context.state
        return result


def _from_array(values: Any, name: str) -> Any:
    if isinstance(values, pd.Categorical):
        return Factor(values, name=name)
    if isinstance(values, np.ndarray):
        return Logical(values.astype(float)) if values.dtype == bool else read_only(values)
    return values


def _built_in(name: str) -> Any:
    if name in CONSTANTS:
        return CONSTANTS[name]
    if name.startswith("np."):
        return reduce(getattr, name.split(".")[1:], np)
    return contrast_class(name)


def _call(context: CallContext, call: FormulaNode, values: list[Any]) -> Any:
    name = call.value
    arguments = list(zip(call.keywords, values, strict=True))
    positional = [value for keyword, value in arguments if not keyword]
    named = {_python_keyword(keyword): value for keyword, value in arguments if keyword}
    if len(positional) + len(named) < len(arguments):
        raise ValueError(f"{name} is given the same argument twice")
    if name.startswith("np."):
        return _call_numpy(context, _built_in(name), positional, named)
    if name.startswith("contr.") or name in PATSY_CONTRASTS:
        return _make_contrasts(context, name, positional, named)
    return _call_as_in_r(context, name, positional, named)


def _make_contrasts(context: CallContext, name: str, positional: list[Any], named: dict[str, Any]) -> Any:
    if name in ("contr.treatment", "contr.SAS") and positional and isinstance(positional[0], int):
        positional[0] = str(positional[0])
        context.warn("the number names the reference level. In R it would be the number of levels.")
    options = {"base" if keyword == "reference" else keyword: value for keyword, value in named.items()}
    return contrast_class(name)(*positional, **options)


def _call_as_in_r(context: CallContext, name: str, positional: list[Any], named: dict[str, Any]) -> Any:
    """Call one of `FUNCTIONS`. As in R, arguments by position fill the parameters that were not named."""
    function = _find_function(name, context.label)
    keywords = _keywords_by_position(function, name, len(positional), tuple(named))
    named["context"] = context
    for position, keyword in keywords:
        positional.insert(position, named.pop(keyword))
    named.pop("context", None)
    return function(*positional, **named)


@lru_cache(maxsize=256)
def _keywords_by_position(
    function: Callable[..., Any], name: str, n_positional: int, keywords: tuple[str, ...]
) -> tuple[tuple[int, str], ...]:
    """Check a call's arguments. Return the named ones that Python must be given by position, and where."""
    signature = inspect.signature(function)
    named = dict.fromkeys(keywords)
    if "context" in signature.parameters:
        named["context"] = None
    moved: list[tuple[int, str]] = []
    for position, parameter in enumerate(signature.parameters.values()):
        may_be_positional = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
        if may_be_positional and parameter.name in named and position <= n_positional + len(moved):
            moved.append((position, parameter.name))
            del named[parameter.name]
    try:
        signature.bind(*range(n_positional + len(moved)), **named)
    except TypeError:
        shown = [parameter for parameter in signature.parameters.values() if parameter.name != "context"]
        takes = ", ".join(map(_r_parameter_name, shown))
        raise ValueError(f"here {name} takes the arguments ({takes}), and no others") from None
    return tuple(moved)


def _find_function(name: str, call_label: str) -> Callable[..., Any]:
    function = FUNCTIONS.get(name.replace(".", "_"))
    if function is not None:
        return function
    similar = get_close_matches(name, [known.replace("_", ".") for known in FUNCTIONS], n=1, cutoff=0.7)
    if similar:
        advice = f"Did you mean {similar[0]!r}?"
    else:
        advice = "If it begins a column's name, put that in `backticks`."
    raise InputError(f"Unknown function {name!r} in {call_label}. {advice}")


def _python_keyword(keyword: str) -> str:
    return "from_" if keyword == "from" else keyword.replace(".", "_")


def _r_parameter_name(parameter: inspect.Parameter) -> str:
    if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
        return "..."
    name = parameter.name.strip("_").replace("_", ".")
    return f"{name}=" if parameter.kind is parameter.KEYWORD_ONLY else name


def _call_numpy(context: CallContext, function: Any, positional: list[Any], named: dict[str, Any]) -> Any:
    # A ufunc would take one argument too many as the array to overwrite.
    if "out" in named or (isinstance(function, np.ufunc) and len(positional) != function.nin):
        raise ValueError("it has the wrong number of arguments. For several columns, use pmin or pmax")
    arguments = [_to_array(value) for value in positional]
    options = {keyword: _to_array(value) for keyword, value in named.items()}
    result = function(*arguments, **options)
    takes_column = any(isinstance(argument, np.ndarray) and argument.ndim for argument in arguments)
    if takes_column and np.ndim(result) == 0:  # a summary, such as np.mean(x)
        return context.remember(result)
    return _from_array(result, context.label)


def _to_array(value: Any) -> Any:
    if isinstance(value, Factor):
        has_codes = codes_of(value.values.categories) is not None
        return to_numbers(value) if has_codes else np.asarray(value.values)
    return value.values if isinstance(value, Logical) else value


def _apply_operator(context: CallContext, operator: str, operands: list[Any]) -> Any:
    if operator == "!":
        return Logical(1 - _truth(operands[0]))
    if operator == "~":
        raise ValueError("it holds a ~")
    left = operands[0] if len(operands) == 2 else 0  # -x is 0 - x
    right = operands[-1]
    if operator in _ARITHMETIC:
        return _arithmetic(operator, left, right)
    if operator in _COMPARISONS:
        return _compare(context, operator, left, right)
    if operator == ":":
        return sequence(left, right)
    if operator == "%in%":
        return _is_among(context, left, right)
    return _and_or(operator, _truth(left), _truth(right))


def _truth(value: Any) -> Any:
    """0 for zero, 1 for any other number, and NaN for NaN."""
    return np.abs(np.sign(to_column(value)))


def _and_or(operator: str, left: Any, right: Any) -> Logical:
    """As in R, one FALSE decides `&` and one TRUE decides `|`, even if the other operand is NA."""
    deciding = 0 if operator == "&" else 1
    is_decided = (left == deciding) | (right == deciding)
    otherwise = (left + right) / 2  # the value that both operands have, or NaN if either is NaN
    return Logical(np.where(is_decided, deciding, otherwise))


def _arithmetic(operator: str, left: Any, right: Any) -> Any:
    """Constants stay constants, and whole ones stay whole, since they may name a factor's levels."""
    function = _ARITHMETIC[operator]
    if not (isinstance(left, tuple | int | float) and isinstance(right, tuple | int | float)):
        return function(to_column(left), to_column(right))
    result = function(to_numbers(left), to_numbers(right))
    if result.ndim:
        return tuple(result.tolist())
    stays_whole = operator in ("+", "-", "*") and isinstance(left, int) and isinstance(right, int)
    return int(result) if stays_whole else float(result)


def _compare(context: CallContext, operator: str, left: Any, right: Any) -> Logical:
    if isinstance(right, Factor) and not isinstance(left, Factor):
        return _compare(context, operator.translate(_SWAP_LESS_AND_GREATER), right, left)
    if isinstance(right, tuple) and len(right) == 1:
        (right,) = right
    if isinstance(left, Factor):
        return _compare_factor(context, operator, left, right)
    first = to_column(_text_as_number(context, left))
    second = to_column(_text_as_number(context, right))
    is_undefined = np.isnan(first) | np.isnan(second)
    return Logical(np.where(is_undefined, np.nan, _COMPARISONS[operator](first, second)))


def _compare_factor(context: CallContext, operator: str, factor: Factor, other: Any) -> Logical:
    levels = factor.values.categories
    tests_equality = operator in ("==", "!=")
    is_constant = isinstance(other, str | int | float)
    if tests_equality and is_constant:
        (position,) = _level_positions(context, factor, [other])
        is_equal = by_row(factor, np.arange(len(levels)) == position)
        return Logical(is_equal if operator == "==" else 1 - is_equal)
    if tests_equality and isinstance(other, Factor):
        own_positions = by_row(factor, range(len(levels)))
        other_positions = by_row(other, find_levels(levels, other.values.categories))
        return _compare(context, operator, own_positions, other_positions)

    codes = codes_of(levels)
    if codes is not None:  # value labels are ordered by their codes
        if isinstance(other, str):
            (position,) = _level_positions(context, factor, [other])
            other = context.remember(codes[position])
        return _compare(context, operator, to_numbers(factor), other)
    was_ordered_in_first_table = bool(context.state)
    if is_constant and (factor.values.ordered or was_ordered_in_first_table):
        return _compare_by_order(context, operator, factor, other)
    if isinstance(other, tuple):
        to_column(other)  # raises the message that suggests %in%
    raise ValueError(f"{factor.name} holds labels with no order, so compare it to a level by ==, != or %in%")


def _compare_by_order(context: CallContext, operator: str, factor: Factor, level: Any) -> Logical:
    """Compare an ordered factor with one level, in the order that the first table had."""
    levels = factor.values.categories
    order = context.remember(levels)
    _level_positions(context, factor, [level])  # refuses an unknown level
    ranks = np.array(find_levels(order, [*levels, level]), dtype=float)
    ranks[ranks == NO_LEVEL] = np.nan
    return _compare(context, operator, by_row(factor, ranks[:-1]), ranks[-1])


def _is_among(context: CallContext, left: Any, right: Any) -> Logical:
    """R's `%in%`."""
    if isinstance(right, np.ndarray) and right.ndim:
        raise ValueError("%in% needs a list of values, such as c(1, 2), in place of a column")
    constants = to_constants(right)
    if isinstance(left, Factor):
        positions = [k for k in _level_positions(context, left, constants) if k != NO_LEVEL]
        return Logical(np.isin(left.values.codes, positions).astype(float))
    numbers = [_text_as_number(context, constant) for constant in constants]
    return Logical(np.isin(to_column(left), numbers).astype(float))


def _level_positions(context: CallContext, factor: Factor, wanted: Any) -> list[int]:
    """As `find_levels`. The first table must have every level, since one that it lacks is a typing error."""
    levels = factor.values.categories
    positions = find_levels(levels, wanted)
    if context.is_first and NO_LEVEL in positions:
        codes = codes_of(levels)
        if codes is None:
            names = [level_name(level) for level in levels]
        else:
            names = [f"{level} ({code:g})" for level, code in zip(levels, codes, strict=True)]
        absent = wanted[positions.index(NO_LEVEL)]
        error = unknown(f"level of {factor.name}", level_name(absent), names)
        raise InputError(f"In {context.label}: {error}")
    return positions


def _text_as_number(context: CallContext, value: Any) -> Any:
    """Text that is compared with numbers must spell a number, TRUE, FALSE or a date."""
    if not isinstance(value, str):
        return value
    if value in ("TRUE", "FALSE"):
        return value == "TRUE"
    try:
        return float(value)
    except ValueError:
        return context.days(value)
