"""Find the table among the first rows of a file or a sheet: its header, and where its data begin."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence

from workbench.data.files import cells
from workbench.data.formulas.expressions import column_name
from workbench.errors import InputError

Row = Sequence[str]

_FIGURE = re.compile(f"{cells.NUMBER_LIKE}|{cells.DATE_LIKE}")
SEARCHED = 200  # rows
_WIDEST = 100  # cells of a row that are enough to tell a header from data


def filled(row: Row) -> list[str]:
    return [cell for each in row if (cell := each.strip(cells.PADDING))]


def has_content(row: Row) -> bool:
    return any(cell.strip(cells.PADDING) for cell in row)


def count_figures(row: Row) -> int:
    return sum(bool(_FIGURE.fullmatch(cell)) for cell in filled(row[:_WIDEST]))


def _words(row: Row) -> set[str]:
    return {cell for cell in filled(row) if not _FIGURE.fullmatch(cell) and cell not in cells.MISSING_NUMBER}


def usual_width(rows: Sequence[Row]) -> tuple[int, int]:
    """The commonest number of cells in a row that has several, and how many rows have it."""
    widths = Counter(len(row) for row in rows if len(row) > 1 and has_content(row))
    return max(widths.items(), key=lambda pair: pair[::-1], default=(1, 0))


def find_table(rows: Sequence[Row], source: str, header: int | None = None) -> tuple[tuple[str, ...], int]:
    """The columns' names, empty where there is none, and the position of the first row of data."""
    rows = rows[: (header or 0) + SEARCHED]
    if not any(map(has_content, rows[header:])):
        raise InputError(f"{source} is empty{' after the skipped lines' if header is not None else ''}.")
    if header is None:
        header = _find_header([row[:_WIDEST] for row in rows], source)
    while not filled(rows[header]):
        header += 1
    names = [" ".join(column_name(cell.strip(cells.PADDING)).splitlines()) for cell in rows[header]]
    body = rows[header + 1 :]
    width = usual_width(body)[0]
    if width == len(names) + 1 and _has_row_names([row for row in body if len(row) == width]):
        names.insert(0, "")  # R's write.table leaves no cell above its row names
    start = header + 1
    if body and _holds_units(body[0][:_WIDEST], body[1:]):
        warnings.warn(
            f"Row {start + 1} of {source} was taken for units or labels, and left out. "
            f"If it holds the column names, give skip={start}.",
            stacklevel=2,
        )
        start += 1
    return tuple(names), start


def _find_header(rows: Sequence[Row], source: str) -> int:
    """The row with the most different words, at or above the first full row of data."""
    fullest = max((len(filled(row)) for row in rows[len(rows) // 2 :]), default=0)
    is_data = [len(filled(row)) >= max(fullest, 3) and count_figures(row) > 0 for row in rows]
    last = next((k for k in range(len(rows) - 1) if is_data[k] and is_data[k + 1]), len(rows) - 1)
    widest = max(usual_width(rows)[0], fullest)

    def merit(k: int) -> tuple[int, ...]:
        row, below = rows[k], rows[min(k + 1, len(rows) - 1)]
        # A title with commas in it has a space after each, and often an empty row below.
        prose = sum(cell.startswith(" ") for cell in row) > sum(cell.startswith(" ") for cell in below)
        remark = len(filled(row)) > widest or bool(row) and row[0].startswith("# ")
        return len(_words(row)) * (not remark), -count_figures(row), not prose, bool(filled(below))

    header = max(range(last + 1), key=merit)
    if not _words(rows[header]):
        raise InputError(f"{source} has no header. Put the names of the columns in its first row.")
    return header


def _has_row_names(rows: Sequence[Row]) -> bool:
    return len({row[0] for row in rows}) == len(rows) and any(filled(row[-1:]) for row in rows)


def _holds_units(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row has no figure, and words over several columns of figures."""
    if count_figures(row):
        return False
    columns = ([each[k] for each in below if k < len(each)] for k, cell in enumerate(row) if _words([cell]))
    bracketed = any(cell[0] + cell[-1] in ("()", "[]") for cell in filled(row))
    return sum(2 * count_figures(column) > len(column) for column in columns) + bracketed > 1
