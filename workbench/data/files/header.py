"""Find the header among the first rows of a text file or a sheet, and the row at which the data begin.

People put titles and remarks above a table, and a row of units below its header. The header is told from
those by counting words and values, where a value is a cell that looks like a number or a date.
"""

from collections import Counter
from collections.abc import Sequence

from workbench.data.files.cells import MISSING_NUMBER, NUMBER_OR_DATE, PADDING, column_name
from workbench.errors import InputError, warn_caller

TextRow = Sequence[str]

SEARCHED_ROWS = 200
_SEARCHED_CELLS = 100  # of a row; these are enough to tell a header from data


def filled_cells(row: TextRow) -> list[str]:
    """The cells that are not blank, without their padding."""
    stripped = (cell.strip(PADDING) for cell in row)
    return [cell for cell in stripped if cell]


def has_content(row: TextRow) -> bool:
    return any(cell.strip(PADDING) for cell in row)


def count_values(row: TextRow) -> int:
    """How many cells look like numbers or dates."""
    return sum(bool(NUMBER_OR_DATE.fullmatch(cell)) for cell in filled_cells(row[:_SEARCHED_CELLS]))


def _words(row: TextRow) -> set[str]:
    """The distinct cells that are neither values nor marks of a missing value."""
    not_values = {cell for cell in filled_cells(row) if not NUMBER_OR_DATE.fullmatch(cell)}
    return not_values.difference(MISSING_NUMBER)


def usual_width(rows: Sequence[TextRow]) -> tuple[int, int]:
    """The commonest number of cells in a row that has several, and how many rows have that number."""
    counts = Counter(len(row) for row in rows if len(row) > 1 and has_content(row))
    width = max(counts, key=lambda width: (counts[width], width), default=1)
    return width, counts[width]


def find_table(
    rows: Sequence[TextRow], source: str, header: int | None = None
) -> tuple[tuple[str, ...], int]:
    """The columns' names, empty where there is none, and the position of the first row of data.

    `header` is the position of the header, if the user gave it. `source` names the file in messages.
    """
    rows = rows[: (header or 0) + SEARCHED_ROWS]
    if not any(map(has_content, rows[header:])):
        raise InputError(f"{source} is empty{' after the skipped lines' if header is not None else ''}.")
    if header is None:
        header = _find_header([row[:_SEARCHED_CELLS] for row in rows], source)
    while not has_content(rows[header]):
        header += 1
    names = [_name_on_one_line(cell) for cell in rows[header]]

    start = header + 1
    body = rows[start:]
    width, _ = usual_width(body)
    if width == len(names) + 1 and _has_row_names([row for row in body if len(row) == width]):
        names.insert(0, "")  # R's write.table leaves no cell above its row names
    if body and _holds_units(body[0][:_SEARCHED_CELLS], body[1:]):
        warn_caller(
            f"Row {start + 1} of {source} was taken for units or labels, and left out. "
            f"If it holds the column names, give skip={start}."
        )
        start += 1
    return tuple(names), start


def _name_on_one_line(cell: str) -> str:
    return " ".join(column_name(cell.strip(PADDING)).splitlines())


def _find_header(rows: Sequence[TextRow], source: str) -> int:
    """The row with the most different words, at or above the first full row of data."""
    lower_half = rows[len(rows) // 2 :]
    max_filled = max((len(filled_cells(row)) for row in lower_half), default=0)
    is_data = [len(filled_cells(row)) >= max(max_filled, 3) and count_values(row) > 0 for row in rows]
    last_row = len(rows) - 1
    first_data_row = next((k for k in range(last_row) if is_data[k] and is_data[k + 1]), last_row)
    width, _ = usual_width(rows)
    max_width = max(width, max_filled)

    def score(k: int) -> tuple[int, ...]:
        row = rows[k]
        below = rows[min(k + 1, last_row)]
        is_comment = bool(row) and row[0].startswith("# ")
        is_remark = is_comment or len(filled_cells(row)) > max_width
        n_words = 0 if is_remark else len(_words(row))
        # A title with commas in it has a space after each, and often an empty row below.
        is_prose = _count_leading_spaces(row) > _count_leading_spaces(below)
        return n_words, -count_values(row), not is_prose, has_content(below)

    header = max(range(first_data_row + 1), key=score)
    if not _words(rows[header]):
        raise InputError(f"{source} has no header. Put the names of the columns in its first row.")
    return header


def _count_leading_spaces(row: TextRow) -> int:
    return sum(cell.startswith(" ") for cell in row)


def _has_row_names(rows: Sequence[TextRow]) -> bool:
    """Whether the first cells all differ, and the extra cell is not just a delimiter that ends each line."""
    first_cells = {row[0] for row in rows}
    return len(first_cells) == len(rows) and any(has_content(row[-1:]) for row in rows)


def _holds_units(row: TextRow, below: Sequence[TextRow]) -> bool:
    """Whether a row has no value, and at least two signs of being units.

    A word above a column of values is one sign. Having any cell in brackets, such as (kg), is another.
    """
    if count_values(row):
        return False
    n_signs = int(any(cell[0] + cell[-1] in ("()", "[]") for cell in filled_cells(row)))
    for k, cell in enumerate(row):
        if _words([cell]):
            column = [lower_row[k] for lower_row in below if k < len(lower_row)]
            if 2 * count_values(column) > len(column):
                n_signs += 1
    return n_signs > 1
