"""Seed the global random generators, which code draws from when it is not handed one of its own.

They are those of NumPy (also behind `scipy.stats` and `DataFrame.sample`), of `random`, and Numba's two.
"""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

import numpy as np
from numba import _helperlib as numba_helpers  # the public way compiles a function in every process

_MASK = 2**32 - 1


def seed_globals(seed: int, stream: tuple[int, ...] = (), number: int = 0) -> None:
    """Start each generator at a place of its own, for replicate `number` of a stream.

    The seeds have 32 bits, which is several times quicker than longer ones. Random seeds of that length
    would repeat in a long study, so each is a one-to-one function of `number`.
    """
    offset, numpy, python, jitted_numpy, jitted_python = _words(seed, stream)
    mixed = (offset + number) * 0x9E3779B1 & _MASK
    np.random.seed(mixed ^ numpy)  # noqa: NPY002
    random.seed(mixed ^ python)
    numba_helpers.rnd_seed(numba_helpers.rnd_get_np_state_ptr(), mixed ^ jitted_numpy)
    numba_helpers.rnd_seed(numba_helpers.rnd_get_py_state_ptr(), mixed ^ jitted_python)


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed the generators for a block, and then put them back as the caller had them."""
    pointers = numba_helpers.rnd_get_np_state_ptr(), numba_helpers.rnd_get_py_state_ptr()
    jitted = [numba_helpers.rnd_get_state(pointer) for pointer in pointers]
    numpy, python = np.random.get_state(legacy=False), random.getstate()  # noqa: NPY002
    seed_globals(seed)
    try:
        yield
    finally:
        np.random.set_state(numpy)  # noqa: NPY002
        random.setstate(python)
        for pointer, state in zip(pointers, jitted, strict=True):
            numba_helpers.rnd_set_state(pointer, state)


@lru_cache(maxsize=1024)
def _words(seed: int, stream: tuple[int, ...]) -> list[int]:
    return [int(word) for word in np.random.SeedSequence(seed, spawn_key=stream).generate_state(5)]
