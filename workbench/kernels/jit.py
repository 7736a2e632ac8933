"""The one decorator that compiles kernels, and the cache that keeps their machine code."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, overload

import numba
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile

F = TypeVar("F", bound=Callable[..., Any])

# Enough for sums to vectorise. Full fastmath would also delete the checks for NaN and infinity.
_VECTOR_MATH = {"reassoc", "contract", "arcp", "nsz"}
_KERNEL_IMPORT = re.compile(rb"^from workbench\.kernels([\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_KERNELS = Path(__file__).parent
_LOCK_SECONDS = 10
# Read now, because a `git pull` under a live session changes the files but not the code that it runs.
_SOURCES = {path: path.read_bytes() for path in _KERNELS.rglob("[!.]*.py")}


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
        with suppress(OSError, RuntimeError):  # with nowhere to write, each process compiles for itself
            digest, files = _identify(Path(function.__code__.co_filename))
            unchanged = all(file.read_bytes() == _SOURCES[file] for file in files)
            if unchanged:  # otherwise old and new code are mixed, which must not be cached
                compiled._cache = _Cache(function, digest)
    return compiled


def cache_folder(compiled: Any) -> Path | None:
    """Where a kernel's machine code is kept, or None if it cannot be."""
    cache = getattr(compiled, "_cache", None)
    return Path(cache.cache_path) if isinstance(cache, _Cache) else None


def on_compile(tell: Callable[[], object]) -> None:
    """Call `tell` whenever this process starts to compile a kernel. Loading a cached one does not count."""

    class Listener(event.Listener):
        def on_start(self, started: Any) -> None:
            if str(started.data["dispatcher"].py_func.__module__).startswith("workbench."):
                tell()

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:compile", Listener())


@cache
def _identify(source: Path) -> tuple[str, list[Path]]:
    """A hash of a file and of every kernel module that it imports, and those files."""
    files = [source]
    if source not in _SOURCES:
        _SOURCES[source] = source.read_bytes()
    for file in files:  # the list grows as callees are found
        files += [imported for imported in _imported_kernel_files(file) if imported not in files]
    return hashlib.sha256(b"".join(_SOURCES[file] for file in files)).hexdigest(), files


def _imported_kernel_files(file: Path) -> list[Path]:
    """The files that a kernel module's imports name: as a module, a package, or a module of a package."""
    candidates = []
    for module, names in _KERNEL_IMPORT.findall(_SOURCES[file]):
        path = _KERNELS.joinpath(*module.decode().split("."))
        candidates += [path.with_suffix(".py"), path / "__init__.py"]
        candidates += [path / f"{name.decode()}.py" for name in re.findall(rb"\w+", names)]
    return [path for path in dict.fromkeys(candidates) if path in _SOURCES]


class _Cache(FunctionCache):
    """Numba's own cache goes stale when a callee in another file is edited; this one does not."""

    def __init__(self, function: Callable[..., Any], digest: str) -> None:
        super().__init__(function)
        self._digest = digest
        self._cache_file = _Index(self.cache_path, self._impl.filename_base, digest)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return (*super()._index_key(sig, codegen), self._digest, numba.__version__)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError, NotImplementedError):  # a full disk, or one without locks, must not fail a fit
            super().save_overload(sig, data)


class _Index(IndexDataCacheFile):
    """The list of a kernel's compiled signatures, which several processes may extend at once.

    Numba numbers the files of machine code and uses the numbers again. Each file therefore carries its key,
    so that a write that failed halfway cannot pass off other code under this one's name.
    """

    def save(self, key: Any, data: Any) -> None:
        from filelock import FileLock  # slow to import, and most processes compile nothing

        with FileLock(Path(self._cache_path, "kernels.lock"), timeout=_LOCK_SECONDS):
            super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # an entry that is absent or damaged is compiled again
            stored_key, data = super().load(key)
            if stored_key == key:
                return data
        return None

    def _load_index(self) -> dict[Any, str]:
        with suppress(Exception):  # a damaged index is replaced
            return super()._load_index()
        return {}
