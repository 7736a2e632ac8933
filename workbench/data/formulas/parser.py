"""Parse the text of a formula into a tree, with the precedence of R's operators."""

import re
from dataclasses import dataclass, field
from typing import Any, Literal

from workbench.errors import InputError

STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
# Two words in a row can only be one name, so a name with spaces needs no backticks.
_NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*(?: +(?!(?:and|or|not|in)\b)\w[\w.]*)*"
_TOKEN = re.compile(
    r" *(?:"
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?"
    rf"|(?P<string>{STRING})"
    r"|`(?P<backticked>[^`]+)`"
    r"|(?P<word>(?:and|or|not|in)(?![\w.]))"
    rf"|(?:\w+::)?(?P<name>{_NAME})"  # a package, as in splines::ns, is ignored
    r"|(?P<symbol>%in%|%/%|%%|\*\*|//|&&|\|\||[<>=!]=|\S)"
    r")"
)

# From the loosest to the tightest. Python's spellings are here too; its % and // bind as * does.
_OPERATORS_BY_PRECEDENCE = [
    "~",
    "| || or",
    "& && and",
    "! not",
    "== != < <= > >= in",
    "+ -",
    "* / % //",
    "%% %/% %in%",
    ":",
    "unary",  # + and - before an operand
    "^ **",
]
_PRECEDENCE = {
    symbol: level for level, symbols in enumerate(_OPERATORS_BY_PRECEDENCE, 1) for symbol in symbols.split()
}
_R_SPELLING = {"or": "|", "and": "&", "&&": "&", "not": "!", "in": "%in%", "%": "%%", "//": "%/%", "**": "^"}
_MAX_DEPTH = 150
_CLOSING_BRACKET = {"(": ")", "{": "}", "[": "]"}
_ADVICE_BY_SYMBOL = {
    ".": "Name each predictor: '.' is not supported.",
    "=": "Write == to compare.",
    "[": "Indexing is not supported. Make the column in the table.",
    "$": "Write the column's name alone.",
}
_GENERAL_ADVICE = "Put a name that holds punctuation, or begins with a digit, in `backticks`."

NodeKind = Literal["literal", "name", "column", "call", "operator", "brackets"]


@dataclass(frozen=True)
class FormulaNode:
    """A part of a formula's tree. Two trees are equal whatever the spaces in their text."""

    kind: NodeKind  # a `name` may be a column or something built in; a name in backticks is a `column`
    value: Any  # the literal, or the name of the column, function, operator or bracket
    arguments: tuple["FormulaNode", ...] = ()
    keywords: tuple[str, ...] = ()  # one for each argument of a call; empty for those given by position
    text: str = field(default="", compare=False)  # as typed

    def is_operator(self, *symbols: str) -> bool:
        return self.kind == "operator" and self.value in symbols

    def is_call(self, function: str) -> bool:
        return self.kind == "call" and self.value == function

    @property
    def label(self) -> str:
        """The text, with single spaces and no backticks."""
        return " ".join(self.text.replace("`", "").split())


def parse(text: str) -> FormulaNode:
    parser = _FormulaParser(text)
    tree = parser.expression(0)
    if parser.peek() is not None:
        raise parser.error()
    return tree


