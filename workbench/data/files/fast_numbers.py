"""Convert many columns of text to numbers in one call, for the fast reader of `fast_text.py`.

The conversion alone would lose what the general rules of `column_types.py` see in the spelling: 007 is an
ID, 1.1 and 1.10 may be two IDs, and 1.234 may be over a thousand. So a few facts about each column's
spelling are collected too, from the lengths and the last bytes of its cells, which is far quicker than
matching patterns. A column whose spelling leaves any doubt is handed to the general rules.

Text comes as one Arrow array: all the cells of the first column, then those of the second, and so on.
NumPy arrays have the shape (columns, rows).
"""

from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from workbench.arrays import Floats, Ints
from workbench.data.files.cells import TRAILING_ZEROS

Flags: TypeAlias = NDArray[np.bool_]

# By number of digits, the smallest whole number with no leading zero. With 16 digits a number is an ID.
_SMALLEST_WITH_DIGITS = np.array([0, *10.0 ** np.arange(15), np.inf])
_SWAP_POINT_AND_COMMA = np.frombuffer(bytes.maketrans(b".,", b",."), np.uint8)
_POINT = ord(".")
_ZERO = ord("0")
_NINE = ord("9")  # of the characters in a number, only letters come after it
_ALL_ROWS = slice(None)
_FIRST_ROWS = slice(64)
_TRIAL_ROWS = 20

# Special values of a column's number of decimals.
_NOT_SEEN = -1
_NOT_FIXED = 0  # the cells differ in their number of decimals, or have none


def starts_with_numbers(text: pa.Array, n_columns: int, mark: str) -> Flags:
    """For each column, whether its first cells are all numbers with this decimal mark."""
    n_rows = len(text) // n_columns
    n_tried = min(n_rows, _TRIAL_ROWS)
    positions = np.arange(n_columns)[:, None] * n_rows + np.arange(n_tried)
    first_cells = _with_decimal_points(text.take(positions.ravel()), mark)
    _, failed = _to_floats(first_cells, n_columns, n_tried)
    is_numeric = np.ones(n_columns, bool)
    is_numeric[failed] = False
    return is_numeric


