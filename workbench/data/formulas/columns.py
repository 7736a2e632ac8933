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

from workbench.arrays import Floats, Ints
from workbench.data.files import cells
from workbench.data.formulas.expressions import ColumnUse
from workbench.data.formulas.table_column import NOT_TEXT, Column, Labels, as_list, remembered
from workbench.errors import InputError, unknown

ColumnKind = Literal["numbers", "logical", "dates", "labels"]

# A text column with more levels than this, and nearly one a row, is no factor unless the formula says so.
_MANY_LEVELS = 30


def kind_of(column: Column, use: ColumnUse) -> ColumnKind:
    """How the model will read this column, given what it holds and what the formula asks of it."""
    if column.is_plain_numbers:
        return "numbers"
    if column.is_categorical:
        return _kind_of_categories(column, use)
    if isinstance(column.dtype, pd.StringDtype):
        return _kind_for_use(column, use)
    if _holds_dates(column):
        return "labels" if use == "labels" else "dates"
    content = types.infer_dtype(column.values)
    if content == "boolean":
        return "logical"
    if types.is_numeric_dtype(column.dtype) or types.is_timedelta64_dtype(column.dtype):
        return "numbers"
    if content in ("integer", "floating", "mixed-integer-float", "decimal"):
        return "numbers"
    return _kind_for_use(column, use)


def _kind_of_categories(column: Column, use: ColumnUse) -> ColumnKind:
    """A categorical column is a factor, unless numbers are asked for, or it has many levels of text."""
    if use == "amounts" or _value_label_codes(column) is not None:
        return "numbers" if use == "numbers" else "labels"
    levels = column.dtype.categories
    if use != "numbers" and (len(levels) <= _MANY_LEVELS or not types.is_string_dtype(levels)):
        return "labels"
    return _kind_for_use(column, use)


def _kind_for_use(column: Column, use: ColumnUse) -> ColumnKind:
    """Text is read as the formula asks. If the formula takes either kind, the text itself decides."""
    if use in ("numbers", "amounts"):
        _, text = _distinct_text(column)
        mostly_dates = 2 * text.str.fullmatch(cells.DATE_LIKE).sum() > len(text)
        return "dates" if mostly_dates else "numbers"
    return "labels" if use == "labels" else _kind_of_text(column)


def _holds_dates(column: Column) -> bool:
    if column.dtype == object:
        return types.infer_dtype(column.values) in ("date", "datetime")
    return column.dtype.kind == "M" or getattr(column.dtype, "type", None) is date


def _value_label_codes(column: Column) -> Floats | None:
    """The numeric code of each level, if this is a column of value labels."""
    return cells.codes_of(column.dtype.categories) if column.is_categorical else None


def _kind_of_text(column: Column) -> ColumnKind:
    """Text is a factor only if it does not look like numbers or dates with a few bad cells."""
    _, words = _distinct_words(column)
    if len(words) <= _MANY_LEVELS and not any(map(cells.NUMBER_OR_DATE.fullmatch, words)):
        return "labels"

    codes, text = _distinct_text(column)
    is_present = ~_marks_missing(text)
    if is_present.any() and text[is_present].str.fullmatch("[0-9]+").all():
        raise InputError(
            f"Column {column.name!r} holds whole numbers as text, such as {text[is_present].iloc[0]!r}. "
            f"Write factor({column.name}) if they are labels, "
            f"or as.numeric({column.name}) if they are amounts."
        )
    counts = np.bincount(codes[codes >= 0], minlength=len(text))
    n_present = counts[is_present].sum()
    is_date = text.str.fullmatch(cells.DATE_LIKE).to_numpy(bool)
    if 2 * counts[is_date].sum() > n_present:
        return "dates"
    is_number = text.str.fullmatch(cells.NUMBER_LIKE).to_numpy(bool)
    if 2 * counts[is_number].sum() > n_present or is_number.sum() > _MANY_LEVELS:
        return "numbers"
    if len(text) > max(_MANY_LEVELS, len(codes) / 2):
        raise InputError(
            f"Column {column.name!r} is text with {len(text):,} different values, such as {text.iloc[0]!r}. "
            f"Make them plain numbers, or write factor({column.name}) if each is a level."
        )
    return "labels"


