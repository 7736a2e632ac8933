"""Facts about modules: whose they are, what they import, and the hash of their code.

A module is the workbench's own, the user's, or an installed library's. The first two count in a fingerprint
by their source, without comments and docstrings. A library counts by its version. Source is only parsed
here, and never run.
"""

import ast
import csv
import hashlib
import json
import os
import posixpath
import sys
import sysconfig
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from importlib import metadata
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import cache_from_source, find_spec, resolve_name
from pathlib import Path
from typing import Any, NamedTuple

from workbench.locations import PACKAGE

Namespace = dict[str, Any]  # the global names of a module, a script or a notebook

# An edit to these changes no stored row. Nor does an edit to a file called `plots.py`.
_COSMETIC = ("workbench.display", "workbench.report", "workbench.workflows")
_MAY_HAVE_DOCSTRING = (ast.Module, ast.FunctionDef, ast.ClassDef)
_IMPORT_STATEMENTS = (ast.Import, ast.ImportFrom)
_THIS_FILE = Path(__file__).read_bytes()  # an edit to the parser must void the answers that are on disk


class ParsedFile(NamedTuple):
    """What a Python file says, apart from its comments and docstrings."""

    digest: str  # the hash of its syntax tree
    imports: list[str]  # each name that its imports could stand for


def digest(text: str) -> str:
    """A short hash of some text. Data are seeded with it, so its output must never change."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:20]


def is_own(module: str) -> bool:
    """Whether a module is the workbench's."""
    return module.partition(".")[0] == "workbench"


def is_users(module: str) -> bool:
    """Whether a module is the user's: neither the workbench's, nor Python's, nor installed."""
    if module == "__main__" or _was_made_by_hand(module):
        return True
    if is_own(module):
        return False
    spec = _find_spec(module)
    if spec is None:
        return False
    if spec.origin:
        return _is_users_path(spec.origin)
    return any(map(_is_users_path, spec.submodule_search_locations or ()))


def is_users_namespace(namespace: Namespace) -> bool:
    """Whether some globals are the user's. Those of code that `exec` ran are, unless a library holds it."""
    module = module_of(namespace)
    if module:
        return is_users(module)
    file = namespace.get("__file__")
    return _is_users_path(file) if isinstance(file, str) else True


def is_compiled(module: str) -> bool:
    """Whether a module is an extension, written in C or the like."""
    file = file_of(module)
    return file is not None and file.suffix in (".so", ".pyd")


def module_of(namespace: Namespace) -> str | None:
    """The imported module that has these globals. Code run by `exec` has none."""
    name = namespace.get("__name__")
    module = sys.modules.get(str(name))
    return name if getattr(module, "__dict__", None) is namespace else None


def file_of(module: str) -> Path | None:
    if is_own(module):
        path = PACKAGE.joinpath(*module.split(".")[1:])
        candidates = [path / "__init__.py", path.with_suffix(".py")]
    else:
        spec = _find_spec(module)
        candidates = [Path(spec.origin)] if spec and spec.origin else []
    return next((file for file in candidates if file.is_file()), None)


def module_digest(module: str) -> str:
    """The hash of a module's file as it is now, without its comments and docstrings."""
    return file_digest(file_of(module))


def file_digest(file: Path | None) -> str:
    return parse_file(file).digest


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


def imports_of(module: str) -> set[str]:
    """The modules of the same owner that a module imports, anywhere in its file.

    For a module of the user's, the packages that hold it or them are included.
    """
    file = file_of(module)
    if file is None:
        return set()
    package = module if file.stem == "__init__" else module.rpartition(".")[0]
    imported = {absolute_name(name, package) for name in parse_file(file).imports}
    if is_own(module):
        return {name for name in imported - {"workbench"} if _can_change_rows(name)}
    with_packages = {parent for name in {module, *imported} for parent in with_parents(name)}
    return set(filter(is_users, with_packages - {"__main__"}))


def transitive_imports(modules: Iterable[str], imports: Callable[[str], set[str]]) -> set[str]:
    """These modules, and all that they import in turn. `imports` gives the direct imports of one."""
    waiting = list(modules)
    reached = set(waiting)
    while waiting:
        new = imports(waiting.pop()) - reached
        reached |= new
        waiting += new
    return reached


def with_parents(module: str) -> list[str]:
    """`a`, `a.b` and `a.b.c` for the module `a.b.c`."""
    parts = module.split(".")
    if not all(parts):
        return []
    return [".".join(parts[: k + 1]) for k in range(len(parts))]


def absolute_name(module: str, package: str | None) -> str:
    """The full name of a module that code in `package` imports. It is empty if the import must fail."""
    with suppress(ImportError):
        return resolve_name(module, package)
    return ""


def parse_file(file: Path | None) -> ParsedFile:
    """The hash and the imports of a file as it is now. No file is the same as an empty one."""
    if file is None:
        return parse_source(b"")
    source = file.read_bytes()
    return _parse_own(file, source) if file.is_relative_to(PACKAGE) else parse_source(source)


