"""Find the files that a study's code needs: the user's modules, R scripts, and whatever those name.

Each file gets a *place*, which is its path from the study's folder in a copy of the study. A module's place
follows from its name, and that of any other file from the path that the code gives for it. So a copy works
from its own folder, wherever the originals lay. Code is only read here, and never run.
"""

import ast
import posixpath
import re
import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from workbench.study.code import modules

_R_STRING = re.compile(r"""#.*|"([^"\n]*)"|'([^'\n]*)'""")  # a comment is matched so as to be passed over
_MAY_BE_PATH = re.compile(r"[^\x00-\x1f]{1,200}")
_HAS_ENDING = re.compile(r".*\.\w+")
_ANY_NAME = re.compile(r"[*/_.-]+\w+")  # such as *.csv
_ALL_CODE = ("*.py", "*.R")


class Folder(NamedTuple):
    """A folder from which code may give paths."""

    path: Path
    place: str


@dataclass
class StudyFiles:
    """The files of a study, by their places."""

    code: dict[str, bytes] = field(default_factory=dict)
    data: dict[str, Path] = field(default_factory=dict)  # where each is now
    moved: dict[str, str] = field(default_factory=dict)  # the place for each full path in the config
    lacking: list[str] = field(default_factory=list)  # a sentence for each thing that a copy would lack
    packages: set[str] = field(default_factory=set)  # the installed modules that the code imports


