"""One variable of a formula, such as `log.egfr` or `I(age^2)`: its tree, and what it asks of each column."""

import re
import unicodedata
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from workbench.data.files.cells import DATE_LIKE
from workbench.data.formulas.grammar import Node

# What a formula asks of a column: numbers, labels for a factor, or whichever the column holds.
# `as.numeric` asks for amounts, which are numbers unless the column is a factor.
Use = Literal["numbers", "amounts", "labels", "either"]

CONSTANTS: dict[str, Any] = {
    "TRUE": True,
    "T": True,
    "True": True,
    "FALSE": False,
    "F": False,
    "False": False,
}
CONSTANTS |= {"NULL": None, "None": None, "Inf": np.inf, "NA": np.nan, "pi": np.pi}
_TAKES: dict[str, Use] = dict.fromkeys(
    ("factor", "C", "as.factor", "as_factor", "relevel", "as.character"), "labels"
)
_TAKES |= dict.fromkeys(("as.numeric", "as_numeric", "as.double", "as.integer", "as.Date"), "amounts")
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=", "%in%")


@dataclass(frozen=True)
class Expression:
    """A tree in which each name is either a `column` or a built-in `name`."""

    tree: Node
    columns: tuple[str, ...] = field(compare=False)
    uses: tuple[Use, ...] = field(compare=False)  # one for each column
    label: str = field(compare=False)  # as typed, less the backticks

    def __hash__(self) -> int:
        return hash((self.tree.value, self.columns))  # far quicker than the whole tree

    @property
    def is_column(self) -> bool:
        return self.tree.kind == "column"


def column_name(name: object) -> str:
    """A name as it is matched: unpadded, and with accents composed whichever way they were typed."""
    return unicodedata.normalize("NFC", str(name)).strip()


def column_expression(name: str, use: Use) -> Expression:
    return Expression(Node("column", column_name(name)), (column_name(name),), (use,), name)


def expression_of(node: Node, shadowed: Collection[str] = ()) -> Expression:
    """`shadowed` are built-in names, such as `pi`, that the table has as columns."""
    # A name that is a whole variable can only be a column.
    tree = replace(node, kind="column") if node.kind == "name" else _resolved(node, shadowed)
    uses: dict[str, Use] = {}
    for name, use in _uses(tree, "either"):
        uses[name] = shared_use(use, uses.get(name, use))
    named = node.arguments[0] if node.kind == "brackets" and node.value == "{" else node  # formulaic's I()
    return Expression(tree, tuple(uses), tuple(uses.values()), named.label)


def is_built_in(name: str) -> bool:
    return name in CONSTANTS or name.startswith(("np.", "contr."))


def shared_use(first: Use, second: Use) -> Use:
    """The use that satisfies both. Labels can still give their numbers, but numbers lose their labels."""
    order: list[Use] = ["amounts", "labels", "either", "numbers"]
    return order[max(order.index(first), order.index(second))]


def _resolved(node: Node, shadowed: Collection[str]) -> Node:
    if node.kind == "brackets":
        return _resolved(node.arguments[0], shadowed)
    if node.kind == "name":
        return (
            node if is_built_in(node.value) and node.value not in shadowed else replace(node, kind="column")
        )
    arguments = [_resolved(each, shadowed) for each in node.arguments]
    for k, keyword in enumerate(node.keywords):
        given = node.arguments[k]
        coding = node.value in ("C", "factor") and (
            keyword in ("contr", "contrasts") or k == 1 and not keyword
        )
        option = keyword not in ("", "x", "test", "yes", "no") and given.value in ("T", "F")
        if given.kind == "name" and (coding or option):  # no column can stand here
            arguments[k] = given
    return replace(node, arguments=tuple(arguments))


def _uses(node: Node, use: Use) -> Iterator[tuple[str, Use]]:
    """`factor(x)` and `x == 'a'` want labels, and `as.numeric(x)` amounts."""
    if node.kind == "column":
        yield node.value, use
    for k, argument in enumerate(node.arguments):
        if node.is_operator(*_COMPARISONS) and _names_a_level(node.arguments[1 - k]):
            yield from _uses(argument, "labels")
        else:
            yield from _uses(argument, _TAKES.get(node.value, "either") if k == 0 else "either")


def _names_a_level(node: Node) -> bool:
    if node.kind == "call" and node.value == "c":
        return any(map(_names_a_level, node.arguments))
    return node.kind == "literal" and isinstance(node.value, str) and not re.fullmatch(DATE_LIKE, node.value)
