"""Read a column of a user's table as numbers, dates or labels, or say which cell prevents that.

Text is converted by its distinct values. So several functions here work with `codes`: each row's position
among those values, or -1 where it is missing. An array with one extra entry at its end, indexed by the
codes, then gives that entry to the missing rows.
"""

import re
from collections.abc import Mapping
from datetime import date
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from workbench.arrays import Floats
from workbench.data.files import cells
from workbench.data.formulas.expressions import ColumnUse
from workbench.errors import InputError, unknown

ColumnKind = Literal["numbers", "logical", "dates", "labels"]

NOT_TEXT = "biufmM"  # NumPy's letters for Booleans, numbers, durations and dates
# A text column with more levels than this, and nearly one a row, is no factor unless the formula says so.
_MANY_LEVELS = 30


def kind_of(name: str, column: pd.Series, use: ColumnUse) -> ColumnKind:
    """How the model will read this column, given what it holds and what the formula asks of it."""
    if _is_plain_numbers(column):
        return "numbers"
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _kind_of_categories(name, column, use)
    if _holds_dates(column):
        return "labels" if use == "labels" else "dates"
    content = types.infer_dtype(column)
    if content == "boolean":
        return "logical"
    if types.is_numeric_dtype(column) or types.is_timedelta64_dtype(column):
        return "numbers"
    if content in ("integer", "floating", "mixed-integer-float", "decimal"):
        return "numbers"
    return _kind_for_use(name, column, use)


def _kind_of_categories(name: str, column: pd.Series, use: ColumnUse) -> ColumnKind:
    """A categorical column is a factor, unless numbers are asked for, or it has many levels of text."""
    if use == "amounts" or _value_label_codes(column) is not None:
        return "numbers" if use == "numbers" else "labels"
    levels = column.dtype.categories
    if use != "numbers" and (len(levels) <= _MANY_LEVELS or not types.is_string_dtype(levels)):
        return "labels"
    return _kind_for_use(name, column, use)


def _kind_for_use(name: str, column: pd.Series, use: ColumnUse) -> ColumnKind:
    """Text is read as the formula asks. If the formula takes either kind, the text itself decides."""
    if use in ("numbers", "amounts"):
        _, text = _distinct_text(name, column)
        mostly_dates = 2 * text.str.fullmatch(cells.DATE_LIKE).sum() > len(text)
        return "dates" if mostly_dates else "numbers"
    return "labels" if use == "labels" else _kind_of_text(name, column)


def _is_plain_numbers(column: pd.Series) -> bool:
    """The usual case, which is far quicker to see than to ask pandas about."""
    dtype = column.dtype
    return isinstance(dtype, np.dtype) and dtype.kind in "iuf"


def _holds_dates(column: pd.Series) -> bool:
    if column.dtype == object:
        return types.infer_dtype(column) in ("date", "datetime")
    return column.dtype.kind == "M" or getattr(column.dtype, "type", None) is date


def _value_label_codes(column: pd.Series) -> Floats | None:
    """The numeric code of each level, if this is a column of value labels."""
    dtype = column.dtype
    return cells.codes_of(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) else None


def _kind_of_text(name: str, column: pd.Series) -> ColumnKind:
    """Text is a factor only if it does not look like numbers or dates with a few bad cells."""
    _, values = label_codes(name, column)
    if len(values) <= _MANY_LEVELS:
        stripped = (str(value).strip() for value in values.tolist())
        if not any(map(cells.NUMBER_OR_DATE.fullmatch, stripped)):
            return "labels"

    codes, text = _distinct_text(name, column)
    is_present = ~_marks_missing(text)
    if is_present.any() and text[is_present].str.fullmatch("[0-9]+").all():
        raise InputError(
            f"Column {name!r} holds whole numbers as text, such as {text[is_present].iloc[0]!r}. "
            f"Write factor({name}) if they are labels, or as.numeric({name}) if they are amounts."
        )
    counts = np.bincount(codes[codes >= 0], minlength=len(text))
    n_present = counts[is_present].sum()
    is_date = text.str.fullmatch(cells.DATE_LIKE).to_numpy(bool)
    if 2 * counts[is_date].sum() > n_present:
        return "dates"
    is_number = text.str.fullmatch(cells.NUMBER_LIKE).to_numpy(bool)
    if 2 * counts[is_number].sum() > n_present or is_number.sum() > _MANY_LEVELS:
        return "numbers"
    if len(text) > max(_MANY_LEVELS, len(column) / 2):
        raise InputError(
            f"Column {name!r} is text with {len(text):,} different values, such as {text.iloc[0]!r}. "
            f"Make them plain numbers, or write factor({name}) if each is a level."
        )
    return "labels"


