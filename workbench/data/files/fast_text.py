"""The fast reader of delimited text, for a regular file: UTF-8, with one full row on each line.

It reads the file in blocks of rows. Arrow converts the columns that the first block shows to hold plain
numbers. Where that fails, or an ID may be at stake, a block is read as text, which is converted in one call.
The result is always that of the general rules in `column_types.py`. A column with an unusual cell anywhere
is read again and goes through those rules. A file with an unusual row is left to the general reader.
"""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from workbench.arrays import Floats, Ints
from workbench.data.files.cells import MISSING, NUMBER, NUMBER_LIKE
from workbench.data.files.column_types import TextColumn, tidy, typed_columns
from workbench.data.files.decoding import TOO_LARGE_REMEDY, open_unpacked, read_bytes
from workbench.data.files.delimited import Dialect, sniff
from workbench.data.files.fast_numbers import NumericColumns, safe_types, starts_with_numbers
from workbench.data.files.summary_rows import summary_labels
from workbench.data.size_limits import require_memory

_MIN_BLOCK_BYTES = 1 << 20
_BLOCK_BYTES_PER_COLUMN = 400
_MANY_COLUMNS = 200
_PARSING_THREADS = 2
_SAMPLE_BYTES = 1 << 16  # searched for a decimal comma

_Types = dict[int, pa.DataType]  # by a column's position


class _IrregularFile(Exception):
    """The file needs the general reader."""


class _TextBlock(NamedTuple):
    """Some consecutive rows of the file."""

    n_rows: int
    cells: Callable[[Any], pa.Array]  # gives the text of the columns at some positions, column after column
    converted: dict[int, Floats]  # by position, the columns that came as numbers and have no text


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
            blocks = self._blocks(_cut_into_blocks(self.path, self.dialect), {}, mark)
            text |= _collect_text(blocks, numbers.positions[numbers.needs_general_rules])

        blank_rows = numbers.blank_rows()
        columns = numbers.finished_columns()
        evident_marks = {mark} if numbers.mark_is_evident else set()
        columns |= self._by_general_rules(text, evident_marks, blank_rows)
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

    def _parse(self, text: bytes, types: _Types, mark: str) -> _TextBlock:
        """Arrow converts the columns that have `types`, unless some cell is not of its column's type."""
        missing = [*MISSING, *self.missing]
        if self._is_wide:
            return _parse_as_one_column(text, self.dialect, missing)
        if types:
            with suppress(pa.ArrowInvalid):
                return _parse_by_columns(text, self.dialect, missing, types, mark)
        return _parse_by_columns(text, self.dialect, missing, {})

    @property
    def _is_wide(self) -> bool:
        return len(self.dialect.names) > _MANY_COLUMNS

    def _blocks(self, texts: Iterable[bytes], types: _Types, mark: str) -> Iterator[_TextBlock]:
        """Threads parse some blocks, while the caller works on the one before and reads the next."""
        if self._is_wide or mark == self.dialect.delimiter:  # in the second case 7,007 may be two cells
            types = {}
        with ThreadPoolExecutor(_PARSING_THREADS) as threads:
            coming = []
            for text in texts:
                safe = safe_types(text, mark) if types else []
                own_types = {position: kind for position, kind in types.items() if kind in safe}
                coming.append(threads.submit(self._parse, text, own_types, mark))
                if len(coming) > _PARSING_THREADS:
                    yield coming.pop(0).result()
            yield from (parsing.result() for parsing in coming)

    def _first_pass(self, mark: str) -> tuple[NumericColumns, dict[int, TextColumn]]:
        """Convert the columns that begin with numbers, and keep the others as text, by position."""
        texts = _cut_into_blocks(self.path, self.dialect)
        sample = next(texts, None)
        if sample is None:
            raise _IrregularFile
        first = self._parse(sample, {}, mark)
        width = len(self.dialect.names)
        is_numeric = starts_with_numbers(first.cells(np.arange(width)), width, mark)
        expected_blocks = 1 + 1.1 * self.path.stat().st_size / len(sample)
        numbers = NumericColumns(np.flatnonzero(is_numeric), mark, int(first.n_rows * expected_blocks))

        def take_numbers(block: _TextBlock) -> _TextBlock:
            numbers.add(block.cells, block.converted, block.n_rows)
            return block

        take_numbers(first)
        later = self._blocks(texts, numbers.plain_types(), mark)
        return numbers, _collect_text(chain([first], map(take_numbers, later)), np.flatnonzero(~is_numeric))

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


