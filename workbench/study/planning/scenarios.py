"""Read the rows of a design from a list, a DataFrame or a file."""

import csv
import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from workbench.arrays import as_typed
from workbench.data.files.decoding import decode
from workbench.errors import InputError

Scenario = dict[str, Any]
_TEXT_ENDINGS = (".csv", ".tsv", ".txt")
_BLANK = ("", "NA", "NaN", "nan", ".")  # as R, pandas, Stata and SAS write a missing value


def from_table(table: pd.DataFrame) -> list[Scenario]:
    """A scenario for each row. A missing value leaves its setting at the default."""
    table = table.drop(columns="Unnamed: 0", errors="ignore")  # the row numbers of a CSV file
    _require_distinct(list(table.columns), "The table of scenarios")
    if any(table.index.names):
        table = table.reset_index()
    rows: list[Scenario] = [{} for _ in range(len(table))]
    for name, column in table.items():
        column = pd.Series(as_typed(column.to_numpy(float))) if column.dtype.kind == "f" else column
        # One missing value has turned a column of whole numbers into floats.
        whole = column.dtype.kind == "f" and column.hasnans and (column.dropna() % 1 == 0).all()
        for row, value, absent in zip(rows, column.tolist(), column.isna(), strict=True):
            if not absent:
                row[str(name)] = int(value) if whole else value
    return rows


def from_file(name: str, folder: Path) -> list[Scenario]:
    """A scenario for each line of a CSV file, which is looked for in `folder` and then from here.

    Each cell is read on its own, as the same text would be in a sweep: `1` is not `1.0`, and `[5, 15]` is
    a list. A blank cell leaves its setting at the default. A file that is not text is read as a table.
    """
    given = Path(name).expanduser()
    path = folder / given if (folder / given).exists() or not given.exists() else given
    try:
        content = path.read_bytes()
        if path.suffix.lower() not in _TEXT_ENDINGS and b"\0" in content:
            from workbench.data.files.read import read_table

            return from_table(read_table(path))
        lines = decode(content, path.name)[0].splitlines(keepends=True)
        if lines and re.match(r"sep=|#[^,;\t]*$", lines[0]):  # Excel's hint, or a comment
            lines[0] = "\n"
        delimiter = max(",;\t", key=next(filter(str.strip, lines), "").count)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        records = [(reader.line_num, cells) for cells in reader if "".join(cells).strip()]
    except (OSError, csv.Error) as error:
        cause = getattr(error, "strerror", "save it as a CSV file in UTF-8")
        raise InputError(f"Cannot read the scenarios in {path}: {cause}.") from None
    if len(records) < 2:
        raise InputError(f"{path} needs a line of names, and then a line for each scenario.")
    names = [cell.strip() for cell in records[0][1]]
    _require_distinct(list(filter(None, names)), str(path))
    rows = []
    for line, cells in records[1:]:
        if len(cells) != len(names):
            remedy = 'Put a list in quotes: "[5, 15]".'
            raise InputError(f"{path}, line {line}: {len(cells)} values for {len(names)} names. {remedy}")
        filled = {k: cell.strip() for k, cell in enumerate(cells) if cell.strip() not in _BLANK}
        if unnamed := [k for k in filled if k and not names[k]]:  # the first may number the rows
            raise InputError(f"{path}: column {unnamed[0] + 1} has values but no name.")
        rows.append({names[k]: _value(cell, delimiter) for k, cell in filled.items() if names[k]})
    return rows


def _value(text: str, delimiter: str) -> Any:
    if delimiter == ";" and re.fullmatch(r"[-+]?\d*,\d+([eE][-+]?\d+)?", text):
        text = text.replace(",", ".")
    with suppress(ValueError):
        return int(text)
    with suppress(ValueError):
        if not math.isnan(number := float(text)):
            return number
    if text[0] + text[-1] in ("[]", "()", "{}"):
        with suppress(yaml.YAMLError):
            return yaml.safe_load(f"[{text[1:-1]}]" if text[0] == "(" else text)
    return {"true": True, "false": False, "null": None}.get(text.lower(), text)


def _require_distinct(names: list[Any], owner: str) -> None:
    if repeated := [name for k, name in enumerate(names) if name in names[:k]]:
        raise InputError(f"{owner} has two columns called {repeated[0]!r}.")
