"""Names for the array types that every layer passes round, and small helpers for arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """A view that cannot be written to. The array itself stays as it was."""
    view = array.view()
    view.setflags(write=False)
    return view


def all_true(flags: NDArray[Any]) -> bool:
    """`flags.all()`, in a quarter of its time on a short array."""
    return bool(np.count_nonzero(flags) == flags.size)


def as_typed(numbers: Floats) -> Floats:
    """Numbers as they were typed, if they have been stored in single precision: 0.1 for 0.100000001.

    Stata stores numbers so. If any number has more precision than that, all stay as they are.
    """
    with np.errstate(over="ignore"):
        single = numbers.astype(np.float32)
    if not np.array_equal(single, numbers, equal_nan=True):
        return numbers
    typed = single.astype(str).astype(float)  # the shortest decimals that give the same single
    # A number that needs more than six digits, such as 2**-20, was not typed, and is as it was meant.
    is_short = np.array([float(f"{number:.6g}") == number for number in typed], bool)
    return np.where(is_short, typed, numbers)
