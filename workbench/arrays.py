"""Names for the array types that every layer passes round."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """A view that cannot be written to. The array itself stays as it was."""
    view = array.view()
    view.flags.writeable = False
    return view


def as_typed(numbers: Floats) -> Floats:
    """Numbers that were stored in single precision, as Stata does, with 0.1 again for 0.100000001."""
    with np.errstate(over="ignore"):
        single = numbers.astype(np.float32)
    if not np.array_equal(single, numbers, equal_nan=True):
        return numbers
    typed = single.astype(str).astype(float)
    is_short = np.array([float(f"{each:.6g}") == each for each in typed], bool)  # 2**-20 is as it was meant
    return np.where(is_short, typed, numbers)
