"""Take named columns from whatever the user gave as data: pandas, Polars, Arrow, a dict or a file."""

import os
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import pandas as pd

from workbench.data.files.cells import column_name, read_failure, require_one_column
from workbench.data.formulas.table_column import Column, as_list
from workbench.errors import InputError

# A column's array, without the Series that takes twenty times as long to make. It is private to pandas.
_COLUMN_ARRAY = getattr(pd.DataFrame, "_get_column_array", None)


def as_table(data: Any) -> Any:
    """A pandas, Polars or Arrow table, from one of those, a dict of columns or a file."""
    if isinstance(data, pd.DataFrame):
        return data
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
    labels = as_list(table.columns)
    return labels + [name for name in table.index.names if name is not None and name not in labels]


def select(data: Any, names: Sequence[str], optional: Sequence[str] = ()) -> dict[str, pd.Series]:
    """The columns `names`, and those of `optional` that exist, of anything that `as_table` takes."""
    table = as_table(data)
    labels = header(table)
    selected = {}
    for name, position in _positions(tuple(map(str, labels)), tuple(names), tuple(optional)):
        selected[name] = _column_as_series(table, labels[position], position)
        _require_readable(selected[name])
    return selected


def select_columns(table: Any, names: Sequence[str], optional: Sequence[str] = ()) -> dict[str, Column]:
    """The same as Columns, which may share the table's memory and so must not be kept or written to."""
    labels = header(table)
    # A subclass of DataFrame may have its own idea of what a column is.
    n_arrays = len(table.columns) if type(table) is pd.DataFrame and _COLUMN_ARRAY else 0
    selected = {}
    for name, position in _positions(tuple(map(str, labels)), tuple(names), tuple(optional)):
        if position < n_arrays:
            column = Column(name, _COLUMN_ARRAY(table, position))  # type: ignore[misc]
        else:
            column = Column(name, _column_as_series(table, labels[position], position))
        if not column.is_plain_numbers:
            _require_readable(column.values)
        selected[name] = column
    return selected


@lru_cache(maxsize=64)
def _positions(
    labels: tuple[str, ...], names: tuple[str, ...], optional: tuple[str, ...]
) -> tuple[tuple[str, int], ...]:
    """Each wanted name, with its position in the header."""
    present = [column_name(label) for label in labels]
    if set(names).isdisjoint(present):  # the whole header may be in another case, as SAS and SQL write it
        present = _in_case_of(present, {*names, *optional})
    wanted = dict.fromkeys([*names, *(name for name in optional if name in present)])
    for name in wanted:
        require_one_column(name, present)
    return tuple((name, present.index(name)) for name in wanted)


def _require_readable(values: Any) -> None:
    failure = read_failure(values)
    if failure:
        raise InputError(failure.message)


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
