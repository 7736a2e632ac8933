"""A digest of each column, number and text that a case's result holds, however deeply it is nested.

The vector of `answers.py` leaves out text and labels, and in it large numbers can hide a change in small
ones. Each digest is compared on its own scale.
"""

import hashlib
import math
import sys
from collections import deque
from collections.abc import Iterator, Mapping, Set
from dataclasses import fields, is_dataclass
from datetime import date, time, timedelta
from decimal import Decimal
from enum import Enum
from numbers import Integral, Real
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import workbench as wb
from workbench.bench.answers import MAX_LENGTH, answer_of, is_of_our_class

_REMARKS = "notes"  # an entry for people to read, which may quote numbers that rounding changes
_ROUNDING_ERROR = 1e-10  # a single number below this size counts as zero
_MAX_DEPTH = 8
_EXACT = str | bytes | Integral | np.bool_ | Enum | date | time | timedelta | np.datetime64 | None
_NUMBER = Real | Decimal
_COLUMN = np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray

Place = tuple[str, ...]  # the keys, attributes and positions that lead to a value
Digest = list[float] | str  # a number, three statistics of a column of numbers, or a hash of text
ColumnDigests = dict[str, Digest]  # by the place in the result, such as `fit/table/dose`


def column_digests(result: Any) -> ColumnDigests:
    """A digest of each column, number and text that a result holds, under its place in the result."""
    return {"/".join(place) or "result": digest for place, digest in _digests(result, (), ())}


def changed_columns(ours: ColumnDigests, theirs: ColumnDigests, tolerance: float) -> list[str]:
    """The labels of those that differ, each on its own scale, or that only one side has."""
    labels = dict.fromkeys([*ours, *theirs])
    return [label for label in labels if _differ(ours.get(label), theirs.get(label), tolerance)]


def _differ(first: Digest | None, second: Digest | None, tolerance: float) -> bool:
    if not (isinstance(first, list) and isinstance(second, list) and len(first) == len(second)):
        return first != second
    size = np.abs([first, second]).max()
    if len(first) == 1 and size < _ROUNDING_ERROR:
        return False
    return bool(np.abs(np.subtract(first, second)).max() > tolerance * size)


def _digests(value: Any, place: Place, holders: tuple[Any, ...]) -> Iterator[tuple[Place, Digest]]:
    """`holders` are the containers round the value. An object may refer back to one of them."""
    if len(holders) > _MAX_DEPTH or any(value is holder for holder in holders):
        return
    holders = (*holders, value)
    value = _in_plain_form(value)
    members = _members(value)
    if not members and isinstance(value, _COLUMN) and value.size:
        column = _as_series(value)
        yield place, _column_digest(column)
        members = _rest_of_column(column)
    elif isinstance(value, _NUMBER) and not isinstance(value, bool) and math.isfinite(value):
        yield place, [float(value)]
    elif isinstance(value, _EXACT | _NUMBER) and value is not None:
        yield place, _text_digest([str(value)])
    if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(pd.RangeIndex(len(value))):
        members.append(("(row labels)", value.index.to_numpy()))
    for name, member in members:
        if name != _REMARKS:
            yield from _digests(member, (*place, str(name)), holders)


def _in_plain_form(value: Any) -> Any:
    """Other libraries' tables and arrays, and rarer containers, as those that `_members` knows."""
    if isinstance(value, _EXACT | type) or is_of_our_class(value):
        return value
    if isinstance(value, Set):
        return sorted(value, key=_text_or_number)
    if isinstance(value, range | deque):
        return list(value)
    if isinstance(value, np.ma.MaskedArray):
        return {"values": value.compressed(), "mask": np.ma.getmaskarray(value)}
    if sparse.issparse(value):
        return dict(zip(("rows", "columns", "values"), sparse.find(value), strict=True))
    if hasattr(type(value), "to_pandas"):  # Arrow and Polars
        return value.to_pandas()
    if isinstance(value, complex | np.ndarray) and np.iscomplexobj(value):
        array = np.asarray(value)
        return np.stack([array.real, array.imag], axis=-1)
    if isinstance(value, np.ndarray):
        return np.asarray(value) if value.ndim else value.item()
    return value


