"""The functions that a worker calls as it loads the user's code.

`pickling.py` writes calls of them into the pickle, and explains their order. Nothing else calls them.
"""

import sys
from contextlib import suppress
from importlib import import_module
from importlib.util import spec_from_file_location
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import workbench
from workbench.dgp.registry import DGPS

_replaced_modules: list[ModuleType | None] = []  # keeps the worker's own __main__ alive


def new_module(attributes: dict[str, Any], is_imported: bool) -> ModuleType:
    """An empty module. If the original was in `sys.modules`, an `import` here finds this one."""
    module = ModuleType(attributes.get("__name__", "code"))
    vars(module).update(attributes, __builtins__=__builtins__)
    if is_imported:
        sys.dont_write_bytecode = True  # as for a study's files in the user's process
        if attributes.get("__file__") and module.__name__ != "__main__":
            module.__spec__ = spec_from_file_location(module.__name__, attributes["__file__"])
        _replaced_modules.append(sys.modules.get(module.__name__))
        sys.modules[module.__name__] = module
    return module


def load_package(name: str, submodules: list[str]) -> ModuleType:
    """An installed package, with some of its submodules as attributes."""
    for submodule in submodules:
        with suppress(ImportError):
            import_module(f"{name}.{submodule}")
    return import_module(name)


def load_public_names(names: list[str]) -> None:
    """The workbench's public names load on first use, which must not be within the time of a fit."""
    for name in names:
        getattr(workbench, name)


def new_function(code: CodeType, module: ModuleType, cells: tuple[CellType, ...]) -> FunctionType:
    return FunctionType(code, vars(module), closure=cells)


def new_cell() -> CellType:
    """An empty place for a variable of a closure."""
    return CellType()


def set_attributes(target: Any, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        setattr(target, name, value)


def register_dgps(dgps: dict[str, Any]) -> None:
    """Register the user's DGPs that a plug-in draws from by name."""
    for name, dgp in dgps.items():
        if not DGPS.has_users(name) and not DGPS.is_reserved(name):
            DGPS.add(name, dgp, "__main__")


def identity(value: Any) -> Any:
    """A pickle can put one object in the place of another only through a call."""
    return value
