"""How many visits each simulated subject has."""

import numpy as np

from workbench.arrays import Ints
from workbench.data.memory import require_memory
from workbench.data.panel import offsets_from_counts
from workbench.errors import InputError, require_count

Visits = int | tuple[int, int]  # a count, or the least and the most


def draw_offsets(rng: np.random.Generator, m: int, n_i: Visits, columns: int) -> Ints:
    """Panel offsets for m subjects, once it is sure that `columns` columns of them fit in memory."""
    least, most = n_i if isinstance(n_i, tuple | list) else (n_i, n_i)
    require_count("m", m)
    require_count("n_i", least)
    if most < least:
        raise InputError(f"A range of n_i gives the least and then the most visits, not {n_i!r}.")
    require_memory(8 * columns * m * (least + most) / 2, f"Simulating {m:,} subjects with n_i = {n_i}")
    return offsets_from_counts(np.full(m, least) if least == most else rng.integers(least, most + 1, m))
