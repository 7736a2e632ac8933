"""Send the user's code to a worker as it is in this process, so that the worker needs no copy of it.

A pickle is a small program, which `pickle.loads` runs. The one that is written here makes the worker:

1. create an empty module for each of the user's;
2. fill those with the functions, classes and values that the plug-ins can reach;
3. load the value itself.

No top-level code is run again, since it may have effects, such as on a database. So code that needs a value
which cannot be copied cannot be sent.

The functions that the program calls are in `unpickling.py`.
"""

import io
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from operator import getitem
from types import BuiltinFunctionType, CellType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from workbench.study.code.fingerprint import Fingerprinter, Scope
from workbench.study.code.loading import STUDY_MODULE
from workbench.study.code.modules import module_of
from workbench.study.code.statements import needed_registrations
from workbench.study.code.values import is_importable, special_reduction
from workbench.study.running import unpickling

_FUNCTION_ATTRIBUTES = ("__name__", "__qualname__", "__module__", "__doc__", "__defaults__", "__kwdefaults__")
_MODULE_ATTRIBUTES = ("__name__", "__file__", "__package__")
_FULL_REDUCTION = 6  # entries: function, arguments, state, list items, dict items, the setter of the state


class CannotSend(Exception):
    """The code needs something that cannot be copied. The message says what, and how to do without it."""


def pickle_with_code(value: Any, code: Fingerprinter) -> bytes:
    """`value` with the user's code that `code` has met, for `pickle.loads` in another process."""
    if code.imports_any:
        code.reach_whole_modules()
    for scope in code.scopes.values():
        for name in needed_registrations(scope.namespace, code.mentioned):
            raise CannotSend(
                f"the decorator of {name!r} registers it in this process only. To get the workers back, use "
                "numba.njit or a plain function, or define it inside the function that uses it."
            )
    while True:
        try:
            return _CodePickler(code).dump_with_code(value)
        except Exception as error:
            if not _drop_uncopyable_globals(code):
                raise _cannot_copy("a value that its DGPs, methods or measures hold", error) from error


def _drop_uncopyable_globals(code: Fingerprinter) -> bool:
    """Leave out the globals that cannot be copied, unless the code names one. False if there are none."""
    found = False
    for scope in code.scopes.values():
        for name in sorted(scope.names):
            with _users_classes_by_value(code):
                error = _CodePickler(code).try_dump(scope.namespace[name])
            if error is None:
                continue
            if name in code.mentioned:
                raise _cannot_copy(f"the global variable {name!r}", error) from error
            scope.names.discard(name)  # only a look-up by a computed name could want it
            found = True
    return found


def _cannot_copy(what: str, error: Exception) -> CannotSend:
    remedy = "To get the workers back, create that object inside the function that uses it."
    return CannotSend(f"{what} cannot be copied ({error}). {remedy}")


@contextmanager
def _users_classes_by_value(code: Fingerprinter) -> Iterator[None]:
    """Have cloudpickle send the user's classes whole, and not by their names."""
    names = {module_of(scope.namespace) for scope in code.scopes.values()}
    with ExitStack() as stack:
        for name in filter(None, names - cloudpickle.list_registry_pickle_by_value()):
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        yield


