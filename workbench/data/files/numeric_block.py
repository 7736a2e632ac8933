"""Convert many columns of text to numbers at once, and see which of them need the general rules."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from workbench.arrays import Ints

_POWERS = 10.0 ** np.arange(1, 15)  # whole numbers of 16 digits are labels, and so never plain
_SWAPPED = np.frombuffer(bytes.maketrans(b".,", b",."), np.uint8)


def convertible(columns: Sequence[Any], mark: str) -> Any:
    """Which columns hold numbers alone."""
    found = np.ones(len(columns), bool)
    found[_converted(_joined(columns, mark), len(columns), len(columns[0]))[1]] = False
    return found


class NumericColumns:
    """The columns at `positions`, and what their cells have shown so far."""

    def __init__(self, positions: Ints, mark: str, expected_rows: int) -> None:
        count = len(positions)
        self.positions, self._mark, self._rows = positions, mark, 0
        self._values = np.empty((count, expected_rows))
        self._failed = np.zeros(count, bool)
        self._plain = np.ones(count, bool)  # whole numbers, spelled in the usual way
        self._gaps = np.zeros(count, bool)
        self._pointed = np.zeros(count, bool)  # some cell has the decimal mark
        self._evident = np.zeros(count, bool)  # and cannot be a thousand and more, as 1.234 can
        self._padded = np.zeros(count, bool)  # some cell is like 1.10, which may be another label than 1.1
        self._decimals = np.full(count, -1)  # of every cell; 0 where they vary
        self._blank = [np.empty(0, np.int64)]

    def add(self, columns: Sequence[Any], rows: int) -> None:
        start, self._rows = self._rows, self._rows + rows
        if not columns:
            self._blank.append(np.arange(start, self._rows))
            return
        text = _joined(columns, self._mark)
        values, failed = _converted(text, len(columns), rows)
        self._failed[failed] = True
        if self._rows > self._values.shape[1]:
            self._values, old = np.empty((len(columns), 2 * self._rows)), self._values
            self._values[:, :start] = old[:, :start]
        self._values[:, start : self._rows] = values
        gaps = np.isnan(values)
        self._gaps |= gaps.any(axis=1)
        self._blank.append(start + np.flatnonzero(gaps.all(axis=0)))
        self._inspect(text, values, gaps)

    def _inspect(self, text: pa.Array, values: Any, gaps: Any) -> None:
        offsets = np.frombuffer(text.buffers()[1], np.int32, len(text) + 1)
        data = np.frombuffer(text.buffers()[2] or b" ", np.uint8)
        ends, lengths = offsets[1:].reshape(values.shape), np.diff(offsets).reshape(values.shape)
        whole = ((values == np.trunc(values)) | gaps).all(axis=1)
        digits = np.searchsorted(_POWERS, np.abs(values[whole]), "right") + 1 + (values[whole] < 0)
        plain = whole.copy()
        plain[whole] = ((lengths[whole] == digits) & np.isfinite(values[whole]) | (lengths[whole] == 0)).all(
            axis=1
        )
        self._plain &= plain

        def at(back: Any, rows: Any = slice(None)) -> Any:
            """The byte that stands so far from the end of each cell."""
            return np.where(lengths[rows] >= back, data.take(ends[rows] - back, mode="clip"), 0)

        # The first cell's number of decimals, if all cells have it.
        first = text.take(np.arange(len(values)) * values.shape[1] + gaps.argmin(axis=1))
        point = pc.find_substring(first, ".").fill_null(-1).to_numpy()
        decimals = np.where(point < 0, 0, pc.binary_length(first).fill_null(0).to_numpy() - point - 1)
        for rows in (slice(64), slice(None)):  # a few rows rule out most columns
            open_ = np.flatnonzero(decimals)
            decimals[open_] *= (
                (at(decimals[open_, None] + 1, (open_, rows)) == ord(".")) | gaps[open_, rows]
            ).all(axis=1)
        given = ~gaps.all(axis=1)
        self._decimals[given] = np.where((self._decimals < 0) | (self._decimals == decimals), decimals, 0)[
            given
        ]
        self._pointed |= ~whole | (decimals > 0)
        if len(open_ := np.flatnonzero(~plain & ~self._evident)):
            size = np.abs(values[open_])
            marked = (size != np.trunc(size)) | (decimals[open_, None] > 0)
            grouped = (at(4, open_) == ord(".")) & (size >= 1) & (size < 1000)
            self._evident[open_] = (marked & ~grouped & ~gaps[open_]).any(axis=1)
        if len(open_ := np.flatnonzero(~plain & ~self._padded)):
            column, row = np.nonzero(data.take(ends[open_] - 1, mode="clip") == ord("0"))
            cells = text.take(open_[column] * values.shape[1] + row)
            padded = pc.match_substring_regex(cells, r"^[0-9]+\.[0-9]*[1-9]0+$").fill_null(False)
            self._padded[open_[column[padded.to_numpy(zero_copy_only=False)]]] = True

    @property
    def odd(self) -> Any:
        return self._failed | ~self._plain & ~self._pointed | self._padded & (self._decimals == 0)

    @property
    def shows_mark(self) -> bool:
        return bool((self._evident & ~self.odd).any())

    @property
    def leaves_doubt(self) -> bool:
        return bool((self._pointed & ~self._evident & ~self.odd).any())

    def blank_rows(self) -> Ints:
        return np.concatenate(self._blank)

    def columns(self) -> dict[int, Any]:
        """Those that are not odd, by position. Whole numbers take the place of their floats."""
        found = {}
        whole = self._plain & ~self._gaps
        for k in np.flatnonzero(~self.odd):
            values = self._values[k, : self._rows]
            if whole[k]:
                values.view(np.int64)[:] = values
            found[int(self.positions[k])] = values.view(np.int64) if whole[k] else values
        return found


def _joined(columns: Sequence[Any], mark: str) -> pa.Array:
    """One array of all cells, column after column, with a point for the decimal mark."""
    text = pa.concat_arrays([chunk for column in columns for chunk in column.chunks])
    validity, offsets, data = text.buffers()
    if mark == "." or data is None:
        return text
    return pa.Array.from_buffers(
        text.type, len(text), [validity, offsets, pa.py_buffer(_SWAPPED[np.frombuffer(data, np.uint8)])]
    )


def _converted(text: pa.Array, count: int, rows: int) -> tuple[Any, list[int]]:
    """(count, rows) numbers, and the columns that are not numbers, which are found by halving."""
    try:
        return text.cast(pa.float64()).to_numpy(zero_copy_only=False).reshape(count, rows), []
    except pa.ArrowInvalid:
        if count == 1:
            return np.full((1, rows), np.nan), [0]
    half = count // 2
    (left, first), (right, second) = (
        _converted(text[: half * rows], half, rows),
        _converted(text[half * rows :], count - half, rows),
    )
    return np.vstack([left, right]), first + [half + k for k in second]
