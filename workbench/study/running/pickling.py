"""Send the user's code to a worker as it is in this process, so that the worker needs no copy of it.

The worker makes an empty module for each of the user's, and fills it with the functions, classes and values
that the plug-ins can reach. A global that cannot be copied, such as a database connection, is built there
by the statements that built it here. No other top-level code is run again.
"""

import io
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from importlib import import_module
from operator import getitem, setitem
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle

from workbench.errors import InputError
from workbench.study.planning import statements
from workbench.study.planning.code import STUDY_MODULE
from workbench.study.planning.fingerprint import Fingerprinter, Scope
from workbench.study.planning.modules import is_users, module_of
from workbench.study.planning.parts import is_importable, special_parts
from workbench.study.running import unpickling

_FUNCTION_ATTRIBUTES = ("__name__", "__qualname__", "__module__", "__doc__", "__defaults__", "__kwdefaults__")


def pickled(value: Any, code: Fingerprinter) -> bytes:
    """`value` with the user's code that `code` has met, for `pickle.loads` in another process."""
    if code.imports_any:
        code.complete_modules()
    while True:
        try:
            return _Pickler(code).whole(value)
        except Exception as error:
            if not _plan_rebuilding(value, code):
                raise _refusal("The study's code", error) from error


def _plan_rebuilding(value: Any, code: Fingerprinter) -> bool:
    """Mark the globals that cannot be copied. Returns whether there were any."""
    with _Pickler(code) as probe:
        probe.fault(value)
    suspects = [(scope, name) for scope in code.scopes.values() for name in scope.names - scope.rebuilt]
    held = [
        (scope, name)
        for scope in code.scopes.values()
        for name, each in list(scope.namespace.items())
        if id(each) in probe.met and name not in scope.rebuilt and statements.building(scope.namespace, name)
    ]
    found = False
    for scope, name in [*suspects, *held]:
        with _Pickler(code) as probe:
            error = probe.fault(scope.namespace[name])
        if error is None:
            continue
        found = True
        if name not in code.mentioned and (scope, name) not in held:
            scope.names.discard(name)  # only a dynamic look-up could want it
        elif statements.building(scope.namespace, name):
            code.rebuild(scope.namespace, name)
        else:
            raise _refusal(f"The global variable {name!r}", error) from error
    return found


def _refusal(what: str, error: Exception) -> InputError:
    remedy = "Create that object inside the function that uses it, or at the top level of a file."
    return InputError(f"{what} cannot be sent to a worker: {error}. {remedy}")


class _Call:
    """A call that is made when the pickle is loaded, and that gives way to its result."""

    def __init__(self, function: Callable[..., Any], *arguments: Any, then: Any = None) -> None:
        self.parts = (
            (function, arguments)
            if then is None
            else (function, arguments, then, None, None, unpickling.fill)
        )


class _Later:
    """A call that is worked out when the pickler has come this far."""

    def __init__(self, make: Callable[[], _Call]) -> None:
        self.make = make


