"""Read the data frame in an .rds or .RData file, with R's factors, dates and value labels."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from workbench.data.files.decoding import read_bytes
from workbench.data.files.r_serialisation import NA_INTEGER, RObject, unserialise
from workbench.data.files.stored import StoredColumn, choose_table
from workbench.errors import InputError, warn_caller

_SECONDS_IN = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_PLAIN_TYPES = ("logical", "integer", "double", "character")
_NA_INTEGER64 = -(2**63)
_POSIXLT_FIELDS = ("sec", "min", "hour", "mday", "mon", "year", "wday", "yday", "isdst")


def read_r(path: Path, sheet: str | None) -> list[StoredColumn]:
    """The one data frame in the file, or the one called `sheet`. It may be an element of a saved list."""
    frames = {name: item for name, item in _named_objects(path).items() if _is_data_frame(item)}
    if not frames:
        raise InputError(f"{path.name} holds no data frame. Save one, with saveRDS(as.data.frame(x), ...).")
    frame = frames[choose_table(list(frames), list(frames), sheet, path)]
    n_rows = _count_rows(frame)
    return [
        _stored_column(str(name), column, n_rows)
        for name, column in zip(frame.attribute("names"), frame.values, strict=True)
    ]


def _named_objects(path: Path) -> dict[str, RObject]:
    content, is_workspace = unserialise(read_bytes(path))
    is_plain_list = content.type == "list" and not _is_data_frame(content)
    if is_workspace or is_plain_list:
        names = content.tags or content.attribute("names")
        return dict(zip(names, content.values or (), strict=False))
    return {path.stem: content}


def _is_data_frame(item: RObject) -> bool:
    return item.type == "list" and "data.frame" in [*item.attribute("class"), *item.attribute(".S3Class")]


def _count_rows(frame: RObject) -> int:
    row_names = frame.attribute("row.names")
    if len(row_names) == 2 and row_names[0] == NA_INTEGER:  # R stores the names 1:n as (NA, -n)
        return abs(int(row_names[1]))
    return len(row_names)


def _stored_column(name: str, column: RObject, n_rows: int) -> StoredColumn:
    classes = column.attribute("class")
    if "POSIXlt" in classes:
        return StoredColumn(name, _posixlt_timestamps(column, n_rows))
    if column.type not in _PLAIN_TYPES or len(column.values) != n_rows:
        reason = f"it is an R {_describe(column)}, not one plain value for each row"
        return StoredColumn.unreadable(name, n_rows, reason)
    if "factor" in classes:
        return StoredColumn(name, _categorical(column))

    values = _plain_values(column)
    if "Date" in classes:
        return StoredColumn(name, values, "timestamp", _SECONDS_IN["days"])
    if "POSIXct" in classes:
        return StoredColumn(name, values, "timestamp", _SECONDS_IN["secs"])
    if "difftime" in classes or "ITime" in classes:
        (unit,) = column.attribute("units") or ["secs"]
        is_time_of_day = "hms" in classes or "ITime" in classes
        if unit != "days" and not is_time_of_day:
            warn_caller(f"Column {name!r} is a difftime in {unit}. A model counts it in days.")
        return StoredColumn(name, values, "duration", _SECONDS_IN[unit])
    return StoredColumn(name, values, labels=_value_labels(column), missing=_missing_ranges(column))


def _describe(column: RObject) -> str:
    classes = column.attribute("class")
    if classes and classes != ["AsIs"]:
        return classes[0]
    return "matrix" if "dim" in column.attributes else column.type


def _categorical(factor: RObject) -> pd.Categorical:
    """R counts levels from 1, and allows a level to be NA or to occur twice."""
    levels = pd.Index(["NA" if level is None else level for level in factor.attribute("levels")])
    distinct = levels.unique()
    code_of_level = np.append(-1, distinct.get_indexer(levels))  # entry 0 is for a missing value
    codes = code_of_level[np.maximum(factor.values, 0).astype(int)]
    return pd.Categorical.from_codes(codes, distinct, ordered="ordered" in factor.attribute("class"))


def _value_labels(column: RObject) -> dict[Any, str]:
    """The labels that the R packages haven and foreign attach, by code."""
    codes = column.attributes.get("labels") or column.attributes.get("value.labels")
    if codes is None:
        return {}
    return {codes.values[k]: str(label) for k, label in enumerate(codes.attribute("names"))}


def _missing_ranges(column: RObject) -> list[tuple[Any, Any]]:
    """SPSS's user-missing codes, as haven keeps them."""
    ranges = [(code, code) for code in column.attribute("na_values")]
    limits = column.attribute("na_range")
    if limits:
        ranges.append((limits[0], limits[1]))
    return ranges


def _plain_values(vector: RObject) -> Any:
    """An R vector as an array, with NA as pandas marks it."""
    values = vector.values
    if vector.type == "character":
        return np.array(values, dtype=object)
    if "integer64" in vector.attribute("class"):  # the bits of integers, stored as those of doubles
        integers = values.view(np.int64)
        is_missing = integers == _NA_INTEGER64
        return pd.arrays.IntegerArray(integers, is_missing) if is_missing.any() else integers
    if vector.type == "double":
        return np.where(np.isnan(values), np.nan, values)  # R's NA is a NaN that signals in arithmetic
    is_missing = values == NA_INTEGER
    if vector.type == "logical":
        return pd.arrays.BooleanArray(values != 0, is_missing) if is_missing.any() else values != 0
    return np.where(is_missing, np.nan, values) if is_missing.any() else values.astype(np.int64)


def _posixlt_timestamps(column: RObject, n_rows: int) -> pd.Series:
    """Timestamps in UTC. A POSIXlt holds the fields of a clock and a calendar, in a named time zone."""
    vectors = column.values[: len(_POSIXLT_FIELDS)]
    fields = {
        name: np.resize(_plain_values(vector), n_rows)
        for name, vector in zip(_POSIXLT_FIELDS, vectors, strict=True)
    }
    calendar = {"year": fields["year"] + 1900, "month": fields["mon"] + 1, "day": fields["mday"]}
    seconds = 3600 * fields["hour"] + 60 * fields["min"] + fields["sec"]
    timestamps = pd.to_datetime(calendar, errors="coerce") + pd.to_timedelta(seconds, unit="s")
    with suppress(KeyError, IndexError, ValueError):  # with no zone that is known here, it is read as UTC
        zone = column.attribute("tzone")[0]
        local = timestamps.dt.tz_localize(zone, ambiguous=fields["isdst"] > 0)
        timestamps = local.dt.tz_convert(None)
    return timestamps
