"""The files of Stata, SPSS and SAS."""

import re
from pathlib import Path
from typing import Any

from workbench.data.files.choices import library
from workbench.data.files.stored import Stored

READERS = {"Stata": "read_dta", "SPSS": "read_sav", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}

_DAY = 86_400
_SAS_DAYS = (
    "DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(E|B|IS)8601DA|WEEKDAT[EX]|WORDDAT[EX]|MONYY|YYMON"
    "|JULIAN|NLDATE\\w*|EURDFD[DE]"
)
# Only its display format says that a number is a date. Each has a kind, a unit in seconds, and an origin.
# Stata's weeks, months, quarters and years stay counts of those, as they are in Stata's own models.
_FORMATS: dict[str, dict[str, tuple[Any, ...]]] = {
    "Stata": {"%-?t?d.*": ("moment", _DAY, "1960-01-01"), "%-?t[cC].*": ("moment", 1e-3, "1960-01-01")},
    "SPSS": {
        "[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR": ("moment", 1, "1582-10-14"),
        "[DM]?TIME": ("duration",),
    },
    "SAS": {
        "DATETIME|DATEAMPM|DTDATE|MDYAMPM|NLDATM\\w*|(E|B|IS)8601D[TNZX]": ("moment", 1, "1960-01-01"),
        _SAS_DAYS: ("moment", _DAY, "1960-01-01"),
        "TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(E|B|IS)8601T[MZ]": ("duration",),
    },
}


def read_labelled(path: Path, program: str, encoding: str | None) -> list[Stored]:
    """The library has already made user-missing and extended missing codes NaN."""
    read = getattr(library("pyreadstat", path), READERS[program])
    frame, about = read(str(path), disable_datetime_conversion=True, encoding=encoding)
    formats = _FORMATS[program.split()[0]]
    columns = []
    for name, values in frame.items():
        shown = (about.original_variable_types.get(name) or "").rstrip("0123456789.") * (
            values.dtype.kind in "iuf"
        )
        timed = next((each for form, each in formats.items() if re.fullmatch(form, shown, re.IGNORECASE)), ())
        columns.append(Stored(name, values, *timed, labels=about.variable_value_labels.get(name, {})))  # type: ignore[misc]
    return columns
