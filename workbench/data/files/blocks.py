"""Cut a regular text file into blocks of rows, whose cells Arrow reads as text."""

import re
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from workbench.data.files.decoding import open_unpacked
from workbench.data.files.dialect import Dialect

_BLOCK, _BLOCK_PER_COLUMN = 1 << 20, 400  # bytes
_WIDE = 200  # columns


class Irregular(Exception):
    """The file needs the general reader."""


class Block(NamedTuple):
    rows: int
    size: int  # in bytes
    cells: Callable[[Any], pa.Array]  # of the columns at some positions, column after column


def read_blocks(path: Path, dialect: Dialect, missing: Sequence[str]) -> Iterator[Block]:
    """Cells in `missing` are null. The text is not checked to be UTF-8.

    A thread parses the next block while the caller works on this one.
    """
    with closing(_blocks(path, dialect, missing)) as blocks, ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, blocks, None)
        while (block := coming.result()) is not None:
            coming = thread.submit(next, blocks, None)
            yield block


def _blocks(path: Path, dialect: Dialect, missing: Sequence[str]) -> Generator[Block, None, None]:
    size = max(_BLOCK, _BLOCK_PER_COLUMN * len(dialect.names))
    with open_unpacked(path) as file:
        rest = file.read(size)
        ends = [found.end() for found in islice(re.finditer(rb"\r\n?|\n", rest), dialect.skip)]
        if len(ends) < dialect.skip or ends[-1] == size:
            raise Irregular
        rest = rest[ends[-1] :]
        while rest:
            more = file.read(size)
            end = rest.rfind(b"\n") + 1 if more else len(rest)
            text, rest = rest[:end], rest[end:] + more
            if not text or b'"' in text and text.count(b'"') % 2:
                raise Irregular
            parse = _as_one_column if len(dialect.names) > _WIDE else _by_columns
            if (block := parse(text, dialect, missing)).rows:
                yield block


def _by_columns(text: bytes, dialect: Dialect, missing: Sequence[str]) -> Block:
    table = _parsed(text, len(dialect.names), arrow_csv.ParseOptions(delimiter=dialect.delimiter), missing)

    def cells(positions: Any) -> pa.Array:
        chunks = [chunk for k in positions for chunk in table.column(int(k)).chunks]
        return pa.concat_arrays(chunks or [pa.array([], pa.string())])

    return Block(len(table), len(text), cells)


def _as_one_column(text: bytes, dialect: Dialect, missing: Sequence[str]) -> Block:
    """Arrow's cost for each column outweighs that of a few rows, so give each cell a line of its own."""
    width, delimiter, lines = len(dialect.names), dialect.delimiter.encode(), text.splitlines()
    if any(line.count(delimiter) != width - 1 for line in lines):  # also a delimiter within quotes
        return _by_columns(text, dialect, missing)
    stacked = b"\n".join([*lines, b""]).replace(delimiter, b"\n")
    parsing = arrow_csv.ParseOptions(delimiter=dialect.delimiter, ignore_empty_lines=False)
    column = _parsed(stacked, 1, parsing, missing).column(0).combine_chunks()
    if len(column) != width * len(lines):
        raise Irregular
    starts = width * np.arange(len(lines))
    return Block(
        len(lines), len(text), lambda positions: column.take(np.add.outer(positions, starts).ravel())
    )


def _parsed(text: bytes, width: int, parsing: arrow_csv.ParseOptions, missing: Sequence[str]) -> pa.Table:
    names = [str(k) for k in range(width)]
    reading = arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1)
    converting = arrow_csv.ConvertOptions(
        column_types=dict.fromkeys(names, pa.string()),
        null_values=missing,
        strings_can_be_null=True,
        check_utf8=False,
    )
    return arrow_csv.read_csv(pa.py_buffer(text), reading, parsing, converting)
