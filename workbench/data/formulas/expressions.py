"""One variable of a formula, such as `log.egfr` or `I(age^2)`: R's spelling, turned into Python."""

import ast
import re
import unicodedata
from dataclasses import dataclass, field
from functools import reduce
from typing import Literal

from workbench.errors import InputError

# What a formula asks of a column: numbers, labels for a factor, or whichever the column holds.
Use = Literal["numbers", "labels", "either"]

STRING = r"""'[^']*'|"[^"]*\""""
# Two words in a row can only be one name, so a name with spaces needs no backticks.
NAME = r"`[^`]+`|(?!not\b)(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*(?: +(?!(?:and|or|not|in)\b)\w[\w.]*)*"
_TOKEN = re.compile(
    rf"(?P<first>\d+):(?P<last>\d+)|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?|{STRING}|(?:and|or|not|in)\b"
    rf"|(?P<name>{NAME})(?P<after>\s*\(|\s*=(?!=))?|%in%|%/%|%%|&&?|\|\|?|!(?!=)|\^"
)
# Python's `and`, `or` and `not` bind as R's &, | and ! do; Python's own & and | bind too tightly.
_OPERATORS = {"^": "**", "%%": "%", "%/%": "//", "%in%": " in ", "!": " not "}
_OPERATORS |= {"&": " and ", "&&": " and ", "|": " or ", "||": " or "}
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "NULL": "None", "Inf": "np.inf"}
_CONSTANTS |= {name: name for name in ("True", "False", "None", "Sum", "Treatment", "Helmert", "Poly")}
_TAKES: dict[str, Use] = {"factor": "labels", "C": "labels", "as_factor": "labels", "relevel": "labels"}
_TAKES |= {"as_numeric": "numbers"}


@dataclass(frozen=True)
class Expression:
    """Two spellings of one expression are equal, whatever their spaces."""

    code: str  # Python, in which `_0`, `_1`, ... stand for the columns
    columns: tuple[str, ...]
    uses: tuple[Use, ...] = field(compare=False)  # one for each column
    label: str = field(compare=False)  # as typed, less the backticks

    @property
    def is_column(self) -> bool:
        return self.code == "_0"


def column_name(name: object) -> str:
    """A name as it is matched: unpadded, and with accents composed whichever way they were typed."""
    return unicodedata.normalize("NFC", str(name)).strip()


def column_expression(name: str, use: Use) -> Expression:
    return Expression("_0", (column_name(name),), (use,), name)


def parse_expression(text: str) -> Expression:
    columns: list[str] = []

    def translate(token: re.Match[str]) -> str:
        name, after = token["name"], token["after"] or ""
        if token["first"]:
            first, last = int(token["first"]), int(token["last"])
            return f"np.linspace({first}, {last}, {abs(last - first) + 1}).round()"
        if name is None:
            return token["number"] or _OPERATORS.get(token[0], token[0])
        if name.startswith(("np.", "contr.")) or name in _CONSTANTS:
            return _CONSTANTS.get(name, name) + after
        if name in ("T", "F") and re.search(r"\w\s*=\s*$", text[: token.start()]):  # raw=T
            return str(name == "T")
        if after:
            return name.replace(".", "_") + after
        if (name := column_name(name.strip("`"))) not in columns:
            columns.append(name)
        return f"_{columns.index(name)}"

    try:
        tree = ast.parse(_TOKEN.sub(translate, text).strip(), mode="eval")
    except (SyntaxError, ValueError):
        raise InputError(
            f"Cannot read {text!r} in the formula. Put a name that holds punctuation in `backticks`."
        ) from None
    uses = _uses(tree, len(columns))
    label = " ".join(text.replace("`", "").split())
    return Expression(ast.unparse(_Vectorise().visit(tree)), tuple(columns), uses, label)


def _uses(tree: ast.AST, n_columns: int) -> tuple[Use, ...]:
    """How each column is used: `factor(x)` and `x == 'a'` want labels, `as.numeric(x)` numbers."""
    special: dict[ast.AST, Use] = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and node.args:
            special[node.args[0]] = _TAKES.get(ast.unparse(node.func), "either")
        elif isinstance(node, ast.Compare) and re.search(STRING, ast.unparse(node.comparators[0])):
            special[node.left] = "labels"
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    return tuple(
        reduce(stricter, (special.get(node, "either") for node in names if node.id == f"_{k}"), "labels")
        for k in range(n_columns)
    )


def stricter(first: Use, second: Use) -> Use:
    """The use that satisfies both: numbers can serve as labels, but not the other way round."""
    order: list[Use] = ["labels", "either", "numbers"]
    return order[max(order.index(first), order.index(second))]


class _Vectorise(ast.NodeTransformer):
    """Make `and`, `or`, `not` and `in` act on whole columns, and give 0 or 1: in R, TRUE + TRUE is 2."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        function = "np.logical_and" if isinstance(node.op, ast.And) else "np.logical_or"
        return reduce(lambda left, right: _truth(function, left, right), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return _truth("np.logical_not", node.operand) if isinstance(node.op, ast.Not) else node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        inside = isinstance(node.ops[0], ast.In)
        return _truth("np.isin", node.left, *node.comparators) if inside else _call("as_numeric", node)


def _truth(function: str, *arguments: ast.expr) -> ast.expr:
    return _call("as_numeric", _call(function, *arguments))


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.parse(function, mode="eval").body, list(arguments), [])
