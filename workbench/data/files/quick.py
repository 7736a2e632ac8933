"""Read a regular text file in blocks, converting all of a block's numeric columns in one call.

The answer is that of the general rules in `parse`. A column with an odd cell anywhere is read again as text
and goes through those rules, and a file with an odd row is left to them whole.
"""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from workbench.arrays import Ints
from workbench.data.files import cells
from workbench.data.files.blocks import Block, Irregular, read_blocks
from workbench.data.files.decoding import read_bytes
from workbench.data.files.dialect import Dialect, sniff
from workbench.data.files.numeric_block import NumericColumns, convertible
from workbench.data.files.parse import Text, tidy, typed_columns
from workbench.data.files.summaries import summary_marks
from workbench.data.memory import require_memory

_SAMPLE = 1 << 16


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
    except (Irregular, pa.ArrowInvalid):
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
        if numbers.odd.any():
            text |= _as_text(self._blocks(), numbers.positions[numbers.odd])
        typed = numbers.columns()
        others, evident = self._typed_text(
            text, {mark} if numbers.shows_mark else set(), numbers.blank_rows()
        )
        settled = self.decimal or evident == {mark} or not evident and mark == "." and delimiter != ";"
        if numbers.leaves_doubt and not settled:
            raise Irregular
        typed |= others
        frame = pd.DataFrame({k: typed[k] for k in range(len(names))}, copy=False)
        frame.columns = pd.Index(names)
        return frame

    def _blocks(self) -> Iterator[Block]:
        return read_blocks(self.path, self.dialect, [*cells.MISSING, *self.marks])

    def _first_pass(self, mark: str) -> tuple[NumericColumns, dict[int, Text]]:
        """The columns that begin as numbers are converted block by block, and the others kept as text."""
        blocks, width = self._blocks(), len(self.dialect.names)
        if (first := next(blocks, None)) is None:
            raise Irregular
        numeric = convertible(first.cells(np.arange(width)), width, mark)
        expected = first.rows * (1 + 1.1 * self.path.stat().st_size / first.size)
        numbers = NumericColumns(np.flatnonzero(numeric), mark, int(expected))

        def converted() -> Iterator[Block]:
            for block in chain([first], blocks):
                numbers.add(block.cells(numbers.positions), block.rows)
                yield block

        return numbers, _as_text(converted(), np.flatnonzero(~numeric))

    def _typed_text(
        self, text: dict[int, Text], evident: set[str], blank: Any
    ) -> tuple[dict[int, Any], set[str]]:
        """The other columns, and the decimal marks that any column shows. `blank` rows have no number."""
        columns, places, whole = [], [], []
        for column in text.values():
            encoded = column.dictionary_encode().combine_chunks()
            encoded.dictionary.validate(full=True)
            if pc.any(pc.match_substring_regex(encoded.dictionary, "[\n\r\x1a]")).as_py():
                raise Irregular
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
            raise Irregular
        names = [self.dialect.names[k] for k in text]
        typed = typed_columns(names, columns, self.decimal, self.date_format, self.dialect.delimiter, evident)
        spread = (
            each if rows is None else each.array.take(rows.to_numpy())
            for each, rows in zip(typed, places, strict=True)
        )
        return dict(zip(text, spread, strict=True)), evident


def _as_text(blocks: Iterable[Block], positions: Ints) -> dict[int, Text]:
    pieces: dict[int, list[pa.Array]] = {k: [] for k in positions.tolist()}
    for block in blocks:
        text = block.cells(positions)
        for place, own in enumerate(pieces.values()):
            # A copy, since Arrow 17 misreads a slice of text in if_else.
            own.append(pa.concat_arrays([text.slice(place * block.rows, block.rows)]))
    return {k: pa.chunked_array(own) for k, own in pieces.items()}
