"""Look up plug-ins (DGPs, methods and measures) by name.

A plug-in is built in, installed through an entry point, or registered by the user.
"""

import copy
import re
import sys
from collections import ChainMap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, Generic, TypeVar

from workbench.errors import InputError, unknown
from workbench.settings import inner

Plugin = TypeVar("Plugin")
ENTRY_POINT_GROUP = "workbench.plugins"
# The modules through which a call of `wb.register_...` passes.
_REGISTERING_MODULES = (__name__, "workbench.study.plugins", "workbench.dgp.registry")
_TOP_LEVEL_NAME = re.compile(r"^(?:def )?(\w+)(?:\(| = )", re.MULTILINE)
_functions: dict[int, Any] = {}  # each that was registered, by its id, which no other can then take
_names: dict[int, str] = {}  # the name of each, by the same id


class Registry(Generic[Plugin]):
    """Plug-ins of one kind. The built-in ones are those that the modules of `package` register.

    Those modules are slow to import, so each is imported only for a name that it defines at its top level.
    The package may also have a dict `DECLARED`, from each further name to a function that registers it.

    A user cannot register a name that the package lists as `RESERVED`. Any other built-in plug-in gives way
    to the user's own, so that adding one breaks no study which already uses its name.
    """

    def __init__(self, kind: str, package: str) -> None:
        self.kind = kind
        self._package = package
        self._built_in: dict[str, Plugin] = {}
        self._plugins: ChainMap[str, Plugin] = ChainMap({}, self._built_in)  # the user's come first
        self._by_function: dict[
            tuple[int, str], Plugin
        ] = {}  # by its id and name; it outlasts a redefinition

    def add(self, name: str, plugin: Plugin, module: str, function: object = None) -> None:
        """Register the plug-in that `module` made of `function`. A user's own may be redefined."""
        if module.startswith("workbench.") and not is_disguised(function):
            self._built_in[name] = plugin
        elif self.is_reserved(name):
            raise InputError(f"{name!r} is the name of a built-in {self.kind}. Give yours another.")
        else:
            self._plugins[name] = plugin
        self._by_function[id(plugin if function is None else function), name] = plugin

    def is_reserved(self, name: str) -> bool:
        return name in import_module(self._package).RESERVED

    def built_in(self, name: str) -> Plugin | None:
        """The built-in plug-in of this name, even if a user's has taken its place."""
        self._load(name)
        return self._built_in.get(name)

    def has_users(self, name: str) -> bool:
        """Whether the name stands for a plug-in that is not built in."""
        return name in self and self[name] is not self.built_in(name)

    def users(self) -> dict[str, Plugin]:
        """The plug-ins that are not built in."""
        _import_entry_points()
        return dict(self._plugins.maps[0])

    @contextmanager
    def restored(self) -> Iterator[None]:
        """What the user's code registers within the block does not outlast it."""
        before = self.users()
        try:
            yield
        finally:
            self._plugins.maps[0].clear()
            self._plugins.update(before)

    def plugin_of(self, function: Callable[..., Any]) -> Plugin | None:
        """What this very function was registered as, even if another has since taken its name."""
        return self._by_function.get((id(function), name_of(function)))

    def overlaid(self, plugins: dict[str, Plugin]) -> "Registry[Plugin]":
        """A view in which these plug-ins take the place of any others of their names."""
        view = copy.copy(self)
        view._plugins = ChainMap(plugins, *self._plugins.maps)
        return view

    def all(self) -> dict[str, Plugin]:
        """Every plug-in, in the order of their names. This imports all the built-in ones."""
        for name in [*_modules_by_name(self._package), *self._declared()]:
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
        for module in _modules_by_name(self._package).get(name, ()):
            import_module(module)
        if name not in self._built_in and name in self._declared():
            self._declared()[name]()

    def _declared(self) -> dict[str, Callable[[], object]]:
        return getattr(import_module(self._package), "DECLARED", {})


def named(function: Callable[..., Any], name: str | None = None) -> Callable[..., Any]:
    """A plug-in that has `name`, a module and a docstring, as a `partial` or a callable object may not."""
    if not callable(function):
        raise InputError(f"Only a function can be registered, not {function!r}. Give a name as name=.")
    own_name = getattr(function, "__name__", None)
    if name is None and own_name is None:
        name = _default_name(function)
    if name is not None and not (isinstance(name, str) and name.strip()):
        raise InputError(f"name must be some text, not {name!r}.")

    _functions[id(function)] = function
    if name is None or name == own_name:
        _names[id(function)] = str(own_name)
        return function
    is_known_by_own_name = id(function) in _names and _names[id(function)] == own_name
    if not is_known_by_own_name:
        _names[id(function)] = name
    plugin = partial(function)  # a wrapper, so that the function itself is not renamed
    vars(plugin).update(__name__=name, __module__=_calling_module(), __doc__=inner(function).__doc__)
    if hasattr(function, "prepare"):
        vars(plugin)["prepare"] = function.prepare
    return plugin


def is_disguised(function: object) -> bool:
    """Whether a wrapper has the module and the name of another function, as `functools.wraps` gives it."""
    if not hasattr(function, "__wrapped__"):
        return False
    module = sys.modules.get(function.__module__)
    return getattr(module, getattr(function, "__name__", ""), function) is not function


def is_registered(function: Callable[..., Any]) -> bool:
    return id(function) in _names


def name_of(function: Callable[..., Any]) -> str:
    """The name that a function was registered under, or else its own."""
    if is_registered(function):
        return _names[id(function)]
    if not hasattr(function, "__name__"):
        raise InputError(
            f"{function!r} has no name. Register it first, as in wb.register_method(f, name=...)."
        )
    return function.__name__


def _default_name(function: Callable[..., Any]) -> str:
    """For a `partial`, the name of the function that it calls. For a callable object, that of its class."""
    called = inner(function)
    name = getattr(called, "__name__", type(called).__name__)
    for key, other in _functions.items():
        if _names[key] == name and inner(other) is called and repr(other) != repr(function):
            raise InputError(f"Another version of {name} is registered. Give this one a name with name=.")
    return name


def _calling_module() -> str:
    """The module whose code asked for the registration. It tells a built-in plug-in from a user's."""
    frame: Any = sys._getframe()
    while frame.f_globals.get("__name__") in _REGISTERING_MODULES:
        frame = frame.f_back
    return frame.f_globals.get("__name__", "__main__")


@cache
def _modules_by_name(package: str) -> dict[str, list[str]]:
    """The modules of a package that define each name, read from their text."""
    modules: dict[str, list[str]] = {}
    for file in sorted(Path(import_module(package).__path__[0]).glob("[!._]*.py")):
        for name in _TOP_LEVEL_NAME.findall(file.read_text(encoding="utf-8")):
            modules.setdefault(name, []).append(f"{package}.{file.stem}")
    return modules


@cache
def _import_entry_points() -> None:
    """Import the installed packages that offer plug-ins, which register them as they load."""
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        try:
            entry.load()
        except Exception as error:
            raise InputError(f"The installed plug-in {entry.value!r} failed to load: {error}") from error
