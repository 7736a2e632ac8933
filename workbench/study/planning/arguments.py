"""Turn a study's Python arguments into the plain values of a config, and keep the functions among them.

A config holds only names. A function that was passed is kept beside it, and takes the place of any other
plug-in of its name for that one study. So it is the passed function that runs.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from workbench.dgp.registry import DGPS
from workbench.errors import InputError
from workbench.registry import Registry, is_disguised, is_registered, name_of
from workbench.study.planning import scenarios
from workbench.study.plugins import MEASURES, METHODS, Method, as_measure

REGISTRIES: dict[str, Registry[Any]] = {"dgp": DGPS, "method": METHODS, "measure": MEASURES}

Function = Callable[..., Any]
Keys = tuple[Any, ...]  # those that lead from the top of a config to a value


class PassedFunctions:
    """The DGPs, methods and measures that one study was given as objects."""

    def __init__(self) -> None:
        self._functions: dict[tuple[str, str], Function] = {}  # by kind and name
        self._plugins: dict[str, dict[str, Any]] = {kind: {} for kind in REGISTRIES}

    def registry(self, kind: str) -> Registry[Any]:
        """The plug-ins of a kind, as this study sees them."""
        return REGISTRIES[kind].overlaid(self._plugins[kind])

    def has(self, kind: str, name: str) -> bool:
        return name in self._plugins[kind]

    def as_config(self, value: Any, keys: Keys = ()) -> Any:
        """Python arguments as YAML would give them, with each function's name in its place."""
        if isinstance(value, Mapping):
            names = [name_of(key) if callable(key) else key for key in value]
            pairs = zip(names, value.values(), strict=True)
            return {name: self.as_config(item, (*keys, name)) for name, item in pairs}
        if hasattr(value, "to_pandas") and hasattr(value, "columns"):  # a table of Polars or Arrow
            value = value.to_pandas()
        if isinstance(value, pd.DataFrame):
            return self.as_config(scenarios.from_table(value), keys)
        if isinstance(value, Sequence) and not isinstance(value, str | bytes):
            return [self.as_config(item, keys) for item in value]
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if hasattr(value, "tolist"):
            return value.tolist()
        return self._keep(value, keys) if callable(value) else value

    def _keep(self, function: Function, keys: Keys) -> str:
        """Note a function that stands at these keys, and return its name."""
        kind = _kind_named_at(keys)
        is_ours = _is_ours(function)
        if kind is None and not is_ours and not is_registered(function):
            raise InputError(
                f"{'.'.join(map(str, keys))} is a function, and a config holds only numbers, text and lists. "
                "Bind it with functools.partial and register the result, or pass a name to look up."
            )
        name = name_of(function)
        if kind is None:
            return name
        if is_ours and not is_registered(function):  # wb.lmm stands for the built-in method lmm
            plugin = REGISTRIES[kind].built_in(name)
            if plugin is None:
                return name
        else:
            plugin = REGISTRIES[kind].plugin_of(function) or _new_plugin(kind, name, function)
        if self._functions.setdefault((kind, name), function) != function:
            raise InputError(
                f"Two different functions are called {name}. Give each a name, as in "
                f"wb.register_{kind}(f, name=...)."
            )
        self._plugins[kind][name] = plugin
        return name


def _is_ours(function: Function) -> bool:
    """A user's wrapper of one of our functions may have its module and its name, but is another object."""
    return str(getattr(function, "__module__", "")).startswith("workbench.") and not is_disguised(function)


def _kind_named_at(keys: Keys) -> str | None:
    """The kind of plug-in that a config names at these keys, if it names one."""
    match keys:
        case ("scales", _, *within):
            return _kind_named_at(tuple(within))
        case ("sweep" | "scenarios", "dgp") | ("dgp", _, "use"):
            return "dgp"
        case ("methods",) | ("reference",) | ("reference", "method") | ("method", _, "use"):
            return "method"
        case ("measures",):
            return "measure"
    return None


def _new_plugin(kind: str, name: str, function: Function) -> Any:
    """The plug-in of a function that was never registered as this kind."""
    if name != getattr(function, "__name__", None):
        raise InputError(f"{name} is not registered as a {REGISTRIES[kind].kind}. Use wb.register_{kind}.")
    if kind == "dgp":
        return function
    if kind == "method":
        return Method(function)
    if MEASURES.has_users(name):  # it may be meant to keep the other's summary, or not
        raise InputError(
            f"This {name} is not the measure that was registered. Put @wb.register_measure on it."
        )
    return as_measure(function)
