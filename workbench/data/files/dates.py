"""Dates as people write them."""

from itertools import product

import pandas as pd

from workbench.errors import InputError

_DAYS = [
    f"{first}{mark}{second}{mark}{year}"
    for first, second in (("%d", "%m"), ("%m", "%d"))
    for mark in "/-"
    for year in ("%Y", "%y")
]
_DAYS += [
    "%d.%m.%Y",
    "%y-%m-%d",
    "%d%b%Y",
    "%d-%b-%Y",
    "%d-%b-%y",
    "%d %b %Y",
    "%d %B %Y",
    "%b %d, %Y",
    "%B %d, %Y",
]
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_FORMATS = [day + clock for day, clock in product(_DAYS, _CLOCKS)]


def parse_dates(text: pd.Series, date_format: str | None = None) -> pd.Series:
    """Each text as a moment, or NaT. All are NaT if they could be read in two ways, as 01/02/2024 can.

    Dates with the year first need no format. Moments with a time zone are converted to UTC.
    """
    year_first = _parse(text.where(text.str.match(r"[0-9]{4}[-/.]")), "ISO8601")
    if date_format is not None:
        return _parse(text, date_format).fillna(year_first)
    if 2 * year_first.count() > len(text):
        return year_first
    readings = [_parse(text, each) for each in _FORMATS if _parse(text.head(5), each).count()]
    most = max((reading.count() for reading in readings), default=0)
    best = [reading for reading in readings if reading.count() == most]
    return best[0] if best and all(best[0].equals(other) for other in best) else year_first


def _parse(text: pd.Series, form: str) -> pd.Series:
    try:
        if form != "ISO8601" and "%" not in form:
            raise ValueError
        return (
            pd.to_datetime(text, format=form, errors="coerce", utc=True).dt.tz_localize(None).dt.as_unit("us")
        )
    except ValueError:
        raise InputError(f"date_format must be a pattern such as '%d/%m/%Y', not {form!r}.") from None
