"""Convert many columns of text to numbers in one call, for the fast reader of `fast_text.py`.

The conversion alone would lose what the general rules of `column_types.py` see in the spelling: 007 is an
ID, 1.1 and 1.10 may be two IDs, and 1.234 may be over a thousand. So a few facts about each column's
spelling are collected too, from the lengths and the last bytes of its cells, which is far quicker than
matching patterns. A column whose spelling leaves any doubt is handed to the general rules.

Text comes as one Arrow array: all the cells of the first column, then those of the second, and so on.
NumPy arrays have the shape (columns, rows).
"""

import re
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from workbench.arrays import Floats, Ints
from workbench.data.files.cells import TRAILING_ZEROS

Flags: TypeAlias = NDArray[np.bool_]

# By number of digits, the smallest whole number with no leading zero. With 16 digits a number is an ID.
_SMALLEST_WITH_DIGITS = np.array([0, 0, *10.0 ** np.arange(1, 15), np.inf])
_SMALLEST_ID = 1e15
_SWAP_POINT_AND_COMMA = np.frombuffer(bytes.maketrans(b".,", b",."), np.uint8)
_POINT = ord(".")
_ZERO = ord("0")
_TRIAL_ROWS = 20
_SCAN_BYTES = 100_000  # larger temporary arrays would come fresh from the system, which is slow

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


def safe_types(text: bytes, mark: str) -> list[pa.DataType]:
    """The types to which Arrow can convert some whole lines, and lose no spelling that marks an ID.

    A cell such as 007 or 0x1F in any column rules out integers, and one such as 1.10 rules out floats.
    """
    characters = np.frombuffer(text, np.uint8)
    has_leading_zero = bool(re.match(rb"0[0-9]", text))
    last_zeros = []
    for start in range(0, len(text), _SCAN_BYTES):
        piece = characters[start : start + _SCAN_BYTES + 2]
        is_zero = piece == _ZERO
        is_other = piece - _ZERO > 9  # than a digit, since bytes are unsigned
        last_zeros.append(start + (is_zero[:-1] & is_other[1:]).nonzero()[0])
        is_first_zero = is_zero[1:-1] & is_other[:-2] & (piece[:-2] != ord(mark))
        has_leading_zero |= bool((is_first_zero > is_other[2:]).any())
    positions = np.concatenate(last_zeros)
    may_be_hexadecimal = b"x" in characters.take(positions + 1).tobytes().lower()
    types = [] if has_leading_zero or may_be_hexadecimal else [pa.int64()]

    positions -= 1
    while len(positions):  # walk back through the digits before each last zero
        positions = positions.compress(characters.take(positions) - _ZERO <= 9) - 1
        if ord(mark) in characters.take(positions):
            return types
    return [*types, pa.float64()]


