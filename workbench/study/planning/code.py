"""Run a study's Python files, which registers what they define."""

import hashlib
import importlib
import re
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType

from workbench.errors import InputError
from workbench.study.planning.modules import is_compiled, is_users

STUDY_MODULE = re.compile(r"\bstudy_[0-9a-f]{12}\b")
_searched: list[str] = []  # the folder that the last study put on sys.path
_imported: set[str] = set()  # the user's modules that it was the first to import
_first_seen: dict[str, tuple[object, str]] = {}  # each module's spec, which a reload replaces, and its hash


def load_code(folder: Path, files: Sequence[str]) -> list[ModuleType]:
    """The files as fresh modules, so that edits count. They may import their neighbours in `folder`."""
    if not files:
        return []
    folder = folder.resolve()
    for name in _imported:
        parent, _, last = name.rpartition(".")
        if (module := sys.modules.pop(name, None)) and getattr(sys.modules.get(parent), last, None) is module:
            delattr(sys.modules[parent], last)
    _imported.clear()
    importlib.invalidate_caches()
    sys.path[:] = [entry for entry in sys.path if entry not in _searched]
    _searched[:] = [] if str(folder) in sys.path else [str(folder)]
    sys.path += _searched
    with _importing():
        return [_run(folder / file) for file in files]


def import_users(name: str) -> ModuleType | None:
    """A module that a plug-in imports when it is called. If that fails, so will the plug-in, and say why."""
    if name not in sys.modules:
        with _importing(), suppress(Exception, SystemExit):
            importlib.import_module(name)
    return sys.modules.get(name)


def warn_if_edited(name: str, digest: str) -> None:
    """Python does not import a module twice, so a notebook goes on running the code from before an edit."""
    if (spec := getattr(sys.modules.get(name), "__spec__", None)) is None:
        return
    if name not in _first_seen or _first_seen[name][0] is not spec:
        _first_seen[name] = spec, digest
    elif _first_seen[name][1] != digest:
        remedy = "To run the new code, restart Python or use importlib.reload."
        warnings.warn(
            f"{name} was edited after it was imported, and the old code runs. {remedy}", stacklevel=1
        )


@contextmanager
def _importing() -> Iterator[None]:
    # A .pyc file would hide an edit made within the same second.
    before, writes, sys.dont_write_bytecode = set(sys.modules), sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = writes
        new = (name for name in set(sys.modules) - before if getattr(sys.modules[name], "__spec__", None))
        _imported.update(name for name in new if is_users(name) and not is_compiled(name))


def _run(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"The study's code file {path} does not exist.")
    module = ModuleType(f"study_{hashlib.sha256(bytes(path)).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        line = lines[-1] if lines else getattr(error, "lineno", "?")
        raise InputError(f"{path}, line {line}: {type(error).__name__}: {error}") from error
    return module
