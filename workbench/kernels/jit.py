"""The one decorator that compiles kernels."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, overload

import numba
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])

# Enough for sums to vectorise. Full fastmath would also delete the checks for NaN and infinity.
_VECTOR_MATH = {"reassoc", "contract", "arcp", "nsz"}
_KERNEL_IMPORT = re.compile(r"^from workbench\.kernels\.([\w.]+) import", re.MULTILINE)


@cache
def _digest(source: Path) -> str:
    """A hash of a file and of every kernel module that it imports."""
    text = source.read_text(encoding="utf-8")
    callees = (
        Path(__file__).parent / f"{name.replace('.', '/')}.py" for name in _KERNEL_IMPORT.findall(text)
    )
    return hashlib.sha256("".join([text, *map(_digest, callees)]).encode()).hexdigest()


class _CalleeAwareCache(FunctionCache):
    """Numba's own cache goes stale when a callee in another file is edited; this one does not."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return (*super()._index_key(sig, codegen), _digest(Path(self._py_func.__code__.co_filename)))


@overload
def kernel(function: F, /) -> F: ...
@overload
def kernel(**options: Any) -> Callable[[F], F]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile on first use and keep the result on disk. `options` go to `numba.njit`.

    Kernels release the GIL, so plain threads run them in parallel. They import each other as
    `from workbench.kernels.<module> import <name>`, which is how the cache finds callees.
    """
    if function is None:
        return lambda later: kernel(later, **options)
    defaults = {"nogil": True, "error_model": "numpy", "fastmath": _VECTOR_MATH}
    compiled = numba.njit(**{**defaults, **options})(function)
    if not numba.config.DISABLE_JIT:
        compiled._cache = _CalleeAwareCache(function)
    return compiled
