"""Columns of formats that store types: Parquet, Arrow, Stata, SPSS, SAS and R.

Each of those readers only describes its columns, as `StoredColumn`s. This module turns the descriptions into
a table, so that dates, value labels and missing codes mean the same in every format. It also has two small
helpers that several readers share.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from workbench.arrays import Floats
from workbench.data.files.cells import Label, Unreadable, column_name
from workbench.data.files.column_types import table_of, tidy, typed_table
from workbench.errors import InputError, unknown

_MAX_SECONDS = 9e9  # beyond this, about 290 years, older versions of pandas overflow

StoredKind = Literal["plain", "timestamp", "duration"]


@dataclass(frozen=True)
class StoredColumn:
    """One column, as another program stored it."""

    name: str
    values: Any  # a Series or an array
    kind: StoredKind = "plain"
    unit: float = 1  # of a timestamp or a duration, in seconds
    origin: str = "1970-01-01"  # of a timestamp
    labels: Mapping[Any, str] = field(default_factory=dict)  # value labels, by code
    missing: Sequence[tuple[Any, Any]] = ()  # the lowest and the highest code of each missing range

    @classmethod
    def unreadable(cls, name: str, rows: int, reason: str) -> "StoredColumn":
        return cls(name, Unreadable.column(rows, f"Column {name!r} cannot be read: {reason}."))


def table_from_stored(
    columns: Sequence[StoredColumn], missing: Sequence[str], decimal: str | None, date_format: str | None
) -> pd.DataFrame:
    """The table of these columns. `missing` are the user's marks of a missing value."""
    converted = [_convert(column, missing, decimal, date_format) for column in columns]
    return table_of([column_name(column.name) for column in columns], converted)


def mask_missing_codes(values: pd.Series, missing: Sequence[str]) -> pd.Series:
    """`missing='-99'` also means the number -99, however the file spells or stores it."""
    if not missing or values.dtype.kind in "bmM":  # Booleans, durations and dates have no such codes
        return values
    codes = pd.to_numeric(pd.Series(missing).str.replace(",", "."), errors="coerce").dropna()
    return _mask(values, values.isin([*missing, *codes]))


def _mask(values: pd.Series, is_missing: Any) -> pd.Series:
    return values.mask(is_missing) if is_missing.any() else values


def _convert(
    stored: StoredColumn, missing: Sequence[str], decimal: str | None, date_format: str | None
) -> pd.Series:
    values = _with_missing_masked(stored, missing)
    if stored.kind != "plain":
        return _as_times(stored, seconds=values.to_numpy(float, na_value=np.nan) * stored.unit)
    if stored.labels:
        factor = _as_labelled_factor(values, stored.labels)
        if factor is not None:
            return factor
    if values.dtype.kind in "iufmM":  # numbers, durations and dates
        return values

    content = pd.api.types.infer_dtype(values)
    if content == "time":
        return pd.to_timedelta(values.map(str, na_action="ignore"))
    if content == "boolean" and values.dtype == object:
        return values.astype("boolean")
    if content != "string":
        return values
    # Text follows a CSV's rules, except that digits stored as text stay text.
    text = tidy(pa.array(values, pa.string(), from_pandas=True), missing)
    if pc.all(pc.ascii_is_decimal(text)).as_py():
        return text.to_pandas()
    typed = typed_table([stored.name], [text], decimal, date_format, delimiter=None).iloc[:, 0]
    return mask_missing_codes(typed, missing)


def _with_missing_masked(stored: StoredColumn, missing: Sequence[str]) -> pd.Series:
    """Mask the file's own missing codes, and those that the user named by code or by label."""
    values = pd.Series(stored.values).reset_index(drop=True)
    named_by_label = [(code, code) for code, label in stored.labels.items() if label.strip() in missing]
    for low, high in (*stored.missing, *named_by_label):
        is_missing = values.isin([low]) if low == high else values.between(low, high)
        values = _mask(values, is_missing)
    return mask_missing_codes(values, missing)


def _as_times(stored: StoredColumn, seconds: Floats) -> pd.Series:
    """Timestamps or durations, to the microsecond."""
    is_timestamp = stored.kind == "timestamp"
    if is_timestamp:
        seconds = seconds + np.datetime64(stored.origin, "s").astype(float)
    out_of_range = np.abs(seconds) > _MAX_SECONDS
    if out_of_range.any():
        reason = f"its time in row {out_of_range.argmax() + 1} is infinite or out of range"
        return StoredColumn.unreadable(stored.name, len(seconds), reason).values
    is_missing = np.isnan(seconds)
    microseconds = np.where(is_missing, 0, np.round(seconds * 1e6)).astype(np.int64)
    times = microseconds.view("datetime64[us]" if is_timestamp else "timedelta64[us]")
    return pd.Series(times).mask(is_missing)


def _as_labelled_factor(values: pd.Series, labels: Mapping[Any, str]) -> pd.Series | None:
    """A factor, if every code has a label of its own."""
    codes = sorted(code for code in values.dropna().unique() if code != "")
    names = [labels.get(code) for code in codes]
    if None in names or len(set(names)) < len(names):
        return None
    if set(codes) <= {0, 1}:  # as numbers they make the same predictor, and can also be a response
        return None
    levels = pd.Index([Label(labels[code], code) for code in codes], dtype=object)
    return pd.Series(pd.Categorical.from_codes(pd.Index(codes).get_indexer(values), levels))


def import_format_library(module: str, path: Path) -> Any:
    """The optional library that reads this file, or a message that says how to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {path.name} needs: pip install 'longitudinal-workbench[formats]'"
        ) from None


def choose_table(names: list[str], likely: list[str], sheet: str | None, path: Path) -> str:
    """Of the tables in one file, the one that the user named, or else the only `likely` one."""
    if sheet is not None:
        if sheet not in names:
            raise unknown("sheet", sheet, names)
        return sheet
    if len(likely) != 1:
        raise InputError(
            f"{path.name} holds {len(likely)} tables. Choose with sheet=, from: {', '.join(names)}."
        )
    return likely[0]
