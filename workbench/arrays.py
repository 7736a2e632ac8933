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
