"""Make command-line flags from a function's keywords, their type hints and its docstring.

`fit` and `scan` use this, so that every option of an estimator is a flag without being written twice.
They parse with argparse and not with Typer, which would need every estimator imported at start-up.
"""

import argparse
import inspect
import re
import types
import typing
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, Literal, NoReturn

from workbench.errors import InputError, unknown

_PLACEHOLDERS = {int: "N", float: "X", type(None): ""}  # how help shows a type; any other is TEXT
_PLACEHOLDERS_IN_WORDS = {"N": "a whole number", "X": "a number"}


class FlagParser(argparse.ArgumentParser):
    """A parser that reports a mistake as `InputError`, so that it ends like any other bad input."""

    def __init__(self, command: str, arguments: str, description: str) -> None:
        super().__init__(
            prog=f"workbench {command}",
            usage=f"%(prog)s {arguments} [options]",
            description=description,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    def error(self, message: str) -> NoReturn:
        sentence = message[0].upper() + message[1:].rstrip(".")
        raise InputError(f"{sentence}. See `{self.prog} --help`.")

    def parse(self, arguments: list[str]) -> dict[str, Any]:
        """The value of each argument by its name. For a misspelt flag, the error suggests the nearest."""
        long_flags = [name for name in self._option_string_actions if name.startswith("--")]
        for argument in arguments:
            name, _, _ = argument.partition("=")
            if re.match("--[a-z]", name) and name not in long_flags:
                raise unknown("option", name, long_flags)
        return vars(self.parse_intermixed_args(arguments))


def keywords(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """A function's keyword-only parameters, by name."""
    parameters = inspect.signature(function, eval_str=True).parameters.values()
    return {parameter.name: parameter for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY}


def read_docstring(function: Callable[..., Any]) -> tuple[str, dict[str, str]]:
    """From a NumPy-style docstring: the opening text, and the text of each parameter on one line."""
    from docstring_parser.numpydoc import parse

    docstring = parse(inspect.getdoc(function))
    texts = {}
    for entry in docstring.params:
        section = entry.args[0]
        if section != "param":
            continue
        for name in entry.arg_name.split(","):  # an entry may describe several, as in `lower, upper`
            texts[name.strip()] = " ".join((entry.description or "").split())
    return (docstring.description or "").strip(), texts


def add_flags(group: Any, parameters: dict[str, inspect.Parameter], texts: dict[str, str]) -> None:
    """Add a flag for each parameter. One that is not given is left out, so the function's default holds."""
    for name, parameter in parameters.items():
        hints = _union_members(parameter.annotation)
        settings: dict[str, Any] = {
            "default": argparse.SUPPRESS,
            "required": parameter.default is parameter.empty,
            "help": _help(texts.get(name, ""), parameter),
        }
        if bool in hints:
            settings["action"] = argparse.BooleanOptionalAction
        else:
            placeholder = _placeholder(hints)
            settings["action"] = "append" if Sequence[str] in hints else "store"
            settings["metavar"] = placeholder
            settings["type"] = partial(_convert, hints=hints, placeholder=placeholder)
        group.add_argument(_flag(name), **settings)


def respell_as_flags(message: str, names: Collection[str]) -> str:
    """Rewrite these keywords in an error message as flags: `decimal=','` becomes `--decimal ','`."""

    def as_flag(match: re.Match[str]) -> str:
        flag = _flag(match["name"])
        return f"{flag} " if match["start_of_value"] else flag

    keyword = rf"(?<= )(?P<name>{'|'.join(names)})=(?=(?P<start_of_value>[^\s.,]?))"
    return re.sub(keyword, as_flag, message)


def _flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def _help(text: str, parameter: inspect.Parameter) -> str:
    if parameter.default is not parameter.empty and parameter.default not in (None, ()):
        text += f" Default: {parameter.default}."
    return text.replace("%", "%%")  # argparse reads % as a format


def _union_members(hint: Any) -> list[Any]:
    """The types of a hint such as `int | None`."""
    if typing.get_origin(hint) not in (typing.Union, types.UnionType):
        return [hint]
    members = []
    for member in typing.get_args(hint):
        members += _union_members(member)
    return members


def _is_literal(hint: Any) -> bool:
    return typing.get_origin(hint) is Literal


def _is_several_integers(hint: Any) -> bool:
    """Whether a type is `range`, or one such as `Sequence[int]`."""
    return hint is range or (not _is_literal(hint) and int in typing.get_args(hint))


def _placeholder(hints: list[Any]) -> str:
    """What help shows after a flag, such as `N|auto`."""
    shown = []
    for hint in hints:
        if _is_literal(hint):
            text = "|".join(map(str, typing.get_args(hint)))
        elif _is_several_integers(hint):
            text = "FROM:TO|N,N,..."
        else:
            text = _PLACEHOLDERS.get(hint, "TEXT")
        if text and text not in shown:
            shown.append(text)
    return "|".join(shown)


def _convert(text: str, hints: list[Any], placeholder: str) -> Any:
    """A flag's text as a value of the first of its types that fits."""
    literals = [value for hint in hints if _is_literal(hint) for value in typing.get_args(hint)]
    for value in literals:
        if text == str(value):
            return value
    if text.lower() == "none" and type(None) in hints and str not in hints:
        return None
    if int in hints and re.fullmatch(r"[-+]?\d+", text):
        return int(text)
    if float in hints and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text, re.IGNORECASE):
        return float(text)
    if any(map(_is_several_integers, hints)):
        integers = _several_integers(text)
        if integers is not None:
            return integers
    if "TEXT" in placeholder or literals:  # the estimator itself suggests the nearest of its choices
        return text
    expected = _PLACEHOLDERS_IN_WORDS.get(placeholder, placeholder)
    raise argparse.ArgumentTypeError(f"expected {expected}, not {text!r}")


def _several_integers(text: str) -> Sequence[int] | None:
    """Read `2,5` as those numbers, and `2:4`, `2-4` or `2..4` as a range that includes both ends."""
    ends = re.fullmatch(r"(?P<first>\d+)(?::|-|\.\.)(?P<last>\d+)", text)
    if ends:
        return range(int(ends["first"]), int(ends["last"]) + 1)
    if re.fullmatch(r"\d+(,\d+)*", text):
        return tuple(map(int, text.split(",")))
    return None
