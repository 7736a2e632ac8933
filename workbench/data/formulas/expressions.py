"""An Expression is one variable of a formula, such as `age` or `I(age^2)`, before it meets any data.

It knows which columns it reads, and whether it wants numbers or labels of each. So a table's columns can be
given their types before anything is evaluated.
"""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from workbench.data.files.cells import DATE_LIKE, column_name
from workbench.data.formulas.parser import FormulaNode

# What a formula asks of a column: numbers, labels for a factor, or whichever the column holds.
# `as.numeric` asks for amounts, which are numbers unless the column is a factor.
ColumnUse = Literal["numbers", "amounts", "labels", "either"]

CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(("TRUE", "T", "True"), True),
    **dict.fromkeys(("FALSE", "F", "False"), False),
    **dict.fromkeys(("NULL", "None"), None),
    "Inf": np.inf,
    "NA": np.nan,
    "pi": np.pi,
}
_USE_OF_FIRST_ARGUMENT: dict[str, ColumnUse] = {
    **dict.fromkeys(("factor", "C", "as.factor", "as_factor", "relevel", "as.character"), "labels"),
    **dict.fromkeys(("as.numeric", "as_numeric", "as.double", "as.integer", "as.Date"), "amounts"),
}
# Of two uses of one column, the later in this list wins.
_USES_BY_PRIORITY: list[ColumnUse] = ["amounts", "labels", "either", "numbers"]
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=", "%in%")
_DATA_KEYWORDS = ("", "x", "test", "yes", "no")  # an argument with any other keyword is an option


@dataclass(frozen=True)
class Expression:
    """A tree in which each name has been found to be either a `column` or a built-in `name`."""

    tree: FormulaNode
    columns: tuple[str, ...] = field(compare=False)
    uses: tuple[ColumnUse, ...] = field(compare=False)  # one for each column
    label: str = field(compare=False)  # as typed, without backticks

    def __hash__(self) -> int:
        return hash(self.columns)  # far quicker than the whole tree

    @cached_property
    def is_column(self) -> bool:
        return self.tree.kind == "column"


def column_expression(name: str, use: ColumnUse) -> Expression:
    """The variable that is simply this column."""
    column = column_name(name)
    return Expression(FormulaNode("column", column), columns=(column,), uses=(use,), label=name)


def expression_of(node: FormulaNode, shadowed: Collection[str] = ()) -> Expression:
    """The variable that a tree spells. `shadowed` are built-in names, such as `pi`, that are also columns."""
    # A name that is a whole variable can only be a column.
    tree = replace(node, kind="column") if node.kind == "name" else _resolve_names(node, shadowed)
    uses: dict[str, ColumnUse] = {}
    for name, use in _column_uses(tree, "either"):
        add_use(uses, name, use)
    is_in_braces = node.kind == "brackets" and node.value == "{"  # formulaic's way of writing I()
    label = node.arguments[0].label if is_in_braces else node.label
    return Expression(tree, tuple(uses), tuple(uses.values()), label)


def is_built_in(name: str) -> bool:
    return name in CONSTANTS or name.startswith(("np.", "contr."))


def add_use(uses: dict[str, ColumnUse], name: str, use: ColumnUse) -> None:
    """Record a use of a column. If it already has another, keep the one that satisfies both."""
    uses[name] = max(use, uses.get(name, use), key=_USES_BY_PRIORITY.index)


def _resolve_names(node: FormulaNode, shadowed: Collection[str]) -> FormulaNode:
    """The tree without its brackets, and with the names of columns marked as such."""
    if node.kind == "brackets":
        return _resolve_names(node.arguments[0], shadowed)
    if node.kind == "name":
        if is_built_in(node.value) and node.value not in shadowed:
            return node
        return replace(node, kind="column")
    arguments = [_resolve_names(argument, shadowed) for argument in node.arguments]
    for k in range(len(node.keywords)):
        if node.arguments[k].kind == "name" and _cannot_be_column(node, k):
            arguments[k] = node.arguments[k]
    return replace(node, arguments=tuple(arguments))


def _cannot_be_column(call: FormulaNode, position: int) -> bool:
    """Whether this argument names contrasts, as in `C(x, Sum)`, or is an option, as in `raw = T`."""
    keyword = call.keywords[position]
    is_second_by_position = position == 1 and not keyword
    if call.value in ("C", "factor") and (is_second_by_position or keyword in ("contr", "contrasts")):
        return True
    return keyword not in _DATA_KEYWORDS and call.arguments[position].value in ("T", "F")


def _column_uses(node: FormulaNode, use: ColumnUse) -> Iterator[tuple[str, ColumnUse]]:
    """Each column in a tree, with its use. `factor(x)` and `x == 'a'` want labels."""
    if node.kind == "column":
        yield node.value, use
    for k, argument in enumerate(node.arguments):
        if node.is_operator(*_COMPARISONS) and _names_a_level(node.arguments[1 - k]):  # the other side
            yield from _column_uses(argument, "labels")
        elif k == 0:
            yield from _column_uses(argument, _USE_OF_FIRST_ARGUMENT.get(node.value, "either"))
        else:
            yield from _column_uses(argument, "either")


def _names_a_level(node: FormulaNode) -> bool:
    """Whether this is quoted text that is not a date, or a `c(...)` with such text."""
    if node.is_call("c"):
        return any(map(_names_a_level, node.arguments))
    return node.kind == "literal" and isinstance(node.value, str) and not re.fullmatch(DATE_LIKE, node.value)
