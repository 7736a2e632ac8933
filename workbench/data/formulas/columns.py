"""Take a column from a user's table as numbers, dates or labels, or say which cell is in the way."""

import os
import re
from collections.abc import Mapping
from datetime import date
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from workbench.arrays import Floats
from workbench.data.files import cells
from workbench.data.files.dates import parse_dates
from workbench.data.files.labels import codes_of, unreadable
from workbench.data.formulas.expressions import Use, column_name
from workbench.errors import InputError, unknown

Kind = Literal["numbers", "logical", "dates", "labels"]

# A text column with more levels than this, nearly one a row, is no factor unless the formula says so.
_MANY_LEVELS = 30
_FIGURE = re.compile(f"{cells.NUMBER_LIKE}|{cells.DATE_LIKE}")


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
    elif type(data).__name__ == "LazyFrame":
        data = data.collect()
    if not isinstance(data, pd.DataFrame) and not (hasattr(data, "to_pandas") and hasattr(data, "columns")):
        given = "no data was given" if data is None else f"not a {type(data).__name__}"
        raise InputError(f"A formula needs a pandas, Polars or Arrow table, or a file's path: {given}.")
    return data


def header(table: Any) -> list[Any]:
    """The labels of a table's columns, and of the named levels of its index."""
    if not isinstance(table, pd.DataFrame):
        return list(getattr(table, "column_names", table.columns))
    labels = table.columns.tolist()
    return labels + [name for name in table.index.names if name is not None and name not in labels]


def select(data: Any, names: list[str], optional: tuple[str, ...] = ()) -> dict[str, pd.Series]:
    """The named columns of anything that `as_table` takes."""
    labels = header(data := as_table(data))
    present = [column_name(label) for label in labels]
    if not set(names) & set(present):  # the whole header may be in another case, as SAS and SQL write it
        folded = {name.casefold(): name for name in (*names, *optional)}
        if len(folded) == len({*names, *optional}):
            present = [folded.get(name.casefold(), name) for name in present]
    selected = {}
    for name in dict.fromkeys([*names, *(each for each in optional if each in present)]):
        if name not in present:
            raise unknown("column", name, present)
        if present.count(name) > 1:
            raise InputError(f"The table has {present.count(name)} columns called {name!r}. Rename one.")
        label = labels[present.index(name)]
        indexed = isinstance(data, pd.DataFrame) and label not in data.columns
        column = pd.Series(data.index.get_level_values(label)) if indexed else data[label]
        selected[name] = column if isinstance(column, pd.Series) else _from_arrow(column)
        if failure := unreadable(selected[name]):
            raise InputError(failure.message)
    return selected


def _from_arrow(column: Any) -> pd.Series:
    if str(getattr(column, "dtype", "")).startswith("Categorical"):  # Polars: in no meaningful order
        column = column.cast(str)
    if column.null_count() if callable(column.null_count) else column.null_count:
        arrow = column.to_arrow() if hasattr(column, "to_arrow") else column
        return arrow.to_pandas(integer_object_nulls=True)  # as floats, long IDs would merge
    return column.to_pandas()


def kind_of(name: str, column: pd.Series, use: Use) -> Kind:
    """How the model will read this column."""
    if _is_plain_numbers(column):
        return "numbers"
    if _holds_dates(column):
        return "labels" if use == "labels" else "dates"
    inferred = types.infer_dtype(column)
    if inferred == "boolean":
        return "logical"
    if types.is_numeric_dtype(column) or types.is_timedelta64_dtype(column):
        return "numbers"
    if inferred in ("integer", "floating", "mixed-integer-float", "decimal"):
        return "numbers"
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    if is_factor and (use == "amounts" or codes_of(column.cat.categories) is not None):
        return "numbers" if use == "numbers" else "labels"
    if use in ("numbers", "amounts"):
        dated = _distinct(name, column)[1].str.fullmatch(cells.DATE_LIKE)
        return "dates" if 2 * dated.sum() > len(dated) else "numbers"
    if is_factor:
        levels = column.cat.categories
        if len(levels) <= _MANY_LEVELS or not types.is_string_dtype(levels):
            return "labels"
    return "labels" if use == "labels" else _kind_of_text(name, column)


def _is_plain_numbers(column: pd.Series) -> bool:
    """The usual case, which is far quicker to see than to ask pandas about."""
    return isinstance(dtype := column.dtype, np.dtype) and dtype.kind in "iuf"


