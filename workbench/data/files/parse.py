"""Give columns of text their types: numbers in either spelling, dates, TRUE and FALSE, or text."""

import re
from collections.abc import Sequence
from functools import reduce
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from workbench.data.files import cells
from workbench.data.files.dates import parse_dates
from workbench.data.files.labels import Unreadable
from workbench.errors import InputError

Text: TypeAlias = pa.Array | pa.ChunkedArray

_GROUPING = "' \u00a0\u202f"
_CLOCK = r"(?:[01]?[0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9](?:\.[0-9]+)?"
_DURATION = r"-?(?:[0-9]+ days? \+?)?[0-9]+:[0-5][0-9]:[0-5][0-9](?:\.[0-9]+)?|-?[0-9]+ days?"
_OTHER = {".": ",", ",": "."}
_SPELLINGS = {
    mark: cells.NUMBER.replace(r"\.", f"[{mark}]").replace("[-+]", "[-+−]", 1)
    + f"|[-+−]?[1-9][0-9]{{0,2}}(?:[{other}{_GROUPING}][0-9]{{3}})+(?:[{mark}][0-9]*)?"
    for mark, other in _OTHER.items()
}


def tidy(text: Text, missing: Sequence[str] = ()) -> Text:
    """Cells without their padding, with accents composed, and null where they mark a missing value."""
    text = pc.utf8_trim(text, cells.PADDING)
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        text = pa.array(text.to_pandas().str.normalize("NFC"), pa.string(), from_pandas=True)
    return _without(text, (*cells.MISSING, *missing))


def typed_table(
    names: Sequence[str],
    columns: Sequence[Text],
    decimal: str | None,
    date_format: str | None,
    delimiter: str | None,
) -> pd.DataFrame:
    """The table of these tidy columns. One whose own cells leave its decimal mark open follows the others."""
    typed = typed_columns(names, columns, decimal, date_format, delimiter)
    return pd.DataFrame(dict(enumerate(typed)), copy=False).set_axis(names, axis=1)


def typed_columns(
    names: Sequence[str],
    columns: Sequence[Text],
    decimal: str | None,
    date_format: str | None,
    delimiter: str | None,
    evident: set[str] | None = None,
) -> list[pd.Series]:
    """`evident` has the decimal marks that the table's other columns show, and gains those of these."""
    given = [_without(column, cells.MISSING_NUMBER) for column in columns]
    marks = [_possible_marks(column, decimal) for column in given]
    evident = set() if evident is None else evident
    evident.update(possible[0] for possible in marks if len(possible) == 1)
    typed = []
    for name, text, cells_given, possible in zip(names, columns, given, marks, strict=True):
        if not possible:
            typed.append(_words(text, cells_given, date_format))
            continue
        try:
            typed.append(
                _numbers(
                    cells_given, decimal or _decimal_mark(name, cells_given, possible, evident, delimiter)
                )
            )
        except InputError as doubt:
            typed.append(Unreadable.column(len(text), str(doubt), needs_option=True))
    return typed


def _without(text: Text, markers: Sequence[str]) -> Text:
    marked = pc.is_in(text, pa.array(markers, pa.string()))
    return pc.if_else(marked, None, text) if pc.any(marked).as_py() else text


def _matches(text: Text, pattern: str) -> Any:
    return pc.match_substring_regex(text, f"^(?:{pattern})$")


def _count(text: Text, pattern: str) -> int:
    return pc.sum(_matches(text, pattern), min_count=0).as_py()


def _size(text: Text) -> int:
    return len(text) - text.null_count


def _floats(text: Text) -> Text | None:
    """The numbers, if every cell is plainly one. This is many times faster than matching a pattern."""
    try:
        text[:100].cast(pa.float64())  # Arrow would go through a whole column before it gave up
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def _possible_marks(text: Text, decimal: str | None) -> list[str]:
    """The decimal marks under which most cells are numbers; none if the column is not one of numbers."""
    if _size(text) and _floats(text) is not None:
        pointed = text.filter(pc.match_substring(text, "."))
        if len(pointed) == 0:
            return [decimal] if decimal else [".", ","]
        if decimal != "," and _count(pointed[:100], _SPELLINGS[","]) < len(pointed[:100]):
            return ["."]
    distinct, times = pc.value_counts(text.drop_null()).flatten()
    counts = {
        mark: pc.sum(times.filter(_matches(distinct, _SPELLINGS[mark])), min_count=0).as_py()
        for mark in decimal or _SPELLINGS
    }
    most = max(counts.values())
    return [mark for mark, count in counts.items() if count == most and 2 * count > _size(text)]


