"""Start `worker.py` so that all of a repository's modules are imported from one copy of that repository.

    python redirect.py REPOSITORY COPY LOG

`--against` needs this. An editable install or a PYTHONPATH leads to the working tree, so the old revision
would otherwise run the new code. Each file that is run is named in LOG, which `revision.py` checks later.

This script imports only the standard library, because the workbench may itself be in the repository.
"""

import os
import re
import runpy
import sys
import sysconfig
from collections.abc import Sequence
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import spec_from_file_location
from pathlib import Path
from typing import Any

_NOT_SOURCE_FOLDERS = ("build", "site-packages", "node_modules")
_DEFINITION = re.compile(rb"^(?:def|class) (\w+)", re.MULTILINE)


@cache
def within(file: str, folder: Path) -> Path | None:
    """A file's path from a folder. None if it is outside, or in a Python environment inside the folder."""
    path = Path(file).resolve()
    standard_library = Path(sysconfig.get_path("stdlib")).resolve()
    if not path.is_relative_to(folder) or path.is_relative_to(standard_library):
        return None
    relative = path.relative_to(folder)
    is_installed = "site-packages" in relative.parts or "dist-packages" in relative.parts
    return None if is_installed else relative


class RedirectingFinder:
    """An import hook. It asks Python's other finders where a module is, and gives that place in the copy."""

    def __init__(self, root: Path, copy: Path) -> None:
        self.root = root
        self.copy = copy
        self.top_level = _top_level_modules(copy)

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        """Where to load a module from. Python calls this for every import."""
        usual = self._usual_spec(name, path, target)
        if usual and usual.origin in ("built-in", "frozen"):
            return usual
        file = usual.origin if usual and usual.has_location else None
        if not file:
            return self._spec_without_file(name, path, usual)
        if within(file, self.copy):
            return usual
        if self._in_copy(file) == file:  # it is outside the repository
            return self._spec_for_installed(name, Path(file)) or usual
        return self._spec_for_working_tree(name, path, file)

    def _usual_spec(self, name: str, path: Sequence[str] | None, target: Any) -> ModuleSpec | None:
        """What the finders after this hook would import. One before it may itself be asking this hook."""
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            if not hasattr(finder, "find_spec"):
                continue
            spec = finder.find_spec(name, path, target)
            if spec:
                return spec
        return None

    def _in_copy(self, place: str) -> str:
        """The place in the copy that matches one in the working tree. Any other place is unchanged."""
        relative = within(place, self.root)
        if relative is None or within(place, self.copy):
            return place
        return str(self.copy / relative)

    def _search_copy(self, name: str, folders: Sequence[str | Path]) -> ModuleSpec | None:
        last_name = name.rpartition(".")[2]
        return PathFinder.find_spec(last_name, [self._in_copy(str(folder)) for folder in folders])

    def _spec_for_working_tree(self, name: str, path: Sequence[str] | None, file: str) -> ModuleSpec | None:
        """The copy's version of a file of the working tree. It may have been moved since the revision."""
        same_place = self._in_copy(file)
        if Path(same_place).is_file():
            return spec_from_file_location(name, same_place)
        found = self._search_copy(name, [_import_folder(Path(file)), *(path or sys.path)])
        if found and found.origin:
            return spec_from_file_location(name, found.origin)
        candidates = self.top_level.get(name, [])
        if len(candidates) == 1:
            return spec_from_file_location(name, candidates[0])
        raise ModuleNotFoundError(f"{within(file, self.root)} is not in the revision", name=name)

    def _spec_without_file(
        self, name: str, path: Sequence[str] | None, usual: ModuleSpec | None
    ) -> ModuleSpec | None:
        """For a module that only the copy has, or a namespace package, which is folders without a file."""
        found = self._search_copy(name, path or sys.path)
        if found and found.origin:
            return spec_from_file_location(name, found.origin)
        folders: list[str] = []
        for spec in (usual, found):
            if spec:
                folders += spec.submodule_search_locations or ()
        redirected = [self._in_copy(folder) for folder in folders]
        if not folders or (usual and redirected == folders):
            return usual
        namespace = ModuleSpec(name, None, is_package=True)
        namespace.submodule_search_locations = list(dict.fromkeys(redirected))
        return namespace

    def _spec_for_installed(self, name: str, file: Path) -> ModuleSpec | None:
        """The copy's own package, where Python would load an installed version of it or another checkout."""
        parts = name.split(".")
        if parts[0] in sys.stdlib_module_names:
            return None
        candidates = self.top_level.get(parts[-1], [])
        matches = [candidate for candidate in candidates if _is_version_of(candidate, file, parts[:-1])]
        if len(matches) > 1:
            raise ImportError(f"{name} is installed at {file}. Put the repository's own on PYTHONPATH.")
        return spec_from_file_location(name, matches[0]) if matches else None