def _holds_dates(column: pd.Series) -> bool:
    if column.dtype == object:
        return types.infer_dtype(column) in ("date", "datetime")
    return column.dtype.kind == "M" or getattr(column.dtype, "type", None) is date


def _kind_of_text(name: str, column: pd.Series) -> Kind:
    """Text is a factor only if it does not look like numbers or dates that went wrong."""
    if len(values := label_codes(name, column)[1]) <= _MANY_LEVELS and not any(
        _FIGURE.fullmatch(str(value).strip()) for value in values.tolist()
    ):
        return "labels"
    codes, text = _distinct(name, column)
    counts = np.bincount(codes[codes >= 0], minlength=len(text))
    given = ~text.isin(cells.MISSING_NUMBER).to_numpy()
    numeric = text.str.fullmatch(cells.NUMBER_LIKE).to_numpy(bool)
    dated = text.str.fullmatch(cells.DATE_LIKE).to_numpy(bool)
    if given.any() and text[given].str.fullmatch("[0-9]+").all():
        raise InputError(
            f"Column {name!r} holds whole numbers as text, such as {text[given].iloc[0]!r}. "
            f"Write factor({name}) if they are labels, or as.numeric({name}) if they are amounts."
        )
    if 2 * counts[dated].sum() > counts[given].sum():
        return "dates"
    if 2 * counts[numeric].sum() > counts[given].sum() or numeric.sum() > _MANY_LEVELS:
        return "numbers"
    if len(text) > max(_MANY_LEVELS, len(column) / 2):
        raise InputError(
            f"Column {name!r} is text with {len(text):,} different values, such as {text.iloc[0]!r}. "
            f"Make them plain numbers, or write factor({name}) if each is a level."
        )
    return "labels"


def _distinct(name: str, column: pd.Series) -> tuple[Any, pd.Series]:
    """Each row's code (-1 where missing), and the unpadded text of each code."""
    codes, values = label_codes(name, column)
    return codes, pd.Series(np.asarray(values, dtype=object), dtype=object).astype("string").str.strip()


