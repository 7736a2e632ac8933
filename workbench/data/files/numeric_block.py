"""Convert many columns of text to numbers at once, and see which of them need the general rules."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from workbench.arrays import Ints

_LEAST = np.array([0, *10.0 ** np.arange(15), np.inf])  # whole number of each length; at 16 it is a label
_SWAPPED = np.frombuffer(bytes.maketrans(b".,", b",."), np.uint8)


def convertible(text: pa.Array, count: int, mark: str) -> Any:
    """Which of `count` columns begin with numbers alone. `text` has their cells, column after column."""
    rows = len(text) // count
    first = np.arange(count)[:, None] * rows + np.arange(min(rows, 20))
    found = np.ones(count, bool)
    found[_converted(_with_points(text.take(first.ravel()), mark), *first.shape)[1]] = False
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

    def add(self, text: pa.Array, rows: int) -> None:
        """Take the next rows, whose cells come column after column."""
        start, self._rows = self._rows, self._rows + rows
        if not (count := len(self.positions)):
            self._blank.append(np.arange(start, self._rows))
            return
        text = _with_points(text, self._mark)
        values, failed = _converted(text, count, rows)
        self._failed[failed] = True
        if self._rows > self._values.shape[1]:
            self._values, old = np.empty((count, 2 * self._rows)), self._values
            self._values[:, :start] = old[:, :start]
        self._values[:, start : self._rows] = values
        gaps = np.isnan(values)
        self._gaps |= gaps.any(axis=1)
        if self._gaps.all():
            self._blank.append(start + np.flatnonzero(gaps.all(axis=0)))
        self._inspect(text, values, gaps)

    def _inspect(self, text: pa.Array, values: Any, gaps: Any) -> None:
        offsets = np.frombuffer(text.buffers()[1], np.int32, len(text) + 1)
        data = np.frombuffer(text.buffers()[2] or b" ", np.uint8)
        ends, lengths = offsets[1:].reshape(values.shape), np.diff(offsets).reshape(values.shape)
        open_ = np.flatnonzero(~self._pointed)
        size, length = np.abs(values[open_]), lengths[open_]
        self._pointed[open_] = (size > np.floor(size)).any(axis=1)
        least = _LEAST.take(length - (values[open_] < 0), mode="clip")
        self._plain[open_] &= ((least <= size) & (size < 10 * least) | (length <= 1)).all(axis=1)
        plain = self._plain = self._plain & ~self._pointed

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
        self._pointed |= decimals > 0
        if len(open_ := np.flatnonzero(~plain & ~self._evident)):
            size = np.abs(values[open_])
            marked = (size != np.trunc(size)) | (decimals[open_, None] > 0)
            grouped = (at(4, open_) == ord(".")) & (size >= 1) & (size < 1000)
            self._evident[open_] = (marked & ~grouped & ~gaps[open_]).any(axis=1)
        if len(open_ := np.flatnonzero(~plain & ~self._padded)):
            column, row = np.divmod(
                np.flatnonzero(data.take(ends[open_] - 1, mode="clip") == ord("0")), values.shape[1]
            )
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


def _with_points(text: pa.Array, mark: str) -> pa.Array:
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
