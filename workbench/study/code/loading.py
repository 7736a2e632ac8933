"""Run a study's Python files, which registers the DGPs, methods and measures that they define.

Python imports a module only once, so in a notebook an edit would go unseen. The files are therefore run
afresh for each study, and the user's modules that they import are forgotten when they may have changed.
"""

import hashlib
import importlib
import re
import sys
import traceback
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from workbench.dgp.registry import DGPS
from workbench.errors import InputError
from workbench.registry import Registry
from workbench.study.code.modules import is_compiled, is_users, module_digest
from workbench.study.plugins import MEASURES, METHODS

_REGISTRIES: tuple[Registry[Any], ...] = (DGPS, METHODS, MEASURES)
STUDY_MODULE = re.compile(r"\bstudy_[0-9a-f]{12}\b")  # the name under which a study's file is run


@dataclass
class _LoadHistory:
    """What earlier studies have left in this process."""

    folder: Path | None = None  # of the last study
    added_path: str | None = None  # the same, if it had to be put on sys.path
    digests: dict[str, str] = field(default_factory=dict)  # of the user's modules that a study first imported
    plugins: list[Any] = field(default_factory=list)  # those that the last study's files registered


_history = _LoadHistory()
_loaded_in_block: ContextVar[dict[object, list[ModuleType]] | None] = ContextVar("loaded", default=None)
_first_seen: dict[str, tuple[object, str]] = {}  # each module's spec, which a reload replaces, and its hash


def load_code(folder: Path, files: Sequence[str]) -> list[ModuleType]:
    """The files as fresh modules, so that edits count. They may import their neighbours in `folder`."""
    if not files:
        return []
    folder = folder.resolve()
    loaded = _loaded_in_block.get()
    if loaded is None:
        return _run_files(folder, files)
    key = (folder, *files)
    if key not in loaded:
        loaded[key] = _run_files(folder, files)
    return loaded[key]


@contextmanager
def loading_once() -> Iterator[None]:
    """Within the block a study's files are run only once, since their top-level code may have effects."""
    token = _loaded_in_block.set({})
    try:
        yield
    finally:
        _loaded_in_block.reset(token)


def _run_files(folder: Path, files: Sequence[str]) -> list[ModuleType]:
    _forget_imports(folder)
    importlib.invalidate_caches()
    _put_on_path(str(folder))
    earlier = {id(plugin): plugin for plugin in _users_plugins()}
    with _recording_imports():
        modules = [_run_file(folder / file) for file in files]
    _history.plugins = [plugin for plugin in _users_plugins() if id(plugin) not in earlier]
    return modules


def is_from_study_files(plugin: Any) -> bool:
    """Whether the files that were loaded last registered this very plug-in."""
    return any(plugin is other for other in _history.plugins)


def _users_plugins() -> list[Any]:
    return [plugin for registry in _REGISTRIES for plugin in registry.users().values()]


@contextmanager
def kept_apart(hidden: Collection[str] = ()) -> Iterator[None]:
    """Code that the block loads replaces none of the caller's plug-ins or modules.

    The `hidden` modules and packages are imported afresh within it.
    """
    history = {name: copy(value) for name, value in vars(_history).items()}
    modules = dict(sys.modules)
    path = list(sys.path)
    for name in modules:
        if name.partition(".")[0] in hidden and is_users(name):
            del sys.modules[name]
    try:
        with ExitStack() as stack:
            for registry in _REGISTRIES:
                stack.enter_context(registry.restored())
            yield
    finally:
        for name in [name for name in sys.modules.keys() - modules.keys() if is_users(name)]:
            if not is_compiled(name):
                _unload(name)
        sys.modules.update(modules)
        sys.path[:] = path
        vars(_history).update(history)


def import_users_module(name: str) -> ModuleType | None:
    """Import a module that a plug-in imports when it is called.

    If that fails, the answer is None. The plug-in will then fail too, and its row will say why.
    """
    if name not in sys.modules:
        with _recording_imports(), suppress(Exception, SystemExit):
            importlib.import_module(name)
    return sys.modules.get(name)


def warn_if_edited(name: str, digest: str) -> None:
    """Warn if a module's file, whose hash is now `digest`, has changed since the module was imported."""
    spec = getattr(sys.modules.get(name), "__spec__", None)
    if spec is None:
        return
    first_spec, first_digest = _first_seen.get(name, (None, ""))
    if first_spec is not spec:
        _first_seen[name] = (spec, digest)
    elif first_digest != digest:
        remedy = "To run the new code, restart Python or use importlib.reload."
        warnings.warn(
            f"{name} was edited after it was imported, and the old code runs. {remedy}", stacklevel=1
        )


def _put_on_path(folder: str) -> None:
    """Let imports search this study's folder, and no longer that of the last study."""
    sys.path[:] = [entry for entry in sys.path if entry != _history.added_path]
    _history.added_path = None
    if folder not in sys.path:
        sys.path.append(folder)
        _history.added_path = folder


def _forget_imports(folder: Path) -> None:
    """A study's neighbours are always imported afresh; other modules, after an edit or another study."""
    is_edited = any(module_digest(name) != digest for name, digest in _history.digests.items())
    is_another_study = _history.folder != folder
    _history.folder = folder
    neighbours = {path.stem for path in folder.glob("*")}
    for name in list(_history.digests):
        if is_edited or is_another_study or name.partition(".")[0] in neighbours:
            del _history.digests[name]
            _unload(name)


def _unload(name: str) -> None:
    module = sys.modules.pop(name, None)
    parent, _, last = name.rpartition(".")
    if module and getattr(sys.modules.get(parent), last, None) is module:
        delattr(sys.modules[parent], last)  # else `from parent import last` would find the old one


@contextmanager
def _recording_imports() -> Iterator[None]:
    """Note which of the user's modules the block imports, so that they can be forgotten later."""
    modules_before = set(sys.modules)
    setting_before = sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # a .pyc file would hide an edit made within the same second
    try:
        yield
    finally:
        sys.dont_write_bytecode = setting_before
        for name in set(sys.modules) - modules_before:
            was_imported = getattr(sys.modules[name], "__spec__", None)
            if was_imported and is_users(name) and not is_compiled(name):
                _history.digests[name] = module_digest(name)


def _run_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"The study's code file {path} does not exist.")
    module = ModuleType(f"study_{hashlib.sha256(bytes(path)).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        line = lines[-1] if lines else getattr(error, "lineno", "?")  # a syntax error has no frame there
        raise InputError(f"{path}, line {line}: {type(error).__name__}: {error}") from error
    return module
