"""A change of a design's columns to orthonormal ones, so that no answer depends on units or origins."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints, read_only
from workbench.errors import InputError
from workbench.kernels.columns import fill_scaled, find_scaling
from workbench.kernels.linking import for_python

_NO_COLUMN = read_only(np.empty(0))
_fill_scaled = for_python(fill_scaled)


class ColumnScaling(NamedTuple):
    """An affine map of a Panel's columns to nearly orthonormal ones, each a mix of those before it.

    The scaled columns are `(columns - centre) @ mix`, and have a mean square of 1.
    """

    centre: Floats  # zero unless the first column is an intercept, which absorbs the shift
    mix: Floats  # upper triangular
    matrix: Floats  # T, such that the scaled columns are the original ones times T
    inflation: float  # the design's largest variance inflation factor; infinite if it has several parts

    @classmethod
    def of(cls, design: Floats, last: Floats = _NO_COLUMN, widths: tuple[int, ...] = ()) -> "ColumnScaling":
        """For the columns of `design` (N, p), followed by one more, `last` (N,), if that is given.

        With `widths`, columns are mixed only within consecutive parts of those widths.
        """
        firsts = _first_columns(widths or (design.shape[1] + (len(last) > 0),))
        scaling = cls(*find_scaling(design.T, last, firsts))
        if len(firsts) and not 0 < scaling.mix[-1, -1] < math.inf:
            raise InputError("Some values are too large to square. Divide the data by a power of ten.")
        return scaling

    def apply(self, design: Floats, last: Floats = _NO_COLUMN) -> Floats:
        """The scaled columns, row-major."""
        scaled = np.empty((len(design), len(self.centre)))
        _fill_scaled(design.T, last, self.centre, self.mix, 0, scaled)
        return scaled


@cache
def _first_columns(widths: tuple[int, ...]) -> Ints:
    """For each column, the first one of its part."""
    return np.repeat(np.cumsum(widths) - widths, widths)
