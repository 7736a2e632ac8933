"""Read a regular text file in blocks, converting all of a block's numeric columns in one call.

The answer is that of the general rules in `parse`. A column with an odd cell anywhere is read again as text
and goes through those rules, and a file with an odd row is left to them whole.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from workbench.data.files import cells
from workbench.data.files.decoding import open_unpacked, read_bytes
from workbench.data.files.dialect import Dialect, sniff
from workbench.data.files.numeric_block import NumericColumns, convertible
from workbench.data.files.parse import Text, tidy, typed_columns
from workbench.data.files.summaries import summary_marks
from workbench.data.memory import require_memory

_BLOCK, _BLOCK_PER_COLUMN = 1 << 20, 800  # bytes
_SAMPLE = 1 << 16


class _Irregular(Exception):
    """The file needs the general reader."""


def read_quickly(
    path: Path, layout: dict[str, Any], decimal: str | None, marks: Sequence[str], date_format: str | None
) -> pd.DataFrame | None:
    """The table, with empty names where the header has none; or None if the file is not regular."""
    require_memory(
        2 * path.stat().st_size, f"Reading {path.name}", "Take a part of it, or fit it from disk with blb."
    )
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        dialect = sniff(path, **layout)
    if said or dialect.spaced or dialect.encoding.lower().replace("-", "") != "utf8":
        return None
    try:
        return _Reader(path, dialect, decimal, marks, date_format).table()
    except (_Irregular, pa.ArrowInvalid):
        return None


@dataclass
class _Reader:
    path: Path
    dialect: Dialect
    decimal: str | None
    marks: Sequence[str]
    date_format: str | None

    def table(self) -> pd.DataFrame:
        names, delimiter = self.dialect.names, self.dialect.delimiter
        commas = delimiter != "," and re.search(rb"[0-9],[0-9]", read_bytes(self.path, _SAMPLE))
        mark = self.decimal or ("," if commas else ".")
        numbers, text = self._first_pass(mark)
        if odd := numbers.positions[numbers.odd].tolist():
            again = pa.concat_tables(self._blocks(odd))
            text |= dict(zip(odd, again.columns, strict=True))
        typed = numbers.columns()
        others, evident = self._typed_text(
            text, {mark} if numbers.shows_mark else set(), numbers.blank_rows()
        )
        settled = self.decimal or evident == {mark} or not evident and mark == "." and delimiter != ";"
        if numbers.leaves_doubt and not settled:
            raise _Irregular
        typed |= others
        return pd.DataFrame({k: typed[k] for k in range(len(names))}, copy=False).set_axis(names, axis=1)

    def _first_pass(self, mark: str) -> tuple[NumericColumns, dict[int, Text]]:
        """The columns that begin as numbers are converted block by block, and the others kept as text."""
        numbers, pieces = None, []
        for block in self._blocks():
            if numbers is None:
                numeric = convertible(block.slice(0, 20).columns, mark)
                words = np.flatnonzero(~numeric).tolist()
                expected = len(block) * (1 + self.path.stat().st_size // self._block_size)
                numbers = NumericColumns(np.flatnonzero(numeric), mark, expected)
            columns = block.columns
            numbers.add([columns[k] for k in numbers.positions], len(block))
            pieces.append([columns[k] for k in words])
        if numbers is None:
            raise _Irregular
        joined = (
            pa.chunked_array([c for part in parts for c in part.chunks])
            for parts in zip(*pieces, strict=True)
        )
        return numbers, dict(zip(words, joined, strict=True))

    @property
    def _block_size(self) -> int:
        return max(_BLOCK, _BLOCK_PER_COLUMN * len(self.dialect.names))

    def _blocks(self, only: Sequence[int] = ()) -> Iterator[pa.Table]:
        """Whole rows as text, null where a cell is missing in any column."""
        names = [str(k) for k in range(len(self.dialect.names))]
        parsing = arrow_csv.ParseOptions(delimiter=self.dialect.delimiter)
        converting = arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            null_values=[*cells.MISSING, *self.marks],
            strings_can_be_null=True,
            include_columns=[names[k] for k in only],
        )
        with open_unpacked(self.path) as file:
            rest = file.read(self._block_size)
            ends = [found.end() for found in islice(re.finditer(rb"\r\n?|\n", rest), self.dialect.skip)]
            if len(ends) < self.dialect.skip:
                raise _Irregular
            rest = rest[ends[-1] :]
            while rest:
                more = file.read(self._block_size)
                end = rest.rfind(b"\n") + 1 if more else len(rest)
                if end == 0 or b'"' in rest and rest.count(b'"', 0, end) % 2:
                    raise _Irregular
                reading = arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=end + 1)
                block = arrow_csv.read_csv(pa.py_buffer(rest)[:end], reading, parsing, converting)
                rest = rest[end:] + more
                if len(block):
                    yield block

    def _typed_text(
        self, text: dict[int, Text], evident: set[str], blank: Any
    ) -> tuple[dict[int, Any], set[str]]:
        """The other columns, and the decimal marks that any column shows. `blank` rows have no number."""
        columns, places, whole = [], [], []
        for column in text.values():
            encoded = column.dictionary_encode().combine_chunks()
            if pc.any(pc.match_substring_regex(encoded.dictionary, "[\n\r\x1a]")).as_py():
                raise _Irregular
            distinct = tidy(encoded.dictionary, self.marks)
            # Words and dates are typed by their distinct values; only numbers go by a majority of rows.
            counted = pc.any(
                pc.match_substring_regex(distinct, f"^({cells.NUMBER_LIKE}|{cells.NUMBER})$")
            ).as_py()
            whole.append(column if distinct.equals(encoded.dictionary) else distinct.take(encoded.indices))
            columns.append(
                whole[-1]
                if counted
                else pa.concat_arrays([distinct, pa.nulls(min(1, column.null_count), pa.string())])
            )
            places.append(None if counted else encoded.indices.fill_null(len(distinct)))
            blank = (
                blank[whole[-1].take(blank).is_null().to_numpy(zero_copy_only=False)] if len(blank) else blank
            )
        first = [each for k, each in zip(text, whole, strict=True) if k == 0] or [pa.nulls(0, pa.string())]
        if len(blank) or summary_marks([*first, *whole]):
            raise _Irregular
        names = [self.dialect.names[k] for k in text]
        typed = typed_columns(names, columns, self.decimal, self.date_format, self.dialect.delimiter, evident)
        spread = (
            each if rows is None else each.array.take(rows.to_numpy())
            for each, rows in zip(typed, places, strict=True)
        )
        return dict(zip(text, spread, strict=True)), evident
