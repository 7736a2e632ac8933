"""What a worker runs as it loads the user's code from `pickling.pickled`."""

import sys
from contextlib import suppress
from importlib import import_module
from importlib.util import spec_from_file_location
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import workbench
from workbench.dgp.registry import DGPS

_replaced: list[ModuleType | None] = []  # keeps the worker's own __main__ alive


def new_module(names: dict[str, Any], is_imported: bool) -> ModuleType:
    module = ModuleType(names.get("__name__", "code"))
    vars(module).update(names, __builtins__=__builtins__)
    if is_imported:
        sys.dont_write_bytecode = True  # as for a study's files in the user's process
        if names.get("__file__") and module.__name__ != "__main__":
            module.__spec__ = spec_from_file_location(module.__name__, names["__file__"])
        _replaced.append(sys.modules.get(module.__name__))
        sys.modules[module.__name__] = module
    return module


def load_package(name: str, submodules: list[str]) -> ModuleType:
    for submodule in submodules:
        with suppress(ImportError):
            import_module(f"{name}.{submodule}")
    return import_module(name)


def load_public(names: list[str]) -> None:
    """Public names load on first use, which must not be within the time of a fit."""
    for name in names:
        getattr(workbench, name)


def new_function(code: CodeType, module: ModuleType, cells: tuple[CellType, ...]) -> FunctionType:
    return FunctionType(code, vars(module), None, None, cells)


def new_cell() -> CellType:
    return CellType()


def fill(target: Any, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        setattr(target, name, value)


def run(code: CodeType, module: ModuleType) -> None:
    exec(code, vars(module))


def register_dgps(dgps: dict[str, Any]) -> None:
    for name, dgp in dgps.items():
        if name not in DGPS:
            DGPS.add(name, dgp, "__main__")


def last(*values: Any) -> Any:
    return values[-1]
