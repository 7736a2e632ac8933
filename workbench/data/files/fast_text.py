"""The fast reader of delimited text, for a regular file: UTF-8, with one full row on each line.

It reads the file in blocks of rows, and converts all the numeric columns of a block in one call. The result
is always that of the general rules in `column_types.py`. A column with an unusual cell anywhere is read
again as text and goes through those rules. A file with an unusual row is left to the general reader.
"""

import re
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from workbench.arrays import Ints
from workbench.data.files.cells import MISSING, NUMBER, NUMBER_LIKE
from workbench.data.files.column_types import TextColumn, tidy, typed_columns
from workbench.data.files.decoding import TOO_LARGE_REMEDY, open_unpacked, read_bytes
from workbench.data.files.delimited import Dialect, sniff
from workbench.data.files.fast_numbers import NumericColumns, starts_with_numbers
from workbench.data.files.summary_rows import summary_labels
from workbench.data.size_limits import require_memory

_MIN_BLOCK_BYTES = 1 << 20
_BLOCK_BYTES_PER_COLUMN = 400
_MANY_COLUMNS = 200
_SAMPLE_BYTES = 1 << 16  # searched for a decimal comma


class _IrregularFile(Exception):
    """The file needs the general reader."""


class _TextBlock(NamedTuple):
    """Some consecutive rows of the file."""

    n_rows: int
    n_bytes: int
    cells: Callable[[Any], pa.Array]  # gives the text of the columns at some positions, column after column


def read_regular_text(
    path: Path,
    dialect_options: dict[str, Any],
    decimal: str | None,
    missing: Sequence[str],
    date_format: str | None,
) -> pd.DataFrame | None:
    """The table, with empty names where the header has none; or None if the file is not regular."""
    require_memory(2 * path.stat().st_size, f"Reading {path.name}", TOO_LARGE_REMEDY)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dialect = sniff(path, **dialect_options)
    is_utf8 = dialect.encoding.lower().replace("-", "") == "utf8"
    if caught or dialect.spaced or not is_utf8:
        return None
    try:
        return _RegularTextReader(path, dialect, decimal, missing, date_format).table()
    except (_IrregularFile, pa.ArrowInvalid):
        return None


