"""Kernels that are quick to compile, for a model whose whole fit is one deep tree of short functions.

Numba optimises each function together with all that it calls, and makes machine code of that. A function
that lies five calls deep is therefore built five times. A `helper` is only translated, and is built once, as
a part of the `kernel` that Python calls. That kernel's cache holds it.

Helpers may not define functions or hold comprehensions. They compile soonest if they take their arrays from
kernels/storage.py, and not from NumPy.
"""

import gc
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numba
from numba.core import event, ir, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, Flags
from numba.core.compiler_machinery import AnalysisPass, register_pass

from workbench.kernels.jit import _VECTOR_MATH, kernel

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# This file relies on Numba's internals. Under a later Numba, helpers take the ordinary, slower route.
_LATEST_TESTED_NUMBA = (0, 68)
_NEEDLESS_PASSES = (  # for closures and `with`, or to do work that LLVM does anyway
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    untyped_passes.MakeFunctionToJitFunction,
    typed_passes.InlineOverloads,
    typed_passes.NopythonRewrites,
)


class _Unbuilt(JITCodeLibrary):
    """A function's LLVM code, which can be linked into others but never runs by itself."""

    attributes: tuple[str, ...] = ()

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.blocks and function.linkage != "linkonce_odr":
                for attribute in self.attributes:
                    function.attributes.add(attribute)
        super().add_ir_module(module)

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """This function and all below it. Only a kernel asks, so the levels between them link nothing."""
        modules = [JITCodeLibrary._get_module_for_linking(library) for library in _callees_first(self, [])]
        whole = modules.pop().clone()
        for module in reversed(modules):  # LLVM takes from a module only what is already called
            whole.link_in(module, preserve=True)
        return whole

    @property
    def codegen(self) -> "_Unbuilt":
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """Numba would store an address in the machine code, of which there is none."""


def _callees_first(library: Any, found: list[Any]) -> list[Any]:
    """Extend `found` with a library and all that it needs, each after those that it calls."""
    if library not in found:
        if isinstance(library, _Unbuilt):  # any other holds its callees already
            for callee in library._linking_libraries:
                _callees_first(callee, found)
        found.append(library)
    return found


class _SettledFlags(Flags):
    """Options that no longer change. Numba lists them anew for each overload that it tries on an operator."""

    @cached_property
    def _listed(self) -> dict[str, Any]:
        return super().values()

    def values(self) -> dict[str, Any]:
        return self._listed


@register_pass(mutates_CFG=False, analysis_only=False)
class _KeepScalars(AnalysisPass):
    """Numba clears every variable after its last use, which only an array that it must release needs."""

    _name = "workbench_keep_scalars"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        def is_needless(statement: Any) -> bool:
            if not isinstance(statement, ir.Del):
                return False
            model = state.targetctx.data_model_manager[state.typemap[statement.value]]
            return not (state.flags.nrt and model.contains_nrt_meminfo())

        for block in state.func_ir.blocks.values():
            block.body = [statement for statement in block.body if not is_needless(statement)]
        return True


def _translator(*attributes: str, **options: Any) -> Callable[[F], F]:
    """A decorator for functions that only kernels call. `attributes` are LLVM's, and `options` Numba's."""

    class Translator(Compiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.flags = _SettledFlags(self.state.flags)
            return super().compile_extra(function)

        def define_pipelines(self) -> Any:
            self.state.library = _Unbuilt(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
            self.state.library.attributes = attributes
            [pipeline] = super().define_pipelines()
            pipeline.passes = [step for step in pipeline.passes if step[0] not in _NEEDLESS_PASSES]
            pipeline.add_pass_after(_KeepScalars, typed_passes.IRLegalization)
            pipeline.finalize()
            return [pipeline]

    is_tested = numba.version_info.short <= _LATEST_TESTED_NUMBA
    return numba.njit(
        pipeline_class=Translator if is_tested else Compiler, fastmath=_VECTOR_MATH, **_OPTIONS, **options
    )


# `helper` and `in_place` are for small matrices, where unrolled loops would only cost time to compile. Only a
# `helper` may allocate. The others are quicker for it, because their slices are free of reference counts.
helper = _translator("noinline", "optsize")
in_place = _translator("noinline", "optsize", _nrt=False)
long_loop = _translator("noinline", _nrt=False)  # a pass over rows or subjects
loop_body = _translator(forceinline=True, _nrt=False)  # a part of such a pass


def for_python(function: F) -> F:
    """A kernel that Python can call, with the same source as a helper."""
    return kernel(no_cfunc_wrapper=True)(getattr(function, "py_func", function))


class _PauseCollection(event.Listener):
    """Compiling makes so many objects that looking for garbage among them takes a tenth of its time."""

    def __init__(self) -> None:
        self._were_enabled: list[bool] = []  # compilations nest

    def on_start(self, _: Any) -> None:
        self._were_enabled.append(gc.isenabled())
        gc.disable()

    def on_end(self, _: Any) -> None:
        if self._were_enabled and self._were_enabled.pop():
            gc.enable()


event.register("numba:compile", _PauseCollection())
