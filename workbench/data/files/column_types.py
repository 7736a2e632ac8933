"""Decide what each column of text holds, and convert it: numbers, dates, durations, TRUE and FALSE, or words.

These are the general rules, which `fast_text.py` must agree with. The hard part is the decimal mark, since
1,234 may be a little over one or a little over a thousand.
"""

import re
from collections.abc import Sequence
from functools import reduce
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from workbench.data.files import cells
from workbench.errors import InputError

TextColumn: TypeAlias = pa.Array | pa.ChunkedArray

_OTHER_MARK = {".": ",", ",": "."}
_THOUSANDS_SEPARATORS = "' \u00a0\u202f"  # besides the mark that is not the decimal mark
_AMBIGUOUS_NUMBER = r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}"  # such as 1,234
_CLOCK_TIME = r"(?:[01]?[0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9](?:\.[0-9]+)?"
_DURATION = r"-?(?:[0-9]+ days? \+?)?[0-9]+:[0-5][0-9]:[0-5][0-9](?:\.[0-9]+)?|-?[0-9]+ days?"
_MAX_SPELLINGS = 8  # of two answers such as yes and no, in upper and lower case
_SAMPLE_CELLS = 100


def _number_pattern(mark: str) -> str:
    """A number with this decimal mark, with or without separators of thousands."""
    plain = cells.NUMBER.replace(r"\.", f"[{mark}]").replace("[-+]", "[-+−]", 1)
    separator = f"[{_OTHER_MARK[mark]}{_THOUSANDS_SEPARATORS}]"
    grouped = f"[-+−]?[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{3}})+(?:[{mark}][0-9]*)?"
    return f"{plain}|{grouped}"


_NUMBER_WITH_MARK = {mark: _number_pattern(mark) for mark in _OTHER_MARK}


def tidy(text: TextColumn, missing: Sequence[str] = ()) -> TextColumn:
    """Cells without their padding, with accents composed, and null where they mark a missing value."""
    text = pc.utf8_trim(text, cells.PADDING)
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        text = pa.array(text.to_pandas().str.normalize("NFC"), pa.string(), from_pandas=True)
    return _with_nulls(text, (*cells.MISSING, *missing))


def typed_table(
    names: Sequence[str],
    columns: Sequence[TextColumn],
    decimal: str | None,
    date_format: str | None,
    delimiter: str | None,
) -> pd.DataFrame:
    """The table of these columns, which have been through `tidy`."""
    typed = typed_columns(names, columns, decimal, date_format, delimiter, evident_marks=set())
    return table_of(names, typed)


def table_of(names: Any, columns: Sequence[Any]) -> pd.DataFrame:
    """A table of these columns, without copying them. Names may repeat, which a dict would not allow."""
    return pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(names, axis=1)


def typed_columns(
    names: Sequence[str],
    columns: Sequence[TextColumn],
    decimal: str | None,
    date_format: str | None,
    delimiter: str | None,
    evident_marks: set[str],
) -> list[pd.Series]:
    """Convert each column. One whose own cells leave its decimal mark open follows the other columns.

    `evident_marks` holds the decimal marks that the rest of the table shows. Those that these columns show
    are added to it.
    """
    value_columns = [_with_nulls(column, cells.MISSING_NUMBER) for column in columns]
    possible_marks = [_possible_marks(values, decimal) for values in value_columns]
    evident_marks.update(possible[0] for possible in possible_marks if len(possible) == 1)

    typed = []
    for name, text, values, possible in zip(names, columns, value_columns, possible_marks, strict=True):
        if not possible:
            typed.append(_as_other_than_numbers(text, values, date_format))
            continue
        try:
            mark = decimal or _choose_mark(name, values, possible, evident_marks, delimiter)
            typed.append(_as_numbers(values, mark))
        except InputError as ambiguity:
            typed.append(cells.Unreadable.column(len(text), str(ambiguity), needs_option=True))
    return typed


