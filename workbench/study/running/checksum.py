"""A few numbers that stand for a data set, to tell whether a DGP drew the same data twice.

Unlike a hash, they allow for rounding error, which differs between machines. Checksums are stored with the
rows, so the way in which they are computed must not change.
"""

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
from workbench.study.records import Checksum

N_CHECKSUMMED = 5  # how many of a cell's replicates have a checksum
_WEIGHTS = np.cos(np.arange(1021.0) ** 2)  # uneven, so that the order of the values counts
_MAX_SUMS = 100  # of one container; more are summed in turn
_RELATIVE_TOLERANCE = 1e-7
_NUMERIC_KINDS = "biufcmM"  # of NumPy's dtypes, with dates and durations


def checksum(data: Any) -> Checksum:
    """A weighted sum of each array, column and number in whatever a DGP returned."""
    with np.errstate(all="ignore"), suppress(Exception):  # data that cannot be read are not checked
        return tuple(_sums(data, {}))
    return ()


def same_data(one: Sequence[float], other: Sequence[float]) -> bool:
    """Whether two checksums are equal but for rounding error."""
    if len(one) != len(other):
        return False
    return np.allclose(one, other, rtol=_RELATIVE_TOLERANCE, atol=0, equal_nan=True)


def _sums(value: Any, seen: dict[int, Any]) -> Iterator[float]:
    if isinstance(value, Real | np.bool_):
        yield float(value)
    elif isinstance(value, str):
        if not os.path.isabs(value):  # a temporary file has a new name each time
            yield _sum_of_text(value)
    elif isinstance(value, bytes | date | timedelta | Decimal):
        yield _sum_of_text(repr(value))
    elif id(value) not in seen:
        seen[id(value)] = value  # kept alive, so that its id is not used again
        if isinstance(value, np.ndarray) and not value.dtype.names and not value.dtype.hasobject:
            yield _sum_of_array(value)
        elif isinstance(value, pd.Series) and pd.api.types.is_numeric_dtype(value):
            yield _weighted_sum(value.to_numpy(float, na_value=np.nan))
        else:
            sums = [number for part in _parts(value) for number in _sums(part, seen)]
            if len(sums) <= _MAX_SUMS:
                yield from sums
            else:
                yield _weighted_sum(np.array(sums))


def _parts(value: Any) -> Sequence[Any]:
    """What a container, or any other object, holds."""
    if isinstance(value, Panel):
        members = [member for part in (value, *value.several_factors) for member in vars(part).values()]
        return [member for member in members if isinstance(member, np.ndarray)]
    if isinstance(value, pd.DataFrame):
        return [column for _, column in value.items()]
    if isinstance(value, pd.Series):
        with suppress(TypeError):  # its cells may be lists
            codes, levels = pd.factorize(value)
            return [codes, np.asarray(levels)]
    if isinstance(value, np.ndarray):
        return [value[name] for name in value.dtype.names] if value.dtype.names else list(value.flat)
    if isinstance(value, Mapping):
        return list(value.values())
    if isinstance(value, list | tuple | deque):
        return value
    if isinstance(value, set | frozenset):
        return sorted(number for member in value for number in _sums(member, {}))
    is_function_or_class = callable(value) and hasattr(value, "__name__")
    if is_function_or_class or isinstance(value, ModuleType | os.PathLike):
        return []  # code and paths are no part of a draw
    if hasattr(value, "__array__"):
        return [np.asarray(value)]
    slots = (name for kind in type(value).__mro__ for name in getattr(kind, "__slots__", ()))
    return [*getattr(value, "__dict__", {}).values(), *(getattr(value, name, None) for name in slots)]


def _sum_of_array(array: Any) -> float:
    if array.dtype.kind in _NUMERIC_KINDS:
        return _weighted_sum(np.asarray(array.real).ravel("K").astype(float, copy=False))
    return zlib.crc32(array.tobytes()) / 2**32


def _sum_of_text(text: str) -> float:
    return zlib.crc32(text.encode(errors="replace")) / 2**32


def _weighted_sum(numbers: Any) -> float:
    """The weights are used again and again, a block of numbers at a time."""
    if not np.isfinite(numbers).all():
        numbers = np.nan_to_num(numbers, nan=0.37, posinf=1.37, neginf=-1.37)  # any three distinct numbers
    block = len(_WEIGHTS)
    in_blocks, rest = np.split(numbers, [len(numbers) - len(numbers) % block])
    return float(in_blocks.reshape(-1, block).sum(axis=0) @ _WEIGHTS + rest @ _WEIGHTS[: len(rest)])