def _cut_into_blocks(path: Path, dialect: Dialect) -> Iterator[bytes]:
    """The rows of data, cut at the ends of lines."""
    block_bytes = max(_MIN_BLOCK_BYTES, _BLOCK_BYTES_PER_COLUMN * len(dialect.names))
    with open_unpacked(path) as file:
        head = file.read(block_bytes)
        skipped = [line_end.end() for line_end in islice(re.finditer(rb"\r\n?|\n", head), dialect.skip)]
        if len(skipped) < dialect.skip or skipped[-1] == block_bytes:
            raise _IrregularFile
        unread = chain([head[skipped[-1] :]], iter(partial(file.read, block_bytes), b""))
        for text in _whole_lines(unread):
            ends_within_quotes = b'"' in text and text.count(b'"') % 2
            if ends_within_quotes:
                raise _IrregularFile
            if re.search(rb"[^\r\n]", text):
                yield text


def _whole_lines(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """The same bytes, cut only after the end of a line. The last line gets an end if it has none."""
    rest = b""
    for piece in pieces:
        end = piece.rfind(b"\n") + 1
        if end:
            yield rest + memoryview(piece)[:end]
        elif rest:
            raise _IrregularFile
        rest = piece[end:]
    if rest:
        yield rest + b"\n"


def _parse_by_columns(
    text: bytes, dialect: Dialect, missing: Sequence[str], types: _Types, mark: str = "."
) -> _TextBlock:
    options = arrow_csv.ParseOptions(delimiter=dialect.delimiter)
    all_types = [types.get(k, pa.string()) for k in range(len(dialect.names))]
    table = _parse_with_arrow(text, all_types, options, missing, mark)

    def cells(positions: Any) -> pa.Array:
        chunks = [chunk for k in positions for chunk in table.column(int(k)).chunks]
        return pa.concat_arrays(chunks or [pa.array([], pa.string())])

    return _TextBlock(len(table), cells, {k: table.column(k).to_numpy() for k in types})


def _parse_as_one_column(text: bytes, dialect: Dialect, missing: Sequence[str]) -> _TextBlock:
    """For a wide file, give each cell a line of its own. Arrow has a high fixed cost for each column."""
    width = len(dialect.names)
    delimiter = dialect.delimiter.encode()
    lines = text.splitlines()
    if any(line.count(delimiter) != width - 1 for line in lines):  # as with a delimiter within quotes
        return _parse_by_columns(text, dialect, missing, {})
    one_cell_a_line = b"\n".join([*lines, b""]).replace(delimiter, b"\n")
    options = arrow_csv.ParseOptions(delimiter=dialect.delimiter, ignore_empty_lines=False)
    all_cells = _parse_with_arrow(one_cell_a_line, [pa.string()], options, missing).column(0).combine_chunks()
    if len(all_cells) != width * len(lines):
        raise _IrregularFile
    row_starts = width * np.arange(len(lines))

    def cells(positions: Any) -> pa.Array:
        return all_cells.take(np.add.outer(positions, row_starts).ravel())

    return _TextBlock(len(lines), cells, {})


def _parse_with_arrow(
    text: bytes,
    types: list[Any],
    parse_options: arrow_csv.ParseOptions,
    missing: Sequence[str],
    mark: str = ".",
) -> pa.Table:
    names = [str(k) for k in range(len(types))]
    read_options = arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1)
    convert_options = arrow_csv.ConvertOptions(
        column_types=dict(zip(names, types, strict=True)),
        decimal_point=mark,
        null_values=missing,
        strings_can_be_null=True,
        check_utf8=False,
    )
    return arrow_csv.read_csv(pa.py_buffer(text), read_options, parse_options, convert_options)
