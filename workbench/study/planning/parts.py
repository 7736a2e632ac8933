"""Take a value apart as pickle does, to hash it or to send it to a worker."""

import ctypes
import dataclasses
import hashlib
import io
import os
import pickle
import random
import re
import sys
import threading
import typing
import weakref
from collections.abc import Callable
from enum import Enum
from functools import cache, cached_property, lru_cache, partial
from importlib import import_module
from operator import attrgetter
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from workbench.study.planning.modules import is_compiled, is_users

# Each process has its own. A copy of a global generator would escape the seeding of each replicate.
_SINGLETONS = {
    id(np.random.mtrand._rand): ("numpy.random", "mtrand._rand"),
    id(random._inst): ("random", "_inst"),
    id(os.environ): ("os", "environ"),
    id(dataclasses.MISSING): ("dataclasses", "MISSING"),
}
_WRITTEN_IN_C = 256  # the flag of a class that cannot be changed
_CACHED = type(cache(len))
_LOCKS = {type(threading.Lock()): "Lock", type(threading.RLock()): "RLock"}


def contents(value: Any) -> list[Any]:
    """The simpler values that make up one that is no function, class or module. Raises if it is opaque."""
    kind = type(value)
    if kind is list:
        return value
    if kind is dict:
        return [item for item in value.items() if type(item[0]) is not str or item[0] != "__doc__"]
    if kind in (set, frozenset):
        return sorted(value, key=lambda each: re.sub(r"0x\w+", "", repr(each)))
    if kind is np.ndarray and not value.dtype.hasobject:
        return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()]
    if kind is pd.DataFrame:  # whose inner layout depends on its history
        return [value.columns, value.index, value.attrs, *(column.array for _, column in value.items())]
    if isinstance(value, pd.arrays.ArrowExtensionArray):  # whose buffers have stray bits
        return [str(value.dtype), repr(value.tolist()).encode()]
    if kind is partial:
        return [value.func, value.args, value.keywords]
    if isinstance(value, Enum):
        return [kind, value.name, value.value]
    if kind.__module__.startswith("numba.core.types"):  # these and its functions carry serial numbers
        return [str(value)]
    if kind.__module__.startswith("numba.") and hasattr(value, "py_func"):
        declared = [] if getattr(value, "_can_compile", True) else value.nopython_signatures
        return [kind, value.py_func, value.targetoptions, value.locals, *map(str, declared)]
    reducer = cloudpickle.Pickler.dispatch_table.get(kind)
    parts = special_parts(value) or (reducer(value) if reducer else value.__reduce_ex__(4))
    if isinstance(parts, str):  # it is known by its name alone, as a ufunc is
        pickle.dumps(value)
        return [parts, sys.modules.get(getattr(value, "__module__", None) or "")]
    return [*parts[:3], *(list(items or ()) for items in parts[3:5])]


def special_parts(value: Any) -> tuple[Any, ...] | None:
    """How to rebuild the everyday things that pickle refuses or copies wrongly; None for any other."""
    kind = type(value)
    if id(value) in _SINGLETONS:
        return _find, _SINGLETONS[id(value)]
    if kind in _LOCKS:
        return _make, ("threading", _LOCKS[kind])
    if kind is threading.local:
        return kind, (), dict(vars(value)) or None
    if kind is io.TextIOWrapper and _is_log(value):
        return open, (os.path.abspath(value.name), "a", 1, value.encoding)
    if kind.__module__.startswith("numba.") and hasattr(kind, "_reduce_states"):
        return _jitted, (value._reduce_class(), value._reduce_states())  # Numba would send only its name
    if kind is cached_property:
        return kind, (value.func,), {"attrname": value.attrname}
    if kind is weakref.WeakKeyDictionary or kind is weakref.WeakValueDictionary:
        return kind, (), None, None, iter(list(value.items()))
    if kind is _CACHED and not is_importable(value):
        return _cached, (value.__wrapped__, value.cache_parameters())
    if kind is typing.NewType and not is_importable(value):
        return kind, (value.__name__, value.__supertype__)
    if issubclass(kind, ctypes.CDLL):  # pickle would copy its address in this process
        raise TypeError("a loaded library cannot be copied")
    if isinstance(value, type) and not is_importable(value) and _has_foreign_metaclass(value):
        raise TypeError(f"a class made by {kind.__module__} cannot be copied")
    return None


def is_importable(definition: Any) -> bool:
    """Whether a function or class belongs to a library, where any process can find it by its name."""
    module = getattr(definition, "__module__", None)
    if (
        not isinstance(module, str)
        or module not in sys.modules
        or is_users(module)
        and not is_compiled(module)
    ):
        return False
    try:
        return attrgetter(definition.__qualname__)(sys.modules[module]) is definition
    except AttributeError:
        return isinstance(definition, type) and bool(definition.__flags__ & _WRITTEN_IN_C)


def _is_log(file: Any) -> bool:
    name = getattr(file, "name", None)
    return not file.closed and not file.readable() and isinstance(name, str) and os.path.isfile(name)


def _has_foreign_metaclass(kind: type) -> bool:
    """Such as a Numba jitclass or a pydantic model, which only its class statement can build."""
    module = type(kind).__module__
    return module.partition(".")[0] not in sys.stdlib_module_names and not is_users(module)


def _find(module: str, name: str) -> Any:
    return attrgetter(name)(import_module(module))


def _make(module: str, name: str) -> Any:
    return _find(module, name)()


def _jitted(kind: Any, states: dict[str, Any]) -> Any:
    return kind._rebuild(**states)


def _cached(function: Callable[..., Any], parameters: Any) -> Callable[..., Any]:
    return lru_cache(**parameters)(function)