class _Pickler(cloudpickle.Pickler):
    def __init__(self, code: Fingerprinter) -> None:
        self.buffer, self.code, self.stack = io.BytesIO(), code, ExitStack()
        super().__init__(self.buffer)
        self.met: set[int] = set()
        self.cells: dict[int, _Call] = {}
        self.modules = {
            key: _Call(unpickling.new_module, *_identity(scope)) for key, scope in code.scopes.items()
        }
        self.rebuilt = {
            id(scope.namespace[name]): _Call(getattr, self.modules[key], name)
            for key, scope in code.scopes.items()
            for name in scope.rebuilt & scope.namespace.keys()
        }
        self.is_rebuilt = False
        self.hooks: list[tuple[type, dict[str, Any]]] = []

    def __enter__(self) -> "_Pickler":
        """Have cloudpickle send the user's classes by value."""
        names = {module_of(scope.namespace) for scope in self.code.scopes.values()}
        for name in filter(None, names - cloudpickle.list_registry_pickle_by_value()):
            cloudpickle.register_pickle_by_value(sys.modules[name])
            self.stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        return self

    def __exit__(self, *_: object) -> None:
        self.stack.close()

    def whole(self, value: Any) -> bytes:
        modules, steps = list(self.modules.values()), list(self._steps())
        with self:
            self.dump(_Call(getitem, [modules, steps, value, _Later(self._restore_hooks)], 2))
        return self.buffer.getvalue()

    def fault(self, value: Any) -> Exception | None:
        try:
            self.dump(value)
        except Exception as error:
            return error
        return None

    def _steps(self) -> Iterator[_Call | _Later]:
        """In the order of their definition, since loading a value may run code that uses earlier ones."""
        yield _Call(unpickling.load_public, sorted(self.code.public_names))
        imported = [name for name in sys.modules if name != "__main__" and not STUDY_MODULE.fullmatch(name)]
        ranks: dict[str | None, int] = {name: k for k, name in enumerate(imported)}
        scopes = sorted(
            self.code.scopes.values(), key=lambda s: ranks.get(module_of(s.namespace), len(ranks))
        )
        for scope in scopes:
            for name, value in list(scope.namespace.items()):
                if name in scope.names and name not in scope.rebuilt:
                    yield _Call(setattr, self.modules[id(scope.namespace)], name, value)
        yield _Later(self._restore_hooks)
        for scope in filter(lambda scope: scope.rebuilt, scopes):
            source = [each for name in scope.rebuilt for each in statements.building(scope.namespace, name)]
            source += statements.registering(scope.namespace)
            yield _Call(
                unpickling.run,
                statements.compiled(scope.namespace, source),
                self.modules[id(scope.namespace)],
            )
        yield _Later(self._update_rebuilt)
        yield _Call(unpickling.register_dgps, self.code.dgps)

    def _restore_hooks(self) -> _Call:
        hooks, self.hooks = self.hooks, []
        return _Call(list, [_Call(unpickling.fill, *each) for each in hooks])

    def _update_rebuilt(self) -> _Call:
        self.is_rebuilt = True
        values = [scope.namespace.get(name) for scope in self.code.scopes.values() for name in scope.rebuilt]
        seen: set[int] = set()
        return _Call(
            list, [call for each in values for call in self._updates(each, self.rebuilt.get(id(each)), seen)]
        )

    def _updates(self, value: Any, target: _Call | None, seen: set[int]) -> Iterator[_Call]:
        """A rebuilt value may have changed since its statements ran, so copy over all of it that can be."""
        if id(value) in seen or isinstance(value, FunctionType | ModuleType):
            return
        seen.add(id(value))
        put: Callable[..., Any] = setitem
        if isinstance(value, dict | list):
            items = list(value.items() if isinstance(value, dict) else enumerate(value))
        elif isinstance(value, type):
            put, items = (
                setattr,
                [(k, v) for k, v in vars(value).items() if type(v) in (bool, int, float, str)],
            )
            items = [(name, each) for name, each in items if not str(name).startswith("__")]
        elif (
            type(value) is SimpleNamespace or hasattr(value, "__dict__") and is_users(type(value).__module__)
        ):
            target, items = _Call(vars, target), list(vars(value).items())
        else:
            return
        for key, each in items:
            probe = _Pickler(self.code)
            probe.is_rebuilt = True
            if probe.fault(each) is None:
                yield _Call(put, target, key, each)
            else:
                yield from self._updates(each, _Call(getitem, target, key), seen)

    def reducer_override(self, value: Any) -> Any:
        self.met.add(id(value))
        if type(value) is _Later:
            return value.make().parts
        if type(value) is _Call:
            return value.parts
        if id(value) in self.rebuilt:
            if not self.is_rebuilt:
                raise TypeError(f"it holds a {type(value).__name__} that cannot be copied")
            return self.rebuilt[id(value)].parts
        if isinstance(value, ModuleType) and id(vars(value)) in self.modules:
            return unpickling.last, (self.modules[id(vars(value))],)
        if type(value) is ModuleType and hasattr(value, "__path__") and module_of(vars(value)):
            return unpickling.load_package, (value.__name__, self._submodules(value.__name__))
        if type(value) is FunctionType and not is_importable(value) and (module := self._home(value)):
            return self._function(value, module).parts
        if isinstance(value, type) and value.__module__ != "builtins" and is_importable(value):
            return NotImplemented  # by name, even from a compiled module inside the user's package
        parts = special_parts(value) or super().reducer_override(value)
        if isinstance(value, type) and isinstance(parts, tuple) and len(parts) == 6:
            # These ran when the subclasses were defined, and their effects are being copied too.
            names = ["__init_subclass__", *(("__new__", "__init__") if issubclass(value, type) else ())]
            members = parts[2][0]
            self.hooks.append((value, {name: members.pop(name) for name in names if name in members}))
        return parts

    def _submodules(self, package: str) -> list[str]:
        """Those that the code may reach as attributes, since `import package.submodule` is not rerun."""
        inside = (
            name.removeprefix(f"{package}.") for name in list(sys.modules) if name.startswith(f"{package}.")
        )
        return [name for name in inside if self.code.mentioned.issuperset(name.split("."))]

    def _home(self, function: FunctionType) -> _Call | None:
        name = module_of(function.__globals__)
        return self.modules.get(id(function.__globals__)) or (_Call(import_module, name) if name else None)

    def _function(self, function: FunctionType, module: _Call) -> _Call:
        """Unlike cloudpickle's copy, it shares its module's globals, and its cells with other closures."""
        for cell in function.__closure__ or ():
            if id(cell) not in self.cells:
                self.cells[id(cell)] = _Call(unpickling.new_cell)
                with suppress(ValueError):  # not yet assigned
                    self.cells[id(cell)] = _Call(
                        unpickling.new_cell, then={"cell_contents": cell.cell_contents}
                    )
        cells = tuple(self.cells[id(cell)] for cell in function.__closure__ or ())
        attributes = {name: getattr(function, name) for name in _FUNCTION_ATTRIBUTES} | vars(function)
        with suppress(NameError):
            attributes["__annotations__"] = function.__annotations__
        return _Call(unpickling.new_function, function.__code__, module, cells, then=attributes)


def _identity(scope: Scope) -> tuple[dict[str, Any], bool]:
    names: dict[str, Any] = {
        key: scope.namespace[key] for key in ("__name__", "__file__", "__package__") if key in scope.namespace
    }
    if "__path__" in scope.namespace:
        names["__path__"] = list(scope.namespace["__path__"])
    return names, module_of(scope.namespace) is not None