def _members(value: Any) -> list[tuple[Any, Any]]:
    """The parts of a container or object, under their names or positions. A column or number has none."""
    if isinstance(value, wb.Panel):
        return [(name, getattr(value, name)) for name in ("y", "x", "z", "w", "time")]
    if isinstance(value, pd.DataFrame):
        names = value.columns if value.columns.is_unique else range(value.shape[1])
        return [(name, value.iloc[:, k].array) for k, name in enumerate(names)]
    if isinstance(value, np.ndarray) and value.dtype.names:
        return [(name, value[name]) for name in value.dtype.names]
    if isinstance(value, np.ndarray) and value.ndim == 2 and value.shape[1] <= MAX_LENGTH:
        return list(enumerate(value.T))
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, list | tuple):
        return list(enumerate(value)) if len(value) <= MAX_LENGTH else [("items", pd.Series(list(value)))]
    if isinstance(value, _COLUMN | _EXACT | _NUMBER | type) or is_of_our_class(value):
        return []
    if is_dataclass(value):
        return [(field.name, getattr(value, field.name, None)) for field in fields(value)]
    return _public_attributes(value)


def _public_attributes(value: Any) -> list[tuple[str, Any]]:
    """Objects of the standard library, such as functions, loggers and files, hold no answer."""
    package = type(value).__module__.partition(".")[0]
    if package in sys.stdlib_module_names and not isinstance(value, SimpleNamespace):
        return []
    slots = [name for base in type(value).__mro__ for name in vars(base).get("__slots__", ())]
    names = sorted({*getattr(value, "__dict__", ()), *slots}, key=str)
    return [(name, getattr(value, name, None)) for name in names if not name.startswith("_")]


def _as_series(column: Any) -> pd.Series:
    if isinstance(column, np.ndarray):
        column = _standardised(column).ravel()
    return pd.Series(column).infer_objects()


def _holds_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"  # truth values, integers or floats


def _column_digest(column: pd.Series) -> Digest:
    """Of numbers: their root mean square, their mean, and a sum that depends on their order."""
    if not _holds_numbers(column):
        return _text_digest([_text_or_kind(cell) if column.dtype == object else str(cell) for cell in column])
    values = column.to_numpy(dtype=float, na_value=np.nan)
    values = np.where(np.isfinite(values), values, 0.0)
    scale = np.abs(values).max() or 1.0  # so that no square overflows
    scaled = values / scale
    n = len(values)
    statistics = [np.sqrt(scaled @ scaled / n), scaled.mean(), scaled @ np.cos(np.arange(n)) / np.sqrt(n)]
    return [float(statistic * scale) for statistic in statistics]


def _rest_of_column(column: pd.Series) -> list[tuple[Any, Any]]:
    """What `_column_digest` leaves out: values that are not finite, and the contents of objects."""
    if _holds_numbers(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        rows = np.flatnonzero(~np.isfinite(values))
        return [("(missing values)", f"{rows.tolist()} {values[rows].tolist()}")] if len(rows) else []
    if column.dtype != object:
        return []
    cells = [_in_plain_form(cell) for cell in column if not isinstance(cell, _EXACT)]
    records = [dict(_members(cell)) for cell in cells]
    numbers = [
        [float(cell)] if isinstance(cell, _NUMBER) else answer_of(cell)
        for cell, record in zip(cells, records, strict=True)
        if not record
    ]
    return [*_members(pd.DataFrame(records)), ("(numbers)", np.concatenate([[], *numbers]))]


def _standardised(array: np.ndarray) -> np.ndarray:
    """Put the columns of a very wide matrix on one scale, and add a last row that holds their log scales."""
    if array.ndim != 2 or array.shape[1] <= MAX_LENGTH or array.dtype.kind != "f":
        return array
    scales = np.abs(np.where(np.isfinite(array), array, 0.0)).max(axis=0)
    scales[scales == 0] = 1.0
    return np.vstack([array / scales, np.log(scales)])


def _text_or_kind(cell: Any) -> str:
    """Other objects could print an address, or numbers in full, and so only their kind counts."""
    return str(cell) if isinstance(cell, _EXACT) else type(cell).__name__


def _text_or_number(cell: Any) -> str:
    return str(cell) if isinstance(cell, _NUMBER | tuple) else _text_or_kind(cell)


def _text_digest(texts: list[str]) -> str:
    return hashlib.sha256("\0".join(texts).encode(errors="replace")).hexdigest()[:12]
