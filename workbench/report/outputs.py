"""The tables and figures that a study's own code defines."""

from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

from workbench.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])
_MARK = "workbench_output"


class Output(NamedTuple):
    kind: str  # table or figure
    name: str  # of its files
    caption: str
    make: Callable[..., Any]  # Results -> DataFrame, Figure, or None for nothing


def register_table(caption: str) -> Callable[[F], F]:
    """Add a function `(results) -> DataFrame` to the report of the study whose code it is in."""
    return _marker("table", caption)


def register_figure(caption: str) -> Callable[[F], F]:
    """Add a function `(results) -> Figure` to the report of the study whose code it is in."""
    return _marker("figure", caption)


def _marker(kind: str, caption: str) -> Callable[[F], F]:
    if not isinstance(caption, str):
        raise InputError(f'A {kind} needs a caption: @register_{kind}("What it shows.").')

    def mark(function: F) -> F:
        setattr(function, _MARK, Output(kind, function.__name__, caption, function))
        return function

    return mark


def outputs_of(modules: Iterable[ModuleType]) -> list[Output]:
    """In the order of their definition."""
    values = (value for module in modules for value in vars(module).values() if callable(value))
    return list(
        dict.fromkeys(mark for value in values if isinstance(mark := getattr(value, _MARK, None), Output))
    )
