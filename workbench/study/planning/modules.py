"""Whose a module is, what it imports, and the hash of its code. Nothing here runs a module."""

import hashlib
import sys
import sysconfig
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from importlib import metadata
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

from workbench.locations import PACKAGE
from workbench.study.planning.syntax import syntax_of

Namespace = dict[str, Any]  # the global names of a module, a script or a notebook
_COSMETIC = ("workbench.display", "workbench.report")  # these only draw and print


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:20]


def is_own(module: str) -> bool:
    return module.partition(".")[0] == "workbench"


def is_users(module: str) -> bool:
    """Whether a module is the user's: neither the workbench's, nor Python's, nor installed."""
    if module == "__main__" or "." not in module and getattr(sys.modules.get(module), "__spec__", 1) is None:
        return True
    spec = None if is_own(module) else _spec(module)
    if spec is None:
        return False
    return any(map(_is_local, [spec.origin] if spec.origin else spec.submodule_search_locations or ()))


def are_users(namespace: Namespace) -> bool:
    """Whether some globals are the user's, as are those of code that `exec` runs from no library."""
    if module := module_of(namespace):
        return is_users(module)
    return _is_local(file) if isinstance(file := namespace.get("__file__"), str) else True


def is_compiled(module: str) -> bool:
    return (file := file_of(module)) is not None and file.suffix in (".so", ".pyd")


def module_of(namespace: Namespace) -> str | None:
    """The imported module that has these globals. Code run by `exec` has none."""
    name = namespace.get("__name__")
    return name if getattr(sys.modules.get(str(name)), "__dict__", None) is namespace else None


def file_of(module: str) -> Path | None:
    if is_own(module):
        path = PACKAGE.joinpath(*module.split(".")[1:])
        files = [path / "__init__.py", path.with_suffix(".py")]
    else:
        files = [Path(spec.origin)] if (spec := _spec(module)) and spec.origin else []
    return next((file for file in files if file.is_file()), None)


def module_digest(module: str) -> str:
    """The hash of a module's file as it is now, without its comments and docstrings."""
    return file_digest(file_of(module))


def file_digest(file: Path | None) -> str:
    return syntax_of(file).tree


def imports_of(module: str) -> set[str]:
    """The modules of the same owner that a module imports anywhere in its file, or that hold it."""
    if (file := file_of(module)) is None:
        return set()
    package = module if file.stem == "__init__" else module.rpartition(".")[0]
    names = {absolute(name, package) for name in syntax_of(file).imports}
    if is_own(module):
        ours = (name for name in names - {"workbench"} if is_own(name) and file_of(name))
        return {name for name in ours if not name.startswith(_COSMETIC) and not name.endswith(".plots")}
    return set(filter(is_users, {each for name in {module, *names} for each in lineage(name)} - {"__main__"}))


def closure(modules: Iterable[str], imports: Callable[[str], set[str]]) -> set[str]:
    """These modules, and all that they import in turn."""
    reached = set(waiting := list(modules))
    while waiting:
        new = imports(waiting.pop()) - reached
        reached |= new
        waiting += new
    return reached


def lineage(module: str) -> list[str]:
    """`a`, `a.b` and `a.b.c` for the module `a.b.c`."""
    parts = module.split(".")
    return [".".join(parts[: k + 1]) for k in range(len(parts))] if all(parts) else []


def absolute(module: str, package: str | None) -> str:
    with suppress(ImportError):
        return resolve_name(module, package)
    return ""


@cache
def version(package: str) -> str:
    """The version of an installed package, whether or not it has been imported."""
    if package in sys.stdlib_module_names:
        return ""
    with suppress(metadata.PackageNotFoundError, ValueError):
        return metadata.version(package)
    with suppress(Exception):  # a method that needs the package will fail on it, and say so
        return str(__import__(package).__version__)
    return module_digest(package)


def _spec(module: str) -> ModuleSpec | None:
    if (loaded := sys.modules.get(module)) is not None:
        names = getattr(loaded, "__dict__", {})
        spec = ModuleSpec(module, None, origin=names.get("__file__"))
        spec.submodule_search_locations = list(names.get("__path__") or ())
        return spec
    parent = module.rpartition(".")[0]
    with suppress(ImportError, ValueError, KeyError):
        if not parent:
            return find_spec(module)
        if (above := _spec(parent)) and above.submodule_search_locations:
            return PathFinder.find_spec(module.rpartition(".")[2], list(above.submodule_search_locations))
    return None


@cache
def _is_local(file: str) -> bool:
    path = Path(file)
    if {"site-packages", "dist-packages"} & set(path.parts):
        return "_bundled" in path.parts
    pythons = (Path(sysconfig.get_path("stdlib")), Path(sys.base_prefix, "DLLs"))
    return file not in ("built-in", "frozen") and not any(map(path.is_relative_to, pythons))
