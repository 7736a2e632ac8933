"""Seed the global random generators, which code draws from when it is not handed one of its own.

They are those of NumPy (also behind `scipy.stats` and `DataFrame.sample`), of `random`, and Numba's two.
Numba is slow to import, so it is left until some code imports it, and is seeded at that moment.
"""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from importlib import import_module
from typing import Any

import numpy as np

from workbench.imports import after_import

_MASK = 2**32 - 1
_ODD_MULTIPLIER = 0x9E3779B1  # being odd, it maps 32-bit numbers one to one


class _NumbaGenerators:
    """Numba's two generators, which may be seeded before Numba is imported."""

    def __init__(self) -> None:
        self.helpers: Any = None
        self._seeds: tuple[int, ...] = ()
        after_import("numba", self._connect)

    def seed(self, *seeds: int) -> None:
        self._seeds = seeds
        if self.helpers and seeds:
            for pointer, seed in zip(self.pointers(), seeds, strict=True):
                self.helpers.rnd_seed(pointer, seed)

    def pointers(self) -> tuple[int, int]:
        return self.helpers.rnd_get_np_state_ptr(), self.helpers.rnd_get_py_state_ptr()

    def _connect(self) -> None:
        self.helpers = import_module("numba._helperlib")  # the public way compiles in every process
        self.seed(*self._seeds)


_numba_generators = _NumbaGenerators()


def seed_globals(seed: int, stream: tuple[int, ...] = (), number: int = 0) -> None:
    """Start each generator at a place of its own, for replicate `number` of a stream.

    The seeds have 32 bits, which is several times quicker than longer ones. Random seeds of that length
    would repeat in a long study, so each is a one-to-one function of `number`.
    """
    offset, numpy, python, numba_numpy, numba_python = _seed_words(seed, stream)
    mixed = ((offset + number) * _ODD_MULTIPLIER) & _MASK
    np.random.seed(mixed ^ numpy)  # noqa: NPY002
    random.seed(mixed ^ python)
    _numba_generators.seed(mixed ^ numba_numpy, mixed ^ numba_python)


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed the generators for a block, and then put them back as the caller had them."""
    import_module("numba")  # the block may import it, and then there would be no state to put back
    pointers = _numba_generators.pointers()
    numba_states = [_numba_generators.helpers.rnd_get_state(pointer) for pointer in pointers]
    numpy_state = np.random.get_state(legacy=False)  # noqa: NPY002
    python_state = random.getstate()
    seed_globals(seed)
    try:
        yield
    finally:
        np.random.set_state(numpy_state)  # noqa: NPY002
        random.setstate(python_state)
        for pointer, state in zip(pointers, numba_states, strict=True):
            _numba_generators.helpers.rnd_set_state(pointer, state)


@lru_cache(maxsize=1024)
def _seed_words(seed: int, stream: tuple[int, ...]) -> list[int]:
    """Five random 32-bit words of a stream: an offset, and one for each generator."""
    return [int(word) for word in np.random.SeedSequence(seed, spawn_key=stream).generate_state(5)]
