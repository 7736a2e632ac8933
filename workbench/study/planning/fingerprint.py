"""A hash of the code that a plug-in runs, so that rows made by other code are never pooled with its own.

It follows what the function refers to: its helpers and constants one by one, the workbench's modules
whole with all that they import, and other packages by version. Comments and docstrings do not count.
"""

import ast
import dis
import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import cache, partial
from importlib import import_module
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import joblib

import workbench
from workbench.locations import PACKAGE

# These only draw and print.
_COSMETIC = ("workbench.display", "workbench.report")


class Fingerprinter:
    """Hashes plug-ins, and remembers the modules that it met on the way."""

    def __init__(self) -> None:
        self.user_modules: set[ModuleType] = set()
        self.own_modules: set[str] = set()

    def __call__(self, plugin: Any) -> str:
        self._home = getattr(plugin, "__module__", None)
        self._seen: dict[int, Any] = {}
        return digest("\n".join(self._describe(plugin)))

    def _describe(self, value: Any) -> Iterator[str]:
        if value is None or isinstance(value, bool | int | float | complex | str | bytes):
            yield repr(value)
        elif isinstance(value, PurePath):
            yield value.name
        elif isinstance(value, set | frozenset):
            yield from sorted("".join(self._describe(each)) for each in value)
        elif id(value) not in self._seen:
            self._seen[id(value)] = value  # kept alive, so that its id is not used again
            yield type(value).__name__
            yield from self._describe_object(value)

    def _describe_object(self, value: Any) -> Iterator[str]:
        if isinstance(value, Mapping | list | tuple):
            for each in value.items() if isinstance(value, Mapping) else value:
                yield from self._describe(each)
        elif isinstance(value, partial):
            yield from self._describe((value.func, value.args, value.keywords))
        elif isinstance(value, MethodType):
            yield from self._describe((value.__func__, value.__self__))
        elif isinstance(value, FunctionType | type):
            yield value.__qualname__
            yield from self._describe_definition(value)
        elif isinstance(value, ModuleType):
            yield from self._describe_module(value.__name__, [])
        elif isinstance(value, property):
            yield from self._describe(value.fget)
        elif callable(value) and hasattr(value, "__wrapped__"):  # jitted, cached and static functions
            yield from self._describe(value.__wrapped__)
        elif _is_own(type(value).__module__) or self._is_followed(type(value).__module__):
            yield from self._describe((type(value), value.__getstate__()))
        else:
            try:
                yield str(joblib.hash(value))
            except Exception:  # an open file or a lock says nothing about the code
                return

    def _describe_definition(self, value: FunctionType | type) -> Iterator[str]:
        if not self._is_followed(value.__module__):
            yield from self._describe_module(value.__module__ or "", [])
        elif isinstance(value, type):
            members = {k: v for k, v in vars(value).items() if not k.startswith("_") or callable(v)}
            yield from self._describe((value.__bases__, members))
        else:
            steps = list(_steps(value.__code__))
            yield repr(
                [(name, sorted(map(repr, arg)) if isinstance(arg, frozenset) else arg) for name, arg in steps]
            )
            names = [arg for name, arg in steps if name in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")]
            used = [value.__globals__.get(arg) for name, arg in steps if name in ("LOAD_GLOBAL", "LOAD_NAME")]
            enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
            for each in [*used, *enclosed, value.__defaults__, value.__kwdefaults__]:
                if isinstance(each, ModuleType):
                    yield from self._describe_module(each.__name__, names)
                else:
                    yield from self._describe(each)
            for module in (arg for name, arg in steps if name == "IMPORT_NAME"):
                yield from self._describe_module(module, names)

    def _describe_module(self, name: str, attributes: list[str]) -> Iterator[str]:
        """A module, of which the code at hand may use `attributes`."""
        if name == "workbench":
            for attribute in sorted(set(attributes) & set(dir(workbench))):
                yield from self._describe_module(getattr(workbench, attribute).__module__, [])
        elif _is_own(name):
            self.own_modules |= _closure(name)
            yield from map(module_digest, sorted(_closure(name)))
        else:
            try:
                module = import_module(name)
            except Exception:  # the method itself will fail on it, and say so
                return
            if self._is_followed(name):
                yield from self._describe({key: vars(module).get(key) for key in attributes})
            else:
                yield f"{name} {getattr(sys.modules[name.partition('.')[0]], '__version__', '')}"

    def _is_followed(self, name: str | None) -> bool:
        """Whether a module's functions are read one by one: the plug-in's own, and any not installed."""
        module = sys.modules.get(name or "")
        if module is None or name == "__main__":
            return True
        if not _is_own(module.__name__) and _is_local(getattr(module, "__file__", None)):
            self.user_modules.add(module)
            return True
        return name == self._home


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:20]


def module_digest(name: str) -> str:
    """The hash of one of the workbench's own modules."""
    return _parse(name)[0]


def _steps(code: CodeType) -> Iterator[tuple[str, Any]]:
    yield "arguments", code.co_varnames
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _steps(step.argval)
        else:
            yield step.opname, step.argval


def _is_own(module: str) -> bool:
    return module.partition(".")[0] == "workbench"


@cache
def _is_local(file: str | None) -> bool:
    if file is None or not file.endswith(".py"):
        return False
    path = Path(file)
    installed = {"site-packages", "dist-packages"} & set(path.parts) and "_bundled" not in path.parts
    return not installed and not path.is_relative_to(sysconfig.get_path("stdlib"))


def _file(module: str) -> Path | None:
    path = PACKAGE.joinpath(*module.split(".")[1:])
    return next((file for file in (path / "__init__.py", path.with_suffix(".py")) if file.is_file()), None)


@cache
def _parse(module: str) -> tuple[str, frozenset[str]]:
    """A module's hash without its docstrings, and the workbench modules that it imports."""
    file = _file(module)
    tree = ast.parse(file.read_bytes() if file else "")
    imports: set[str] = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module and _is_own(node.module):
            imports |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Module | ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node, False):
            del node.body[0]
    kept = (
        name
        for name in imports - {"workbench"}
        if not name.startswith(_COSMETIC) and not name.endswith(".plots") and _file(name)
    )
    return digest(ast.dump(tree)), frozenset(kept)


@cache
def _closure(module: str) -> frozenset[str]:
    reached, waiting = {module}, [module]
    while waiting:
        new = _parse(waiting.pop())[1] - reached
        reached |= new
        waiting += new
    return frozenset(reached)
