"""Parse the text of a formula into a tree, with the precedence of R's operators."""

import re
from dataclasses import dataclass, field
from typing import Any, Literal

from workbench.errors import InputError

STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
# Two words in a row can only be one name, so a name with spaces needs no backticks.
_NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*(?: +(?!(?:and|or|not|in)\b)\w[\w.]*)*"
_TOKEN = re.compile(
    rf" *(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?|(?P<text>{STRING})|`(?P<quoted>[^`]+)`"
    rf"|(?P<word>(?:and|or|not|in)(?![\w.]))|(?:\w+::)?(?P<name>{_NAME})"
    r"|(?P<sign>%in%|%/%|%%|\*\*|//|&&|\|\||[<>=!]=|\S))"
)
# From the loosest to the tightest. Python's spellings are here too; its % and // bind as * does.
_LEVELS = ["~", "| || or", "& && and", "! not", "== != < <= > >= in", "+ -", "* / % //", "%% %/% %in%", ":"]
_LEVELS += ["sign", "^ **"]
_BINDS = {sign: level for level, signs in enumerate(_LEVELS, 1) for sign in signs.split()}
_AS_IN_R = {"or": "|", "and": "&", "&&": "&", "not": "!", "in": "%in%", "%": "%%", "//": "%/%", "**": "^"}
_PARTNERS = {"(": ")", "{": "}", "[": "]"}

Kind = Literal["literal", "name", "column", "call", "operator", "brackets"]


@dataclass(frozen=True)
class Node:
    """Two spellings of one tree are equal, whatever their spaces."""

    kind: Kind  # a `column` was in backticks, so it can be nothing else
    value: Any  # the literal, or the name of the column, function, operator or bracket
    arguments: tuple["Node", ...] = ()
    keywords: tuple[str, ...] = ()  # one for each argument of a call; empty for those given by position
    text: str = field(default="", compare=False)  # as typed

    def is_operator(self, *signs: str) -> bool:
        return self.kind == "operator" and self.value in signs

    @property
    def label(self) -> str:
        return " ".join(self.text.replace("`", "").split())


def parse(text: str) -> Node:
    parser = _Parser(text)
    tree = parser.expression(0)
    if parser.ahead() is not None:
        raise parser.error()
    return tree


class _Parser:
    """Precedence climbing: an operand takes the operators that bind more tightly than the one before it."""

    def __init__(self, text: str) -> None:
        self.text, self.tokens, self.position = text, list(_TOKEN.finditer(text)), 0

    def ahead(self, steps: int = 0) -> str | None:
        """The sign of a token; empty if it is an operand, and None past the end."""
        if self.position + steps >= len(self.tokens):
            return None
        token = self.tokens[self.position + steps]
        return token["sign"] or token["word"] or ""

    def expression(self, floor: int) -> Node:
        start, left = self.position, self.operand()
        while (sign := self.ahead()) not in (None, "!", "not") and _BINDS.get(sign or "", 0) > floor:
            assert sign is not None
            self.position += 1
            right = self.expression(_BINDS[sign] - (sign in ("^", "**")))  # powers group from the right
            left = self.node(start, "operator", _AS_IN_R.get(sign, sign), [left, right])
        return left

    def operand(self) -> Node:
        if (sign := self.ahead()) is None:
            raise self.error()
        start, token = self.position, self.tokens[self.position]
        self.position += 1
        if sign in ("+", "-", "!", "~") or sign == "not" and self.ahead() in ("", "(", "not"):
            operand = self.expression(_BINDS["sign" if sign in "+-" else sign])
            return self.node(start, "operator", _AS_IN_R.get(sign, sign), [operand])
        if sign in _PARTNERS:
            items, keywords = self.arguments(_PARTNERS[sign])
            if len(items) == 1 and sign != "[" and not keywords[0]:
                return self.node(start, "brackets", sign, items)
            return self.node(start, "call", "c", items, keywords)
        if number := token["number"]:
            return self.node(start, "literal", int(number) if number.isdecimal() else float(number))
        if token["text"]:
            return self.node(start, "literal", re.sub(r"\\(['\"\\])", r"\1", token["text"][1:-1]))
        if token["quoted"]:
            return self.node(start, "column", token["quoted"].strip())
        if not (name := token["name"] or token["word"]):
            self.position -= 1
            raise self.error()
        if self.ahead() != "(":
            return self.node(start, "name", name)
        self.position += 1
        return self.node(start, "call", name, *self.arguments(")"))

    def arguments(self, closing: str) -> tuple[list[Node], list[str]]:
        items, keywords = [], []
        while self.ahead() != closing:
            keyword = self.tokens[self.position]["name"] if self.ahead(1) == "=" else None
            self.position += 2 * bool(keyword)
            items.append(self.expression(_BINDS["~"]))
            keywords.append(keyword or "")
            if self.ahead() == ",":
                self.position += 1
            elif self.ahead() != closing:
                raise self.error()
        self.position += 1
        return items, keywords

    def node(self, start: int, kind: Kind, value: Any, arguments: Any = (), keywords: Any = ()) -> Node:
        text = self.text[self.tokens[start].start() : self.tokens[self.position - 1].end()].strip()
        return Node(kind, value, tuple(arguments), tuple(keywords), text)

    def error(self) -> InputError:
        signs = [token["sign"] for token in self.tokens]
        unpaired = any(signs.count(left) != signs.count(right) for left, right in _PARTNERS.items())
        if unpaired or {"'", '"', "`"} & set(signs):
            return InputError(f"The formula {self.text!r} has a bracket or quote without its partner.")
        if self.ahead() is None:
            return InputError(f"The formula {self.text!r} ends too soon. Add a term at its end.")
        advice = {
            ".": "Name each predictor: '.' is not supported.",
            "=": "Write == to compare.",
            "[": "Indexing is not supported. Make the column in the table.",
            "$": "Write the column's name alone.",
        }.get(
            self.ahead() or "", "Put a name that holds punctuation, or begins with a digit, in `backticks`."
        )
        rest = self.text[self.tokens[self.position].start() :].strip()
        return InputError(f"Cannot read the formula {self.text!r} from {rest[:20]!r} on. {advice}")
