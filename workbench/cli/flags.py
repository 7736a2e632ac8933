"""Command-line flags made from a function's keywords."""

import argparse
import inspect
import re
import types
import typing
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, NoReturn

from workbench.errors import InputError, unknown

_IN_WORDS = {"N": "a whole number", "X": "a number"}


class Parser(argparse.ArgumentParser):
    """Reports a mistake as `InputError`, so that it ends like any other bad input."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:].rstrip('.')}. See `{self.prog} --help`.")

    def parse(self, arguments: list[str]) -> dict[str, Any]:
        for argument in arguments:
            name = argument.partition("=")[0]
            if re.match("--[a-z]", name) and name not in self._option_string_actions:
                raise unknown("option", name, [each for each in self._option_string_actions if "--" in each])
        return vars(self.parse_intermixed_args(arguments))


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def keywords(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(function, eval_str=True).parameters
    return {name: each for name, each in parameters.items() if each.kind is each.KEYWORD_ONLY}


def described(function: Callable[..., Any]) -> tuple[str, dict[str, str]]:
    """From a NumPy-style docstring: the opening text, and the text of each parameter."""
    from docstring_parser.numpydoc import parse

    parsed = parse(inspect.getdoc(function))
    entries = (each for each in parsed.params if each.args[0] == "param")
    texts = {name.strip(): each.description or "" for each in entries for name in each.arg_name.split(",")}
    return (parsed.description or "").strip(), {name: " ".join(text.split()) for name, text in texts.items()}


def add_flags(group: Any, parameters: dict[str, inspect.Parameter], texts: dict[str, str]) -> None:
    """One flag for each keyword. A flag that is not given is left out, so the function's default holds."""
    for name, parameter in parameters.items():
        choices = _alternatives(parameter.annotation)
        required = parameter.default is parameter.empty
        silent = required or parameter.default in (None, ())
        settings: dict[str, Any] = {"default": argparse.SUPPRESS, "required": required}
        settings["help"] = (
            texts.get(name, "") + ("" if silent else f" Default: {parameter.default}.")
        ).replace("%", "%%")
        if bool in choices:
            group.add_argument(flag(name), action=argparse.BooleanOptionalAction, **settings)
        else:
            repeats = Sequence[str] in choices
            settings["metavar"] = "|".join(dict.fromkeys(filter(None, map(_shape, choices))))
            convert = partial(_convert, choices=choices, wanted=settings["metavar"])
            group.add_argument(flag(name), type=convert, action="append" if repeats else "store", **settings)


def _alternatives(hint: Any) -> list[Any]:
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        return [each for choice in typing.get_args(hint) for each in _alternatives(choice)]
    return [hint]


def _is_counts(hint: Any) -> bool:
    return hint is range or typing.get_origin(hint) is not Literal and int in typing.get_args(hint)


def _shape(hint: Any) -> str:
    if typing.get_origin(hint) is Literal:
        return "|".join(map(str, typing.get_args(hint)))
    if _is_counts(hint):
        return "FROM:TO|N,N,..."
    return {int: "N", float: "X", type(None): ""}.get(hint, "TEXT")


def _convert(text: str, choices: list[Any], wanted: str) -> Any:
    named = [
        value for hint in choices if typing.get_origin(hint) is Literal for value in typing.get_args(hint)
    ]
    for value in named:
        if text == str(value):
            return value
    if text.lower() == "none" and type(None) in choices and str not in choices:
        return None
    if int in choices and re.fullmatch(r"[-+]?\d+", text):
        return int(text)
    if float in choices and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text, re.IGNORECASE):
        return float(text)
    if any(map(_is_counts, choices)):
        if ends := re.fullmatch(r"(\d+)(?::|-|\.\.)(\d+)", text):
            return range(int(ends[1]), int(ends[2]) + 1)
        if re.fullmatch(r"\d+(,\d+)*", text):
            return tuple(map(int, text.split(",")))
    if "TEXT" in wanted or named:  # the estimator suggests the nearest of its own choices
        return text
    raise argparse.ArgumentTypeError(f"expected {_IN_WORDS.get(wanted, wanted)}, not {text!r}")