def as_numbers(name: str, column: pd.Series) -> Floats:
    """Floats, with NaN where missing."""
    if _is_plain_numbers(column):
        return np.asarray(column.values, dtype=float)
    if types.is_timedelta64_dtype(column):
        return (column / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
    if types.is_complex_dtype(column):
        raise InputError(f"Column {name!r} holds complex numbers. Take their real part or their size.")
    if types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    if (labelled := _codes(column)) is not None:
        return np.append(labelled, np.nan)[column.cat.codes]
    codes, text = _distinct(name, column)
    missing = text.isin(cells.MISSING_NUMBER).to_numpy()
    values = text.where(text.str.fullmatch(cells.NUMBER)).to_numpy(object, na_value=np.nan).astype(float)
    answers = text.str.lower().map(cells.YES_NO).to_numpy(float, na_value=np.nan)
    if np.isin(values[~np.isnan(values)], (0, 1)).all() and {0, 1} <= set(answers):
        values = np.where(np.isnan(values), answers, values)
    elif np.isnan(values).all():
        values = answers
    if (stray := np.isnan(values) & ~missing).any():
        raise _stray_cell(name, codes, text, stray, "a number", _number_remedy(name, text[stray], values))
    return np.append(values, np.nan)[codes]


def _codes(column: pd.Series) -> Floats | None:
    return codes_of(column.cat.categories) if isinstance(column.dtype, pd.CategoricalDtype) else None


def _number_remedy(name: str, strays: pd.Series, values: Floats) -> str:
    if strays.str.fullmatch(r"[-+]?[0-9.]*,[0-9]+").any():
        return "Use one decimal mark throughout, and if it is a comma, read the file with decimal=','."
    if np.isnan(values).all():
        return f"Recode it as numbers or yes/no. In a formula, I({name} == {strays.iloc[0]!r}) gives 0 or 1."
    return (
        f"Correct it, read the file with missing={strays.iloc[0]!r} if it marks a missing value, "
        f"or write factor({name}) if the column holds labels."
    )


def as_dates(name: str, column: pd.Series) -> Floats:
    """Days since 1970, with NaN where missing."""
    if _holds_dates(column):
        moments = pd.to_datetime(column, utc=True)
    else:
        codes, text = _distinct(name, column)
        parsed = parse_dates(text).dt.tz_localize("UTC")
        if (stray := (parsed.isna() & ~text.isin(cells.MISSING_NUMBER)).to_numpy()).any():
            remedy = "Correct it, or read the file with date_format='%d/%m/%Y', '%m/%d/%Y' or the like."
            raise _stray_cell(name, codes, text, stray, "a date with one clear meaning", remedy)
        moments = pd.Series(parsed.array.take(codes, allow_fill=True))
    return ((moments - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)


def _stray_cell(name: str, codes: Any, text: pd.Series, stray: Any, wanted: str, remedy: str) -> InputError:
    rows = np.flatnonzero(np.append(stray, False)[codes])
    others = f" (nor are {len(rows) - 1:,} more cells)" if len(rows) > 1 else ""
    cell = text.iloc[codes[rows[0]]][:60]
    return InputError(
        f"Column {name!r} has {cell!r} in row {rows[0] + 1} of the data, "
        f"which is not {wanted}{others}. {remedy}"
    )


def as_labels(name: str, column: pd.Series) -> pd.Categorical:
    """A factor whose levels are sorted, unless the column has an order of its own."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    codes, values = label_codes(name, column)
    if values.dtype == object or isinstance(values.dtype, pd.ArrowDtype) or _holds_dates(column):
        values = values.astype(str)
    places, levels = values.factorize(sort=True)
    return pd.Categorical.from_codes(np.append(places, -1)[codes], levels, validate=False)


def visit_labels(name: str, column: pd.Series) -> tuple[str, ...]:
    """The levels of a time that is a factor; none if it is numbers or dates.

    A categorical column has its own order. Text goes by the numbers in it, so week 2 is before week 10.
    """
    if types.is_numeric_dtype(column) or types.is_timedelta64_dtype(column) or _holds_dates(column):
        return ()
    if _codes(column) is not None:
        return ()
    text = _distinct(name, column)[1]
    text = text[~text.isin(cells.MISSING_NUMBER)]
    plain = text.str.fullmatch(cells.NUMBER_LIKE) | text.str.fullmatch(cells.DATE_LIKE)
    if 2 * plain.sum() > len(text) or text.str.lower().isin(cells.YES_NO).all():
        return ()
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories.astype(str).str.strip()
        return tuple(levels[levels.isin(text)].unique())
    return tuple(sorted(set(text), key=_with_numbers))


def _with_numbers(label: str) -> list[Any]:
    pieces = re.split(r"(\d+(?:\.\d+)?)", label.casefold())
    return [float(piece) if k % 2 else piece for k, piece in enumerate(pieces)]


def as_visit_numbers(name: str, column: pd.Series, visits: tuple[str, ...]) -> Floats:
    """Each row's place among `visits`, from 1, with NaN where missing."""
    codes, text = _distinct(name, column)
    places = pd.Index(visits).get_indexer(text) + 1.0
    if (stray := (places == 0) & ~text.isin(cells.MISSING_NUMBER).to_numpy()).any():
        raise unknown(f"level of {name}", text[stray].iloc[0], visits)
    return np.append(np.where(places > 0, places, np.nan), np.nan)[codes]


def read_as(kind: Kind, name: str, column: pd.Series) -> Any:
    """A Categorical of labels, or else floats with NaN where missing."""
    return {"dates": as_dates, "labels": as_labels}.get(kind, as_numbers)(name, column)


def label_codes(name: str, column: pd.Series) -> tuple[Any, pd.Index]:
    """Each row's label as a number from 0, by first appearance, or -1 if it is missing or blank."""
    if column.dtype == np.int64 and len(ids := column.to_numpy()) and (ids[1:] >= ids[:-1]).all():
        starts = np.append(0, np.flatnonzero(ids[1:] != ids[:-1]) + 1)  # the usual case needs no hashing
        return np.repeat(np.arange(len(starts)), np.diff(starts, append=len(ids))), pd.Index(ids[starts])
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise InputError(f"Column {name!r} holds lists or records. Give it one plain value a row.") from None
    if values.dtype.kind not in "biufmM" and any(
        blank := [not str(each).strip() for each in values.tolist()]
    ):
        codes = np.where(np.append(blank, True)[codes], -1, codes)
    return codes, values
