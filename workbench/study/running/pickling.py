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
from importlib.util import spec_from_file_location
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from workbench.dgp.registry import DGPS
from workbench.errors import InputError
from workbench.study.planning import statements
from workbench.study.planning.code import STUDY_MODULE
from workbench.study.planning.fingerprint import Fingerprinter, Scope
from workbench.study.planning.modules import module_of
from workbench.study.planning.parts import is_importable, special_parts

_FUNCTION_ATTRIBUTES = ("__name__", "__qualname__", "__module__", "__doc__", "__defaults__", "__kwdefaults__")
_replaced: list[ModuleType | None] = []  # keeps the worker's own __main__ alive


def pickled(value: Any, code: Fingerprinter) -> bytes:
    """`value` with the user's code that `code` has met, for `pickle.loads` in another process."""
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
        self.parts = (function, arguments) if then is None else (function, arguments, then, None, None, _fill)


class _Pickler(cloudpickle.Pickler):
    def __init__(self, code: Fingerprinter) -> None:
        self.buffer, self.code, self.stack = io.BytesIO(), code, ExitStack()
        super().__init__(self.buffer)
        self.met: set[int] = set()
        self.cells: dict[int, _Call] = {}
        self.modules = {key: _Call(_module, *_identity(scope)) for key, scope in code.scopes.items()}
        self.rebuilt = {
            id(scope.namespace[name]): _Call(getattr, self.modules[key], name)
            for key, scope in code.scopes.items()
            for name in scope.rebuilt & scope.namespace.keys()
        }
        self.after_rebuilding, self.is_rebuilt = _Call(tuple), False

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
        with self:
            self.dump(_Call(_last, *self.modules.values(), *self._steps(), value))
        return self.buffer.getvalue()

    def fault(self, value: Any) -> Exception | None:
        try:
            self.dump(value)
        except Exception as error:
            return error
        return None

    def _steps(self) -> Iterator[_Call]:
        """In the order of their definition, since loading a value may run code that uses earlier ones."""
        imported = [name for name in sys.modules if name != "__main__" and not STUDY_MODULE.fullmatch(name)]
        ranks: dict[str | None, int] = {name: k for k, name in enumerate(imported)}
        scopes = sorted(
            self.code.scopes.values(), key=lambda s: ranks.get(module_of(s.namespace), len(ranks))
        )
        for scope in scopes:
            for name, value in list(scope.namespace.items()):
                if name in scope.names and name not in scope.rebuilt:
                    yield _Call(setattr, self.modules[id(scope.namespace)], name, value)
        for scope in filter(lambda scope: scope.rebuilt, scopes):
            source = [each for name in scope.rebuilt for each in statements.building(scope.namespace, name)]
            source += statements.registering(scope.namespace)
            yield _Call(_run, statements.compiled(scope.namespace, source), self.modules[id(scope.namespace)])
        yield self.after_rebuilding
        yield _Call(_register, self.code.dgps)

    def reducer_override(self, value: Any) -> Any:
        self.met.add(id(value))
        self.is_rebuilt |= value is self.after_rebuilding
        if type(value) is _Call:
            return value.parts
        if id(value) in self.rebuilt:
            if not self.is_rebuilt:
                raise TypeError(f"it holds a {type(value).__name__} that cannot be copied")
            return self.rebuilt[id(value)].parts
        if isinstance(value, ModuleType) and id(vars(value)) in self.modules:
            return _last, (self.modules[id(vars(value))],)
        if type(value) is ModuleType and hasattr(value, "__path__") and module_of(vars(value)):
            return _package, (value.__name__, self._submodules(value.__name__))
        if type(value) is FunctionType and not is_importable(value) and (module := self._home(value)):
            return self._function(value, module).parts
        if isinstance(value, type) and value.__module__ != "builtins" and is_importable(value):
            return NotImplemented  # by name, even from a compiled module inside the user's package
        return special_parts(value) or super().reducer_override(value)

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
                self.cells[id(cell)] = _Call(_cell)
                with suppress(ValueError):  # not yet assigned
                    self.cells[id(cell)] = _Call(_cell, then={"cell_contents": cell.cell_contents})
        cells = tuple(self.cells[id(cell)] for cell in function.__closure__ or ())
        attributes = {name: getattr(function, name) for name in _FUNCTION_ATTRIBUTES} | vars(function)
        with suppress(NameError):
            attributes["__annotations__"] = function.__annotations__
        return _Call(_function, function.__code__, module, cells, then=attributes)


def _identity(scope: Scope) -> tuple[dict[str, Any], bool]:
    names = {
        key: scope.namespace[key] for key in ("__name__", "__file__", "__package__") if key in scope.namespace
    }
    if "__path__" in scope.namespace:
        names["__path__"] = list(scope.namespace["__path__"])
    return names, module_of(scope.namespace) is not None


# What a worker runs as it loads the pickle.


def _module(names: dict[str, Any], is_imported: bool) -> ModuleType:
    module = ModuleType(names.get("__name__", "code"))
    vars(module).update(names, __builtins__=__builtins__)
    if is_imported:
        sys.dont_write_bytecode = True  # as for a study's files in the user's process
        if names.get("__file__") and module.__name__ != "__main__":
            module.__spec__ = spec_from_file_location(module.__name__, names["__file__"])
        _replaced.append(sys.modules.get(module.__name__))
        sys.modules[module.__name__] = module
    return module


def _package(name: str, submodules: list[str]) -> ModuleType:
    for submodule in submodules:
        with suppress(ImportError):
            import_module(f"{name}.{submodule}")
    return import_module(name)


def _function(code: CodeType, module: ModuleType, cells: tuple[CellType, ...]) -> FunctionType:
    return FunctionType(code, vars(module), None, None, cells)


def _cell() -> CellType:
    return CellType()


def _fill(target: Any, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        setattr(target, name, value)


def _run(code: CodeType, module: ModuleType) -> None:
    exec(code, vars(module))


def _register(dgps: dict[str, Any]) -> None:
    for name, dgp in dgps.items():
        if name not in DGPS.all():
            DGPS.add(name, dgp, "__main__")


def _last(*values: Any) -> Any:
    return values[-1]
