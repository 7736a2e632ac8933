"""Give a built-in method its estimator's keywords, and `formula` for a DGP that returns a table."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from workbench.data.formulas.formula import make_panel
from workbench.data.panel import Panel
from workbench.data.sources.source import Source
from workbench.errors import InputError
from workbench.study.plugins import register_method

Function = Callable[..., Any]
Parameters = dict[str, inspect.Parameter]

_COLUMNS = ("variance", "subject", "time", "weights")  # the keywords of `make_panel`
_FIXED = {"jobs": 1, "progress": False}  # a study runs replicates side by side, and shows its own progress
_FOR_FILES = ("save_site", "table", "delimiter", "decimal", "encoding", "skip", "missing", "date_format")


def register_estimator(estimator: Function) -> Function:
    """Register a public estimator as the method of the same name."""
    keywords = _keywords(estimator)

    def method(panel: Any, formula: str | None = None, **options: Any) -> Any:
        options |= {name: value for name, value in _FIXED.items() if name in keywords}
        if formula is None:
            return estimator(_ready(panel), **options)
        table = _table(panel)
        if "subject" in keywords:
            options["subject"] = _subject(formula, table, options.get("subject"))
        return estimator(formula, table, **options)

    return _register(method, estimator, keywords)


def register_adapter(estimator: Function | None = None) -> Callable[[Function], Function]:
    """Register a function of a Panel. Its `**keywords` are those of `estimator` that it does not name."""

    def decorate(adapter: Function) -> Function:
        _, *named = inspect.signature(adapter, eval_str=True).parameters.values()
        own = {each.name: each for each in named if each.kind is not each.VAR_KEYWORD}
        passed = _keywords(estimator) if estimator else {}
        fixed = {name: value for name, value in _FIXED.items() if name in passed}

        def method(panel: Any, formula: str | None = None, **options: Any) -> Any:
            columns = {name: options.pop(name, None) for name in _COLUMNS}
            if "shared" in options:
                options["shared"] = partial(_share, options["shared"], formula=formula, **columns)
            return adapter(panel_of(panel, formula, **columns), **options, **fixed)

        return _register(method, adapter, {**passed, **own, **_keywords(make_panel)})

    return decorate


def _keywords(function: Function) -> Parameters:
    parameters = inspect.signature(function, eval_str=True).parameters
    return {name: each for name, each in parameters.items() if each.kind is each.KEYWORD_ONLY}


def _register(method: Any, original: Function, keywords: Parameters) -> Function:
    """A study lists and checks a method's options by its signature."""
    options = [
        each.replace(kind=each.KEYWORD_ONLY)
        for name, each in keywords.items()
        if name not in (*_FIXED, *_FOR_FILES)
    ]
    panel, formula, _ = inspect.signature(method).parameters.values()
    method.__signature__ = inspect.Signature([panel, formula, *options])
    method.__annotations__ = {each.name: each.annotation for each in (formula, *options)}
    method.__name__, method.__doc__ = original.__name__, original.__doc__
    return register_method(method)


def panel_of(data: Any, formula: str | None, **columns: Any) -> Any:
    if formula is not None:
        table = _table(data)
        return make_panel(
            formula, table, **{**columns, "subject": _subject(formula, table, columns["subject"])}
        )
    if given := [name for name, value in columns.items() if value is not None]:
        raise InputError(f"The option {given[0]} names columns of a table, so it needs the option formula.")
    return _ready(data)


def _share(shared: Function, function: Function, **options: Any) -> Any:
    """`shared` hands over the DGP's own data, which may be a table."""
    return shared(_on_panel, function_of_panel=function, **options)


def _on_panel(data: Any, function_of_panel: Function, formula: str | None, **options: Any) -> Any:
    columns = {name: options.pop(name) for name in _COLUMNS}
    return function_of_panel(panel_of(data, formula, **columns), **options)


def _ready(data: Any) -> Any:
    if not isinstance(data, Panel | Source):
        raise InputError(
            f"The DGP returns a {type(data).__name__}, so this method needs a formula. Give it one in the "
            'config, as in method: {lmm: {formula: "y ~ x + (1 | id)"}}.'
        )
    return data


def _table(data: Any) -> Any:
    return data.to_frame() if isinstance(data, Panel | Source) else data


def _subject(formula: str, table: Any, given: str | None) -> str | None:
    """Where nothing names the subject, it is the column `id`."""
    unnamed = given is None and "|" not in formula and isinstance(table, pd.DataFrame)
    return "id" if unnamed and "id" in table else given
