"""Send the user's code to a worker by value, so that the worker needs no copy of it."""

import io
from collections.abc import Callable, Collection
from functools import cache, lru_cache
from types import ModuleType
from typing import Any

import cloudpickle

from workbench.errors import InputError

_CACHED = type(cache(len))


def pickled(value: Any, user_modules: Collection[ModuleType]) -> bytes:
    modules = [m for m in user_modules if m.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(buffer := io.BytesIO()).dump(value)
        return buffer.getvalue()
    except Exception as error:
        mend = "Open files, locks and connections belong inside the function that uses them."
        raise InputError(f"The study's code cannot be sent to a worker: {error}. {mend}") from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """cloudpickle would send a function under `functools.cache` by name, even the user's."""
        by_value = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
        if isinstance(value, _CACHED) and value.__module__ in by_value:
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _cached(function: Callable[..., Any], parameters: Any) -> Callable[..., Any]:
    return lru_cache(**parameters)(function)
