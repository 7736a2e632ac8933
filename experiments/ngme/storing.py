"""Keep a whole table in a study's results, so that a figure can be drawn from it later.

A study stores only named numbers, so a method returns each cell as an entry `table/column/row`.
"""

import pandas as pd

import workbench as wb


def stored(name: str, table: pd.DataFrame) -> dict[str, float]:
    """The entries that hold a table of numbers."""
    entries: dict[str, float] = {}
    for heading, column in table.reset_index(drop=True).astype(float).items():
        entries |= {f"{name}/{heading}/{row}": value for row, value in column.dropna().items()}
    return entries


def restored(results: wb.Results, method: str, name: str) -> pd.DataFrame:
    """The table that a method stored in the first replicate. It is empty if the method gave none."""
    rows = results.estimates
    rows = rows[(rows["method"] == method) & (rows["replicate"] == rows["replicate"].min())]
    places = rows["parameter"].str.extract(f"^{name}/(?P<column>.+)/(?P<row>[0-9]+)$")
    cells = places.assign(value=rows["estimate"]).dropna().astype({"row": int})
    return cells.pivot(index="row", columns="column", values="value")


def restored_by_label(results: wb.Results, labels: dict[str, str], name: str) -> dict[str, pd.DataFrame]:
    """The table of each method that has one, under the method's label."""
    tables = {label: restored(results, method, name) for method, label in labels.items()}
    return {label: table for label, table in tables.items() if len(table)}
