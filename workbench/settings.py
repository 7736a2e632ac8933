"""Check settings from a config or the command line against a function's signature.

The settings of a plug-in are its parameters after the first, which takes the data or the random generator.
"""

import inspect
import types
import typing
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from workbench.errors import InputError, unknown


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function that a `partial` calls; any other is itself."""
    return inner(function.func) if isinstance(function, partial) else function


def bound(function: Callable[..., Any]) -> set[str]:
    """The keywords to which a `partial` has given values."""
    return {*function.keywords, *bound(function.func)} if isinstance(function, partial) else set()


def defaults(function: Callable[..., Any], supplied: Collection[str] = ()) -> dict[str, Any]:
    """The default of each setting, less those that are `supplied`. A required one has `Parameter.empty`."""
    settings = {}
    for parameter in list(inspect.signature(function).parameters.values())[1:]:
        is_starred = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if not is_starred and parameter.name not in supplied:
            settings[parameter.name] = parameter.default
    return settings


def takes(function: Callable[..., Any], setting: str) -> bool:
    """Whether a function has this setting, or takes any through `**options`."""
    parameters = inspect.signature(function).parameters.values()
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    return takes_any or setting in defaults(function)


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
            if name not in given:  # a default need not match its annotation
                resolved[name] = value
                continue
            wanted = inspect.formatannotation(hints[name]).replace("collections.abc.", "")
            raise InputError(f"The setting {name!r} of {owner} must be {wanted}, not {value!r}.") from None
    return resolved


def _convert(value: Any, hint: Any) -> Any:
    """`value` as the type `hint`, with lists as tuples; ValueError if it is not of that type."""
    origin = typing.get_origin(hint)
    arguments = typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        for choice in arguments:
            with suppress(ValueError):
                return _convert(value, choice)
        raise ValueError
    if origin in (tuple, list, Sequence):
        has_fixed_length = origin is tuple and Ellipsis not in arguments
        return _convert_sequence(value, arguments, has_fixed_length)
    if hint in (int, float):
        return _convert_number(value, hint)
    if origin is Literal and value not in arguments:
        raise ValueError
    if hint in (bool, str, type(None)) and not isinstance(value, hint):
        raise ValueError
    return tuple(_convert(item, Any) for item in value) if isinstance(value, list) else value


def _convert_sequence(value: Any, hints: tuple[Any, ...], has_fixed_length: bool) -> tuple[Any, ...]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        raise ValueError
    if not has_fixed_length:
        hints = hints[:1] * len(value)
    # With the wrong length, `zip` raises the ValueError.
    return tuple(_convert(item, hint) for item, hint in zip(value, hints, strict=True))


def _convert_number(value: Any, hint: type) -> int | float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number:
        raise ValueError
    if hint is float:
        return float(value)
    if isinstance(value, Integral) or float(value).is_integer():
        return int(value)
    raise ValueError