def with_plain_numbers(
    names: Sequence[str], columns: Sequence[TextColumn], delimiter: str
) -> list[TextColumn]:
    """Columns that stay text, in which each number gets a decimal point and keeps its digits.

    The decimal mark is chosen as in `typed_columns`, but a column may mix numbers with words.
    """
    numbers = [column.filter(_matches(column, "|".join(_NUMBER_WITH_MARK.values()))) for column in columns]
    possible_marks = [_possible_marks(values, None) or list(_OTHER_MARK) for values in numbers]
    evident_marks = {possible[0] for possible in possible_marks if len(possible) == 1}
    respelled = []
    for name, text, possible in zip(names, columns, possible_marks, strict=True):
        mark = _choose_mark(name, text, possible, evident_marks, delimiter)
        has_mark = _matches(text, _NUMBER_WITH_MARK[mark])
        by_other_mark = _in_plain_spelling(text, _OTHER_MARK[mark])
        respelled.append(pc.if_else(has_mark, _in_plain_spelling(text, mark), by_other_mark))
    return respelled


def _with_nulls(text: TextColumn, missing: Sequence[str]) -> TextColumn:
    is_missing = pc.is_in(text, pa.array(missing, pa.string()))
    return pc.if_else(is_missing, None, text) if pc.any(is_missing).as_py() else text


def _matches(text: TextColumn, pattern: str) -> Any:
    return pc.match_substring_regex(text, f"^(?:{pattern})$")


def _count_matches(text: TextColumn, pattern: str) -> int:
    return pc.sum(_matches(text, pattern), min_count=0).as_py()


def _count_present(text: TextColumn) -> int:
    return len(text) - text.null_count


def _plain_floats(text: TextColumn) -> TextColumn | None:
    """The numbers, if every cell is plainly one. This is many times faster than matching a pattern."""
    try:
        text[:_SAMPLE_CELLS].cast(pa.float64())  # Arrow would go through a whole column before it gave up
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def _possible_marks(text: TextColumn, decimal: str | None) -> list[str]:
    """The decimal marks under which most cells are numbers; none if the column is not one of numbers."""
    candidates = [decimal] if decimal else [".", ","]
    if _count_present(text) and _plain_floats(text) is not None:
        with_point = text.filter(pc.match_substring(text, "."))[:_SAMPLE_CELLS]
        if len(with_point) == 0:
            return candidates
        # A point that cannot separate thousands is a decimal mark.
        if decimal != "," and _count_matches(with_point, _NUMBER_WITH_MARK[","]) < len(with_point):
            return ["."]

    distinct, frequencies = pc.value_counts(text.drop_null()).flatten()
    n_numbers = {}
    for mark in candidates:
        is_number = _matches(distinct, _NUMBER_WITH_MARK[mark])
        n_numbers[mark] = pc.sum(frequencies.filter(is_number), min_count=0).as_py()
    max_numbers = max(n_numbers.values())
    if 2 * max_numbers <= _count_present(text):
        return []
    return [mark for mark in candidates if n_numbers[mark] == max_numbers]


def _choose_mark(
    name: str, text: TextColumn, possible: list[str], evident_marks: set[str], delimiter: str | None
) -> str:
    """The column's decimal mark. Raises InputError if cells such as 1,234 could be read in two ways."""
    has_separator = reduce(pc.or_, (pc.match_substring(text, _OTHER_MARK[mark]) for mark in possible))
    separated = text.filter(has_separator)
    ambiguous = separated.filter(_matches(separated, _AMBIGUOUS_NUMBER))
    if len(ambiguous) == 0:
        return possible[0]
    # Among decimal commas 250.123 may be a typing error, unless a cell such as 1.250,5 shows that points
    # separate thousands.
    if len(possible) == 1 and len(ambiguous) < len(separated):
        return possible[0]
    if len(possible) == 2 and len(evident_marks) == 1:
        return next(iter(evident_marks))
    example = ambiguous[0].as_py()
    if "." in example and delimiter != ";" and not evident_marks:
        return "."
    raise InputError(
        f"Column {name!r} has {example!r} in row {pc.index(text, example).as_py() + 1} of the data, "
        f"which may be {example.replace(',', '.')} or {re.sub('[.,]', '', example)}. "
        "Give decimal='.' or decimal=','."
    )


