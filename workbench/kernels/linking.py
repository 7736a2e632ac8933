"""Kernels that are quick to compile, for a model whose whole fit is one deep tree of short functions.

Numba optimises each function together with all that it calls, and makes machine code of that. A function
that lies five calls deep is therefore built five times. A `helper` is only translated, and is built once, as
a part of the `kernel` that Python calls. That kernel's cache holds it.
"""

import gc
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from workbench.kernels.jit import kernel

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_VECTOR_MATH = {"reassoc", "contract", "arcp", "nsz"}


class _Unbuilt(JITCodeLibrary):
    """A function's LLVM code, which can be linked into others but never runs by itself."""

    attributes: tuple[str, ...] = ()

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.blocks and function.linkage != "linkonce_odr":
                for attribute in self.attributes:
                    function.attributes.add(attribute)
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> "_Unbuilt":
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """Numba would store an address in the machine code, of which there is none."""


def _translator(*attributes: str, **options: Any) -> Callable[[F], F]:
    """A decorator for functions that only kernels call. `attributes` are LLVM's, and `options` Numba's."""

    class Translator(Compiler):
        def define_pipelines(self) -> Any:
            self.state.library = _Unbuilt(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
            self.state.library.attributes = attributes
            return super().define_pipelines()

    return numba.njit(pipeline_class=Translator, fastmath=_VECTOR_MATH, **_OPTIONS, **options)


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
