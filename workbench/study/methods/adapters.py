"""Turn an estimator, or a function of a Panel, into a method of a study.

A study calls a method with the DGP's data and the options in the config. The wrappers here add the option
`formula`, for a DGP that returns a table. They also take on the estimator's keywords as their own signature,
by which a study lists and checks options.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from workbench.data.formulas.formula import make_panel
from workbench.data.grouping import several_factors_error
from workbench.data.panel import Panel
from workbench.data.sources.source import Source
from workbench.errors import InputError
from workbench.study.plugins import register_method

Function = Callable[..., Any]
Parameters = dict[str, inspect.Parameter]

_COLUMNS = ("variance", "subject", "time", "weights", "sampling_weights")  # of `make_panel`
_FIXED = {"jobs": 1, "progress": False}  # a study runs replicates side by side, and shows its own progress
# Keywords for reading or writing files, which a study does not offer.
_FOR_FILES = ("save_site", "table", "delimiter", "decimal", "encoding", "skip", "missing", "date_format")


def register_estimator(estimator: Function) -> Function:
    """Register a public estimator as the method of the same name."""
    keywords = _keywords(estimator)
    fixed = _fixed_options(keywords)

    def method(panel: Any, formula: str | None = None, **options: Any) -> Any:
        options |= fixed
        if formula is None:
            return estimator(_require_panel(panel), **options)
        table = as_table(panel)
        if "subject" in keywords:
            options["subject"] = _subject_column(formula, table, options.get("subject"))
        return estimator(formula, table, **options)

    return _register(method, estimator, keywords)


def register_adapter(
    estimator: Function | None = None, *, factors: bool = False
) -> Callable[[Function], Function]:
    """Register a function of a Panel. Its `**keywords` are those of `estimator` that it does not name.

    `factors` says that it can use several grouping factors. Otherwise they are refused.
    """

    def decorate(adapter: Function) -> Function:
        _, *after_panel = inspect.signature(adapter, eval_str=True).parameters.values()
        named = {option.name: option for option in after_panel if option.kind is not option.VAR_KEYWORD}
        passed_on = _keywords(estimator) if estimator else {}
        fixed = _fixed_options(passed_on)

        def method(panel: Any, formula: str | None = None, **options: Any) -> Any:
            columns = {name: options.pop(name, None) for name in _COLUMNS}
            if "shared" in options:
                options["shared"] = partial(_shared_on_panel, options["shared"], formula=formula, **columns)
            data = panel_of(panel, formula, **columns)
            if not factors:
                require_one_factor(data, adapter.__name__)
            return adapter(data, **options, **fixed)

        return _register(method, adapter, {**passed_on, **named, **_keywords(make_panel)})

    return decorate


def _keywords(function: Function) -> Parameters:
    """A function's keyword-only parameters."""
    parameters = inspect.signature(function, eval_str=True).parameters
    return {name: option for name, option in parameters.items() if option.kind is option.KEYWORD_ONLY}


def _fixed_options(keywords: Parameters) -> dict[str, Any]:
    return {name: value for name, value in _FIXED.items() if name in keywords}


def _register(method: Any, original: Function, keywords: Parameters) -> Function:
    """Register a wrapper under the name and docstring of `original`, with `keywords` as its options."""
    options = [
        option.replace(kind=option.KEYWORD_ONLY)
        for name, option in keywords.items()
        if name not in (*_FIXED, *_FOR_FILES)
    ]
    panel, formula, _ = inspect.signature(method).parameters.values()
    method.__signature__ = inspect.Signature([panel, formula, *options])
    method.__annotations__ = {option.name: option.annotation for option in (formula, *options)}
    method.__name__ = original.__name__
    method.__doc__ = original.__doc__
    return register_method(method)


def panel_of(data: Any, formula: str | None, **columns: Any) -> Any:
    """The Panel that a formula makes of a DGP's data, or without a formula the DGP's own Panel."""
    if formula is not None:
        table = as_table(data)
        columns["subject"] = _subject_column(formula, table, columns["subject"])
        return make_panel(formula, table, **columns)
    given = [name for name, value in columns.items() if value is not None]
    if given:
        raise InputError(f"The option {given[0]} names columns of a table, so it needs the option formula.")
    return _require_panel(data)


def require_one_factor(data: Any, method: str) -> None:
    """Refuse a Panel with several grouping factors, for a method that would pass over them."""
    if isinstance(data, Panel) and data.several_factors:
        raise several_factors_error([factor.name for factor in data.several_factors], f"The method {method}")


def _shared_on_panel(shared: Function, function: Function, **options: Any) -> Any:
    """`shared` for a function of a Panel. The study's own `shared` passes the DGP's data, such as a table."""
    return shared(_call_on_panel, function_of_panel=function, **options)


def _call_on_panel(data: Any, function_of_panel: Function, formula: str | None, **options: Any) -> Any:
    columns = {name: options.pop(name) for name in _COLUMNS}
    return function_of_panel(panel_of(data, formula, **columns), **options)


def _require_panel(data: Any) -> Any:
    if not isinstance(data, Panel | Source):
        raise InputError(
            f"The DGP returns a {type(data).__name__}, so this method needs a formula. Give it one in the "
            'config, as in method: {lmm: {formula: "y ~ x + (1 | id)"}}.'
        )
    return data


def as_table(data: Any) -> Any:
    """The data of a DGP, as a table."""
    return data.to_frame() if isinstance(data, Panel | Source) else data


def _subject_column(formula: str, table: Any, given: str | None) -> str | None:
    """The column of subjects. It is `id` if neither the option nor the formula names one."""
    if given is None and "|" not in formula and isinstance(table, pd.DataFrame) and "id" in table:
        return "id"
    return given
