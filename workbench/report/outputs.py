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
    """Add a function `(results) -> DataFrame` to the report of the study whose code it is in.

    The function's name names the table's Markdown and LaTeX files. If it returns None, the table is left
    out. The report puts the headers into words, and adds a note where replicates were not used.

    Parameters
    ----------
    caption : str
        What the table shows.

    Returns
    -------
    function
        A decorator, which returns the function that it is given.

    Examples
    --------
    >>> import workbench as wb
    >>> @wb.register_table("Coverage (%), with Monte Carlo SEs.")
    ... def coverage(results):
    ...     return results.pivot("coverage", rows="m", columns="method", digits=1, scale=100)
    >>> coverage.__name__
    'coverage'
    """
    return _marker("table", caption)


def register_figure(caption: str) -> Callable[[F], F]:
    """Add a function `(results) -> Figure` to the report of the study whose code it is in.

    The function draws in the house style, and its name names the figure's PNG and PDF files. If it
    returns None, the figure is left out.

    Parameters
    ----------
    caption : str
        What the figure shows.

    Returns
    -------
    function
        A decorator, which returns the function that it is given.

    Examples
    --------
    >>> import workbench as wb
    >>> @wb.register_figure("The estimates of all replicates.")
    ... def histogram(results):
    ...     return results.estimates["estimate"].plot.hist().figure
    >>> histogram.__name__
    'histogram'
    """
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