class NumericColumns:
    """The file's columns at `positions`: their numbers so far, and what their spelling has shown."""

    def __init__(self, positions: Ints, mark: str, expected_rows: int) -> None:
        n_columns = len(positions)
        self.positions = positions
        self._mark = mark
        self._n_rows = 0
        self._values = np.empty((n_columns, expected_rows))
        self._blank_rows = [np.empty(0, np.int64)]

        # Each of these has one entry for each column.
        self._has_non_number = np.zeros(n_columns, bool)
        self._has_missing = np.zeros(n_columns, bool)
        self._all_integers = np.ones(n_columns, bool)  # in the usual spelling: not 007, +7 or 7.0
        self._has_mark = np.zeros(n_columns, bool)  # some cell has the decimal mark
        self._mark_is_evident = np.zeros(n_columns, bool)  # in some cell it cannot separate thousands
        self._has_trailing_zeros = np.zeros(n_columns, bool)  # some cell is like 1.10
        self._decimals = np.full(n_columns, _NOT_SEEN)  # the number of decimals that all cells share

    def add(self, text: pa.Array, n_rows: int) -> None:
        """Take the next rows of the file."""
        start = self._n_rows
        self._n_rows += n_rows
        n_columns = len(self.positions)
        if n_columns == 0:
            self._blank_rows.append(np.arange(start, self._n_rows))
            return
        text = _with_decimal_points(text, self._mark)
        values, failed = _to_floats(text, n_columns, n_rows)
        self._has_non_number[failed] = True
        self._store(values, start)

        cells = _NumberCells(text, values)
        self._has_missing |= cells.missing.any(axis=1)
        if self._has_missing.all():
            self._blank_rows.append(start + np.flatnonzero(cells.missing.all(axis=0)))
        self._note_spelling(cells)

    def _store(self, values: Floats, start: int) -> None:
        n_columns, capacity = self._values.shape
        if self._n_rows > capacity:
            larger = np.empty((n_columns, 2 * self._n_rows))
            larger[:, :start] = self._values[:, :start]
            self._values = larger
        self._values[:, start : self._n_rows] = values

    def _note_spelling(self, cells: "_NumberCells") -> None:
        """Update the facts. To save time, each is looked for only in the columns where it is still open."""
        columns = np.flatnonzero(~self._has_mark)
        has_fraction, usual_integers = cells.fractions_and_integers(columns)
        self._has_mark[columns] = has_fraction
        self._all_integers[columns] &= usual_integers
        self._all_integers &= ~self._has_mark

        decimals = cells.shared_decimals()
        as_before = (self._decimals == _NOT_SEEN) | (self._decimals == decimals)
        has_cells = ~cells.missing.all(axis=1)
        self._decimals[has_cells] = np.where(as_before, decimals, _NOT_FIXED)[has_cells]
        self._has_mark |= decimals > 0  # 7.0 has the mark, but no fraction

        columns = np.flatnonzero(~self._all_integers & ~self._mark_is_evident)
        if len(columns):
            self._mark_is_evident[columns] = cells.has_evident_mark(columns, decimals)

        columns = np.flatnonzero(~self._all_integers & ~self._has_trailing_zeros)
        if len(columns):
            self._has_trailing_zeros[cells.with_trailing_zeros(columns)] = True

    @property
    def needs_general_rules(self) -> Flags:
        """For each column, whether the general rules might read it differently."""
        unusual_integers = ~self._all_integers & ~self._has_mark
        may_be_ids = self._has_trailing_zeros & (self._decimals == _NOT_FIXED)  # 1.1 beside 1.10
        return self._has_non_number | unusual_integers | may_be_ids

    @property
    def mark_is_evident(self) -> bool:
        """Whether some column proves that the mark is a decimal mark."""
        return bool((self._mark_is_evident & ~self.needs_general_rules).any())

    @property
    def mark_is_ambiguous(self) -> bool:
        """Whether some column has the mark only in cells such as 1.234."""
        return bool((self._has_mark & ~self._mark_is_evident & ~self.needs_general_rules).any())

    def blank_rows(self) -> Ints:
        """The rows in which all of these columns are missing."""
        return np.concatenate(self._blank_rows)

    def finished_columns(self) -> dict[int, Any]:
        """The columns that do not need the general rules, by position. Call it once, after the last rows."""
        finished = {}
        as_integers = self._all_integers & ~self._has_missing
        for k in np.flatnonzero(~self.needs_general_rules):
            values: Any = self._values[k, : self._n_rows]
            if as_integers[k]:
                integers = values.view(np.int64)
                integers[:] = values  # they overwrite their floats, which saves memory
                values = integers
            finished[int(self.positions[k])] = values
        return finished


