"""Delimited text, such as CSV: work out how a file is written, and split it into columns of text."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, islice
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from workbench.data.files.cells import column_name
from workbench.data.files.decoding import decode, read_bytes
from workbench.data.files.header import count_values, find_table, has_content, usual_width
from workbench.errors import InputError, warn_caller

# A tie goes to the earlier one, since commas also stand in numbers. A space is tried after all of these.
_DELIMITERS = ("\t", ";", "|", ",")

# The dialect is decided by the head of the file.
_MAX_HEAD_BYTES = 1 << 20
_MAX_HEAD_LINES = 300
_MIN_HEAD_LINES = 8
_ENOUGH_CHARACTERS = 1 << 16  # of very long lines, fewer will do


@dataclass(frozen=True)
class Dialect:
    """How a text file is written."""

    encoding: str
    delimiter: str
    names: tuple[str, ...]  # empty where a column has none
    skip: int  # lines before the first row of data
    spaced: bool  # spaces stand before opening quotes or align the columns, which Arrow would misread


def sniff(
    path: Path, *, delimiter: str | None = None, encoding: str | None = None, skip: int | None = None
) -> Dialect:
    """The dialect of a file of any size, from its head alone."""
    text, encoding = decode(read_bytes(path, _MAX_HEAD_BYTES), path.name, encoding, whole=False)
    return _find_dialect(text, path.name, encoding, delimiter, skip)


def read_text_columns(
    path: Path, *, delimiter: str | None = None, encoding: str | None = None, skip: int | None = None
) -> tuple[Dialect, list[pa.ChunkedArray]]:
    """A file's dialect, and its columns as text."""
    text, encoding = decode(read_bytes(path), path.name, encoding)
    dialect = _find_dialect(text, path.name, encoding, delimiter, skip)
    data_start = 0
    for line_end in islice(re.finditer(r"\r\n?|\n|\Z", text), dialect.skip):
        data_start = line_end.end()
    return dialect, split_into_columns(text[data_start:], dialect, path.name)


def read_plain_columns(path: Path, pad: bool) -> tuple[Dialect, list[pa.ChunkedArray]]:
    """As `read_text_columns`, for a table of settings. It may have one column, and hold only words.

    So its header is not searched for: that is its first line, after any comments. With `pad`, a row may
    leave out its last cells.
    """
    text, encoding = decode(read_bytes(path), path.name)
    lines = io.StringIO(text, newline=None).readlines()
    for n_read, line in enumerate(lines, 1):
        if line.strip(',;\t "\n') and not re.match(r'"?sep=|# |#[^,;\t]*$', line):
            delimiter = _find_delimiter([line])
            spaced = _is_spaced(text, delimiter)
            _, names = next(_numbered_rows([line], delimiter, spaced))
            dialect = Dialect(encoding, delimiter, tuple(map(column_name, names)), n_read, spaced)
            # A row must reach the last column that has a name.
            required = replace(dialect, names=("first", *[""] * (len(names) - 1))) if pad else dialect
            return dialect, split_into_columns("".join(lines[n_read:]), required, path.name)
    raise InputError(f"{path.name} has no header. Put the names of the columns in its first row.")


def split_into_columns(text: str, dialect: Dialect, source: str) -> list[pa.ChunkedArray]:
    """The columns of text that begins at a row of data. `source` names the file in messages."""
    text = text.removesuffix("\x1a")  # DOS's end of file
    columns = None if dialect.spaced else _regular_columns(text, dialect)
    if not columns:
        columns = _irregular_columns(text, dialect, source)
    for column in columns:
        _refuse_unclosed_quote(column, dialect, source)
    return columns


def _find_dialect(text: str, source: str, encoding: str, delimiter: str | None, skip: int | None) -> Dialect:
    lines = _head_lines(text, skip or 0)
    head = "".join(lines)
    n_control_characters = len(re.findall(r"[\x01-\x08\x0e-\x19]", head))
    if n_control_characters > len(head) / 100:
        raise InputError(
            f"{source} is not a text table. Give it the ending of its format, or save it as CSV."
        )
    declared = re.match(r'"?sep=(.)"?\s', head)  # Excel's convention for a first line
    if declared:
        delimiter = delimiter or declared[1]
        lines[0] = "\n"
    delimiter = delimiter or _find_delimiter(lines)
    spaced = _is_spaced(head, delimiter)

    numbered_rows = list(_numbered_rows(lines, delimiter, spaced))
    rows = [row for _, row in numbered_rows]
    names, first_data_row = find_table(rows, source, header=None if skip is None else 0)
    if len(names) == 1 and rows[first_data_row:]:
        raise InputError(f"{source} has only one column, {names[0][:60]!r}. Give delimiter= or skip=.")
    lines_before_data, _ = numbered_rows[first_data_row - 1]
    return Dialect(encoding, delimiter, names, (skip or 0) + lines_before_data, spaced)


