"""What the designs of several DGPs share: each subject's number of visits, and the names of columns."""

import numpy as np

from workbench.arrays import Ints
from workbench.data.panel import offsets_from_counts
from workbench.data.size_limits import require_memory
from workbench.errors import InputError, require_count

Visits = int | tuple[int, int]  # a count, or the least and the most


def draw_offsets(rng: np.random.Generator, m: int, n_i: Visits, columns: int) -> Ints:
    """Panel offsets for m subjects. It first checks that `columns` columns of their rows fit in memory."""
    fewest, most = n_i if isinstance(n_i, tuple | list) else (n_i, n_i)
    require_count("m", m)
    require_count("n_i", fewest)
    if most < fewest:
        raise InputError(f"A range of n_i gives the least and then the most visits, not {n_i!r}.")
    require_memory(8 * columns * m * (fewest + most) / 2, f"Simulating {m:,} subjects with n_i = {n_i}")
    counts = np.full(m, fewest) if fewest == most else rng.integers(fewest, most + 1, m)
    return offsets_from_counts(counts)


def draw_counts(rng: np.random.Generator, m: int, rows: int, most: int) -> Ints:
    """The numbers of visits of m subjects, from 1 to `most` each and exactly `rows` in all."""
    return 1 + rng.multivariate_hypergeometric(np.full(m, most - 1), rows - m)


def visit_numbers(counts: Ints) -> Ints:
    """Each row's place among its subject's visits, from 0."""
    first_rows = np.cumsum(counts) - counts
    return np.arange(counts.sum()) - np.repeat(first_rows, counts)


def column_names(letter: str, count: int) -> tuple[str, ...]:
    """The names of a design matrix's columns, such as Intercept, x2, x3."""
    return ("Intercept", *(f"{letter}{k}" for k in range(2, count + 1)))