class _NumberCells:
    """One block of cells, as numbers and as the bytes that spell them. `columns` are always positions."""

    def __init__(self, text: pa.Array, values: Floats) -> None:
        self._text = text
        self._values = values
        self._n_columns, self._n_rows = values.shape
        self.missing = np.isnan(values)
        # Arrow keeps the bytes of all cells in one buffer, and the offset at which each begins in another.
        _, offset_buffer, byte_buffer = text.buffers()
        offsets = np.frombuffer(offset_buffer, np.int32, len(text) + 1)
        self._bytes = np.frombuffer(byte_buffer or b" ", np.uint8)
        self._ends = offsets[1:].reshape(values.shape)
        self._lengths = np.diff(offsets).reshape(values.shape)

    def fractions_and_integers(self, columns: Ints) -> tuple[Flags, Flags]:
        """Whether each column has a fraction, and whether all its cells are as long as usual integers."""
        values = self._values[columns]
        lengths = self._lengths[columns]
        sizes = np.abs(values)
        has_fraction: Any = (sizes > np.floor(sizes)).any(axis=1)
        n_digits = lengths - (values < 0)
        smallest = _SMALLEST_WITH_DIGITS.take(n_digits, mode="clip")
        size_fits_length = (smallest <= sizes) & (sizes < 10 * smallest)
        is_short = lengths <= 1  # a single digit, which may be 0, or an empty cell
        as_long_as_integers = (size_fits_length | is_short).all(axis=1)
        return has_fraction, as_long_as_integers & ~self._has_exponent(columns)

    def _has_exponent(self, columns: Ints) -> Flags:
        """Whether each column has a cell such as 1e2 or 1.0e4, which is as long as its integer."""
        starts = self._ends[columns, 0] - self._lengths[columns, 0]
        ends = self._ends[columns, -1]
        letters = np.flatnonzero(self._bytes > _NINE)
        return np.searchsorted(letters, starts) < np.searchsorted(letters, ends)

    def shared_decimals(self) -> Ints:
        """The number of decimals that all cells of each column have, or `_NOT_FIXED`."""
        first_present = np.arange(self._n_columns) * self._n_rows + self.missing.argmin(axis=1)
        first_cells = self._text.take(first_present)
        point = pc.find_substring(first_cells, ".").fill_null(-1).to_numpy()
        length = pc.binary_length(first_cells).fill_null(0).to_numpy()
        decimals = np.where(point < 0, _NOT_FIXED, length - point - 1)
        for rows in (_FIRST_ROWS, _ALL_ROWS):  # a few rows rule out most columns
            columns = np.flatnonzero(decimals != _NOT_FIXED)
            agrees = self._has_point_before(decimals[columns, None], columns, rows)
            all_agree = (agrees | self.missing[columns, rows]).all(axis=1)
            decimals[columns[~all_agree]] = _NOT_FIXED
        return decimals

    def has_evident_mark(self, columns: Ints, decimals: Ints) -> Flags:
        """Whether each column has a point that cannot separate thousands, as that of 1.234 can."""
        sizes = np.abs(self._values[columns])
        has_point = (sizes != np.trunc(sizes)) | (decimals[columns, None] > 0)
        may_be_thousands = self._has_point_before(3, columns, _ALL_ROWS) & (sizes >= 1) & (sizes < 1000)
        return (has_point & ~may_be_thousands & ~self.missing[columns]).any(axis=1)

    def with_trailing_zeros(self, columns: Ints) -> Ints:
        """Those of the columns that have a cell such as 1.10. They may be listed more than once."""
        ends_in_zero = self._bytes.take(self._ends[columns] - 1, mode="clip") == _ZERO
        which, rows = np.divmod(np.flatnonzero(ends_in_zero), self._n_rows)
        column_of_cell = columns[which]
        candidates = self._text.take(column_of_cell * self._n_rows + rows)
        matches = pc.match_substring_regex(candidates, f"^{TRAILING_ZEROS}$").fill_null(False)
        return column_of_cell[matches.to_numpy(zero_copy_only=False)]

    def _has_point_before(self, n_last: Any, columns: Ints, rows: slice) -> Flags:
        """For each cell, whether a point stands just before its last `n_last` characters."""
        from_end = n_last + 1
        is_long_enough = self._lengths[columns, rows] >= from_end
        byte = self._bytes.take(self._ends[columns, rows] - from_end, mode="clip")
        return is_long_enough & (byte == _POINT)


def _with_decimal_points(text: pa.Array, mark: str) -> pa.Array:
    """If the decimal mark is a comma, exchange commas and points, since Arrow reads only decimal points."""
    validity, offsets, characters = text.buffers()
    if mark == "." or characters is None:
        return text
    swapped = _SWAP_POINT_AND_COMMA[np.frombuffer(characters, np.uint8)]
    return pa.Array.from_buffers(text.type, len(text), [validity, offsets, pa.py_buffer(swapped)])


def _to_floats(text: pa.Array, n_columns: int, n_rows: int) -> tuple[Floats, list[int]]:
    """The numbers, and the columns that have a cell which is not one. Those columns are all NaN.

    Arrow does not say which cell failed, so they are found by bisection.
    """
    try:
        return text.cast(pa.float64()).to_numpy(zero_copy_only=False).reshape(n_columns, n_rows), []
    except pa.ArrowInvalid:
        if n_columns == 1:
            return np.full((1, n_rows), np.nan), [0]
    half = n_columns // 2
    left_values, left_failed = _to_floats(text[: half * n_rows], half, n_rows)
    right_values, right_failed = _to_floats(text[half * n_rows :], n_columns - half, n_rows)
    return np.vstack([left_values, right_values]), left_failed + [half + k for k in right_failed]
