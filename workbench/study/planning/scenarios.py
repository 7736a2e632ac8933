"""Read a study's scenarios from a DataFrame or a file.

A scenario is one row of a design that is listed row by row, and not crossed: a dict of a DGP's settings.
"""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from workbench.arrays import as_typed
from workbench.errors import InputError
from workbench.study.planning.validation import repeated
from workbench.study.planning.yaml_values import parse_yaml

Scenario = dict[str, Any]
_WORDS = {"true": True, "false": False, "null": None}


def from_table(table: pd.DataFrame) -> list[Scenario]:
    """A scenario for each row. A missing value leaves its setting at the default."""
    table = table.drop(columns="Unnamed: 0", errors="ignore")  # the row numbers of a CSV file
    twice = repeated(list(table.columns))
    if twice:
        raise InputError(f"The table of scenarios has two columns called {twice[0]!r}.")
    if any(table.index.names):
        table = table.reset_index()
    rows: list[Scenario] = [{} for _ in range(len(table))]
    for name, column in table.items():
        is_whole = False
        if column.dtype.kind == "f":
            column = pd.Series(as_typed(column.to_numpy(float)))
            # One missing value has turned a column of whole numbers into floats.
            is_whole = bool(column.hasnans and (column.dropna() % 1 == 0).all())
        for row, value, is_missing in zip(rows, column.tolist(), column.isna(), strict=True):
            if not is_missing:
                row[str(name)] = int(value) if is_whole else value
    return rows


def from_file(name: str, folder: Path) -> list[Scenario]:
    """A scenario for each row of a file, which is looked for in `folder` and then from here.

    Each cell is read on its own, as the same text would be in a sweep: `1` is not `1.0`, and `[5, 15]` is
    a list. A blank cell leaves its setting at the default.
    """
    from workbench.data.files.read import format_of, read_table  # these are slow to import
    from workbench.data.files.text_cells import read_text_cells

    given = Path(name).expanduser()
    is_only_here = not (folder / given).exists() and given.exists()
    path = given if is_only_here else folder / given
    try:
        if format_of(path) == "text":
            rows = [{name: cell for name, cell in row.items() if cell} for row in read_text_cells(path)]
        else:
            rows = from_table(read_table(path))
    except InputError as error:
        raise InputError(f"Cannot read the scenarios in {path}. {error}") from None
    if not rows:
        raise InputError(f"{path} needs a line of names, and then a line for each scenario.")
    return [{name: _parse_cell(cell, path) for name, cell in row.items()} for row in rows]


def _parse_cell(cell: Any, path: Path) -> Any:
    if not isinstance(cell, str) or not cell:
        return cell
    with suppress(ValueError):
        return int(cell)
    with suppress(ValueError):
        number = float(cell)
        if not math.isnan(number):
            return number
    brackets = cell[0] + cell[-1]
    if brackets in ("[]", "()", "{}"):
        return parse_yaml(f"[{cell[1:-1]}]" if brackets == "()" else cell, f"{cell} in {path}")
    return _WORDS.get(cell.lower(), cell)
