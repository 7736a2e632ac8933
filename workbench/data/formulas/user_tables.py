"""Take named columns from whatever the user gave as data: pandas, Polars, Arrow, a dict or a file."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from workbench.data.files.cells import column_name, read_failure, require_one_column
from workbench.errors import InputError


def as_table(data: Any) -> Any:
    """A pandas, Polars or Arrow table, from one of those, a dict of columns or a file."""
    if isinstance(data, str | os.PathLike):
        from workbench.data.files.read import read_leniently

        data = read_leniently(data)
    elif isinstance(data, Mapping):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"The dict is not a table: {error}.") from None
    elif type(data).__name__ == "LazyFrame":  # by name, so that Polars need not be imported
        data = data.collect()
    if isinstance(data, pd.DataFrame) or (hasattr(data, "to_pandas") and hasattr(data, "columns")):
        return data
    given = "no data was given" if data is None else f"not a {type(data).__name__}"
    raise InputError(f"A formula needs a pandas, Polars or Arrow table, or a file's path: {given}.")


def header(table: Any) -> list[Any]:
    """The labels of a table's columns, and of the named levels of its index."""
    if not isinstance(table, pd.DataFrame):
        return list(getattr(table, "column_names", table.columns))
    labels = table.columns.tolist()
    return labels + [name for name in table.index.names if name is not None and name not in labels]


def select(data: Any, names: list[str], optional: tuple[str, ...] = ()) -> dict[str, pd.Series]:
    """The columns `names`, and those of `optional` that exist, of anything that `as_table` takes."""
    table = as_table(data)
    labels = header(table)
    present = [column_name(label) for label in labels]
    if set(names).isdisjoint(present):  # the whole header may be in another case, as SAS and SQL write it
        present = _in_case_of(present, {*names, *optional})
    wanted = [*names, *(name for name in optional if name in present)]

    selected = {}
    for name in dict.fromkeys(wanted):
        require_one_column(name, present)
        position = present.index(name)
        selected[name] = _column_as_series(table, labels[position], position)
        failure = read_failure(selected[name])
        if failure:
            raise InputError(failure.message)
    return selected


def _in_case_of(present: list[str], wanted: set[str]) -> list[str]:
    """Respell the header as the wanted names are spelled, unless two of those differ only in case."""
    spelling = {name.casefold(): name for name in wanted}
    if len(spelling) < len(wanted):
        return present
    return [spelling.get(name.casefold(), name) for name in present]


def _column_as_series(table: Any, label: Any, position: int) -> pd.Series:
    """`position` is that of the label in `header`, where the levels of an index follow the columns."""
    if isinstance(table, pd.DataFrame) and position >= len(table.columns):
        return pd.Series(table.index.get_level_values(label))
    column = table[label]
    return column if isinstance(column, pd.Series) else _from_polars_or_arrow(column)


def _from_polars_or_arrow(column: Any) -> pd.Series:
    if str(getattr(column, "dtype", "")).startswith("Categorical"):  # Polars' categories have no real order
        column = column.cast(str)
    n_missing = column.null_count() if callable(column.null_count) else column.null_count
    if n_missing:
        arrow = column.to_arrow() if hasattr(column, "to_arrow") else column
        return arrow.to_pandas(integer_object_nulls=True)  # as floats, long IDs would merge
    return column.to_pandas()