@dataclass
class _RegularTextReader:
    path: Path
    dialect: Dialect
    decimal: str | None
    missing: Sequence[str]
    date_format: str | None

    def table(self) -> pd.DataFrame:
        mark = self._likely_decimal_mark()
        numbers, text = self._first_pass(mark)
        if numbers.needs_general_rules.any():
            text |= _collect_text(self._blocks(), numbers.positions[numbers.needs_general_rules])

        columns = numbers.finished_columns()
        evident_marks = {mark} if numbers.mark_is_evident else set()
        columns |= self._by_general_rules(text, evident_marks, numbers.blank_rows())
        if numbers.mark_is_ambiguous and not self._general_rules_choose(mark, evident_marks):
            raise _IrregularFile

        names = self.dialect.names
        frame = pd.DataFrame({k: columns[k] for k in range(len(names))}, copy=False)
        frame.columns = pd.Index(names)
        return frame

    def _likely_decimal_mark(self) -> str:
        if self.decimal:
            return self.decimal
        if self.dialect.delimiter != "," and re.search(rb"[0-9],[0-9]", read_bytes(self.path, _SAMPLE_BYTES)):
            return ","
        return "."

    def _general_rules_choose(self, mark: str, evident_marks: set[str]) -> bool:
        """Whether the general rules too would take `mark` as the decimal mark in a cell such as 1.234."""
        if self.decimal or evident_marks == {mark}:
            return True
        return not evident_marks and mark == "." and self.dialect.delimiter != ";"

    def _blocks(self) -> Iterator[_TextBlock]:
        """A thread parses the next block while the caller works on this one."""
        blocks = _read_blocks(self.path, self.dialect, [*MISSING, *self.missing])
        with closing(blocks), ThreadPoolExecutor(1) as thread:
            coming = thread.submit(next, blocks, None)
            while True:
                block = coming.result()
                if block is None:
                    return
                coming = thread.submit(next, blocks, None)
                yield block

    def _first_pass(self, mark: str) -> tuple[NumericColumns, dict[int, TextColumn]]:
        """Convert the columns that begin with numbers, and keep the others as text, by position."""
        blocks = self._blocks()
        first = next(blocks, None)
        if first is None:
            raise _IrregularFile
        width = len(self.dialect.names)
        is_numeric = starts_with_numbers(first.cells(np.arange(width)), width, mark)
        expected_blocks = 1 + 1.1 * self.path.stat().st_size / first.n_bytes
        numbers = NumericColumns(np.flatnonzero(is_numeric), mark, int(first.n_rows * expected_blocks))

        def after_taking_numbers() -> Iterator[_TextBlock]:
            for block in chain([first], blocks):
                numbers.add(block.cells(numbers.positions), block.n_rows)
                yield block

        text = _collect_text(after_taking_numbers(), np.flatnonzero(~is_numeric))
        return numbers, text

    def _by_general_rules(
        self, text: dict[int, TextColumn], evident_marks: set[str], rows_without_numbers: Ints
    ) -> dict[int, Any]:
        """Convert the columns that were kept as text. `evident_marks` gains the marks that they show."""
        prepared = {position: _prepare(column, self.missing) for position, column in text.items()}
        tidied = {position: column.all_cells for position, column in prepared.items()}
        _require_only_rows_of_data(tidied, rows_without_numbers)
        typed = typed_columns(
            [self.dialect.names[position] for position in prepared],
            [column.cells_to_convert for column in prepared.values()],
            self.decimal,
            self.date_format,
            self.dialect.delimiter,
            evident_marks,
        )
        columns = {}
        for position, values in zip(prepared, typed, strict=True):
            codes = prepared[position].codes
            columns[position] = values if codes is None else values.array.take(codes.to_numpy())
        return columns


class _PreparedColumn(NamedTuple):
    """A column of text, ready for the general rules."""

    all_cells: TextColumn  # after `tidy`
    cells_to_convert: TextColumn  # all cells, or only the distinct ones
    codes: pa.Array | None  # each row's position among the distinct cells, if only those are converted


def _prepare(column: TextColumn, missing: Sequence[str]) -> _PreparedColumn:
    """Words and dates are converted by their distinct cells, which is quicker.

    Numbers cannot be, since the rules for them count rows.
    """
    encoded = column.dictionary_encode().combine_chunks()
    encoded.dictionary.validate(full=True)  # the blocks were not checked to be UTF-8
    if pc.any(pc.match_substring_regex(encoded.dictionary, "[\n\r\x1a]")).as_py():
        raise _IrregularFile
    distinct = tidy(encoded.dictionary, missing)
    all_cells = column if distinct.equals(encoded.dictionary) else distinct.take(encoded.indices)
    if pc.any(pc.match_substring_regex(distinct, f"^({NUMBER_LIKE}|{NUMBER})$")).as_py():
        return _PreparedColumn(all_cells, all_cells, None)
    null_if_any = pa.nulls(min(1, column.null_count), pa.string())
    codes = encoded.indices.fill_null(len(distinct))
    return _PreparedColumn(all_cells, pa.concat_arrays([distinct, null_if_any]), codes)


def _require_only_rows_of_data(text: dict[int, TextColumn], rows_without_numbers: Ints) -> None:
    """Leave a file with blank rows or summary rows to the general reader, which removes them."""
    blank_rows = rows_without_numbers
    for column in text.values():
        if len(blank_rows):
            blank_rows = blank_rows[column.take(blank_rows).is_null().to_numpy(zero_copy_only=False)]
    # The file's first column has a rule of its own. If that column is numbers, an empty one stands in.
    first_column = text.get(0, pa.nulls(0, pa.string()))
    if len(blank_rows) or summary_labels([first_column, *text.values()]):
        raise _IrregularFile


