"""Read and check the user's own data file, for the case studies whose data are not public."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import workbench as wb


def read_columns(file: str, names: Sequence[str], optional: Sequence[str] = ()) -> pd.DataFrame:
    """The columns `names` of a file, and those of `optional` that it has. All names are in lower case."""
    table = wb.read_table(file)
    if not set(names) & set(table.columns):  # SAS and SQL write the whole header in capitals
        table = table.rename(columns=lambda label: str(label).casefold())
    header = [str(label) for label in table.columns]
    wanted = [*names, *(name for name in optional if name in header)]
    for name in wanted:
        if name not in header:
            raise wb.InputError(f"{file} needs a column {name!r}. It has: {', '.join(header)}.")
        if header.count(name) > 1:
            raise wb.InputError(f"The table has {header.count(name)} columns called {name!r}. Rename one.")
    return table[wanted]


def require_valid(column: pd.Series, is_valid: pd.Series, remedy: str) -> None:
    """Refuse the first value of a column that is neither valid nor missing."""
    bad_rows = np.flatnonzero(~(is_valid | column.isna()))
    if len(bad_rows):
        row = bad_rows[0]
        raise wb.InputError(f"{column.name} is {column.iloc[row]} in row {row + 1}. {remedy}")