def _can_change_rows(name: str) -> bool:
    """Whether a name is that of one of our modules, and one on which a stored row may depend."""
    if not is_own(name) or not file_of(name):
        return False
    return not name.startswith(_COSMETIC) and not name.endswith(".plots")


def _was_made_by_hand(module: str) -> bool:
    """Whether a top-level module was put into `sys.modules` without an import, as a study's files are."""
    return "." not in module and getattr(sys.modules.get(module), "__spec__", "not loaded") is None


def _find_spec(module: str) -> ModuleSpec | None:
    """Where a module is. Unlike `importlib.util.find_spec`, this does not import the packages above it."""
    loaded = sys.modules.get(module)
    if loaded is not None:
        names = getattr(loaded, "__dict__", {})
        spec = ModuleSpec(module, None, origin=names.get("__file__"))
        spec.submodule_search_locations = list(names.get("__path__") or ())
        return spec
    parent, _, last = module.rpartition(".")
    with suppress(ImportError, ValueError, KeyError):
        if not parent:
            return find_spec(module)
        parent_spec = _find_spec(parent)
        if parent_spec and parent_spec.submodule_search_locations:
            return PathFinder.find_spec(last, list(parent_spec.submodule_search_locations))
    return None


@cache
def _is_users_path(file: str) -> bool:
    if file in ("built-in", "frozen"):
        return False
    path = Path(os.path.abspath(file))
    if _is_installed(path):
        return "_bundled" in path.parts  # the built-in experiments are treated as a user's study is
    return not any(map(path.resolve().is_relative_to, _python_folders()))


def _is_installed(path: Path) -> bool:
    """Whether an installer put a file or folder there: in the usual place, or as `pip --target` does."""
    if any(part in ("site-packages", "dist-packages") or part.endswith(".egg") for part in path.parts):
        return True
    return any(path.relative_to(folder).as_posix() in _recorded_paths(folder) for folder in path.parents)


@cache
def _recorded_paths(folder: Path) -> frozenset[str]:
    """The files that the packages installed in a folder list as theirs, and the folders that hold those."""
    files: set[str] = set()
    with suppress(OSError, ValueError):
        for record in folder.glob("*.dist-info/RECORD"):
            files.update(row[0] for row in csv.reader(record.read_text("utf-8").splitlines()) if row)
    return frozenset(files | set(map(posixpath.dirname, files)))


@cache
def _python_folders() -> list[Path]:
    """Those of the standard library, without symbolic links: Homebrew's Python names its own by one."""
    folders: list[str | Path] = [
        sysconfig.get_path("stdlib"),
        Path(json.__file__).parents[1],
        Path(sys.base_prefix, "DLLs"),
    ]
    folders += [entry for entry in sys.path if Path(entry).name == "lib-dynload"]
    return [Path(folder).resolve() for folder in folders]


@cache
def _parse_own(file: Path, source: bytes) -> ParsedFile:
    """Every run would parse dozens of our own modules, so the answers are kept beside their bytecode."""
    cache_file = Path(cache_from_source(file)).with_suffix(".json")
    key = hashlib.sha256(_THIS_FILE + source).hexdigest()
    with suppress(OSError, ValueError, KeyError, TypeError):  # it is absent, damaged or of other source
        return ParsedFile(*json.loads(cache_file.read_bytes())[key])
    parsed = parse_source(source)
    with suppress(OSError):
        cache_file.write_text(json.dumps({key: parsed}), encoding="utf-8")
    return parsed


@cache
def parse_source(source: bytes) -> ParsedFile:
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # a compiled extension, too
        return ParsedFile(hashlib.sha256(source).hexdigest(), [])
    imports: set[str] = set()
    tokens: list[str] = []
    # The list grows as it is read: one pass, which is several times quicker than `ast.walk` and `ast.dump`.
    nodes: list[Any] = [tree]
    for node in nodes:
        if isinstance(node, ast.AST):
            if isinstance(node, _MAY_HAVE_DOCSTRING) and ast.get_docstring(node, clean=False):
                del node.body[0]
            elif isinstance(node, _IMPORT_STATEMENTS):
                imports |= _imported_names(node)
            tokens.append(type(node).__name__)
            nodes += [getattr(node, name, None) for name in node._fields]
        elif type(node) is list:
            tokens.append(f"[{len(node)}]")
            nodes += node
        else:
            tokens.append(repr(node))
    return ParsedFile(digest(" ".join(tokens)), sorted(imports))


def _imported_names(node: ast.Import | ast.ImportFrom) -> set[str]:
    """`from a import b` gives both `a` and `a.b`, since `b` may be a module."""
    if isinstance(node, ast.Import):
        return {alias.name for alias in node.names}
    base = "." * node.level + (node.module or "")
    prefix = f"{base}." if node.module else base
    return {base, *(prefix + alias.name for alias in node.names)}