class _Call:
    """A call that the worker makes as it loads the pickle. There, its result takes the place of this object.

    It is made once, however often it is pickled. `attributes` are set on the result afterwards, so they
    may refer to it.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any, attributes: Any = None) -> None:
        self.reduction: tuple[Any, ...] = (function, arguments)
        if attributes is not None:
            self.reduction += (attributes, None, None, unpickling.set_attributes)


class _DeferredCall:
    """A `_Call` that is worked out only when the pickler comes to it, as it depends on what went before."""

    def __init__(self, make: Callable[[], _Call]) -> None:
        self.make = make


class _CodePickler(cloudpickle.Pickler):
    """Writes one pickle, in which the user's functions and modules are recreated and not imported."""

    def __init__(self, code: Fingerprinter) -> None:
        self.buffer = io.BytesIO()
        super().__init__(self.buffer)
        self.code = code
        self.withheld_hooks: list[tuple[type, dict[str, Any]]] = []

        # The calls that stand for objects, by the id of each closure's cell and namespace.
        self.cells: dict[int, _Call] = {}
        self.modules = {key: _new_module_call(scope) for key, scope in code.scopes.items()}

    def dump_with_code(self, value: Any) -> bytes:
        """The worker loads a list, whose items do their work as they load, and keeps only `value` of it."""
        program = [*self.modules.values(), *self._steps(), value]
        place_of_value = len(program) - 1
        program.append(_DeferredCall(self._restore_hooks))
        with _users_classes_by_value(self.code):
            self.dump(_Call(getitem, program, place_of_value))
        return self.buffer.getvalue()

    def try_dump(self, value: Any) -> Exception | None:
        """Why a value cannot be pickled, if it cannot."""
        try:
            self.dump(value)
        except Exception as error:
            return error
        return None

    # The program

    def _steps(self) -> Iterator[_Call | _DeferredCall]:
        """Globals go in the order of their definition, since loading one may run code that uses others."""
        yield _Call(unpickling.load_public_names, sorted(self.code.public_names))
        variables = [
            (scope, name, value)
            for scope in _in_import_order(self.code.scopes)
            for name, value in list(scope.namespace.items())
            if name in scope.names
        ]
        # Python's own functions go first. A named tuple is made by one, from a namespace that has no order.
        variables.sort(key=lambda variable: not _is_built_in(variable[-1]))
        for scope, name, value in variables:
            yield _Call(setattr, self.modules[id(scope.namespace)], name, value)
        yield _DeferredCall(self._restore_hooks)
        yield _Call(unpickling.register_dgps, self.code.dgps)

    def _restore_hooks(self) -> _Call:
        """Give back to the classes that have been sent so far what `_withhold_hooks` took."""
        calls = [_Call(unpickling.set_attributes, kind, hooks) for kind, hooks in self.withheld_hooks]
        self.withheld_hooks = []
        return _Call(list, calls)

    # Single objects

    def reducer_override(self, value: Any) -> Any:
        """Pickle asks this how to recreate each object, apart from numbers, strings and plain containers."""
        if type(value) is _DeferredCall:
            return value.make().reduction
        if type(value) is _Call:
            return value.reduction
        if isinstance(value, ModuleType) and id(vars(value)) in self.modules:
            return unpickling.identity, (self.modules[id(vars(value))],)
        if type(value) is ModuleType and hasattr(value, "__path__") and module_of(vars(value)):
            return unpickling.load_package, (value.__name__, self._mentioned_submodules(value.__name__))
        if type(value) is FunctionType and not is_importable(value):
            module = self._module_call(value)
            if module:
                return self._function_call(value, module).reduction
        if isinstance(value, type) and value.__module__ != "builtins" and is_importable(value):
            return NotImplemented  # by name, even from a compiled module inside the user's package
        reduction = special_reduction(value) or super().reducer_override(value)
        if isinstance(value, type) and isinstance(reduction, tuple) and len(reduction) == _FULL_REDUCTION:
            self._withhold_hooks(value, reduction)
        return reduction

    def _withhold_hooks(self, kind: type, reduction: tuple[Any, ...]) -> None:
        """Send a class without the methods that run when a subclass of it is defined.

        They ran here already, and their effects are being copied too, so they must not run in the worker.
        """
        names = ["__init_subclass__"]
        if issubclass(kind, type):  # a metaclass
            names += ["__new__", "__init__"]
        _function, _arguments, state, *_ = reduction
        members = state[0]
        self.withheld_hooks.append((kind, {name: members.pop(name) for name in names if name in members}))

    def _mentioned_submodules(self, package: str) -> list[str]:
        """Those that the code may reach as attributes, since `import package.submodule` is not run again."""
        prefix = f"{package}."
        inside = (name.removeprefix(prefix) for name in list(sys.modules) if name.startswith(prefix))
        return [name for name in inside if self.code.mentioned.issuperset(name.split("."))]

    def _module_call(self, function: FunctionType) -> _Call | None:
        """How the worker gets the module whose globals a function uses. None if it is in no module."""
        if id(function.__globals__) in self.modules:
            return self.modules[id(function.__globals__)]
        name = module_of(function.__globals__)
        return _Call(import_module, name) if name else None

    def _function_call(self, function: FunctionType, module: _Call) -> _Call:
        """Unlike cloudpickle's copy, it shares its module's globals, and its cells with other closures."""
        cells = tuple(map(self._cell_call, function.__closure__ or ()))
        attributes = {name: getattr(function, name) for name in _FUNCTION_ATTRIBUTES} | vars(function)
        with suppress(NameError):
            attributes["__annotations__"] = function.__annotations__
        return _Call(unpickling.new_function, function.__code__, module, cells, attributes=attributes)

    def _cell_call(self, cell: CellType) -> _Call:
        if id(cell) not in self.cells:
            try:
                attributes = {"cell_contents": cell.cell_contents}
            except ValueError:  # not yet assigned
                attributes = None
            self.cells[id(cell)] = _Call(unpickling.new_cell, attributes=attributes)
        return self.cells[id(cell)]


def _new_module_call(scope: Scope) -> _Call:
    namespace = scope.namespace
    attributes = {name: namespace[name] for name in _MODULE_ATTRIBUTES if name in namespace}
    if "__path__" in namespace:
        attributes["__path__"] = list(namespace["__path__"])
    is_imported = module_of(namespace) is not None
    return _Call(unpickling.new_module, attributes, is_imported)


def _in_import_order(scopes: dict[int, Scope]) -> list[Scope]:
    """Modules in the order in which they finished loading. Scripts and a study's own files come last."""
    imported = [name for name in sys.modules if name != "__main__" and not STUDY_MODULE.fullmatch(name)]
    ranks: dict[str | None, int] = {name: rank for rank, name in enumerate(imported)}
    return sorted(scopes.values(), key=lambda scope: ranks.get(module_of(scope.namespace), len(ranks)))


def _is_built_in(value: Any) -> bool:
    """Whether it is a function written in C, such as `tuple.__new__`, and no method of a user's object."""
    return isinstance(value, BuiltinFunctionType) and is_importable(value.__self__)
