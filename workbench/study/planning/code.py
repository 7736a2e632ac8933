"""Run a study's Python files, which registers what they define."""

import hashlib
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from workbench.errors import InputError

_searched: list[str] = []  # the folder that the last study put on sys.path
_siblings: set[str] = set()  # the modules that it imported from there


def load_code(folder: Path, files: Sequence[str]) -> list[ModuleType]:
    """The files as fresh modules, so that edits count. They may import their neighbours in `folder`."""
    if not files:
        return []
    folder = folder.resolve()
    for name in _siblings:
        sys.modules.pop(name, None)
    sys.path[:] = [entry for entry in sys.path if entry not in _searched]
    _searched[:] = [] if str(folder) in sys.path else [str(folder)]
    sys.path += _searched
    before, writes = set(sys.modules), sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # the folder may be an installed package
    try:
        return [_run(folder / file) for file in files]
    finally:
        sys.dont_write_bytecode = writes
        _siblings.clear()
        for name in set(sys.modules) - before:
            file = getattr(sys.modules[name], "__file__", None)
            if (
                file
                and Path(file).is_relative_to(folder / name.partition(".")[0])
                or file == str(folder / f"{name}.py")
            ):
                _siblings.add(name)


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
