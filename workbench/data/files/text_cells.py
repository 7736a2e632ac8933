"""Read a small table of settings, such as scenarios or published values, and keep its cells as text.

The encoding, the delimiter, the missing values and the decimal mark follow the rules of `read_table`. But
the columns get no types, since one may hold both `5` and `[5, 15]`, and `0.950` says more than `0.95`.
"""

from pathlib import Path

import pyarrow.compute as pc

from workbench.data.files.cells import PADDING
from workbench.data.files.column_types import tidy, with_plain_numbers
from workbench.data.files.delimited import read_plain_columns
from workbench.data.files.read import existing_path
from workbench.errors import InputError

# The remedies that suit `read_table`, whose options cannot be given here, and what to say instead.
_REMEDIES = {
    "Give decimal='.' or decimal=','.": "Write it with no separator of thousands, or with one more decimal.",
    ", or give delimiter= or skip=.": ', and put any list in quotes: "[5, 15]".',
}


def read_text_cells(path: Path, pad: bool = False) -> list[dict[str, str]]:
    """Each row that is not blank, by column. A missing value is "", and a number has a decimal point.

    With `pad`, a row may leave out its last cells.
    """
    try:
        dialect, raw_columns = read_plain_columns(existing_path(path), pad)
        respelled = with_plain_numbers(dialect.names, list(map(tidy, raw_columns)), dialect.delimiter)
    except InputError as error:
        message = str(error)
        for remedy, instead in _REMEDIES.items():
            message = message.replace(remedy, instead)
        raise InputError(message) from None
    texts = [pc.utf8_trim(column, PADDING).to_pylist() for column in raw_columns]

    columns: dict[str, list[str]] = {}
    for position, name in enumerate(dialect.names):
        pairs = zip(respelled[position].to_pylist(), texts[position], strict=True)
        cells = [cell or _kept_if_null(text) for cell, text in pairs]
        if name in columns:
            raise InputError(f"{path} has two columns called {name!r}. Give each a name of its own.")
        if name:
            columns[name] = cells
        elif position > 0 and any(cells):  # the first may number the rows
            raise InputError(f"{path}: column {position + 1} has values but no name.")
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    return [row for row, as_written in zip(rows, zip(*texts, strict=True), strict=True) if any(as_written)]


def _kept_if_null(text: str) -> str:
    """Among settings `null` is a value, as it is in a config."""
    return text if text.lower() == "null" else ""
