"""The data frame in an .rds or .RData file."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from workbench.data.files.choices import choose_table
from workbench.data.files.decoding import read_bytes
from workbench.data.files.r_serial import NA_INTEGER, RObject, unserialise
from workbench.data.files.stored import Stored
from workbench.errors import InputError

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


def read_r(path: Path, sheet: str | None) -> list[Stored]:
    """The one data frame in the file, or the one called `sheet`. It may be an element of a saved list."""
    content, is_workspace = unserialise(read_bytes(path))
    objects = {path.stem: content}
    if is_workspace or content.type == "list" and not _is_frame(content):
        objects = dict(zip(content.tags or content.attribute("names"), content.values or (), strict=False))
    frames = {name: each for name, each in objects.items() if _is_frame(each)}
    if not frames:
        raise InputError(f"{path.name} holds no data frame. Save one, with saveRDS(as.data.frame(x), ...).")
    frame = frames[choose_table(list(frames), list(frames), sheet, path)]
    names = frame.attribute("row.names")  # R keeps 1:n as (NA, -n)
    rows = abs(int(names[1])) if len(names) == 2 and names[0] == NA_INTEGER else len(names)
    return [
        _column(str(name), each, rows)
        for name, each in zip(frame.attribute("names"), frame.values, strict=True)
    ]


def _is_frame(found: RObject) -> bool:
    return found.type == "list" and "data.frame" in [*found.attribute("class"), *found.attribute(".S3Class")]


def _column(name: str, found: RObject, rows: int) -> Stored:
    classes = found.attribute("class")
    if "POSIXlt" in classes:
        return Stored(name, _calendar_moments(found, rows))
    if found.type not in ("logical", "integer", "double", "character") or len(found.values) != rows:
        what = (
            classes[0]
            if classes and classes != ["AsIs"]
            else "matrix"
            if "dim" in found.attributes
            else found.type
        )
        return Stored.unreadable(name, rows, f"it is an R {what}, not one plain value for each row")
    values = _values(found)
    if "factor" in classes:
        levels = pd.Index(["NA" if each is None else each for each in found.attribute("levels")])
        codes = np.append(levels.unique().get_indexer(levels), -1)[
            np.maximum(found.values, 0).astype(int) - 1
        ]
        return Stored(name, pd.Categorical.from_codes(codes, levels.unique(), ordered="ordered" in classes))
    if "Date" in classes or "POSIXct" in classes:
        return Stored(name, values, "moment", _SECONDS["days" if "Date" in classes else "secs"])
    if "difftime" in classes or "ITime" in classes:
        (unit,) = found.attribute("units") or ["secs"]
        if unit != "days" and not {"hms", "ITime"} & set(classes):
            warnings.warn(
                f"Column {name!r} is a difftime in {unit}. A model counts it in days.", stacklevel=2
            )
        return Stored(name, values, "duration", _SECONDS[unit])
    named = found.attributes.get("labels") or found.attributes.get("value.labels") or RObject("character", [])
    missing = [(code, code) for code in found.attribute("na_values")]
    if limits := found.attribute("na_range"):
        missing.append((limits[0], limits[1]))
    labels = {named.values[k]: str(label) for k, label in enumerate(named.attribute("names"))}
    return Stored(name, values, labels=labels, missing=missing)


def _values(found: RObject) -> Any:
    values = found.values
    if found.type == "character":
        return np.array(values, dtype=object)
    if "integer64" in found.attribute("class"):  # the bits of integers, kept as those of doubles
        values = values.view(np.int64)
        return pd.arrays.IntegerArray(values, gaps) if (gaps := values == -(2**63)).any() else values
    if found.type == "double":
        return np.where(np.isnan(values), np.nan, values)  # R's NA is a NaN that signals in arithmetic
    gaps = values == NA_INTEGER
    if found.type == "logical":
        return pd.arrays.BooleanArray(values != 0, gaps) if gaps.any() else values != 0
    return np.where(gaps, np.nan, values) if gaps.any() else values.astype(np.int64)


def _calendar_moments(found: RObject, rows: int) -> pd.Series:
    """A POSIXlt holds the fields of a clock and a calendar, in the time zone that it names."""
    second, minute, hour, day, month, year, _, _, summer = (
        np.resize(_values(each), rows) for each in found.values[:9]
    )
    days = pd.to_datetime({"year": year + 1900, "month": month + 1, "day": day}, errors="coerce")
    moments = days + pd.to_timedelta(3600 * hour + 60 * minute + second, unit="s")
    with suppress(KeyError, IndexError, ValueError):  # with no zone that is known here, it is read as UTC
        moments = moments.dt.tz_localize(found.attribute("tzone")[0], ambiguous=summer > 0).dt.tz_convert(
            None
        )
    return moments
