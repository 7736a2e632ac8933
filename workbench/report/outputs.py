"""An *output* is a table or a figure of a report. Here are its records, and how a study adds its own."""

from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

from workbench.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])
_ATTRIBUTE = "workbench_output"  # of a registered function; it holds the function's Output


class Output(NamedTuple):
    """A table or a figure that is still to be drawn."""

    kind: str  # table or figure
    name: str  # of its files
    caption: str
    make: Callable[..., Any]  # Results -> DataFrame, Figure, or None for nothing


class DrawnOutput(NamedTuple):
    """A table or a figure as the HTML page shows it."""

    kind: str
    name: str
    caption: str
    content: Any  # an AnnotatedTable, or the bytes of a PNG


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
    return _decorator("table", caption)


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
    return _decorator("figure", caption)


def _decorator(kind: str, caption: str) -> Callable[[F], F]:
    if not isinstance(caption, str):
        raise InputError(f'A {kind} needs a caption: @register_{kind}("What it shows.").')

    def register(function: F) -> F:
        setattr(function, _ATTRIBUTE, Output(kind, function.__name__, caption, function))
        return function

    return register


def outputs_of(modules: Iterable[ModuleType]) -> list[Output]:
    """The registered outputs of these modules, once each, in the order of their definition."""
    outputs = []
    for module in modules:
        for function in filter(callable, vars(module).values()):
            output = getattr(function, _ATTRIBUTE, None)
            if isinstance(output, Output) and output not in outputs:
                outputs.append(output)
    return outputs