def _collect_text(blocks: Iterable[_TextBlock], positions: Ints) -> dict[int, TextColumn]:
    """The whole columns at these positions."""
    pieces: dict[int, list[pa.Array]] = {position: [] for position in positions.tolist()}
    for block in blocks:
        text = block.cells(positions)
        for k, column_pieces in enumerate(pieces.values()):
            piece = text.slice(k * block.n_rows, block.n_rows)
            column_pieces.append(pa.concat_arrays([piece]))  # a copy: Arrow 17 misreads a slice in if_else
    return {position: pa.chunked_array(column_pieces) for position, column_pieces in pieces.items()}


def _read_blocks(path: Path, dialect: Dialect, missing: Sequence[str]) -> Generator[_TextBlock, None, None]:
    """The rows of data, cut at the ends of lines. Cells that are in `missing` are null."""
    width = len(dialect.names)
    block_bytes = max(_MIN_BLOCK_BYTES, _BLOCK_BYTES_PER_COLUMN * width)
    parse = _parse_as_one_column if width > _MANY_COLUMNS else _parse_by_columns
    with open_unpacked(path) as file:
        pending = file.read(block_bytes)
        skipped = [line_end.end() for line_end in islice(re.finditer(rb"\r\n?|\n", pending), dialect.skip)]
        if len(skipped) < dialect.skip or skipped[-1] == block_bytes:
            raise _IrregularFile
        pending = pending[skipped[-1] :]
        while pending:
            more = file.read(block_bytes)
            end = pending.rfind(b"\n") + 1 if more else len(pending)
            text = pending[:end]
            pending = pending[end:] + more
            ends_within_quotes = b'"' in text and text.count(b'"') % 2
            if not text or ends_within_quotes:
                raise _IrregularFile
            block = parse(text, dialect, missing)
            if block.n_rows:
                yield block


def _parse_by_columns(text: bytes, dialect: Dialect, missing: Sequence[str]) -> _TextBlock:
    options = arrow_csv.ParseOptions(delimiter=dialect.delimiter)
    table = _parse_with_arrow(text, len(dialect.names), options, missing)

    def cells(positions: Any) -> pa.Array:
        chunks = [chunk for k in positions for chunk in table.column(int(k)).chunks]
        return pa.concat_arrays(chunks or [pa.array([], pa.string())])

    return _TextBlock(len(table), len(text), cells)


def _parse_as_one_column(text: bytes, dialect: Dialect, missing: Sequence[str]) -> _TextBlock:
    """For a wide file, give each cell a line of its own. Arrow has a high fixed cost for each column."""
    width = len(dialect.names)
    delimiter = dialect.delimiter.encode()
    lines = text.splitlines()
    if any(line.count(delimiter) != width - 1 for line in lines):  # as with a delimiter within quotes
        return _parse_by_columns(text, dialect, missing)
    one_cell_a_line = b"\n".join([*lines, b""]).replace(delimiter, b"\n")
    options = arrow_csv.ParseOptions(delimiter=dialect.delimiter, ignore_empty_lines=False)
    all_cells = _parse_with_arrow(one_cell_a_line, 1, options, missing).column(0).combine_chunks()
    if len(all_cells) != width * len(lines):
        raise _IrregularFile
    row_starts = width * np.arange(len(lines))

    def cells(positions: Any) -> pa.Array:
        return all_cells.take(np.add.outer(positions, row_starts).ravel())

    return _TextBlock(len(lines), len(text), cells)


def _parse_with_arrow(
    text: bytes, width: int, parse_options: arrow_csv.ParseOptions, missing: Sequence[str]
) -> pa.Table:
    names = [str(k) for k in range(width)]
    read_options = arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1)
    convert_options = arrow_csv.ConvertOptions(
        column_types=dict.fromkeys(names, pa.string()),
        null_values=missing,
        strings_can_be_null=True,
        check_utf8=False,
    )
    return arrow_csv.read_csv(pa.py_buffer(text), read_options, parse_options, convert_options)
