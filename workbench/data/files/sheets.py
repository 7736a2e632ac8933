"""The table in a sheet of an Excel or OpenDocument workbook, as text."""

import re
import zipfile
from collections.abc import Iterator
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import iterparse

import pandas as pd
import pyarrow as pa

from workbench.data.files import layout
from workbench.data.files.choices import choose_table, library

Range = tuple[tuple[int, int], tuple[int, int]]  # the row and column of the first cell, and of the last

_OPEN_DOCUMENT = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_DAY_ZERO = pd.Timestamp("1899-12-31")


def read_sheet(path: Path, sheet: str | None, skip: int | None) -> tuple[tuple[str, ...], list[pa.Array]]:
    """The names and the columns of a workbook's one table, or of the named sheet."""
    calamine = library("python_calamine", path)
    with calamine.CalamineWorkbook.from_path(path) as book:
        names = [each.name for each in book.sheets_metadata if each.typ == calamine.SheetTypeEnum.WorkSheet]

        def holds_data(name: str) -> bool:
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False, nrows=100)
            return sum(layout.count_figures(list(map(_cell_text, row))) > 1 for row in rows) > 1

        likely = [name for name in names if sheet is None and len(names) > 1 and holds_data(name)]
        chosen = book.get_sheet_by_name(choose_table(names, likely or names, sheet, path))
        cells = chosen.to_python(skip_empty_area=False)
        merged = _spans(path, chosen.name) if path.suffix.lower() == ".ods" else chosen.merged_cell_ranges
    top = [list(map(_cell_text, row)) for row in cells[: (skip or 0) + layout.SEARCHED]]
    header, start = layout.find_table(top, path.name, skip)
    for (first, column), (last, _) in merged or ():
        if first >= start and column < len(header):  # a cell merged down a subject's rows belongs to each
            for row in cells[first + 1 : last + 1]:
                row[column] = cells[first][column]
    return header, [_column_text([row[k] for row in cells[start:]]) for k in range(len(header))]


def _column_text(cells: list[Any]) -> pa.Array:
    # Under a clock's format, a duration of a day or more comes as a date in early 1900.
    if any(isinstance(cell, time | timedelta) for cell in cells):
        cells = [pd.Timestamp(c) - _DAY_ZERO if isinstance(c, date) and c.year <= 1900 else c for c in cells]
    return pa.array(list(map(_cell_text, cells)), pa.string())


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e18:
            return str(int(cell))
        # An exponent keeps a true 1.234 from being taken for a thousand and more.
        return re.sub(r"^-?\d{1,3}\.\d{3}$", r"\g<0>e0", repr(cell))
    if isinstance(cell, time | timedelta):
        return str(pd.Timedelta(str(cell) if isinstance(cell, time) else cell).as_unit("us").round("ms"))
    return str(cell)


def _spans(path: Path, sheet: str) -> Iterator[Range]:
    """The merged cells of an OpenDocument sheet, which the library does not report."""

    def count(element: Any, what: str) -> int:
        return int(element.get(f"{_OPEN_DOCUMENT}number-{what}", 1))

    with zipfile.ZipFile(path) as archive, archive.open("content.xml") as content:
        row, inside = 0, False
        for event, element in iterparse(content, ("start", "end")):
            if element.tag == f"{_OPEN_DOCUMENT}table":
                inside = event == "start" and element.get(f"{_OPEN_DOCUMENT}name") == sheet
            elif inside and event == "end" and element.tag == f"{_OPEN_DOCUMENT}table-row":
                column = 0
                for cell in element:
                    if (height := count(cell, "rows-spanned")) > 1:
                        for each in range(column, column + count(cell, "columns-repeated")):
                            yield (row, each), (row + height - 1, each)
                    column += count(cell, "columns-repeated")
                row += count(element, "rows-repeated")
                element.clear()
