"""The seed sequences of a study: one for each cell, replicate and name."""

from functools import cache, lru_cache

import numpy as np

from workbench.study.planning.fingerprint import digest

_POOL = 4  # NumPy pads a seed to this many words before it adds a spawn key


def sequence(seed: int, cell: int, replicate: int, *names: str) -> np.random.SeedSequence:
    """`SeedSequence(seed, spawn_key=(cell, replicate, *map(code_of, names)))`, in half the time."""
    before, after = _shared_words(seed, cell, names)
    return np.random.SeedSequence(np.array(before + _words(replicate) + after, np.uint32))


@cache
def code_of(name: str) -> int:
    return int(digest(name), 16)


@lru_cache(maxsize=1024)
def _shared_words(seed: int, cell: int, names: tuple[str, ...]) -> tuple[list[int], list[int]]:
    return _words(seed, _POOL) + _words(cell), [word for name in names for word in _words(code_of(name))]


def _words(number: int, least: int = 1) -> list[int]:
    """Its digits in base 2³², the lowest first."""
    return [number >> shift & 0xFFFFFFFF for shift in range(0, max(number.bit_length(), 32 * least), 32)]
