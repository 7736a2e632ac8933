"""Keep the calls within a replicate independent: each gets its own random stream and copy of the data.

Adding a method, or editing the data in place in one, then changes the result of no other.
"""

from collections.abc import Callable
from copy import copy, deepcopy
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from workbench.arrays import read_only
from workbench.data.panel import Panel
from workbench.estimators.common.fit import Fit
from workbench.study.code.modules import digest

_SEED_WORDS = 4  # NumPy pads a seed to this many words before it adds a spawn key
_IMMUTABLE = (float, int, str, np.number, type(None), Fit)
_NUMPY_GLOBAL = np.random.mtrand._rand  # a frozen SciPy distribution holds it, and a copy would not be seeded


# Random streams


def seed_sequence(seed: int, cell: int, replicate: int, *names: str) -> np.random.SeedSequence:
    """`SeedSequence(seed, spawn_key=(cell, replicate, *map(name_code, names)))`, in half the time."""
    before, after = _words_around_replicate(seed, cell, names)
    return np.random.SeedSequence(np.array(before + _words(replicate) + after, np.uint32))


@cache
def name_code(name: str) -> int:
    """The number that stands for a method's or a measure's name in a seed."""
    return int(digest(name), 16)


@lru_cache(maxsize=1024)
def global_stream(cell: int, names: tuple[str, ...]) -> tuple[int, ...]:
    """The stream of the global generators, for the DGP or, given its name, for a method."""
    return (cell, name_code(""), *map(name_code, names))


def integer_seed(stream: np.random.SeedSequence) -> int:
    """A seed of 31 bits, which is small enough for R and other libraries."""
    return int(stream.generate_state(1)[0] >> 1)


@lru_cache(maxsize=1024)
def _words_around_replicate(seed: int, cell: int, names: tuple[str, ...]) -> tuple[list[int], list[int]]:
    before = _words(seed, _SEED_WORDS) + _words(cell)
    after = [word for name in names for word in _words(name_code(name))]
    return before, after


def _words(number: int, min_words: int = 1) -> list[int]:
    """A number's digits in base 2³², the lowest first."""
    n_bits = max(number.bit_length(), 32 * min_words)
    return [(number >> shift) & 0xFFFFFFFF for shift in range(0, n_bits, 32)]


# Copies


def is_own_code(function: Callable[..., Any]) -> bool:
    """Whether a function is the workbench's. `__module__` would not do, as `functools.wraps` copies it."""
    return str(getattr(function, "__globals__", {}).get("__name__")).startswith("workbench.")


def private_copy(value: Any, remake: Callable[[], Any] | None = None) -> Any:
    """A copy of `value`. One that cannot be copied is made again by `remake`, or else is shared."""
    try:
        return _copy(value)
    except Exception:  # it holds a lock, an open file or an iterator
        return remake() if remake else value


def _copy(value: Any) -> Any:
    """`deepcopy`, but quick for the usual kinds, and deep in a table's cells too."""
    kind = type(value)
    if kind is dict:
        return {key: item if isinstance(item, _IMMUTABLE) else _copy(item) for key, item in value.items()}
    if isinstance(value, _IMMUTABLE):
        return value
    if kind is np.ndarray and not value.dtype.hasobject:
        return value.copy(order="K")
    if kind is tuple or kind is list:
        return kind(map(_copy, value))
    if isinstance(value, Panel):
        return _copy_panel(value)
    if isinstance(value, pd.DataFrame):
        return _copy_table(value)
    if isinstance(value, pd.Series) and value.dtype == object:
        cells = np.fromiter(map(_copy, value), dtype=object, count=len(value))
        return pd.Series(cells, value.index.copy(), dtype=object, name=value.name)
    return deepcopy(value, {id(_NUMPY_GLOBAL): _NUMPY_GLOBAL})


def _copy_panel(panel: Panel) -> Panel:
    """Its arrays are marked read-only, but LAPACK, for one, writes to an array all the same."""
    duplicate = copy(panel)
    for name, member in vars(panel).items():
        if isinstance(member, np.ndarray):
            vars(duplicate)[name] = read_only(member.copy(order="K"))
    if panel.several_factors:
        vars(duplicate)["several_factors"] = deepcopy(panel.several_factors)
    return duplicate


def _copy_table(table: pd.DataFrame) -> pd.DataFrame:
    duplicate = table.copy()
    for position, dtype in enumerate(table.dtypes.to_numpy()):
        if dtype == np.dtype(object):
            duplicate.isetitem(position, _copy(table.iloc[:, position]))
    return duplicate
