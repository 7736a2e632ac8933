"""What one cell of a table can mean: a missing value, a number, a date or a labelled code.

Files in memory, files on disk and the columns of a user's own DataFrame all follow these rules.
"""

import re
import unicodedata
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.errors import InputError, unknown

# Missing in any column, as written here.
MISSING = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null", ".", "\\N")
# Missing among numbers or dates. Among words these may be levels, such as a treatment called None.
MISSING_NUMBER: tuple[str, ...] = (*MISSING, "na", "Na", "NAN", "Null", "N.A.", "n.a.", "None", "#NULL!")
MISSING_NUMBER += ("-", "--", "–", "—", "?")
# Trimmed from both ends of a cell: spaces of all kinds, and what fixed-width exports leave.
PADDING = " \t\r\n\0\u00a0\u2009\u202f\u3000\u200b\ufeff"
# A response may be written in these words, in upper or lower case.
YES_NO = {"yes": 1, "no": 0, "y": 1, "n": 0, "true": 1, "false": 0, "t": 1, "f": 0}

# The patterns suit both Python and RE2, which Arrow uses.
NUMBER = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[Ii]nf(?:inity)?)"
# Whole numbers that are IDs, since reading them as numbers would merge some: 007, or 16 digits and more.
INTEGER_ID = r"0[0-9]+|[0-9]{16,}"
# A number such as 1.10. If the column also has 1.1, the two may be different IDs.
TRAILING_ZEROS = r"[0-9]+\.[0-9]*[1-9]0+"
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE_LIKE = (
    rf"(?:[0-9]{{1,4}}[-/.][0-9]{{1,2}}[-/.][0-9]{{1,4}}|[0-9]{{1,2}}[- ]?{_MONTH}[- ]?[0-9]{{2,4}}"
    rf"|{_MONTH} [0-9]{{1,2}},? [0-9]{{4}})(?:[ T][0-9].*)?"
)
# Digits with any marks between them: a number in some country's spelling.
NUMBER_LIKE = "[-+−]?[.,]?[0-9][0-9.,' \u00a0\u202f]*(?:[eE][-+]?[0-9]+)?"
NUMBER_OR_DATE = re.compile(f"{NUMBER_LIKE}|{DATE_LIKE}")

_DAY_FORMATS = (
    *("%d/%m/%Y", "%d/%m/%y", "%d-%m-%Y", "%d-%m-%y"),
    *("%m/%d/%Y", "%m/%d/%y", "%m-%d-%Y", "%m-%d-%y"),
    *("%d.%m.%Y", "%y-%m-%d"),
    *("%d%b%Y", "%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
)
_CLOCK_FORMATS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_DATE_FORMATS = [day + clock for day in _DAY_FORMATS for clock in _CLOCK_FORMATS]


def column_name(name: object) -> str:
    """A name as it is matched: without padding, and with accents composed whichever way they were typed."""
    return unicodedata.normalize("NFC", str(name)).strip()


def parse_dates(text: pd.Series, date_format: str | None = None) -> pd.Series:
    """Each text as a timestamp, or NaT. All are NaT if they could be read in two ways, as 01/02/2024 can.

    Dates with the year first need no format. Times with a time zone are converted to UTC.
    """
    starts_with_year = text.str.match(r"[0-9]{4}[-/.]")
    year_first = _parse_in_format(text.where(starts_with_year), "ISO8601")
    if date_format is not None:
        return _parse_in_format(text, date_format).fillna(year_first)
    if 2 * year_first.count() > len(text):
        return year_first

    first_cells = text.head(5)
    possible_formats = [form for form in _DATE_FORMATS if _parse_in_format(first_cells, form).count()]
    readings = [_parse_in_format(text, form) for form in possible_formats]
    max_parsed = max((reading.count() for reading in readings), default=0)
    best = [reading for reading in readings if reading.count() == max_parsed]
    if best and all(best[0].equals(other) for other in best):
        return best[0]
    return year_first


def _parse_in_format(text: pd.Series, form: str) -> pd.Series:
    try:
        if form != "ISO8601" and "%" not in form:
            raise ValueError
        in_utc = pd.to_datetime(text, format=form, errors="coerce", utc=True)
        return in_utc.dt.tz_localize(None).dt.as_unit("us")
    except ValueError:
        raise InputError(f"date_format must be a pattern such as '%d/%m/%Y', not {form!r}.") from None


class Label(str):
    """The text of a value label, as Stata and SPSS have them, which also knows its code.

    A labelled column is a categorical column of these, so the codes survive filtering and renaming.
    """

    code: Any

    def __new__(cls, text: str, code: Any) -> Self:
        label = super().__new__(cls, text)
        label.code = code
        return label

    def __getnewargs__(self) -> Any:
        return str(self), self.code


def codes_of(levels: pd.Index) -> Floats | None:
    """The code of each level, or None unless all of them are value labels with numeric codes."""
    if len(levels) == 0 or not isinstance(levels.dtype, np.dtypes.ObjectDType):
        return None
    if not all(isinstance(getattr(level, "code", None), Real) for level in levels):
        return None
    return np.array([level.code for level in levels], dtype=float)


@dataclass(frozen=True)
class Unreadable:
    """Stands in every cell of a column that could not be read, so that only a model that uses it fails."""

    message: str
    needs_option: bool = False  # an option of `read_table` would settle how to read the column

    @classmethod
    def column(cls, rows: int, message: str, needs_option: bool = False) -> pd.Series:
        return pd.Series(np.full(rows, cls(message, needs_option), dtype=object))

    def __repr__(self) -> str:
        return "<unreadable>"


def read_failure(column: Any) -> Unreadable | None:
    """Why this Series or array could not be read, or None if it could."""
    first = next(iter(column), None) if isinstance(column.dtype, np.dtypes.ObjectDType) else None
    return first if isinstance(first, Unreadable) else None


def require_one_column(name: str, present: list[str]) -> None:
    """Refuse a name that is not in a table's header, or that is there twice."""
    if name not in present:
        raise unknown("column", name, present)
    if present.count(name) > 1:
        raise InputError(f"The table has {present.count(name)} columns called {name!r}. Rename one.")
