"""Named plug-ins: built in, installed through an entry point, or registered by the user."""

import re
import sys
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, Generic, TypeVar

from workbench.errors import InputError, unknown
from workbench.settings import inner

Plugin = TypeVar("Plugin")
ENTRY_POINT_GROUP = "workbench.plugins"
_REGISTRARS = (__name__, "workbench.study.plugins", "workbench.dgp.registry")
_TOP_LEVEL_NAME = re.compile(r"^(?:def )?(\w+)(?:\(| = )", re.MULTILINE)
_names: dict[int, tuple[Any, str]] = {}  # by the id of each function, which the entry keeps alive


class Registry(Generic[Plugin]):
    """Plug-ins of one kind. The built-in ones are those that the modules of `package` register.

    Those modules are slow to import, so each is imported only for a name that it defines at its top level.
    The package may also have a dict `DECLARED`, from each further name to a function that registers it.
    """

    def __init__(self, kind: str, package: str) -> None:
        self.kind = kind
        self._package = package
        self._plugins: dict[str, Plugin] = {}
        self._built_in: set[str] = set()

    def add(self, name: str, plugin: Plugin, module: str) -> None:
        """Register a plug-in defined in `module`. A user's own may be redefined, as in a notebook."""
        if module.startswith("workbench."):
            self._built_in.add(name)
        else:
            self._load(name)
            if name in self._built_in:
                raise InputError(f"{name!r} is the name of a built-in {self.kind}. Give yours another.")
        self._plugins[name] = plugin

    def all(self) -> dict[str, Plugin]:
        for name in [*_definers(self._package), *self._declared()]:
            self._load(name)
        _import_entry_points()
        return dict(sorted(self._plugins.items()))

    def __contains__(self, name: str) -> bool:
        self._load(name)
        _import_entry_points()
        return name in self._plugins

    def __getitem__(self, name: str) -> Plugin:
        if name not in self:
            raise unknown(self.kind, name, self.all())
        return self._plugins[name]

    def _load(self, name: str) -> None:
        """Register the built-in plug-in of this name, if there is one."""
        for module in _definers(self._package).get(name, ()):
            import_module(module)
        if name not in self._built_in and name in self._declared():
            self._declared()[name]()

    def _declared(self) -> dict[str, Callable[[], object]]:
        return getattr(import_module(self._package), "DECLARED", {})


def named(function: Callable[..., Any], name: str | None = None) -> Callable[..., Any]:
    """A plug-in that has `name`, a module and a docstring, as a `partial` or a callable object may not."""
    if not callable(function):
        raise InputError(f"Only a function can be registered, not {function!r}. Give a name as name=.")
    own = getattr(function, "__name__", None)
    if name is None and own is None:
        name = getattr(inner(function), "__name__", type(inner(function)).__name__)
        for other, taken in _names.values():
            if taken == name and inner(other) is inner(function) and repr(other) != repr(function):
                raise InputError(f"Another version of {name} is registered. Give this one a name with name=.")
    if name is not None and not (isinstance(name, str) and name.strip()):
        raise InputError(f"name must be some text, not {name!r}.")
    if name is None or name == own:
        _names[id(function)] = function, str(own)
        return function
    if id(function) not in _names or _names[id(function)][1] != own:
        _names[id(function)] = function, name
    caller: Any = sys._getframe()
    while caller.f_globals.get("__name__") in _REGISTRARS:
        caller = caller.f_back
    plugin = partial(function)
    module = caller.f_globals.get("__name__", "__main__")
    vars(plugin).update(__name__=name, __module__=module, __doc__=inner(function).__doc__)
    if hasattr(function, "prepare"):
        vars(plugin)["prepare"] = function.prepare
    return plugin


def name_of(function: Callable[..., Any]) -> str:
    """The name that a function was registered under, or else its own."""
    if id(function) in _names:
        return _names[id(function)][1]
    if not hasattr(function, "__name__"):
        raise InputError(
            f"{function!r} has no name. Register it first, as in wb.register_method(f, name=...)."
        )
    return function.__name__


@cache
def _definers(package: str) -> dict[str, list[str]]:
    """The modules of a package that define each name, read from their text."""
    modules: dict[str, list[str]] = {}
    for file in sorted(Path(import_module(package).__path__[0]).glob("[!._]*.py")):
        for name in _TOP_LEVEL_NAME.findall(file.read_text(encoding="utf-8")):
            modules.setdefault(name, []).append(f"{package}.{file.stem}")
    return modules


@cache
def _import_entry_points() -> None:
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        try:
            entry.load()
        except Exception as error:
            raise InputError(f"The installed plug-in {entry.value!r} failed to load: {error}") from error
