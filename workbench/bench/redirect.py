"""Start the worker so that all of a repository's modules come from one copy of it, and log what runs.

    python redirect.py REPOSITORY COPY LOG

It is a script and needs only the standard library, because the workbench may itself be in the repository.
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


@cache
def within(file: str, folder: Path) -> Path | None:
    """Where a file is in a folder, unless it is outside, or in a Python environment there."""
    path = Path(file).resolve()
    if not path.is_relative_to(folder) or path.is_relative_to(Path(sysconfig.get_path("stdlib")).resolve()):
        return None
    relative = path.relative_to(folder)
    return None if {"site-packages", "dist-packages"} & set(relative.parts) else relative


class Finder:
    """Asks Python's own finders where a module is, and answers with the same place in the copy."""

    def __init__(self, root: Path, copy: Path) -> None:
        self.root, self.copy = root, copy
        self.top_level: dict[str, list[Path]] = {}  # the packages and modules of the copy
        for folder, folders, files in os.walk(copy):
            if "__init__.py" in files and folder != str(copy):
                self.top_level.setdefault(Path(folder).name, []).append(Path(folder, "__init__.py"))
                folders.clear()
            elif "pyvenv.cfg" in files or "conda-meta" in folders:
                folders.clear()
            else:
                folders[:] = [name for name in folders if name.isidentifier() or "-" in name[1:]]
                folders[:] = [
                    name for name in folders if name not in ("build", "site-packages", "node_modules")
                ]
                for name in (name for name in files if name.endswith(".py")):
                    self.top_level.setdefault(name[:-3], []).append(Path(folder, name))

    def moved(self, place: str) -> str:
        relative = within(place, self.root)
        return place if relative is None or within(place, self.copy) else str(self.copy / relative)

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        others = (each for each in sys.meta_path if each is not self and hasattr(each, "find_spec"))
        usual = next(filter(None, (each.find_spec(name, path, target) for each in others)), None)
        if usual and usual.origin in ("built-in", "frozen"):
            return usual
        file = usual.origin if usual and usual.has_location else None
        if file and self.moved(file) == file:
            return usual if within(file, self.copy) else self.installed(name, Path(file)) or usual
        if file and Path(self.moved(file)).is_file():
            return spec_from_file_location(name, self.moved(file))
        # A namespace package, or a module that is elsewhere in the copy.
        places = [*(path or sys.path)]
        if file:
            places.insert(0, str(Path(file).parents[Path(file).stem == "__init__"]))
        found = PathFinder.find_spec(name.rpartition(".")[2], [self.moved(str(each)) for each in places])
        if found and found.origin:
            return spec_from_file_location(name, found.origin)
        if file and len(candidates := self.top_level.get(name, [])) == 1:
            return spec_from_file_location(name, candidates[0])
        if file:
            raise ModuleNotFoundError(f"{within(file, self.root)} is not in the revision", name=name)
        folders = [each for spec in (usual, found) if spec for each in spec.submodule_search_locations or ()]
        if not folders or usual and all(self.moved(each) == each for each in folders):
            return usual
        namespace = ModuleSpec(name, None, is_package=True)
        namespace.submodule_search_locations = list(dict.fromkeys(map(self.moved, folders)))
        return namespace

    def installed(self, name: str, file: Path) -> ModuleSpec | None:
        """The repository's own package, where Python would load an installed copy or another checkout."""
        parts, last = name.split("."), name.rpartition(".")[2]
        if parts[0] in sys.stdlib_module_names:
            return None
        twins = [
            each
            for each in self.top_level.get(last, ())
            if each.name == file.name
            and each.parents[each.stem == "__init__"].as_posix().endswith("/".join(parts[:-1]))
            and len(_contents(each) & _contents(file)) * 2 >= max(1, len(_contents(file)))
        ]
        if len(twins) > 1:
            raise ImportError(f"{name} is installed at {file}. Put the repository's own on PYTHONPATH.")
        return spec_from_file_location(name, twins[0]) if twins else None


def _contents(file: Path) -> set[bytes | str]:
    """The names of a package's files, or of a module's definitions. They tell a twin from a namesake."""
    files = (
        {each.name for each in file.parent.glob("*.py")} - {file.name} if file.stem == "__init__" else set()
    )
    return {*files, *re.findall(rb"^(?:def|class) (\w+)", file.read_bytes(), re.MULTILINE)}


def main(root: str, copy: str, log: str) -> None:
    logged: set[str] = set()

    def note(file: Any) -> None:
        if isinstance(file, str | os.PathLike) and str(file) not in logged:
            logged.add(str(file))
            if os.path.isfile(file):
                with open(log, "a", encoding="utf-8") as lines:
                    print(os.path.abspath(file), file=lines)

    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "exec":  # an import, and also runpy and every other way to run a file
            note(getattr(arguments[0], "co_filename", None))
        elif event in ("import", "ctypes.dlopen"):  # compiled code
            note(arguments[event == "import"])

    for name, module in list(sys.modules.items()):
        note(getattr(module, "__file__", None) if name != "__main__" else None)
    sys.addaudithook(audit)
    sys.meta_path.insert(0, Finder(Path(root), Path(copy)))
    runpy.run_module("workbench.bench.worker", run_name="__main__")


if __name__ == "__main__":
    main(*sys.argv[1:])
