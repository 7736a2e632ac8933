"""Take a value apart as pickle does, to hash it or to send it to a worker.

Pickle describes a value by a "reduction": a function that makes it, that function's arguments, and perhaps a
state, list items and dict items. This file mends the reductions that are missing, wrong or unsteady.
"""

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

from workbench.study.code.modules import is_compiled, is_users

# Each process has its own. A copy of a global generator would escape the seeding of each replicate.
_SINGLETONS = {
    id(np.random.mtrand._rand): ("numpy.random", "mtrand._rand"),
    id(random._inst): ("random", "_inst"),
    id(os.environ): ("os", "environ"),
    id(dataclasses.MISSING): ("dataclasses", "MISSING"),
}
_IMMUTABLE_TYPE_FLAG = 256  # of a class that is written in C
_CACHED_FUNCTION = type(cache(len))
_LOCKS = {type(threading.Lock()): "Lock", type(threading.RLock()): "RLock"}
_PICKLE_PROTOCOL = 4
_LINE_BUFFERED = 1


def contents(value: Any) -> list[Any]:
    """The simpler values that make up `value`, for its hash. Raises an exception if it is opaque.

    Equal values have equal contents, in any process. `value` is no function, class or module.
    """
    kind = type(value)
    if kind is list:
        return value
    if kind is dict:
        return [(key, item) for key, item in value.items() if type(key) is not str or key != "__doc__"]
    if kind in (set, frozenset):
        return sorted(value, key=_repr_without_address)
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
    if kind.__module__.startswith("numba.core.types"):  # Numba's types and functions carry serial numbers
        return [str(value)]
    if kind.__module__.startswith("numba.") and hasattr(value, "py_func"):
        declared = [] if getattr(value, "_can_compile", True) else value.nopython_signatures
        return [kind, value.py_func, value.targetoptions, value.locals, *map(str, declared)]
    return _pickled_contents(value)


def special_reduction(value: Any) -> tuple[Any, ...] | None:
    """How to rebuild the everyday things that pickle refuses or copies wrongly. None for any other value.

    Raises TypeError for a value that pickle would accept, but whose copy would not work.
    """
    kind = type(value)
    if id(value) in _SINGLETONS:
        return _find_global, _SINGLETONS[id(value)]
    if kind in _LOCKS:
        return _new_lock, (_LOCKS[kind],)
    if kind is threading.local:
        return kind, (), dict(vars(value)) or None
    if kind is io.TextIOWrapper and _is_log_file(value):
        return open, (os.path.abspath(value.name), "a", _LINE_BUFFERED, value.encoding)
    if kind.__module__.startswith("numba.") and hasattr(kind, "_reduce_states"):
        return _new_jitted, (value._reduce_class(), value._reduce_states())  # Numba would send only its name
    if kind is cached_property:
        return kind, (value.func,), {"attrname": value.attrname}
    if kind is weakref.WeakKeyDictionary or kind is weakref.WeakValueDictionary:
        return kind, (), None, None, iter(list(value.items()))
    if kind is _CACHED_FUNCTION and not is_importable(value):
        return _new_cached, (value.__wrapped__, value.cache_parameters())
    if kind is typing.NewType and not is_importable(value):
        return kind, (value.__name__, value.__supertype__)
    if issubclass(kind, ctypes.CDLL):  # pickle would copy its address in this process
        raise TypeError("a loaded library cannot be copied")
    if isinstance(value, type) and not is_importable(value) and _has_library_metaclass(value):
        raise TypeError(f"a class made by {kind.__module__} cannot be copied")
    return None


def is_importable(definition: Any) -> bool:
    """Whether a function or class belongs to a library, where any process can find it by its name."""
    module = getattr(definition, "__module__", None)
    if not isinstance(module, str) or module not in sys.modules:
        return False
    if is_users(module) and not is_compiled(module):
        return False
    try:
        return attrgetter(definition.__qualname__)(sys.modules[module]) is definition
    except AttributeError:
        return isinstance(definition, type) and bool(definition.__flags__ & _IMMUTABLE_TYPE_FLAG)


def _pickled_contents(value: Any) -> list[Any]:
    """The parts of a value's reduction."""
    reduction = special_reduction(value)
    if not reduction:
        reducer = cloudpickle.Pickler.dispatch_table.get(type(value))
        reduction = reducer(value) if reducer else value.__reduce_ex__(_PICKLE_PROTOCOL)
    if isinstance(reduction, str):  # it is known by its name alone, as a ufunc is
        pickle.dumps(value)  # which raises if that name does not lead to it
        return [reduction, sys.modules.get(getattr(value, "__module__", None) or "")]
    maker_arguments_and_state = reduction[:3]
    item_iterators = reduction[3:5]
    return [*maker_arguments_and_state, *(list(items or ()) for items in item_iterators)]


def _repr_without_address(value: Any) -> str:
    return re.sub(r"0x\w+", "", repr(value))


def _is_log_file(file: Any) -> bool:
    """Whether a file is open only for writing, so that a worker can append to it."""
    name = getattr(file, "name", None)
    return not file.closed and not file.readable() and isinstance(name, str) and os.path.isfile(name)


def _has_library_metaclass(kind: type) -> bool:
    """Such as a Numba jitclass or a pydantic model, which only its class statement can build."""
    module = type(kind).__module__
    return module.partition(".")[0] not in sys.stdlib_module_names and not is_users(module)


# A worker calls the functions below as it loads a reduction.


def _find_global(module: str, name: str) -> Any:
    return attrgetter(name)(import_module(module))


def _new_lock(name: str) -> Any:
    return getattr(threading, name)()


def _new_jitted(kind: Any, states: dict[str, Any]) -> Any:
    return kind._rebuild(**states)


def _new_cached(function: Callable[..., Any], parameters: Any) -> Callable[..., Any]:
    return lru_cache(**parameters)(function)