class NumericColumns:
    """The file's columns at `positions`: their numbers so far, and what their spelling has shown."""

    def __init__(self, positions: Ints, mark: str, expected_rows: int) -> None:
        n_columns = len(positions)
        self.positions = positions
        self._mark = mark
        self._n_rows = 0
        self._values = np.empty((n_columns, expected_rows))

        # Each of these has one entry for each column.
        self._has_non_number = np.zeros(n_columns, bool)
        self._all_integers = np.ones(n_columns, bool)  # in the usual spelling: not 007, +7, 7.0 or 1e2
        self._has_mark = np.zeros(n_columns, bool)  # some cell has the decimal mark
        self._mark_is_evident = np.zeros(n_columns, bool)  # in some cell it cannot separate thousands
        self._has_trailing_zeros = np.zeros(n_columns, bool)  # some cell is like 1.10
        self._decimals = np.full(n_columns, _NOT_SEEN)  # the number of decimals that all cells share

    def plain_types(self) -> dict[int, pa.DataType]:
        """By position, the type of each column whose spelling can tell nothing more, short of an ID."""
        is_plain = (self._mark_is_evident | self._all_integers) & (self._decimals == _NOT_FIXED)
        return {
            int(self.positions[k]): pa.int64() if self._all_integers[k] else pa.float64()
            for k in np.flatnonzero(is_plain)
        }

    def add(self, text_at: Callable[[Ints], pa.Array], converted: Mapping[int, Floats], n_rows: int) -> None:
        """Take the next rows of the file. Columns with `plain_types` may come `converted`, by position."""
        rows = self._make_room(n_rows)
        is_text = np.array([position not in converted for position in self.positions.tolist()], bool)
        for k in np.flatnonzero(~is_text):
            self._values[k, rows] = converted[self.positions[k]]
            if self._all_integers[k] and (np.abs(self._values[k, rows]) >= _SMALLEST_ID).any():
                self._all_integers[k] = False
        columns = np.flatnonzero(is_text)
        if len(columns):
            text = _with_decimal_points(text_at(self.positions[columns]), self._mark)
            values, failed = _to_floats(text, len(columns), n_rows)
            self._values[columns, rows] = values
            self._has_non_number[columns[failed]] = True
            self._note_spelling(_NumberCells(text, values), columns)

    def _make_room(self, n_rows: int) -> slice:
        start = self._n_rows
        self._n_rows += n_rows
        n_columns, capacity = self._values.shape
        if self._n_rows > capacity:
            larger = np.empty((n_columns, 2 * self._n_rows))
            larger[:, :start] = self._values[:, :start]
            self._values = larger
        return slice(start, self._n_rows)

    def _note_spelling(self, cells: "_NumberCells", columns: Ints) -> None:
        """Update the facts of the `columns` that `cells` holds. Each is looked for only where it is open."""
        unsure = np.flatnonzero(~self._mark_is_evident[columns])
        n_points, are_integers = cells.points_and_integers(unsure)
        self._all_integers[columns[unsure]] &= are_integers
        pointed = unsure[n_points > 0]
        self._has_mark[columns[pointed]] = True
        self._mark_is_evident[columns[pointed]] = n_points[n_points > 0] > cells.count_thousands(pointed)

        unsure = np.flatnonzero((self._decimals[columns] != _NOT_FIXED) & ~cells.missing.all(axis=1))
        if len(unsure):
            decimals = cells.shared_decimals(unsure)
            before = self._decimals[columns[unsure]]
            agrees = (before == _NOT_SEEN) | (before == decimals)
            self._decimals[columns[unsure]] = np.where(agrees, decimals, _NOT_FIXED)

        unsure = np.flatnonzero((self._has_mark & ~self._has_trailing_zeros)[columns])
        if len(unsure):
            self._has_trailing_zeros[columns[cells.with_trailing_zeros(unsure)]] = True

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
        rows = np.arange(self._n_rows)
        for values in self._values:
            rows = rows[np.isnan(values[rows])]
        return rows

    def finished_columns(self) -> dict[int, Any]:
        """The columns that do not need the general rules, by position. Call it once, after the last rows."""
        finished = {}
        for k in np.flatnonzero(~self.needs_general_rules):
            values: Any = self._values[k, : self._n_rows]
            if self._all_integers[k] and not np.isnan(values).any():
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
        self._n_rows = values.shape[1]
        self.missing = np.isnan(values)
        # Arrow keeps the bytes of all cells in one buffer, and the offset at which each begins in another.
        _, offset_buffer, byte_buffer = text.buffers()
        offsets = np.frombuffer(offset_buffer, np.int32, len(text) + 1)
        self._bytes = np.frombuffer(byte_buffer or b" ", np.uint8)
        self._ends = offsets[1:].reshape(values.shape)
        self._lengths = np.diff(offsets).reshape(values.shape)

    def points_and_integers(self, columns: Ints) -> tuple[Ints, Flags]:
        """How many points each column has, and whether all its cells are integers in the usual spelling."""
        starts = self._ends[columns, 0] - self._lengths[columns, 0]
        spans = zip(starts.tolist(), self._ends[columns, -1].tolist(), strict=True)
        others = [self._bytes[start:end].tobytes().translate(None, b"-0123456789") for start, end in spans]
        values = self._values[columns]
        n_digits = self._lengths[columns] - (values < 0)
        has_id = (np.abs(values) < _SMALLEST_WITH_DIGITS.take(n_digits, mode="clip")).any(axis=1)
        n_points = np.array([characters.count(b".") for characters in others], np.int64)
        return n_points, ~has_id & np.array([not characters for characters in others], bool)

    def count_thousands(self, columns: Ints) -> Ints:
        """How many points of each column may separate thousands, as that of 1.234 may."""
        sizes = np.abs(self._values[columns])
        return (self._has_point_before(3, columns) & (sizes >= 1) & (sizes < 1000)).sum(axis=1)

    def shared_decimals(self, columns: Ints) -> Ints:
        """The number of decimals that all cells of each column have, or `_NOT_FIXED`."""
        first_cells = self._text.take(columns * self._n_rows + self.missing[columns].argmin(axis=1))
        point = pc.find_substring(first_cells, ".").to_numpy()
        decimals = np.where(point < 0, _NOT_FIXED, pc.binary_length(first_cells).to_numpy() - point - 1)
        agrees = self._has_point_before(decimals[:, None], columns) | self.missing[columns]
        return np.where(agrees.all(axis=1), decimals, _NOT_FIXED)

    def with_trailing_zeros(self, columns: Ints) -> Ints:
        """Those of the columns that have a cell such as 1.10. They may be listed more than once."""
        ends_in_zero = self._bytes.take(self._ends[columns] - 1, mode="clip") == _ZERO
        which, rows = np.divmod(np.flatnonzero(ends_in_zero), self._n_rows)
        column_of_cell = columns[which]
        candidates = self._text.take(column_of_cell * self._n_rows + rows)
        matches = pc.match_substring_regex(candidates, f"^{TRAILING_ZEROS}$").fill_null(False)
        return column_of_cell[matches.to_numpy(zero_copy_only=False)]

    def _has_point_before(self, n_last: Any, columns: Ints) -> Flags:
        """For each cell, whether a point stands just before its last `n_last` characters."""
        from_end = n_last + 1
        is_long_enough = self._lengths[columns] >= from_end
        byte = self._bytes.take(self._ends[columns] - from_end, mode="clip")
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