class _FormulaParser:
    """Precedence climbing: an operand takes the operators that bind more tightly than the one before it."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = list(_TOKEN.finditer(text))
        self.position = 0
        self.depth = 0  # of the expressions that are being read

    def peek(self, steps: int = 0) -> str | None:
        """The symbol of a coming token; empty if that token is an operand, and None past the end."""
        if self.position + steps >= len(self.tokens):
            return None
        token = self.tokens[self.position + steps]
        return token["symbol"] or token["word"] or ""

    def expression(self, min_precedence: int) -> FormulaNode:
        """An operand, and the binary operators after it whose precedence is above `min_precedence`."""
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            raise InputError(
                f"The formula is nested beyond the limit of {_MAX_DEPTH} levels. Use fewer brackets."
            )
        start = self.position
        left = self.operand()
        while True:
            symbol = self.peek() or ""
            precedence = _PRECEDENCE.get(symbol, 0)
            if precedence <= min_precedence or symbol in ("!", "not"):
                self.depth -= 1
                return left
            self.position += 1
            groups_from_right = symbol in ("^", "**")
            right = self.expression(precedence - 1 if groups_from_right else precedence)
            left = self.node(start, "operator", _R_SPELLING.get(symbol, symbol), [left, right])

    def operand(self) -> FormulaNode:
        symbol = self.peek()
        if symbol is None:
            raise self.error()
        start = self.position
        token = self.tokens[start]
        self.position += 1

        is_negation = symbol == "not" and self.peek() in ("", "(", "not")  # or else it is a column's name
        if is_negation or symbol in ("+", "-", "!", "~"):
            operand = self.expression(_PRECEDENCE["unary" if symbol in ("+", "-") else symbol])
            return self.node(start, "operator", _R_SPELLING.get(symbol, symbol), [operand])
        if symbol in _CLOSING_BRACKET:
            items, keywords = self.arguments(_CLOSING_BRACKET[symbol])
            if len(items) == 1 and symbol != "[" and not keywords[0]:
                return self.node(start, "brackets", symbol, items)
            return self.node(start, "call", "c", items, keywords)  # Python's list or tuple is R's c()
        if token["number"]:
            number = token["number"]
            return self.node(start, "literal", int(number) if number.isdecimal() else float(number))
        if token["string"]:
            unescaped = re.sub(r"\\(['\"\\])", r"\1", token["string"][1:-1])
            return self.node(start, "literal", unescaped)
        if token["backticked"]:
            return self.node(start, "column", token["backticked"].strip())

        name = token["name"] or token["word"]
        if not name:
            self.position = start
            raise self.error()
        if self.peek() != "(":
            return self.node(start, "name", name)
        self.position += 1
        items, keywords = self.arguments(")")
        return self.node(start, "call", name, items, keywords)

    def arguments(self, closing: str) -> tuple[list[FormulaNode], list[str]]:
        """The items up to the closing bracket, and the keyword of each."""
        items = []
        keywords = []
        while self.peek() != closing:
            keyword = self.tokens[self.position]["name"] if self.peek(1) == "=" else None
            if keyword:
                self.position += 2
            items.append(self.expression(_PRECEDENCE["~"]))
            keywords.append(keyword or "")
            if self.peek() == ",":
                self.position += 1
            elif self.peek() != closing:
                raise self.error()
        self.position += 1
        return items, keywords

    def node(
        self, start: int, kind: NodeKind, value: Any, arguments: Any = (), keywords: Any = ()
    ) -> FormulaNode:
        """The node whose text runs from the token at `start` to the last one read."""
        text = self.text[self.tokens[start].start() : self.tokens[self.position - 1].end()].strip()
        return FormulaNode(kind, value, tuple(arguments), tuple(keywords), text)

    def error(self) -> InputError:
        """The error for a formula that cannot be read from the current token on."""
        symbols = [token["symbol"] for token in self.tokens]
        has_lone_bracket = any(
            symbols.count(opening) != symbols.count(closing) for opening, closing in _CLOSING_BRACKET.items()
        )
        has_lone_quote = any(quote in symbols for quote in "'\"`")
        if has_lone_bracket or has_lone_quote:
            return InputError(f"The formula {self.text!r} has a bracket or quote without its partner.")
        symbol = self.peek()
        if symbol is None:
            return InputError(f"The formula {self.text!r} ends too soon. Add a term at its end.")
        advice = _ADVICE_BY_SYMBOL.get(symbol, _GENERAL_ADVICE)
        rest = self.text[self.tokens[self.position].start() :].strip()
        return InputError(f"Cannot read the formula {self.text!r} from {rest[:20]!r} on. {advice}")
