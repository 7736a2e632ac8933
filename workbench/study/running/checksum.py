"""A few numbers that stand for a data set. Unlike a hash, they allow for rounding error."""

import os
import zlib
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import date, timedelta
from decimal import Decimal
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from workbench.data.panel import Panel

Checksum = tuple[float, ...]
_WEIGHTS = np.cos(np.arange(1021.0) ** 2)  # uneven, so that the order of the values counts
_LONGEST = 100
_ROUNDING = 1e-7


def checksum(data: Any) -> Checksum:
    """A weighted sum of each array, column and number in whatever a DGP returned."""
    with np.errstate(all="ignore"), suppress(Exception):  # data that cannot be read are not checked
        return tuple(_sums(data, {}))
    return ()


def same_data(one: Sequence[float], other: Sequence[float]) -> bool:
    return len(one) == len(other) and np.allclose(one, other, rtol=_ROUNDING, atol=0, equal_nan=True)


def _sums(value: Any, seen: dict[int, Any]) -> Iterator[float]:
    if isinstance(value, Real | np.bool_):
        yield float(value)
    elif isinstance(value, str):
        if not os.path.isabs(value):  # a temporary file has a new name each time
            yield _of_text(value)
    elif isinstance(value, bytes | date | timedelta | Decimal):
        yield _of_text(repr(value))
    elif id(value) not in seen:
        seen[id(value)] = value  # kept alive, so that its id is not used again
        if isinstance(value, np.ndarray) and not value.dtype.names and not value.dtype.hasobject:
            yield _of_array(value)
        elif isinstance(value, pd.Series) and pd.api.types.is_numeric_dtype(value):
            yield _weighted(value.to_numpy(float, na_value=np.nan))
        else:
            inner = [each for part in _parts(value) for each in _sums(part, seen)]
            yield from inner if len(inner) <= _LONGEST else [_weighted(np.array(inner))]


def _parts(value: Any) -> Sequence[Any]:
    if isinstance(value, Panel):
        return [each for each in vars(value).values() if isinstance(each, np.ndarray)]
    if isinstance(value, pd.DataFrame):
        return [column for _, column in value.items()]
    if isinstance(value, pd.Series):
        with suppress(TypeError):  # its cells may be lists
            codes, levels = pd.factorize(value)
            return [codes, np.asarray(levels)]
    if isinstance(value, np.ndarray):
        return [value[name] for name in value.dtype.names or ()] or list(value.flat)
    if isinstance(value, Mapping):
        return list(value.values())
    if isinstance(value, list | tuple | deque):
        return value
    if isinstance(value, set | frozenset):
        return sorted(each for part in value for each in _sums(part, {}))
    if callable(value) and hasattr(value, "__name__") or isinstance(value, ModuleType | os.PathLike):
        return []  # code and paths are no part of a draw
    if hasattr(value, "__array__"):
        return [np.asarray(value)]
    slots = (name for kind in type(value).__mro__ for name in getattr(kind, "__slots__", ()))
    return [*getattr(value, "__dict__", {}).values(), *(getattr(value, name, None) for name in slots)]


def _of_array(array: Any) -> float:
    if array.dtype.kind in "biufcmM":
        return _weighted(np.asarray(array.real).ravel("K").astype(float, copy=False))
    return zlib.crc32(array.tobytes()) / 2**32


def _of_text(text: str) -> float:
    return zlib.crc32(text.encode(errors="replace")) / 2**32


def _weighted(numbers: Any) -> float:
    if not np.isfinite(numbers).all():
        numbers = np.nan_to_num(numbers, nan=0.37, posinf=1.37, neginf=-1.37)
    whole, rest = np.split(numbers, [len(numbers) - len(numbers) % len(_WEIGHTS)])
    return float(whole.reshape(-1, len(_WEIGHTS)).sum(axis=0) @ _WEIGHTS + rest @ _WEIGHTS[: len(rest)])
