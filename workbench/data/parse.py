"""Give columns of text their types: numbers in either spelling, dates, TRUE and FALSE, or text."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from workbench.data import cells
from workbench.data.dates import parse_dates
from workbench.errors import InputError

Text = pa.Array | pa.ChunkedArray

_GROUPING = "' \u00a0\u202f"
_OTHER = {".": ",", ",": "."}
_SPELLINGS = {
    mark: cells.NUMBER.replace(r"\.", f"[{mark}]").replace("[-+]", "[-+−]", 1)
    + f"|[-+−]?[1-9][0-9]{{0,2}}(?:[{other}{_GROUPING}][0-9]{{3}})+(?:[{mark}][0-9]*)?"
    for mark, other in _OTHER.items()
}


def type_columns(
    frame: pd.DataFrame,
    *,
    decimal: str | None = None,
    missing: Sequence[str] = (),
    date_format: str | None = None,
    delimiter: str | None = None,
) -> pd.DataFrame:
    """The table that `read_table` makes of these cells of text."""
    columns = [tidy(pa.array(column, pa.string(), from_pandas=True), missing) for _, column in frame.items()]
    return typed_table(list(frame.columns), columns, decimal, date_format, delimiter)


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
    given = [_without(column, cells.MISSING_NUMBER) for column in columns]
    marks = [_possible_marks(column, decimal) for column in given]
    evident = {possible[0] for possible in marks if len(possible) == 1}
    typed = []
    for name, text, cells_given, possible in zip(names, columns, given, marks, strict=True):
        if not possible:
            typed.append(_words(text, cells_given, date_format))
        else:
            mark = possible[0] if len(possible) == 1 else _settle(name, cells_given, evident, delimiter)
            typed.append(_numbers(cells_given, mark))
    return pd.DataFrame(dict(enumerate(typed)), copy=False).set_axis(names, axis=1)


def _without(text: Text, markers: Sequence[str]) -> Text:
    marked = pc.is_in(text, pa.array(markers, pa.string()))
    return pc.if_else(marked, None, text) if pc.any(marked).as_py() else text


def _matches(text: Text, pattern: str) -> Any:
    return pc.match_substring_regex(text, f"^(?:{pattern})$")


def _count(text: Text, pattern: str) -> int:
    return pc.sum(_matches(text, pattern), min_count=0).as_py()


def _size(text: Text) -> int:
    return len(text) - text.null_count


def _possible_marks(text: Text, decimal: str | None) -> list[str]:
    """The decimal marks under which most cells are numbers; none if the column is not one of numbers."""
    counts = {mark: _count(text, _SPELLINGS[mark]) for mark in decimal or _SPELLINGS}
    most = max(counts.values())
    return [mark for mark, count in counts.items() if count == most and 2 * count > _size(text)]


def _settle(name: str, text: Text, evident: set[str], delimiter: str | None) -> str:
    """The decimal mark of a column of whole numbers, or of cells such as 1,234 that suit either mark."""
    open_cells = text.filter(_matches(text, r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}"))
    if len(open_cells) == 0:
        return "."
    example = open_cells[0].as_py()
    if len(evident) == 1:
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
    if mark == "," or _count(text, cells.NUMBER) < _size(text):
        bare = pc.replace_substring_regex(text, f"[{_OTHER[mark]}{_GROUPING}]", "")
        plain = pc.replace_substring(pc.replace_substring(bare, ",", "."), "−", "-")
        text = pc.if_else(_matches(text, _SPELLINGS[mark]), plain, text)
        if _count(text, cells.NUMBER) < _size(text):
            return text.to_pandas()
    if _count(text, "[-+]?[0-9]+") == _size(text):
        labels = _count(text, f"[-+]?(?:{cells.LABEL})")
        return (text if labels else pc.utf8_ltrim(text, "+").cast(pa.int64())).to_pandas()
    # 1.1 and 1.10 may be two subjects. As text they stay so, and a formula still reads them as numbers.
    padded = text.filter(_matches(text, r"[0-9]+\.[0-9]*[1-9]0+"))
    if len(padded) and pc.any(pc.is_in(text, pc.unique(pc.utf8_rtrim(padded, "0")))).as_py():
        return text.to_pandas()
    return text.cast(pa.float64()).to_pandas()


def _words(text: Text, given: Text, date_format: str | None) -> pd.Series:
    if _size(text) == 0:
        return text.cast(pa.float64()).to_pandas()
    distinct = pc.unique(given).drop_null()
    spellings = {word.lower() for word in distinct[:9].to_pylist()} if len(distinct) < 9 else set()
    if spellings and spellings <= {"true", "false"}:
        return given.cast(pa.bool_()).to_pandas().astype("boolean" if given.null_count else bool)
    if spellings <= {"yes", "no"} and len(distinct) > len(spellings) > 0:
        return pc.utf8_lower(given).to_pandas()
    if date_format or 2 * _count(distinct, cells.DATE_LIKE) > len(distinct):
        moments = parse_dates(distinct.to_pandas(), date_format)
        positions = pc.index_in(given, distinct)
        if moments.count() == len(distinct) > 0:
            return pa.array(moments).take(positions).to_pandas()
        if 2 * moments.count() > len(distinct):  # so that a later message can point to the stray cell
            respelled = pa.array(moments).cast(pa.string()).take(positions)
            return pc.coalesce(respelled, given).to_pandas()
    return text.to_pandas()