def read_as(kind: ColumnKind, name: str, column: pd.Series) -> Any:
    """A Categorical of labels, or else floats with NaN where missing."""
    if kind == "labels":
        return _as_labels(name, column)
    if kind == "dates":
        return as_dates(name, column)
    return as_numbers(name, column)


def with_booleans(table: Mapping[str, Any], kinds: Mapping[str, ColumnKind]) -> dict[str, Any]:
    """Make logical columns Boolean. `read_as` gives them as floats, so that they can have missing values."""
    return {name: column != 0 if kinds[name] == "logical" else column for name, column in table.items()}


def as_numbers(name: str, column: pd.Series) -> Floats:
    """Floats, with NaN where missing. A duration is a number of days."""
    if _is_plain_numbers(column):
        return np.asarray(column.values, dtype=float)
    if types.is_timedelta64_dtype(column):
        return (column / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
    if types.is_complex_dtype(column):
        raise InputError(f"Column {name!r} holds complex numbers. Take their real part or their size.")
    if types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    level_codes = _value_label_codes(column)
    if level_codes is not None:
        return np.append(level_codes, np.nan)[column.cat.codes]
    return _text_as_numbers(name, column)


def _text_as_numbers(name: str, column: pd.Series) -> Floats:
    """Yes and no count as 1 and 0 if the column has no number, or has both words and only 0 and 1."""
    codes, text = _distinct_text(name, column)
    values = text.where(text.str.fullmatch(cells.NUMBER)).to_numpy(object, na_value=np.nan).astype(float)
    is_number = ~np.isnan(values)
    yes_or_no = text.str.lower().map(cells.YES_NO).to_numpy(float, na_value=np.nan)
    is_binary = np.isin(values[is_number], (0, 1)).all() and {0, 1} <= set(yes_or_no)
    if is_binary or not is_number.any():
        values = np.where(is_number, values, yes_or_no)
    is_bad = np.isnan(values) & ~_marks_missing(text)
    if is_bad.any():
        remedy = _number_remedy(name, text[is_bad], values)
        raise _bad_cell_error(name, codes, text, is_bad, "a number", remedy)
    return np.append(values, np.nan)[codes]


def _number_remedy(name: str, bad_cells: pd.Series, values: Floats) -> str:
    example = bad_cells.iloc[0]
    if bad_cells.str.fullmatch(r"[-+]?[0-9.]*,[0-9]+").any():
        return "Use one decimal mark throughout, and if it is a comma, read the file with decimal=','."
    if np.isnan(values).all():
        return f"Recode it as numbers or yes/no. In a formula, I({name} == {example!r}) gives 0 or 1."
    return (
        f"Correct it, read the file with missing={example!r} if it marks a missing value, "
        f"or write factor({name}) if the column holds labels."
    )


def as_dates(name: str, column: pd.Series) -> Floats:
    """Days since 1970, with NaN where missing."""
    timestamps = pd.to_datetime(column, utc=True) if _holds_dates(column) else _text_as_dates(name, column)
    days = (timestamps - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
    return days.to_numpy(float, na_value=np.nan)


def _text_as_dates(name: str, column: pd.Series) -> pd.Series:
    codes, text = _distinct_text(name, column)
    dates = cells.parse_dates(text).dt.tz_localize("UTC")
    is_bad = dates.isna().to_numpy() & ~_marks_missing(text)
    if is_bad.any():
        remedy = "Correct it, or read the file with date_format='%d/%m/%Y', '%m/%d/%Y' or the like."
        raise _bad_cell_error(name, codes, text, is_bad, "a date with one clear meaning", remedy)
    return pd.Series(dates.array.take(codes, allow_fill=True))


def _bad_cell_error(
    name: str, codes: Any, text: pd.Series, is_bad: Any, expected: str, remedy: str
) -> InputError:
    """The error that names the first row whose text is marked in `is_bad`."""
    rows = np.flatnonzero(np.append(is_bad, False)[codes])
    others = f" (nor are {len(rows) - 1:,} more cells)" if len(rows) > 1 else ""
    cell = text.iloc[codes[rows[0]]][:60]
    return InputError(
        f"Column {name!r} has {cell!r} in row {rows[0] + 1} of the data, "
        f"which is not {expected}{others}. {remedy}"
    )


def _as_labels(name: str, column: pd.Series) -> pd.Categorical:
    """A factor whose levels are sorted, unless the column has an order of its own."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    codes, values = label_codes(name, column)
    if values.dtype == object or isinstance(values.dtype, pd.ArrowDtype) or _holds_dates(column):
        values = values.astype(str)
    ranks, levels = values.factorize(sort=True)
    return pd.Categorical.from_codes(np.append(ranks, -1)[codes], levels, validate=False)


def visit_labels(name: str, column: pd.Series) -> tuple[str, ...]:
    """The levels of a time that is a factor; none if it is numbers or dates.

    A categorical column has its own order. Text goes by the numbers in it, so week 2 is before week 10.
    """
    if types.is_numeric_dtype(column) or types.is_timedelta64_dtype(column) or _holds_dates(column):
        return ()
    if _value_label_codes(column) is not None:
        return ()
    codes, all_text = _distinct_text(name, column)
    text = all_text[~_marks_missing(all_text)]
    is_number_or_date = text.str.fullmatch(cells.NUMBER_LIKE) | text.str.fullmatch(cells.DATE_LIKE)
    if is_number_or_date.all() or text.str.lower().isin(cells.YES_NO).all():
        return ()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _in_category_order(column, text)
    if 2 * is_number_or_date.sum() <= len(text):
        return tuple(sorted(set(text), key=_natural_sort_key))
    if text.str.fullmatch(cells.DATE_LIKE).any():
        return ()  # reading them as dates will name the bad cell
    remedy = (
        "Correct it, or read the file with missing= if it marks a missing value. If it names a visit, "
        "give the time as numbers, or as a Categorical with its levels in order."
    )
    is_label = all_text.isin(text[~is_number_or_date]).to_numpy()
    raise _bad_cell_error(name, codes, all_text, is_label, "a number", remedy)


def response_levels(name: str, column: pd.Series) -> tuple[str, ...]:
    """The levels that count as 0 and 1, if a response is a factor with two; none if it reads as numbers."""
    if column.dtype.kind in NOT_TEXT or _holds_dates(column) or _value_label_codes(column) is not None:
        return ()
    _, text = _distinct_text(name, column)
    text = text[~_marks_missing(text)]
    if text.nunique() != 2 or text.str.lower().isin(cells.YES_NO).all():
        return ()
    if text.str.fullmatch(cells.NUMBER_LIKE).any() or text.str.fullmatch(cells.DATE_LIKE).any():
        return ()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _in_category_order(column, text)
    return tuple(sorted(set(text)))


def _in_category_order(column: pd.Series, text: pd.Series) -> tuple[str, ...]:
    levels = column.cat.categories.astype(str).str.strip()
    return tuple(levels[levels.isin(text)].unique())


def _natural_sort_key(label: str) -> list[Any]:
    pieces: list[Any] = re.split(r"(\d+(?:\.\d+)?)", label.casefold())  # text and numbers, in turn
    pieces[1::2] = map(float, pieces[1::2])
    return pieces


def as_level_numbers(name: str, column: pd.Series, levels: tuple[str, ...]) -> Floats:
    """Each row's position among `levels`, from 1, with NaN where missing."""
    codes, text = _distinct_text(name, column)
    positions = pd.Index(levels).get_indexer(text)
    is_level = positions >= 0
    is_unknown = ~is_level & ~_marks_missing(text)
    if is_unknown.any():
        raise unknown(f"level of {name}", text[is_unknown].iloc[0], levels)
    numbers = np.where(is_level, positions + 1.0, np.nan)
    return np.append(numbers, np.nan)[codes]


def label_codes(name: str, column: pd.Series) -> tuple[Any, pd.Index]:
    """Each row's code, and the distinct values in order of first appearance. A blank cell is missing."""
    if column.dtype == np.int64:
        ids = column.to_numpy()
        if len(ids) and (ids[1:] >= ids[:-1]).all():  # sorted IDs, the usual case, need no hashing
            starts = np.append(0, np.flatnonzero(ids[1:] != ids[:-1]) + 1)
            counts = np.diff(starts, append=len(ids))
            return np.repeat(np.arange(len(starts)), counts), pd.Index(ids[starts])
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise InputError(f"Column {name!r} holds lists or records. Give it one plain value a row.") from None
    if values.dtype.kind not in NOT_TEXT:
        is_blank = [not str(value).strip() for value in values.tolist()]
        if any(is_blank):
            codes = np.where(np.append(is_blank, True)[codes], -1, codes)
    return codes, values


def _distinct_text(name: str, column: pd.Series) -> tuple[Any, pd.Series]:
    """Each row's code, and the distinct values as text without padding."""
    codes, values = label_codes(name, column)
    text = pd.Series(np.asarray(values, dtype=object), dtype=object).astype("string")
    return codes, text.str.strip()


def _marks_missing(text: pd.Series) -> Any:
    return text.isin(cells.MISSING_NUMBER).to_numpy()