def _as_numbers(text: TextColumn, mark: str) -> pd.Series:
    """Integers or floats. If a cell is a word or an ID, the column stays text, with its numbers respelled."""
    values = _plain_floats(text) if mark == "." else None
    if values is None:
        text = _in_plain_spelling(text, mark)
        values = _plain_floats(text)
        if values is None:
            return text.to_pandas()

    unsigned = pc.ascii_ltrim(text, "+-")
    if pc.all(pc.ascii_is_decimal(unsigned)).as_py():
        if _count_matches(pc.unique(unsigned), cells.INTEGER_ID):
            return text.to_pandas()
        return values.cast(pa.int64()).to_pandas()
    if _differ_only_in_trailing_zeros(text):
        return text.to_pandas()  # a formula still reads this text as numbers
    return values.to_pandas()


def _in_plain_spelling(text: TextColumn, mark: str) -> TextColumn:
    """Rewrite each number with a decimal point, an ASCII minus sign and no separators of thousands."""
    plain = pc.replace_substring(text, _OTHER_MARK[mark], "")
    plain = pc.replace_substring(plain, mark, ".")
    plain = pc.replace_substring(plain, "−", "-")
    plain = pc.replace_substring_regex(plain, f"[{_THOUSANDS_SEPARATORS}]", "")
    return pc.if_else(_matches(text, _NUMBER_WITH_MARK[mark]), plain, text)


def _differ_only_in_trailing_zeros(text: TextColumn) -> bool:
    """Whether the column has a pair such as 1.1 and 1.10, which may be two subjects."""
    padded = text.filter(pc.ends_with(text, "0"))
    padded = padded.filter(_matches(padded, cells.TRAILING_ZEROS))
    if len(padded) == 0:
        return False
    unpadded = pc.unique(pc.ascii_rtrim(padded, "0"))
    return bool(pc.any(pc.is_in(text, unpadded)).as_py())


def _as_other_than_numbers(text: TextColumn, values: TextColumn, date_format: str | None) -> pd.Series:
    """Booleans, durations, dates or words. `values` is `text` with nulls for `cells.MISSING_NUMBER`."""
    if _count_present(text) == 0:
        return text.cast(pa.float64()).to_pandas()
    distinct = pc.unique(values).drop_null()

    if 0 < len(distinct) <= _MAX_SPELLINGS:
        words = {word.lower() for word in distinct.to_pylist()}
        if words <= {"true", "false"}:
            return values.cast(pa.bool_()).to_pandas().astype("boolean" if values.null_count else bool)
        if words <= {"yes", "no"} and len(distinct) > len(words):  # Yes and yes are one level
            return pc.utf8_lower(values).to_pandas()

    # Clock times such as 08:00:00 may be labels, but not beside 48:00:00.
    all_durations = _count_matches(distinct, _DURATION) == len(distinct)
    if all_durations and _count_matches(distinct, _CLOCK_TIME) < len(distinct):
        durations = pa.array(pd.to_timedelta(distinct.to_pandas()))
        return durations.take(pc.index_in(values, distinct)).to_pandas()

    if date_format or 2 * _count_matches(distinct, cells.DATE_LIKE) > len(distinct):
        dates = cells.parse_dates(distinct.to_pandas(), date_format)
        positions = pc.index_in(values, distinct)
        if dates.count() == len(distinct) > 0:
            return pa.array(dates).take(positions).to_pandas()
        if 2 * dates.count() > len(distinct):
            # Respell the dates, so that a later message can point to the cell that is not one.
            respelled = pa.array(dates).cast(pa.string()).take(positions)
            return pc.coalesce(respelled, values).to_pandas()
    return text.to_pandas()