def _decimal_mark(
    name: str, text: Text, possible: list[str], evident: set[str], delimiter: str | None
) -> str:
    """The column's decimal mark, unless cells such as 1,234 leave a doubt."""
    marks = "".join(_OTHER[mark] for mark in possible)
    grouped = text.filter(reduce(pc.or_, (pc.match_substring(text, mark) for mark in marks)))
    doubtful = grouped.filter(_matches(grouped, r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}"))
    # Among decimal commas 250.123 may be a slip, unless a cell such as 1.250,5 shows that points group.
    if len(doubtful) == 0 or len(possible) == 1 and len(doubtful) < len(grouped):
        return possible[0]
    example = doubtful[0].as_py()
    if len(possible) == 2 and len(evident) == 1:
        return next(iter(evident))
    if "." in example and delimiter != ";" and not evident:
        return "."
    raise InputError(
        f"Column {name!r} has {example!r} in row {pc.index(text, example).as_py() + 1} of the data, "
        f"which may be {example.replace(',', '.')} or {re.sub('[.,]', '', example)}. "
        "Give decimal='.' or decimal=','."
    )


def _numbers(text: Text, mark: str) -> pd.Series:
    """Numbers; or text, with the numbers in it respelled, if a cell is a stray word or a label."""
    values = _floats(text) if mark == "." else None
    if values is None:
        plain = pc.replace_substring(pc.replace_substring(text, _OTHER[mark], ""), mark, ".")
        plain = pc.replace_substring_regex(pc.replace_substring(plain, "−", "-"), f"[{_GROUPING}]", "")
        text = pc.if_else(_matches(text, _SPELLINGS[mark]), plain, text)
        if (values := _floats(text)) is None:
            return text.to_pandas()
    digits = pc.ascii_ltrim(text, "+-")
    if pc.all(pc.ascii_is_decimal(digits)).as_py():
        return (text if _count(pc.unique(digits), cells.LABEL) else values.cast(pa.int64())).to_pandas()
    # 1.1 and 1.10 may be two subjects. As text they stay so, and a formula still reads them as numbers.
    padded = text.filter(pc.ends_with(text, "0"))
    padded = padded.filter(_matches(padded, r"[0-9]+\.[0-9]*[1-9]0+"))
    if len(padded) and pc.any(pc.is_in(text, pc.unique(pc.ascii_rtrim(padded, "0")))).as_py():
        return text.to_pandas()
    return values.to_pandas()


def _words(text: Text, given: Text, date_format: str | None) -> pd.Series:
    if _size(text) == 0:
        return text.cast(pa.float64()).to_pandas()
    distinct = pc.unique(given).drop_null()
    spellings = {word.lower() for word in distinct[:9].to_pylist()} if len(distinct) < 9 else set()
    if spellings and spellings <= {"true", "false"}:
        return given.cast(pa.bool_()).to_pandas().astype("boolean" if given.null_count else bool)
    if spellings <= {"yes", "no"} and len(distinct) > len(spellings) > 0:
        return pc.utf8_lower(given).to_pandas()
    # Clock times such as 08:00:00 may be labels, but not beside 48:00:00.
    if _count(distinct, _DURATION) == len(distinct) > _count(distinct, _CLOCK):
        return pa.array(pd.to_timedelta(distinct.to_pandas())).take(pc.index_in(given, distinct)).to_pandas()
    if date_format or 2 * _count(distinct, cells.DATE_LIKE) > len(distinct):
        moments = parse_dates(distinct.to_pandas(), date_format)
        positions = pc.index_in(given, distinct)
        if moments.count() == len(distinct) > 0:
            return pa.array(moments).take(positions).to_pandas()
        if 2 * moments.count() > len(distinct):  # so that a later message can point to the stray cell
            respelled = pa.array(moments).cast(pa.string()).take(positions)
            return pc.coalesce(respelled, given).to_pandas()
    return text.to_pandas()
