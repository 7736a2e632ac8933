"""Check settings from a config or the command line against a function's signature."""

import inspect
import types
import typing
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from workbench.errors import InputError, unknown


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function that a `partial` calls; any other is itself."""
    return inner(function.func) if isinstance(function, partial) else function


def defaults(function: Callable[..., Any], supplied: Collection[str] = ()) -> dict[str, Any]:
    """Each setting of a plug-in: the parameters after its first, less those that are `supplied`."""
    parameters = list(inspect.signature(function).parameters.values())[1:]
    named = (p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
    return {p.name: p.default for p in named if p.name not in supplied}


def takes(function: Callable[..., Any], setting: str) -> bool:
    parameters = inspect.signature(function).parameters.values()
    return setting in defaults(function) or any(p.kind is p.VAR_KEYWORD for p in parameters)


def resolve(
    function: Callable[..., Any], given: Mapping[str, Any], owner: str, supplied: Collection[str] = ()
) -> dict[str, Any]:
    """Every setting of `function`, from `given` or its default, in the annotated type.

    Equal settings thus come out identical (1 and 1.0, a list and a tuple), and seed the same data.
    """
    settings = defaults(function, supplied)
    for name in given:
        if name not in settings and (name in supplied or not takes(function, name)):
            raise unknown(f"{owner} setting", name, settings)
    try:
        hints = typing.get_type_hints(inner(function))
    except (NameError, TypeError):
        hints = {}
    resolved = {}
    for name, value in {**settings, **given}.items():
        if value is inspect.Parameter.empty:
            raise InputError(f"{owner} needs the setting {name!r}.")
        try:
            resolved[name] = _convert(value, hints.get(name, Any))
        except ValueError:
            if name not in given:
                resolved[name] = value
                continue
            wanted = inspect.formatannotation(hints[name]).replace("collections.abc.", "")
            raise InputError(f"The setting {name!r} of {owner} must be {wanted}, not {value!r}.") from None
    return resolved


def _convert(value: Any, hint: Any) -> Any:
    """`value` as the type `hint`, with lists as tuples; ValueError if it is not of that type."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        for choice in arguments:
            try:
                return _convert(value, choice)
            except ValueError:
                continue
        raise ValueError
    if origin in (tuple, list, Sequence):
        value = value.tolist() if isinstance(value, np.ndarray) else value
        if not isinstance(value, list | tuple):
            raise ValueError
        fixed = origin is tuple and Ellipsis not in arguments
        hints = arguments if fixed else arguments[:1] * len(value)
        return tuple(_convert(each, inner) for each, inner in zip(value, hints, strict=True))
    number = isinstance(value, Real) and not isinstance(value, bool)
    if hint is float and number:
        return float(value)
    if hint is int and number and (isinstance(value, Integral) or float(value).is_integer()):
        return int(value)
    if hint in (int, float) or (origin is Literal and value not in arguments):
        raise ValueError
    if hint in (bool, str, type(None)) and not isinstance(value, hint):
        raise ValueError
    return tuple(_convert(each, Any) for each in value) if isinstance(value, list) else value