def _head_lines(text: str, skip: int) -> list[str]:
    """The lines that decide the dialect."""
    head = io.StringIO(text[:_MAX_HEAD_BYTES], newline=None)
    lines = list(islice(head, skip + _MAX_HEAD_LINES))[skip:]
    n_enough = sum(size < _ENOUGH_CHARACTERS for size in accumulate(map(len, lines)))
    return lines[: max(n_enough, _MIN_HEAD_LINES)]


def _is_spaced(text: str, delimiter: str) -> bool:
    if delimiter == " ":
        return True
    return ' "' in text and bool(re.search(f'(?m)(^|{re.escape(delimiter)}) +"', text))


def _find_delimiter(lines: list[str]) -> str:
    scores = {delimiter: _score_delimiter(lines, delimiter) for delimiter in (*_DELIMITERS, " ")}
    best = max(_DELIMITERS, key=scores.__getitem__)
    gives_table, _ = scores[best]
    # Spaces also stand between words, so they are the delimiter only if no other gives a table.
    if not gives_table and scores[" "] > scores[best]:
        return " "
    return best


def _score_delimiter(lines: list[str], delimiter: str) -> tuple[bool, int]:
    """Whether the delimiter gives a table, and how many rows it gives of the usual width.

    In a table most rows have that width, and some numbers or dates stand alone in their cells.
    """
    spaced = _is_spaced("".join(lines), delimiter)
    rows = [row for _, row in _numbered_rows(lines, delimiter, spaced)]
    _, n_usual_rows = usual_width(rows)
    n_values = sum(count_values(row) for row in rows[-20:] if len(row) > 1)
    gives_table = n_values > 0 and 2 * n_usual_rows > sum(map(has_content, rows))
    return gives_table, n_usual_rows


def _numbered_rows(lines: Iterable[str], delimiter: str, spaced: bool) -> Iterator[tuple[int, list[str]]]:
    """Each row, with the number of its last line. A quoted cell may span several lines."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=spaced)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error:
        raise InputError(f"A quote before line {reader.line_num} is never closed. Remove it.") from None


def _regular_columns(text: str, dialect: Dialect) -> list[pa.ChunkedArray] | None:
    """Split with Arrow, which is fast. The result is None unless all rows have the header's width."""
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
    """Split row by row, passing over blank lines, comments, spare delimiters and a note below the table.

    Any other row of the wrong width is refused.
    """
    width = len(dialect.names)
    min_width = max(k for k, name in enumerate(dialect.names, 1) if name)  # up to the last named column
    rows: list[list[str]] = []
    note = None  # the line number and the cells of the first line that may be a note

    def wrong_width(line: int, row: list[str]) -> InputError:
        return InputError(
            f"Line {dialect.skip + line} of {source} has {len(row)} cells, but the header has {width}: "
            f"{dialect.delimiter.join(row)[:60]!r}. Correct that line, or give delimiter= or skip=."
        )

    for line, row in _numbered_rows(io.StringIO(text, newline=None), dialect.delimiter, dialect.spaced):
        if len(row) != width and (not has_content(row) or row[0].startswith(("# ", "```"))):
            continue
        if len(row) >= min_width and not has_content(row[width:]):
            if note and has_content(row):  # the data go on, so that line was not a note
                raise wrong_width(*note)
            padded = row + [""] * width
            rows.append(padded[:width])
        elif len(row) == 1 and not count_values(row):
            note = note or (line, row)
        else:
            raise wrong_width(line, row)
    if note:
        note_line, _ = note
        warn_caller(f"The note at line {dialect.skip + note_line} of {source} was left out.")
    return [pa.chunked_array([[row[k] for row in rows]], pa.string()) for k in range(width)]


def _refuse_unclosed_quote(column: pa.ChunkedArray, dialect: Dialect, source: str) -> None:
    """Refuse a cell that contains whole rows.

    After an unclosed quote in the last column, the rows below become part of that cell. The table still has
    the right width, so nothing else would notice.
    """
    if dialect.delimiter == " " or not pc.any(pc.match_substring(column, "\n")).as_py():
        return
    delimiter = re.escape(dialect.delimiter)
    n_delimiters = min(len(dialect.names) - 1, 200)
    whole_row = rf"\n(?:[^\n{delimiter}]*{delimiter}){{{n_delimiters}}}"
    contains_rows = pc.match_substring_regex(column, rf"{whole_row}[^\n]*(?:{whole_row}|\n$)")
    row = pc.index(contains_rows, True).as_py()
    if row >= 0:
        raise InputError(f"A quote in row {row + 1} of the data in {source} is never closed. Remove it.")