def _top_level_modules(copy: Path) -> dict[str, list[Path]]:
    """The files of the packages and modules that are not inside a package, by their names."""
    found: dict[str, list[Path]] = {}
    for folder, subfolders, files in os.walk(copy):
        is_package = "__init__.py" in files and folder != str(copy)
        is_environment = "pyvenv.cfg" in files or "conda-meta" in subfolders
        if is_package:
            found.setdefault(Path(folder).name, []).append(Path(folder, "__init__.py"))
        if is_package or is_environment:
            subfolders.clear()  # os.walk then goes no deeper
            continue
        subfolders[:] = [name for name in subfolders if _may_hold_source(name)]
        for name in files:
            if name.endswith(".py"):
                found.setdefault(name.removesuffix(".py"), []).append(Path(folder, name))
    return found


def _may_hold_source(folder_name: str) -> bool:
    is_plain_name = folder_name.isidentifier() or "-" in folder_name[1:]
    return is_plain_name and folder_name not in _NOT_SOURCE_FOLDERS


def _import_folder(file: Path) -> Path:
    """The folder in which Python finds this module, or this package if the file is an `__init__.py`."""
    return file.parent.parent if file.stem == "__init__" else file.parent


def _is_version_of(candidate: Path, installed: Path, parent_packages: Sequence[str]) -> bool:
    """Whether two files are versions of one module, and do not merely share a name.

    We take them to be so if at least half of the names in the installed one are in the candidate too.
    """
    if candidate.name != installed.name:
        return False
    if not _import_folder(candidate).as_posix().endswith("/".join(parent_packages)):
        return False
    installed_names = _names_in(installed)
    shared_names = _names_in(candidate) & installed_names
    return 2 * len(shared_names) >= max(1, len(installed_names))


def _names_in(file: Path) -> set[bytes | str]:
    """The names of a module's functions and classes and, for a package, those of its files."""
    names: set[bytes | str] = set(_DEFINITION.findall(file.read_bytes()))
    if file.stem == "__init__":
        names |= {sibling.name for sibling in file.parent.glob("*.py")} - {file.name}
    return names


def _log_files_that_run(log: str) -> None:
    """Name in the log each file of code that this process has run, or runs from now on."""
    logged: set[str] = set()

    def record(file: Any) -> None:
        if not isinstance(file, str | os.PathLike) or str(file) in logged:
            return
        logged.add(str(file))
        if os.path.isfile(file):
            with open(log, "a", encoding="utf-8") as lines:
                print(os.path.abspath(file), file=lines)

    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "exec":  # (code,): an import, and also runpy and every other way to run a file
            record(getattr(arguments[0], "co_filename", None))
        elif event == "import":  # (module, file, ...): the file is given for a compiled extension
            record(arguments[1])
        elif event == "ctypes.dlopen":  # (library,)
            record(arguments[0])

    for name, module in list(sys.modules.items()):
        if name != "__main__":
            record(getattr(module, "__file__", None))
    sys.addaudithook(audit)


def main(root: str, copy: str, log: str) -> None:
    _log_files_that_run(log)
    sys.meta_path.insert(0, RedirectingFinder(Path(root), Path(copy)))
    runpy.run_module("workbench.bench.worker", run_name="__main__")


if __name__ == "__main__":
    main(*sys.argv[1:])