def read_as(kind: ColumnKind, column: Column) -> Any:
    """A Categorical of labels, or else floats with NaN where missing."""
    if kind == "labels":
        return _as_labels(column)
    if kind == "dates":
        return as_dates(column)
    return as_numbers(column)


def with_booleans(table: Mapping[str, Any], kinds: Mapping[str, ColumnKind]) -> dict[str, Any]:
    """Make logical columns Boolean. `read_as` gives them as floats, so that they can have missing values."""
    if "logical" not in kinds.values():
        return dict(table)
    return {name: column != 0 if kinds[name] == "logical" else column for name, column in table.items()}


def as_numbers(column: Column) -> Floats:
    """Floats, with NaN where missing. A duration is a number of days."""
    if column.is_plain_numbers:
        return np.asarray(column.values, dtype=float)
    if types.is_timedelta64_dtype(column.dtype):
        return (column.series / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
    if types.is_complex_dtype(column.dtype):
        raise InputError(f"Column {column.name!r} holds complex numbers. Take their real part or their size.")
    if types.is_numeric_dtype(column.dtype):
        return column.series.to_numpy(float, na_value=np.nan)
    level_codes = _value_label_codes(column)
    if level_codes is not None:
        return np.append(level_codes, np.nan)[column.values.codes]
    return _text_as_numbers(column)


def _text_as_numbers(column: Column) -> Floats:
    """Yes and no count as 1 and 0 if the column has no number, or has both words and only 0 and 1."""
    codes, text = _distinct_text(column)
    values = text.where(text.str.fullmatch(cells.NUMBER)).to_numpy(object, na_value=np.nan).astype(float)
    is_number = ~np.isnan(values)
    yes_or_no = text.str.lower().map(cells.YES_NO).to_numpy(float, na_value=np.nan)
    is_binary = np.isin(values[is_number], (0, 1)).all() and {0, 1} <= set(yes_or_no)
    if is_binary or not is_number.any():
        values = np.where(is_number, values, yes_or_no)
    is_bad = np.isnan(values) & ~_marks_missing(text)
    if is_bad.any():
        remedy = _number_remedy(column.name, text[is_bad], values)
        raise _bad_cell_error(column.name, codes, text, is_bad, "a number", remedy)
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


def as_dates(column: Column) -> Floats:
    """Days since 1970, with NaN where missing."""
    timestamps = pd.to_datetime(column.series, utc=True) if _holds_dates(column) else _text_as_dates(column)
    days = (timestamps - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
    return days.to_numpy(float, na_value=np.nan)


def _text_as_dates(column: Column) -> pd.Series:
    codes, text = _distinct_text(column)
    dates = cells.parse_dates(text).dt.tz_localize("UTC")
    is_bad = dates.isna().to_numpy() & ~_marks_missing(text)
    if is_bad.any():
        remedy = "Correct it, or read the file with date_format='%d/%m/%Y', '%m/%d/%Y' or the like."
        raise _bad_cell_error(column.name, codes, text, is_bad, "a date with one clear meaning", remedy)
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


def _as_labels(column: Column) -> pd.Categorical:
    """A factor whose levels are sorted, unless the column has an order of its own."""
    if column.is_categorical:
        return column.values
    codes, distinct, labels = column.coded()
    if labels and all(type(value) is str for value in distinct):
        ranks, dtype = _sorted_levels(labels)
    else:
        values = pd.Index(distinct, dtype=distinct.dtype)
        is_mixed = values.dtype == object or isinstance(values.dtype, pd.ArrowDtype)
        ranks, dtype = _ranks_and_levels(values.astype(str) if is_mixed or _holds_dates(column) else values)
    return pd.Categorical.from_codes(ranks.take(codes), dtype=dtype, validate=False)


def _ranks_and_levels(values: pd.Index) -> tuple[Ints, pd.CategoricalDtype]:
    """Each value's position among the sorted ones, and then -1 for missing rows; and the sorted ones."""
    ranks, levels = values.factorize(sort=True)
    return np.append(ranks, -1), pd.CategoricalDtype(levels)


def _sorted_levels(labels: Labels) -> tuple[Ints, pd.CategoricalDtype]:
    """The same for plain text. Tables that have the same labels in any order share their levels."""
    levels = tuple(sorted(labels))
    rank_of = {level: rank for rank, level in enumerate(levels)}
    return np.array([*map(rank_of.get, labels), -1]), _text_levels(levels)


@remembered
def _text_levels(levels: Labels) -> pd.CategoricalDtype:
    return pd.CategoricalDtype(pd.Index(levels, dtype=str))


def visit_labels(column: Column) -> tuple[str, ...]:
    """The levels of a time that is a factor; none if it is numbers or dates.

    A categorical column has its own order. Text goes by the numbers in it, so week 2 is before week 10.
    """
    if column.dtype.kind in NOT_TEXT or types.is_numeric_dtype(column.dtype) or _holds_dates(column):
        return ()
    if _value_label_codes(column) is not None:
        return ()
    words = _present_words(column)
    labels = [word for word in words if not cells.NUMBER_OR_DATE.fullmatch(word)]
    if not labels or _are_yes_or_no(words):
        return ()
    if column.is_categorical:
        return _in_category_order(column, words)
    if 2 * len(labels) >= len(words):
        return _in_natural_order(words)
    if any(re.fullmatch(cells.DATE_LIKE, word) for word in words):
        return ()  # reading them as dates will name the bad cell
    remedy = (
        "Correct it, or read the file with missing= if it marks a missing value. If it names a visit, "
        "give the time as numbers, or as a Categorical with its levels in order."
    )
    codes, text = _distinct_text(column)
    raise _bad_cell_error(column.name, codes, text, text.isin(labels).to_numpy(), "a number", remedy)


def response_levels(column: Column) -> tuple[str, ...]:
    """The levels that count as 0 and 1, if a response is a factor with two; none if it reads as numbers."""
    if column.dtype.kind in NOT_TEXT or _holds_dates(column) or _value_label_codes(column) is not None:
        return ()
    words = _present_words(column)
    if len(set(words)) != 2 or _are_yes_or_no(words) or any(map(cells.NUMBER_OR_DATE.fullmatch, words)):
        return ()
    return _in_category_order(column, words) if column.is_categorical else tuple(sorted(set(words)))


def _are_yes_or_no(words: Labels) -> bool:
    return all(word.lower() in cells.YES_NO for word in words)


def _in_category_order(column: Column, words: Labels) -> Labels:
    levels = dict.fromkeys(str(level).strip() for level in as_list(column.dtype.categories))
    present = set(words)
    return tuple(level for level in levels if level in present)


@remembered
def _in_natural_order(words: Labels) -> Labels:
    return tuple(sorted(set(words), key=lambda word: (_natural_sort_key(word), word)))


def _natural_sort_key(label: str) -> list[Any]:
    pieces: list[Any] = re.split(r"(\d+(?:\.\d+)?)", label.casefold())  # text and numbers, in turn
    pieces[1::2] = map(float, pieces[1::2])
    return pieces


def as_level_numbers(column: Column, levels: tuple[str, ...]) -> Floats:
    """Each row's position among `levels`, from 1, with NaN where missing."""
    codes, words = _distinct_words(column)
    number_of = dict.fromkeys(cells.MISSING_NUMBER, np.nan) | {level: k for k, level in enumerate(levels, 1)}
    for word in words:
        if word not in number_of:
            raise unknown(f"level of {column.name}", word, levels)
    return np.array([*map(number_of.get, words), np.nan]).take(codes)


def _distinct_words(column: Column) -> tuple[Ints, Labels]:
    """Each row's code, and the distinct values as text without padding."""
    codes, distinct, _ = column.coded()
    words = (cell.decode() if isinstance(cell, bytes) else str(cell) for cell in distinct.tolist())
    return codes, tuple(map(str.strip, words))


def _present_words(column: Column) -> Labels:
    _, words = _distinct_words(column)
    return tuple(word for word in words if word not in cells.MISSING_NUMBER)


def _distinct_text(column: Column) -> tuple[Ints, pd.Series]:
    """`_distinct_words`, as a Series."""
    codes, words = _distinct_words(column)
    return codes, pd.Series(words, dtype="string")


def _marks_missing(text: pd.Series) -> Any:
    return text.isin(cells.MISSING_NUMBER).to_numpy()