class FileFinder:
    """Adds files to `found`, each with all that it needs in turn."""

    def __init__(self, study: Path, results: Path) -> None:
        self.found = StudyFiles()
        self.study = study
        self.results = results.resolve()
        self.usual_folders = [Folder(Path.cwd(), ""), Folder(study, "")]

    def add_from_config(self, name: str, folder: Path, is_code: bool) -> None:
        """A file that the config names. One with a full path is moved, as the config can be rewritten."""
        place = posixpath.normpath(Path(name).as_posix())
        path = folder / name
        if Path(name).is_absolute():
            place = self.found.moved.get(name) or self.free_place(
                path.name if is_code else f"data/{path.name}"
            )
            self.found.moved[name] = place
        if path.is_file():
            self._add_file(path, place, is_code)

    def free_place(self, place: str) -> str:
        while place in self.found.code or place in self.found.data:
            folder, name = posixpath.split(place)
            place = posixpath.join(folder, f"other_{name}")
        return place

    def add_code(self, content: bytes, place: str, folder: Path) -> None:
        """Code that is run from `folder`, whether or not it has a file there."""
        if place in self.found.code:
            if self.found.code[place] != content:
                self._lacks(f"Two different files are called {place}, and only the first is kept.")
            return
        self.found.code[place] = content
        own = Folder(folder, posixpath.dirname(place))
        folders = [own, *self.usual_folders]
        if is_r_file(place):
            matches = _R_STRING.finditer(content.decode(errors="replace"))
            self.add_named([match[1] or match[2] or "" for match in matches], folders, place)
        elif place.endswith(".py"):
            self.add_modules(modules.parse_source(content).imports)
            if re.search(rb"parent\.parent|parents\[1\]", content):
                folders.append(Folder(folder.parent, posixpath.join(own.place, "..")))
            self.add_named(_strings_in_python(content), folders, place)

    def add_modules(self, names: Iterable[str]) -> None:
        """The user's among these modules. Of the others, the installed ones are noted."""
        with_packages = {parent for name in names for parent in modules.with_parents(name)} - {"__main__"}
        users = set(filter(modules.is_users, with_packages))
        others = {name for name in with_packages - users if "." not in name and not modules.is_own(name)}
        self.found.packages |= others - sys.stdlib_module_names
        for name in sorted(modules.transitive_imports(users, modules.imports_of)):
            file = modules.file_of(name)
            if file and modules.is_compiled(name):
                self._lacks(f"The compiled module {name} is not kept: build it again.")
            elif file:
                place = name.replace(".", "/") + ("/__init__.py" if file.stem == "__init__" else ".py")
                self._add_file(file, place, is_code=True)

    def add_named(self, strings: Collection[str], folders: list[Folder], owner: str) -> None:
        """The files that these strings name from these folders, alone or after the name of a folder."""
        texts = sorted({text for text in strings if _MAY_BE_PATH.fullmatch(text) and text.strip("./\\ ")})
        names = [text for text in texts if _HAS_ENDING.fullmatch(text)]
        for text in texts:
            if Path(text).is_absolute() and text not in self.found.moved:
                self._note_full_path(Path(text), names, owner)
        for folder in dict.fromkeys(folders):
            # Outside a folder that the code names, a pattern such as *.csv would take unrelated files.
            specific = [name for name in names if not _ANY_NAME.fullmatch(name) or name in _ALL_CODE]
            self._add_matches(folder, specific)
            for text in texts:
                if not Path(text).is_absolute() and _is_folder(folder.path / text):
                    self._add_matches(Folder(folder.path / text, posixpath.join(folder.place, text)), names)

    def _add_matches(self, folder: Folder, names: list[str]) -> None:
        for name in names:
            for path in _matches(folder.path, name):
                place = posixpath.join(folder.place, path.relative_to(folder.path).as_posix())
                if path.name.startswith("."):
                    self._lacks(f"The hidden file {path.name} is not kept.")
                elif not self._is_result(path):
                    self._add_file(path, posixpath.normpath(place), _is_code(path.name))

    def _note_full_path(self, path: Path, names: list[str], owner: str) -> None:
        within = [file for name in names for file in _matches(path, name)] if _is_folder(path) else []
        for file in [*_matches(Path(path.anchor), str(path.relative_to(path.anchor))), *within]:
            self._lacks(f"{owner} names {file} by its full path, which a copy of the study cannot follow.")

    def _add_file(self, path: Path, place: str, is_code: bool) -> None:
        try:
            if is_code:
                self.add_code(path.read_bytes(), place, path.parent)
            elif place not in self.found.code and not self.found.data.setdefault(place, path).samefile(path):
                self._lacks(f"Two different files are called {place}, and only the first is kept.")
        except OSError as error:
            self._lacks(f"{path} cannot be read: {error.strerror}.")

    def _is_result(self, path: Path) -> bool:
        """Whether a run wrote it. Results may also be written into the study's own folder."""
        if not path.resolve().is_relative_to(self.results):
            return False
        return not any(folder.path.resolve().is_relative_to(self.results) for folder in self.usual_folders)

    def _lacks(self, sentence: str) -> None:
        if sentence not in self.found.lacking:
            self.found.lacking.append(sentence)


def _strings_in_python(content: bytes) -> list[str]:
    """Its literal strings. An f-string becomes a pattern, with a * for each value."""
    strings = []
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(content)):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                strings.append(node.value)
            elif isinstance(node, ast.JoinedStr):
                pieces = (str(part.value) if isinstance(part, ast.Constant) else "*" for part in node.values)
                strings.append(re.sub(r"\*+", "*", "".join(pieces)).removeprefix("*/"))
    return strings


def _matches(folder: Path, name: str) -> Iterator[Path]:
    """The files of this name or pattern. Most strings are neither, and some are no valid path."""
    with suppress(OSError, ValueError):
        if not Path(name).is_absolute():
            is_pattern = "*" in name and _HAS_ENDING.fullmatch(name)
            yield from filter(Path.is_file, sorted(folder.glob(name)) if is_pattern else [folder / name])


def _is_folder(path: Path) -> bool:
    with suppress(OSError):
        return path.is_dir()
    return False


def _is_code(name: str) -> bool:
    return name.endswith(".py") or is_r_file(name)


def is_r_file(name: str) -> bool:
    return name.endswith((".R", ".r"))
