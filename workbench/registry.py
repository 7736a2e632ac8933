"""Named plug-ins: built in, installed through an entry point, or registered by the user."""

import pkgutil
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from typing import Generic, TypeVar

from workbench.errors import InputError, unknown

Plugin = TypeVar("Plugin")
ENTRY_POINT_GROUP = "workbench.plugins"


class Registry(Generic[Plugin]):
    """Plug-ins of one kind. The built-in ones are those that the modules of `package` register."""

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
            _import_all(self._package)
            if name in self._built_in:
                raise InputError(f"{name!r} is the name of a built-in {self.kind}. Give yours another.")
        self._plugins[name] = plugin

    def all(self) -> dict[str, Plugin]:
        _import_all(self._package)
        _import_entry_points()
        return dict(sorted(self._plugins.items()))

    def __getitem__(self, name: str) -> Plugin:
        plugins = self.all()
        if name not in plugins:
            raise unknown(self.kind, name, plugins)
        return plugins[name]


@cache
def _import_all(package: str) -> None:
    for module in pkgutil.iter_modules(import_module(package).__path__):
        import_module(f"{package}.{module.name}")


@cache
def _import_entry_points() -> None:
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        try:
            entry.load()
        except Exception as error:
            raise InputError(f"The installed plug-in {entry.value!r} failed to load: {error}") from error
