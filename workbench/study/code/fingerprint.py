"""A hash of all that a plug-in can reach, so that rows made by other code are never pooled with its own.

- In the plug-in's own file, the functions, classes and values that it names count one by one. A look-up by
  a computed name, or a value that cannot be read, makes the whole file count.
- Any other module of the user's counts whole, with what it imports, and so do the workbench's.
- Installed packages count by their version. Comments and docstrings do not count.

`Fingerprinter` is the way in. For each plug-in it starts a `_Traversal`, which goes from the function to the
globals that it names, from those to what they hold, and so on, and writes all that it meets into one hash.
Functions and values are read from memory, and workers are sent exactly those that were read.
"""

import hashlib
import re
import sys
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from operator import itemgetter
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import workbench
from workbench.dgp.registry import DGPS
from workbench.settings import inner
from workbench.study.code import modules, statements
from workbench.study.code.bytecode import read_bytecode, variables_in, words_in
from workbench.study.code.loading import STUDY_MODULE, import_users_module, warn_if_edited
from workbench.study.code.modules import Namespace, file_of, is_own, is_users, is_users_namespace, module_of
from workbench.study.code.values import contents, is_importable, special_reduction

_OWN_MODULE_NAME = re.compile(r"workbench(\.\w+)+")
_DOTTED_NAME = re.compile(r"\w+(\.\w+)*")
# Python and IPython define the names below, and they say nothing of what the user's code does.
_NOTEBOOK_NAMES = re.compile(r"_+|_i*\d*|_[iod]h|In|Out|exit|quit|open|get_ipython|__\w+__|@.*")
_MODULE_TRIVIA = {"__builtins__", "__spec__", "__loader__", "__path__", "__cached__", "__doc__"}
_CLASS_TRIVIA = {"__module__", "__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "_abc_impl"}


@dataclass(eq=False)
class Scope:
    """Those globals of one of the user's modules that plug-ins can reach."""

    namespace: Namespace
    names: set[str] = field(default_factory=set)


class _Global(NamedTuple):
    """The global variable through which a value was reached."""

    namespace: Namespace
    name: str


class Fingerprinter:
    """Hashes plug-ins, and remembers what it met on the way, which is what workers must be sent.

    Paths within `folder` are hashed from there, so that a study can be moved.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = str(folder.resolve()) if folder and folder.resolve().name else None
        self.scopes: dict[int, Scope] = {}  # by the id of the namespace
        self.own_modules: set[str] = set()
        self.public_names: set[str] = set()  # the workbench's, such as the `lmm` of `wb.lmm`
        self.dgps: dict[str, Any] = {}  # those that plug-ins draw from by name
        self.mentioned: set[str] = set()  # every name that the code spells out
        self.imports_any = False  # some plug-in imports a module by a computed name
        # Each file is read once for a study, and again for the next.
        self.imports_of = cache(modules.imports_of)
        self.module_digest = cache(modules.module_digest)

    def __call__(self, plugin: Any, settings: dict[str, Any] | None = None) -> str:
        """The hash of a plug-in and its settings. The name of one of our modules stands for its code."""
        function = inner(plugin)
        module = sys.modules.get(getattr(function, "__module__", None) or "")
        namespace = getattr(function, "__globals__", getattr(module, "__dict__", None))
        source = _Global(namespace, "") if namespace else None
        traversal = _Traversal(self, plugin)
        traversal.enqueue([plugin, *sorted((settings or {}).items())], source)
        return traversal.finish()

    def reach_whole_modules(self) -> None:
        """Reach every global of the user's imported modules that have been met.

        A module that a worker imports from disk may want anything from the modules that the worker is sent.
        """
        traversal = _Traversal(self, None)
        traversal.reads_any_attribute = True
        for key, scope in self.scopes.items():
            if _is_imported(scope.namespace) and module_of(scope.namespace) is not None:
                traversal.held[key] = scope.namespace
        traversal.follow_look_ups()
        traversal.finish()


class _Traversal:
    """One pass over everything that a plug-in refers to, breadth first."""

    def __init__(self, reached: Fingerprinter, plugin: Any) -> None:
        self.reached = reached
        self.hash = hashlib.sha256()
        # The modules that define the plug-in. They count name by name, and not whole.
        self.homes = {getattr(plugin, "__module__", None), getattr(inner(plugin), "__module__", None)}
        self.queue: deque[tuple[Any, _Global | None]] = deque()
        self.order: dict[int, int] = {}  # in which values were visited, by their id
        self.kept_alive: list[Any] = []  # those values, so that no id is used again
        self.done: set[tuple[Any, ...]] = set()
        self.words: set[str] = set()  # the names of attributes, and the names in strings
        self.whole_modules: set[str] = set()  # those that count with all that they import

        # What the code may look up as it runs. Namespaces are the user's, and go by their id.
        self.held: dict[int, Namespace] = {}  # modules whose attributes it may read
        self.held_own: set[str] = set()  # the same, of the workbench
        self.reads_any_attribute = False
        self.any_global_of: dict[int, Namespace] = {}  # those of which it may read any global
        self.any_import_from: dict[int, Namespace] = {}  # those whose code may import any module

    def finish(self) -> str:
        """Visit all that can be reached from the queue, and return the hash."""
        while self.queue:
            while self.queue:
                self.visit(*self.queue.popleft())
            self.follow_look_ups()
        for namespace in self.any_import_from.values():
            self.hash_neighbours(Path(namespace.get("__file__") or "notebook").parent)
        for name in sorted(modules.transitive_imports(self.whole_modules, self.reached.imports_of)):
            if is_own(name) or name not in self.homes:
                self.hash_module(name)
        return self.hash.hexdigest()[:20]

    def write(self, *items: object) -> None:
        self.hash.update(repr(items).encode())

    def enqueue(self, values: Sequence[Any], source: _Global | None) -> None:
        self.write(len(values))
        self.queue.extend((value, source) for value in values)

    def first_time(self, *task: Any) -> bool:
        """True only the first time that it is asked about a task."""
        is_new = task not in self.done
        self.done.add(task)
        return is_new

    # Values

    def visit(self, value: Any, source: _Global | None) -> None:
        kind = type(value)
        if value is None or kind in (bool, int, float, complex):
            self.write(value)
        elif kind in (bytes, bytearray):
            self.write(hashlib.sha256(value).digest())
        elif kind is str or issubclass(kind, PurePath):
            self.visit_text(str(value), source)
        elif kind is tuple:
            self.enqueue(value, source)
        elif id(value) in self.order:
            self.write("again", self.order[id(value)])
        elif value is not sys.modules:
            self.order[id(value)] = len(self.order)
            self.kept_alive.append(value)
            self.write(kind.__name__)
            if issubclass(kind, ModuleType):
                self.visit_module(value.__name__, value)
            elif kind is FunctionType:
                self.visit_function(value, source)
            else:
                self.visit_object(value, source)

    def visit_text(self, text: str, source: _Global | None) -> None:
        portable = text.replace(self.reached.folder, "<study>") if self.reached.folder else text
        self.write(STUDY_MODULE.sub("<study>", portable))
        self.words.update(words_in(text))
        if _OWN_MODULE_NAME.fullmatch(text):  # such as that of a model, which is loaded on first use
            self.depend_on(text)
        if source and is_users_namespace(source.namespace):
            for name in variables_in(text):
                self.visit_global(source.namespace, name)

    def visit_object(self, value: Any, source: _Global | None) -> None:
        try:
            if isinstance(value, type) and special_reduction(value) is None:
                self.enqueue(self.class_contents(value), source)
            else:
                self.enqueue(contents(value), source)
        except Exception:  # such as a database connection: only the source code can say what it holds
            if source and is_users_namespace(source.namespace):
                self.visit_building_statements(source.namespace, source.name)

    def visit_building_statements(self, namespace: Namespace, name: str) -> None:
        if self.first_time("unreadable", id(namespace), name):
            self.hash_file(namespace)
            building = statements.statements_building(namespace, name)
            self.visit_code(statements.compile_statements(namespace, building), namespace)

    def class_contents(self, kind: type) -> list[Any]:
        """A class's metaclass, bases and members. There are none to read if its module stands for it."""
        module = kind.__module__
        self.write(kind.__qualname__)
        if is_importable(kind):
            self.depend_on(module)
            if module not in self.homes or is_own(module):
                return []
        elif module in sys.modules and is_users(module):
            self.enter(vars(sys.modules[module]))
        members = {}
        for name, member in sorted(vars(kind).items(), key=itemgetter(0)):
            is_empty_annotations = name == "__annotations__" and not member  # merely reading them adds this
            if name not in _CLASS_TRIVIA and not is_empty_annotations:
                members[name] = member
        return [type(kind), kind.__bases__, members]

    # Code

    def visit_function(self, function: FunctionType, source: _Global | None) -> None:
        namespace = function.__globals__
        module = str(namespace.get("__name__"))
        self.write(function.__qualname__)
        is_own_closure = is_own(module) and not is_importable(function)
        if is_users_namespace(namespace) or module in self.homes or is_own_closure:
            self.reached.mentioned |= self.visit_code(function.__code__, namespace)
        else:
            self.depend_on(module)
            if is_importable(function):
                return
        enclosed = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                enclosed.append(cell.cell_contents)
        self.enqueue([function.__defaults__, function.__kwdefaults__, enclosed, vars(function)], source)
        with suppress(NameError):
            self.enqueue([function.__annotations__], source)

    def visit_code(self, code: CodeType, namespace: Namespace) -> set[str]:
        """Follow the globals and imports of some code, and return the names that it mentions."""
        bytecode = read_bytecode(code)
        self.write(bytecode.text)
        self.words |= bytecode.words
        self.enter(namespace)
        for name in bytecode.variables:
            self.visit_global(namespace, name)
        for name in bytecode.imports:
            for module in modules.with_parents(modules.absolute_name(name, namespace.get("__package__"))):
                self.visit_module(module)
        if is_users_namespace(namespace):
            if bytecode.may_read_any_attribute:
                self.reads_any_attribute = True
            if bytecode.may_import_any_module:
                self.any_import_from[id(namespace)] = namespace
                self.reached.imports_any = True
            if bytecode.may_read_any_global:
                self.any_global_of[id(namespace)] = namespace
                self.reads_any_attribute = True
        return bytecode.names

    def visit_global(self, namespace: Namespace, name: str) -> None:
        if name not in namespace or name in _MODULE_TRIVIA:
            return
        if self.first_time("global", id(namespace), name):
            self.enter(namespace)
            if id(namespace) in self.reached.scopes:
                self.reached.scopes[id(namespace)].names.add(name)
            self.write(name)
            self.enqueue([namespace[name]], _Global(namespace, name))

    # Modules

    def enter(self, namespace: Namespace) -> None:
        """Note that the plug-in uses some of these globals."""
        if not self.first_time("enter", id(namespace)):
            return
        if not is_users_namespace(namespace):
            self.hash_module(str(namespace.get("__name__")))
            return
        self.reached.scopes.setdefault(id(namespace), Scope(namespace))
        if namespace.get("__name__") not in self.homes and _is_imported(namespace):
            module = module_of(namespace)
            if module:
                self.whole_modules.add(module)
            self.hash_file(namespace)
        for definition in statements.registering_definitions(namespace):
            self.words |= statements.names_bound_by(definition)  # it may come from `import *`
            self.visit_code(statements.compile_statements(namespace, [definition]), namespace)

    def visit_module(self, name: str, module: ModuleType | None = None) -> None:
        """A module that the code holds, or imports by `name`. The user's are imported now, to be read."""
        is_users_file = module is not None and "__file__" in vars(module) and is_users_namespace(vars(module))
        if is_own(name):
            self.held_own.add(name)
            self.depend_on(name)
        elif (is_users_file or is_users(name)) and not modules.is_compiled(name):
            module = module or import_users_module(name)
            if module:
                self.held[id(vars(module))] = vars(module)
                self.enter(vars(module))
            else:
                self.whole_modules.add(name)
        elif is_users(name) or not is_users(name.partition(".")[0]):  # else it is a name within a module
            self.depend_on(name)

    def depend_on(self, module: str) -> None:
        """Count a module whole: by its source, or by its version if it is installed."""
        if not is_own(module) and not is_users(module):
            self.write(module, modules.version(module.partition(".")[0]))
        elif module != "workbench" and file_of(module):
            self.whole_modules.add(module)

    def hash_module(self, name: str) -> None:
        digest = self.reached.module_digest(name)
        self.write(name, digest)
        if is_own(name):
            self.reached.own_modules.add(name)
        elif is_users(name):
            warn_if_edited(name, digest)

    def hash_file(self, namespace: Namespace) -> None:
        file = namespace.get("__file__")
        if isinstance(file, str) and self.first_time("file", file) and Path(file).is_file():
            self.write(modules.file_digest(Path(file)))

    def hash_neighbours(self, folder: Path) -> None:
        """A module that is imported by a computed name may be any that lies beside the code."""
        files = list(folder.glob("*.py"))
        for path in folder.glob("*"):
            if path.name in self.words and path.is_dir():
                files += path.rglob("*.py")
        self.write(sorted(map(modules.file_digest, files)))

    # Look-ups. Bytecode does not say whose attribute `.name` is, so each word is tried everywhere.

    def follow_look_ups(self) -> None:
        """Add what the code may reach through a module or a registry, by any name that it mentions."""
        self.follow_own_attributes()
        self.follow_users_attributes()
        self.follow_all_globals()
        if "workbench.dgp.registry" in self.whole_modules:
            self.follow_dgp_names()
        if self.any_import_from:
            self.follow_module_names()

    def follow_own_attributes(self) -> None:
        """Such as `workbench.dgp.lmm`, and the public `wb.lmm`."""
        for name in modules.transitive_imports(self.held_own, self.mentioned_submodules):
            self.depend_on(name)
        if "workbench" not in self.held_own:
            return
        for name in sorted(self.words.intersection(vars(workbench)["__all__"])):
            with suppress(ImportError):
                self.depend_on(getattr(workbench, name).__module__)
                self.reached.public_names.add(name)

    def mentioned_submodules(self, package: str) -> set[str]:
        file = file_of(package)
        if file is None or file.stem != "__init__":
            return set()
        inside = {path.stem for path in file.parent.iterdir()}
        return {f"{package}.{name}" for name in inside & self.words if not name.startswith("_")}

    def follow_users_attributes(self) -> None:
        """Such as `helpers.trim`."""
        for key, namespace in list(self.held.items()):
            if self.reads_any_attribute:
                self.any_global_of[key] = namespace
            for name in sorted(namespace.keys() & {*self.words, "__getattr__", "__all__"}):
                self.visit_global(namespace, name)

    def follow_all_globals(self) -> None:
        """Such as `globals()[name]`. The results of an earlier study are left out, as they change with it."""
        for namespace in list(self.any_global_of.values()):
            self.hash_file(namespace)
            for name, value in sorted(namespace.items(), key=itemgetter(0)):
                if not _NOTEBOOK_NAMES.fullmatch(name) and type(value).__name__ != "Results":
                    self.visit_global(namespace, name)

    def follow_dgp_names(self) -> None:
        """Such as `wb.simulate("my_dgp")`."""
        for name in sorted(self.words):
            if self.first_time("dgp", name) and name in DGPS:
                self.reached.dgps[name] = DGPS[name]
                self.enqueue([DGPS[name]], None)

    def follow_module_names(self) -> None:
        """Such as `import_module("helpers")`."""
        for name in sorted(self.words - {"__main__"}):
            if not self.first_time("module", name) or not _DOTTED_NAME.fullmatch(name):
                continue
            if is_users(name) and file_of(name):
                self.whole_modules.add(name)
                self.enqueue([sys.modules[name]] if name in sys.modules else [], None)


def _is_imported(namespace: Namespace) -> bool:
    """Whether these globals came from an import, and are not those of a script or of a study's file."""
    return bool(namespace.get("__spec__")) and module_of(namespace) != "__main__"
