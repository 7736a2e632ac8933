"""A hash of all that a plug-in can reach, so that rows made by other code are never pooled with its own.

- In the plug-in's own file, the functions, classes and values that it names count one by one. A dynamic
  look-up, or a value that cannot be read, makes the whole file count.
- Any other module of the user's counts whole, with what it imports, and so do the workbench's.
- Installed packages count by their version. Comments and docstrings do not count.

Functions and values are read from memory, and workers are sent exactly those that were read.
"""

import ast
import hashlib
import re
import sys
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import workbench
from workbench.dgp.registry import DGPS
from workbench.settings import inner
from workbench.study.planning import bytecode, statements
from workbench.study.planning.code import STUDY_MODULE, import_users, warn_if_edited
from workbench.study.planning.modules import (
    Namespace,
    absolute,
    are_users,
    closure,
    digest,
    file_digest,
    file_of,
    imports_of,
    is_compiled,
    is_own,
    is_users,
    lineage,
    module_digest,
    module_of,
    version,
)
from workbench.study.planning.parts import contents, is_importable, special_parts

__all__ = ["Fingerprinter", "Scope", "digest", "module_digest"]

# Code that uses one of these can look up, by a computed name: any of its globals; any attribute of a module
# that it holds; any module.
_ANY_GLOBAL = {"globals", "eval", "exec"}
_ANY_GLOBAL_ATTRIBUTES = {"modules", "f_globals", "__globals__", "__subclasses__"}
_ANY_ATTRIBUTE = {"getattr", "vars", "dir", "attrgetter", "methodcaller", "getmembers", "__dict__", "eval"}
_ANY_MODULE = {"import_module", "__import__", "run_path", "run_module", "exec_module", "exec", "modules"}
_ANY_MODULE |= {"addsitedir", "resolve_name", "pydoc"}
_NOTEBOOK_NAMES = re.compile(r"_+|_i*\d*|_[iod]h|In|Out|exit|quit|open|get_ipython|__\w+__|@.*")
_DOTTED = re.compile(r"\w+(\.\w+)*")
_IMPORT_TRIVIA = {"__builtins__", "__spec__", "__loader__", "__path__", "__cached__", "__doc__"}
_CLASS_TRIVIA = {"__module__", "__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "_abc_impl"}

Owner = tuple[Namespace, str] | None  # the global through which a value was reached


@dataclass(eq=False)
class Scope:
    """Those globals of one of the user's modules that plug-ins can reach."""

    namespace: Namespace
    names: set[str] = field(default_factory=set)
    rebuilt: set[str] = field(default_factory=set)  # those that a worker must build from their source


class Fingerprinter:
    """Hashes plug-ins, and remembers what it met on the way. Paths within `folder` count from there."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = str(folder.resolve()) if folder and folder.resolve().name else None
        self.scopes: dict[int, Scope] = {}  # by the id of the namespace
        self.own_modules: set[str] = set()
        self.public_names: set[str] = set()  # the workbench's, such as the `lmm` of `wb.lmm`
        self.dgps: dict[str, Any] = {}  # those that plug-ins draw from by name
        self.mentioned: set[str] = set()  # every name that the code spells out
        self.imports_any = False  # some plug-in imports a module by a computed name
        self.imports, self.digest = cache(imports_of), cache(module_digest)

    def __call__(self, plugin: Any, settings: dict[str, Any] | None = None) -> str:
        module = sys.modules.get(getattr(inner(plugin), "__module__", None) or "")
        home = getattr(inner(plugin), "__globals__", getattr(module, "__dict__", None))
        walk = _Walk(self, plugin)
        walk.add([plugin, *sorted((settings or {}).items())], (home, "") if home else None)
        return walk.finish()

    def complete_modules(self) -> None:
        """A module that a worker imports from disk may want anything from the modules that it is sent."""
        walk = _Walk(self, None)
        walk.reads_any = True
        for key, scope in self.scopes.items():
            if scope.namespace.get("__spec__") and module_of(scope.namespace) not in (None, "__main__"):
                walk.held[key] = scope.namespace
        walk.look_up()
        walk.finish()

    def rebuild(self, namespace: Namespace, name: str) -> None:
        """Have workers build a global from its source, and reach what that source needs."""
        walk = _Walk(self, None)
        walk.rebuild(namespace, name, statements.building(namespace, name))
        walk.finish()


class _Walk:
    """One pass over everything that a plug-in refers to, breadth first."""

    def __init__(self, found: Fingerprinter, plugin: Any) -> None:
        self.found, self.hash = found, hashlib.sha256()
        self.homes = {getattr(each, "__module__", None) for each in (plugin, inner(plugin))}
        self.waiting: deque[tuple[Any, Owner]] = deque()
        self.seen: dict[int, tuple[int, Any]] = {}  # each value is kept alive, so its id is not used again
        self.done: set[tuple[Any, ...]] = set()
        self.words: set[str] = set()  # the names of attributes, and the names in strings
        self.held: dict[int, Namespace] = {}  # the user's modules whose attributes the code may read
        self.held_own: set[str] = set()
        self.whole: dict[int, Namespace] = {}  # those of which it may read any global
        self.modules: set[str] = set()  # those that count with all that they import
        self.importers: dict[int, Namespace] = {}  # those that may import any module
        self.reads_any = False

    def finish(self) -> str:
        while self.waiting:
            while self.waiting:
                self.visit(*self.waiting.popleft())
            self.look_up()
        for namespace in self.importers.values():
            self.count_neighbours(Path(namespace.get("__file__") or "notebook").parent)
        for name in sorted(closure(self.modules, self.found.imports)):
            if is_own(name) or name not in self.homes:
                self.count_module(name)
        return self.hash.hexdigest()[:20]

    def write(self, *texts: object) -> None:
        self.hash.update(repr(texts).encode())

    def add(self, values: Sequence[Any], owner: Owner) -> None:
        self.write(len(values))
        self.waiting.extend((value, owner) for value in values)

    def is_new(self, *task: Any) -> bool:
        new = task not in self.done
        self.done.add(task)
        return new

    def visit(self, value: Any, owner: Owner) -> None:
        kind = type(value)
        if value is None or kind in (bool, int, float, complex):
            self.write(value)
        elif kind in (bytes, bytearray):
            self.write(hashlib.sha256(value).digest())
        elif kind is str or issubclass(kind, PurePath):
            self.text(str(value), owner)
        elif kind is tuple:
            self.add(value, owner)
        elif id(value) in self.seen:
            self.write("again", self.seen[id(value)][0])
        elif value is not sys.modules:
            self.seen[id(value)] = len(self.seen), value
            self.write(kind.__name__)
            if issubclass(kind, ModuleType):
                self.hold(value.__name__, value)
            elif kind is FunctionType:
                self.function(value, owner)
            else:
                self.thing(value, owner)

    def text(self, text: str, owner: Owner) -> None:
        portable = text.replace(self.found.folder, "<study>") if self.found.folder else text
        self.write(STUDY_MODULE.sub("<study>", portable))
        self.words.update(bytecode.words_in(text))
        if re.fullmatch(r"workbench(\.\w+)+", text):  # a model that is loaded on first use
            self.library(text)
        if owner and are_users(owner[0]):
            for name in bytecode.variables_in(text):
                self.variable(owner[0], name)

    def thing(self, value: Any, owner: Owner) -> None:
        try:
            if isinstance(value, type) and special_parts(value) is None:
                self.add(self.members(value), owner)
            else:
                self.add(contents(value), owner)
        except Exception:  # such as a database connection: only the source can say what it holds
            if owner and are_users(owner[0]) and self.is_new("unreadable", id(owner[0]), owner[1]):
                self.count_file(owner[0])
                self.code(statements.compiled(owner[0], statements.building(*owner)), owner[0])

    def members(self, kind: type) -> list[Any]:
        self.write(kind.__qualname__)
        if is_importable(kind):
            self.library(kind.__module__)
            if kind.__module__ not in self.homes or is_own(kind.__module__):
                return []
        elif kind.__module__ in sys.modules and is_users(kind.__module__):
            self.enter(vars(sys.modules[kind.__module__]))
        members = sorted(vars(kind).items(), key=lambda item: item[0])
        kept = {k: v for k, v in members if k not in _CLASS_TRIVIA and (k != "__annotations__" or v)}
        return [type(kind), kind.__bases__, kept]

    def function(self, function: FunctionType, owner: Owner) -> None:
        namespace, module = function.__globals__, str(function.__globals__.get("__name__"))
        self.write(function.__qualname__)
        if are_users(namespace) or module in self.homes or is_own(module) and not is_importable(function):
            self.found.mentioned |= self.code(function.__code__, namespace)
        else:
            self.library(module)
            if is_importable(function):
                return
        enclosed = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                enclosed.append(cell.cell_contents)
        self.add([function.__defaults__, function.__kwdefaults__, enclosed, vars(function)], owner)
        with suppress(NameError):
            self.add([function.__annotations__], owner)

    def code(self, code: CodeType, namespace: Namespace) -> set[str]:
        """Follow some code, and return the names that it mentions."""
        text, variables, words, imports = bytecode.read(code)
        self.write(text)
        self.words |= words
        self.enter(namespace)
        for name in variables:
            self.variable(namespace, name)
        for name in imports:
            for module in lineage(absolute(name, namespace.get("__package__"))):
                self.hold(module)
        names = {*variables, *words}
        if are_users(namespace):
            self.reads_any |= bool(names & _ANY_ATTRIBUTE)
            if names & _ANY_MODULE or {"sys", "path"} <= names and imports:
                self.importers[id(namespace)], self.found.imports_any = namespace, True
            if _ANY_GLOBAL.intersection(variables) or _ANY_GLOBAL_ATTRIBUTES & words:
                self.whole[id(namespace)], self.reads_any = namespace, True
        return names

    def enter(self, namespace: Namespace) -> None:
        """Note that the plug-in uses some of these globals."""
        if not self.is_new("enter", id(namespace)):
            return
        module = module_of(namespace)
        if not are_users(namespace):
            self.count_module(str(namespace.get("__name__")))
            return
        self.found.scopes.setdefault(id(namespace), Scope(namespace))
        if namespace.get("__name__") not in self.homes and namespace.get("__spec__") and module != "__main__":
            self.modules |= {module} if module else set()
            self.count_file(namespace)
        for statement in statements.registering(namespace):
            for name in statements.bound_by(statement):
                self.rebuild(namespace, name, [statement])

    def variable(self, namespace: Namespace, name: str) -> None:
        if name in namespace and name not in _IMPORT_TRIVIA and self.is_new("global", id(namespace), name):
            self.enter(namespace)
            if scope := self.found.scopes.get(id(namespace)):
                scope.names.add(name)
            self.write(name)
            self.add([namespace[name]], (namespace, name))

    def rebuild(self, namespace: Namespace, name: str, source: list[ast.stmt]) -> None:
        self.words.add(name)  # it may come from `import *`
        self.found.mentioned |= self.code(statements.compiled(namespace, source), namespace)
        self.found.scopes[id(namespace)].rebuilt.add(name)
        self.add([name], None)

    def hold(self, name: str, module: ModuleType | None = None) -> None:
        """A module that the code holds or imports. One of the user's is imported now, to be read."""
        is_file = module is not None and "__file__" in vars(module) and are_users(vars(module))
        if is_own(name):
            self.held_own.add(name)
            self.library(name)
        elif (is_file or is_users(name)) and not is_compiled(name):
            if module := module or import_users(name):
                self.held[id(vars(module))] = vars(module)
                self.enter(vars(module))
            else:
                self.modules.add(name)
        elif is_users(name) or not is_users(name.partition(".")[0]):  # else a name within a module
            self.library(name)

    def library(self, module: str) -> None:
        if is_own(module) or is_users(module):
            self.modules |= {module} if module != "workbench" and file_of(module) else set()
        else:
            self.write(module, version(module.partition(".")[0]))

    def look_up(self) -> None:
        """Add what the code may reach through a module or a registry, by any name that it mentions."""
        for name in closure(self.held_own, self.mentioned_within):
            self.library(name)
        for name in (
            sorted(self.words.intersection(vars(workbench)["__all__"]))
            if "workbench" in self.held_own
            else ()
        ):
            with suppress(ImportError):
                self.library(getattr(workbench, name).__module__)
                self.found.public_names.add(name)
        for key, namespace in list(self.held.items()):
            if self.reads_any:
                self.whole[key] = namespace
            for name in sorted(namespace.keys() & {*self.words, "__getattr__", "__all__"}):
                self.variable(namespace, name)
        for namespace in list(self.whole.values()):
            self.count_file(namespace)
            for name, value in sorted(namespace.items(), key=lambda item: item[0]):
                if not _NOTEBOOK_NAMES.fullmatch(name) and type(value).__name__ != "Results":
                    self.variable(namespace, name)
        for name in sorted(self.words) if "workbench.dgp.registry" in self.modules else ():
            if self.is_new("dgp", name) and name in DGPS:
                self.found.dgps[name] = DGPS[name]
                self.add([DGPS[name]], None)
        for name in sorted(self.words - {"__main__"}) if self.importers else ():
            if self.is_new("module", name) and _DOTTED.fullmatch(name) and is_users(name) and file_of(name):
                self.modules.add(name)
                self.add([sys.modules[name]] if name in sys.modules else [], None)

    def mentioned_within(self, package: str) -> set[str]:
        file = file_of(package)
        inside = {each.stem for each in file.parent.iterdir()} if file and file.stem == "__init__" else set()
        return {f"{package}.{name}" for name in inside & self.words if not name.startswith("_")}

    def count_module(self, name: str) -> None:
        self.write(name, self.found.digest(name))
        if is_own(name):
            self.found.own_modules.add(name)
        elif is_users(name):
            warn_if_edited(name, self.found.digest(name))

    def count_file(self, namespace: Namespace) -> None:
        file = namespace.get("__file__")
        if isinstance(file, str) and self.is_new("file", file) and Path(file).is_file():
            self.write(file_digest(Path(file)))

    def count_neighbours(self, folder: Path) -> None:
        """A module that is imported by a computed name may be any that lies beside the code."""
        named = (each for each in folder.glob("*") if each.name in self.words and each.is_dir())
        files = [*folder.glob("*.py"), *(file for each in named for file in each.rglob("*.py"))]
        self.write(sorted(map(file_digest, files)))
