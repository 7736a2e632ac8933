"""Delimited text: how a file is written, and its cells as text."""

import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate, islice
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from workbench.data.files import layout
from workbench.data.files.decoding import decode, read_bytes
from workbench.errors import InputError

# A tie goes to the earlier one, since commas also stand in numbers and spaces in words.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_HEAD = 1 << 20  # how much of a file decides its dialect
_HEAD_ROWS, _ENOUGH = 300, 1 << 16  # of very long rows, fewer will do


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    names: tuple[str, ...]  # empty where a column has none
    skip: int  # lines before the first row of data
    spaced: bool  # spaces stand before opening quotes or align the columns, which strict readers misread


def sniff(
    path: Path, *, delimiter: str | None = None, encoding: str | None = None, skip: int | None = None
) -> Dialect:
    """The dialect of a file of any size, from its head alone."""
    text, encoding = decode(read_bytes(path, _HEAD), path.name, encoding, whole=False)
    return _dialect(text, path.name, encoding, delimiter, skip)


def _dialect(text: str, source: str, encoding: str, delimiter: str | None, skip: int | None) -> Dialect:
    lines = list(islice(io.StringIO(text[:_HEAD], newline=None), (skip or 0) + _HEAD_ROWS))[skip:]
    enough = sum(size < _ENOUGH for size in accumulate(map(len, lines)))
    head = "".join(lines := lines[: max(enough, 8)])
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", head)) > len(head) / 100:
        raise InputError(
            f"{source} is not a text table. Give it the ending of its format, or save it as CSV."
        )
    if declared := re.match(r'"?sep=(.)"?\s', head):  # Excel's convention
        delimiter, lines[0] = delimiter or declared[1], "\n"
    delimiter = delimiter or _find_delimiter(lines)
    spaced = _is_spaced(head, delimiter)
    numbered = list(_rows(lines, delimiter, spaced))
    names, start = layout.find_table([row for _, row in numbered], source, None if skip is None else 0)
    if len(names) == 1 and numbered[start:]:
        raise InputError(f"{source} has only one column, {names[0][:60]!r}. Give delimiter= or skip=.")
    return Dialect(encoding, delimiter, names, (skip or 0) + numbered[start - 1][0], spaced)


def _is_spaced(text: str, delimiter: str) -> bool:
    return delimiter == " " or ' "' in text and bool(re.search(f'(?m)(^|{re.escape(delimiter)}) +"', text))


def _find_delimiter(lines: list[str]) -> str:
    """The one that gives the most rows of equal length, with figures standing alone in their cells."""

    def merit(delimiter: str) -> tuple[bool, int]:
        rows = [row for _, row in _rows(lines, delimiter, _is_spaced("".join(lines), delimiter))]
        agreeing = layout.usual_width(rows)[1]
        figures = sum(layout.count_figures(row) for row in rows[-20:] if len(row) > 1)
        return figures > 0 and 2 * agreeing > sum(map(layout.has_content, rows)), agreeing

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best = max(_DELIMITERS[:-1], key=merits.__getitem__)
    return " " if merits[" "] > merits[best] and not merits[best][0] else best


def _rows(lines: Iterable[str], delimiter: str, spaced: bool) -> Iterator[tuple[int, list[str]]]:
    """Each row, with the number of its last line."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=spaced)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error:
        raise InputError(f"A quote before line {reader.line_num} is never closed. Remove it.") from None


def read_cells(
    path: Path, *, delimiter: str | None = None, encoding: str | None = None, skip: int | None = None
) -> tuple[Dialect, list[pa.ChunkedArray]]:
    """A file's dialect, and its columns as text."""
    text, encoding = decode(read_bytes(path), path.name, encoding)
    dialect = _dialect(text, path.name, encoding, delimiter, skip)
    start = 0
    for line_end in islice(re.finditer(r"\r\n?|\n|\Z", text), dialect.skip):
        start = line_end.end()
    return dialect, cells_of(text[start:], dialect, path.name)


def cells_of(text: str, dialect: Dialect, source: str) -> list[pa.ChunkedArray]:
    """The columns of text that begins at a row of data."""
    text = text.removesuffix("\x1a")  # DOS's end of file
    columns = None if dialect.spaced else _regular_columns(text, dialect)
    columns = columns or _irregular_columns(text, dialect, source)
    for column in columns:
        _refuse_open_quote(column, dialect, source)
    return columns


def _regular_columns(text: str, dialect: Dialect) -> list[pa.ChunkedArray] | None:
    """The fast way, for a file whose rows all have the header's length."""
    names = [str(k) for k in range(len(dialect.names))]
    try:
        return arrow_csv.read_csv(
            pa.BufferReader(text.encode()),
            arrow_csv.ReadOptions(column_names=names, use_threads=False),
            arrow_csv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=True),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        ).columns
    except ValueError:
        return None


def _irregular_columns(text: str, dialect: Dialect, source: str) -> list[pa.ChunkedArray]:
    """Pass over blank lines, comments, spare delimiters and a closing note; refuse any other odd row."""
    width = len(dialect.names)
    named = max(k for k, name in enumerate(dialect.names, 1) if name)
    rows: list[list[str]] = []
    note = None

    def odd(line: int, row: list[str]) -> InputError:
        return InputError(
            f"Line {dialect.skip + line} of {source} has {len(row)} cells, but the header has {width}: "
            f"{dialect.delimiter.join(row)[:60]!r}. Correct that line, or give delimiter= or skip=."
        )

    for line, row in _rows(io.StringIO(text, newline=None), dialect.delimiter, dialect.spaced):
        if len(row) != width and (not layout.filled(row) or row[0].startswith(("# ", "```"))):
            continue
        if len(row) >= named and not layout.filled(row[width:]):
            if note and layout.filled(row):
                raise odd(*note)
            rows.append((row + [""] * width)[:width])
        elif len(row) == 1 and not layout.count_figures(row):
            note = note or (line, row)
        else:
            raise odd(line, row)
    if note:
        warnings.warn(f"The note at line {dialect.skip + note[0]} of {source} was left out.", stacklevel=2)
    return [pa.chunked_array([[row[k] for row in rows]], pa.string()) for k in range(width)]


def _refuse_open_quote(column: pa.ChunkedArray, dialect: Dialect, source: str) -> None:
    """A stray quote in the last column swallows the rows below, and leaves the table's shape sound."""
    if pc.any(pc.match_substring(column, "\n")).as_py():
        mark = re.escape(dialect.delimiter)
        whole_row = rf"\n(?:[^\n{mark}]*{mark}){{{min(len(dialect.names) - 1, 200)}}}"
        swallowed = pc.match_substring_regex(column, rf"{whole_row}[^\n]*(?:{whole_row}|\n$)")
        if dialect.delimiter != " " and (row := pc.index(swallowed, True).as_py()) >= 0:
            raise InputError(f"A quote in row {row + 1} of the data in {source} is never closed. Remove it.")
