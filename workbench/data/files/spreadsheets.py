"""Read the table in a sheet of an Excel or OpenDocument workbook.

A column of a sheet may mix types, so the cells are turned into text and then follow the rules of a CSV.
"""

import re
import zipfile
from collections.abc import Iterator
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import iterparse

import pandas as pd
import pyarrow as pa

from workbench.data.files.header import SEARCHED_ROWS, count_values, find_table
from workbench.data.files.stored import choose_table, import_format_library
from workbench.errors import InputError

CellRange = tuple[tuple[int, int], tuple[int, int]]  # the row and column of the first cell, and of the last

_ODS_NAMESPACE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
# Serial day 0. Excel also counts a 29 February 1900, so from March of that year its days start one earlier.
_DAY_ZERO = pd.Timestamp("1899-12-31")
_DAY_ZERO_FROM_MARCH = pd.Timestamp("1899-12-30")
_DAYS_59_AND_60 = pd.Timestamp("1900-02-28")  # the library gives this date for both
_DAY_ZERO_OF_1904 = pd.Timestamp("1904-01-01")  # in a workbook that counts from there
_LAST_YEAR_OF_DURATIONS = 1905


def read_sheet(path: Path, sheet: str | None, skip: int | None) -> tuple[tuple[str, ...], list[pa.Array]]:
    """The names and the text columns of a workbook's one table, or of the named sheet."""
    rows, merged_ranges = _load_sheet(path, sheet)
    top_rows = [list(map(_cell_text, row)) for row in rows[: (skip or 0) + SEARCHED_ROWS]]
    names, first_data_row = find_table(top_rows, path.name, skip)
    # A cell that is merged down the rows of a subject belongs to all of those rows.
    for (first_row, column), (last_row, _) in merged_ranges or ():
        if first_row >= first_data_row and column < len(names):
            for row in rows[first_row + 1 : last_row + 1]:
                row[column] = rows[first_row][column]
    data = rows[first_data_row:]
    return names, [_column_text(name, [row[k] for row in data]) for k, name in enumerate(names)]


def _load_sheet(path: Path, sheet: str | None) -> tuple[list[list[Any]], Any]:
    """The rows of the chosen sheet, and its ranges of merged cells."""
    calamine = import_format_library("python_calamine", path)
    with calamine.CalamineWorkbook.from_path(path) as book:
        worksheet = calamine.SheetTypeEnum.WorkSheet
        names = [about.name for about in book.sheets_metadata if about.typ == worksheet]
        likely = names
        if sheet is None and len(names) > 1:
            likely = [name for name in names if _holds_data(book.get_sheet_by_name(name))] or names
        chosen = book.get_sheet_by_name(choose_table(names, likely, sheet, path))
        rows = chosen.to_python(skip_empty_area=False)
        if path.suffix.lower() == ".ods":
            return rows, _merged_ranges_in_ods(path, chosen.name)
        return rows, chosen.merged_cell_ranges


def _holds_data(sheet: Any) -> bool:
    """Whether at least two rows have several numbers or dates, which a sheet of notes has not."""
    rows = sheet.to_python(skip_empty_area=False, nrows=100)
    n_data_rows = sum(count_values(list(map(_cell_text, row))) > 1 for row in rows)
    return n_data_rows > 1


def _column_text(name: str, cells: list[Any]) -> pa.Array:
    if any(isinstance(cell, time | timedelta) for cell in cells):
        cells = _with_durations_restored(name, cells)
    return pa.array(list(map(_cell_text, cells)), pa.string())


def _with_durations_restored(name: str, cells: list[Any]) -> list[Any]:
    """Under a clock's format, a duration of a day or more comes as a date soon after serial day 0."""
    moments = {
        k: pd.Timestamp(cell)
        for k, cell in enumerate(cells)
        if isinstance(cell, date) and cell.year <= _LAST_YEAR_OF_DURATIONS
    }
    counts_from_1904 = all(moment >= _DAY_ZERO_OF_1904 for moment in moments.values())
    restored = list(cells)
    for k, moment in moments.items():
        if counts_from_1904:
            restored[k] = moment - _DAY_ZERO_OF_1904
        elif moment.normalize() == _DAYS_59_AND_60:
            raise InputError(
                f"Column {name!r} has a duration in row {k + 1} of the data that may be 59 or 60 days. "
                "Give the column the format [h]:mm, or that of a number."
            )
        else:
            restored[k] = moment - (_DAY_ZERO if moment < _DAYS_59_AND_60 else _DAY_ZERO_FROM_MARCH)
    return restored


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e18:
            return str(int(cell))
        # Written as 1.234e0, the number 1.234 cannot be mistaken for 1234 with a separator of thousands.
        return re.sub(r"^-?\d{1,3}\.\d{3}$", r"\g<0>e0", repr(cell))
    if isinstance(cell, time | timedelta):
        duration = pd.Timedelta(str(cell) if isinstance(cell, time) else cell)
        return str(duration.as_unit("us").round("ms"))
    return str(cell)


def _merged_ranges_in_ods(path: Path, sheet: str) -> Iterator[CellRange]:
    """The cells of an OpenDocument sheet that are merged down, which the library does not report."""
    with zipfile.ZipFile(path) as archive, archive.open("content.xml") as content:
        row = 0
        in_sheet = False
        for event, element in iterparse(content, ("start", "end")):
            if element.tag == f"{_ODS_NAMESPACE}table":
                in_sheet = event == "start" and element.get(f"{_ODS_NAMESPACE}name") == sheet
            elif in_sheet and event == "end" and element.tag == f"{_ODS_NAMESPACE}table-row":
                yield from _merged_ranges_in_row(element, row)
                row += _ods_count(element, "rows-repeated")
                element.clear()


def _merged_ranges_in_row(row_element: Any, row: int) -> Iterator[CellRange]:
    first_column = 0
    for cell in row_element:
        height = _ods_count(cell, "rows-spanned")
        n_repeats = _ods_count(cell, "columns-repeated")
        if height > 1:
            for column in range(first_column, first_column + n_repeats):
                yield (row, column), (row + height - 1, column)
        first_column += n_repeats


def _ods_count(element: Any, what: str) -> int:
    return int(element.get(f"{_ODS_NAMESPACE}number-{what}", 1))
