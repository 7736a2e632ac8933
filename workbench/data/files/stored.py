"""A column as another program stored it, and its one meaning here. Every typed reader ends in this."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from workbench.data.files.labels import Label, Unreadable
from workbench.data.files.parse import tidy, typed_table
from workbench.data.formulas.expressions import column_name

_MOST_SECONDS = 9e9  # beyond this, about 290 years, older versions of pandas overflow


@dataclass(frozen=True)
class Stored:
    """One column of a typed file."""

    name: str
    values: Any  # a Series or an array
    kind: Literal["plain", "moment", "duration"] = "plain"  # the last two are numbers of `unit` seconds
    unit: float = 1
    origin: str = "1970-01-01"  # of a moment
    labels: Mapping[Any, str] = field(default_factory=dict)  # by code
    missing: Sequence[tuple[Any, Any]] = ()  # the lowest and the highest code of each missing range

    @classmethod
    def unreadable(cls, name: str, rows: int, reason: str) -> "Stored":
        return cls(name, Unreadable.column(rows, f"Column {name!r} cannot be read: {reason}."))


def interpreted(
    columns: Sequence[Stored], marks: Sequence[str], decimal: str | None, date_format: str | None
) -> pd.DataFrame:
    """The table of these columns. `marks` are the user's marks of a missing value."""
    typed = {k: _column(each, marks, decimal, date_format) for k, each in enumerate(columns)}
    return pd.DataFrame(typed, copy=False).set_axis([column_name(each.name) for each in columns], axis=1)


def coded_missing(values: pd.Series, marks: Sequence[str]) -> pd.Series:
    """`missing='-99'` also means the number -99, however the file spells or stores it."""
    if not marks or values.dtype.kind in "bmM":
        return values
    codes = pd.to_numeric(pd.Series(marks).str.replace(",", "."), errors="coerce").dropna()
    return _masked(values, values.isin([*marks, *codes]))


def _masked(values: pd.Series, missing: Any) -> pd.Series:
    return values.mask(missing) if missing.any() else values


def _column(stored: Stored, marks: Sequence[str], decimal: str | None, date_format: str | None) -> pd.Series:
    values = pd.Series(stored.values).reset_index(drop=True)
    refused = [(code, code) for code, label in stored.labels.items() if label.strip() in marks]
    for low, high in (*stored.missing, *refused):
        values = _masked(values, values.isin([low]) if low == high else values.between(low, high))
    values = coded_missing(values, marks)
    if stored.kind != "plain":
        return _in_time(stored, values.to_numpy(float, na_value=np.nan) * stored.unit)
    if stored.labels and (factor := _labelled(values, stored.labels)) is not None:
        return factor
    inferred = pd.api.types.infer_dtype(values) if values.dtype.kind not in "iufmM" else ""
    if inferred == "time":
        return pd.to_timedelta(values.map(str, na_action="ignore"))
    if inferred == "boolean" and values.dtype == object:
        return values.astype("boolean")
    if inferred != "string":
        return values
    # Text follows a CSV's rules, except that digits stored as text stay text.
    text = tidy(pa.array(values, pa.string(), from_pandas=True), marks)
    if pc.all(pc.ascii_is_decimal(text)).as_py():
        return text.to_pandas()
    return coded_missing(typed_table([stored.name], [text], decimal, date_format, None).iloc[:, 0], marks)


def _in_time(stored: Stored, seconds: Any) -> pd.Series:
    if stored.kind == "moment":
        seconds = seconds + np.datetime64(stored.origin, "s").astype(float)
    if (beyond := np.abs(seconds) > _MOST_SECONDS).any():
        reason = f"its time in row {beyond.argmax() + 1} is infinite or out of range"
        return Stored.unreadable(stored.name, len(seconds), reason).values
    unit = "datetime64[us]" if stored.kind == "moment" else "timedelta64[us]"
    ticks = np.where(np.isnan(seconds), 0, np.round(seconds * 1e6)).astype(np.int64).view(unit)
    return pd.Series(ticks).mask(np.isnan(seconds))


def _labelled(values: pd.Series, labels: Mapping[Any, str]) -> pd.Series | None:
    """A factor, if every code has a label of its own."""
    codes = sorted(code for code in values.dropna().unique() if code != "")
    names = [labels.get(code) for code in codes]
    # Zeros and ones stay numbers: they make the same predictor, and can also be a response.
    if None in names or len(set(names)) < len(names) or set(codes) <= {0, 1}:
        return None
    levels = pd.Index([Label(labels[code], code) for code in codes], dtype=object)
    return pd.Series(pd.Categorical.from_codes(pd.Index(codes).get_indexer(values), levels))
