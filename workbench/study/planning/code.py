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
from workbench.study.planning.modules import is_compiled, is_users, module_digest

STUDY_MODULE = re.compile(r"\bstudy_[0-9a-f]{12}\b")
_last: list[Path] = []  # the folder of the last study
_searched: list[str] = []  # the same, if it had to be put on sys.path
_imported: dict[str, str] = {}  # the user's modules that studies were the first to import, with their hashes
_first_seen: dict[str, tuple[object, str]] = {}  # each module's spec, which a reload replaces, and its hash


def load_code(folder: Path, files: Sequence[str]) -> list[ModuleType]:
    """The files as fresh modules, so that edits count. They may import their neighbours in `folder`."""
    if not files:
        return []
    folder = folder.resolve()
    _forget_imports(folder)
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


def _forget_imports(folder: Path) -> None:
    """A study's neighbours are always imported afresh; other modules, after an edit or another study."""
    is_edited = any(module_digest(name) != digest for name, digest in _imported.items())
    is_another = _last != [folder]
    _last[:] = [folder]
    neighbours = {each.stem for each in folder.glob("*")}
    for name in list(_imported):
        if not (is_edited or is_another or name.partition(".")[0] in neighbours):
            continue
        del _imported[name]
        parent, _, last = name.rpartition(".")
        if (module := sys.modules.pop(name, None)) and getattr(sys.modules.get(parent), last, None) is module:
            delattr(sys.modules[parent], last)


@contextmanager
def _importing() -> Iterator[None]:
    # A .pyc file would hide an edit made within the same second.
    before, writes, sys.dont_write_bytecode = set(sys.modules), sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = writes
        new = (name for name in set(sys.modules) - before if getattr(sys.modules[name], "__spec__", None))
        _imported.update(
            {name: module_digest(name) for name in new if is_users(name) and not is_compiled(name)}
        )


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
