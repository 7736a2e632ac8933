"""Read the files of Stata, SPSS and SAS, with pyreadstat.

These programs store a date as a plain number, and only the column's display format says that it is a date.
"""

import re
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

from workbench.data.files.sas_transport import one_data_set
from workbench.data.files.stored import StoredColumn, StoredKind, import_format_library

# The function of pyreadstat for each format.
READERS = {"Stata": "read_dta", "SPSS": "read_sav", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}


class _NumberMeaning(NamedTuple):
    kind: StoredKind
    unit: float = 1  # in seconds
    origin: str = "1970-01-01"


_PLAIN = _NumberMeaning("plain")
_SECONDS = _NumberMeaning("duration")
_DAYS_SINCE_1960 = _NumberMeaning("timestamp", 86_400, "1960-01-01")
_SECONDS_SINCE_1960 = _NumberMeaning("timestamp", 1, "1960-01-01")
_MILLISECONDS_SINCE_1960 = _NumberMeaning("timestamp", 1e-3, "1960-01-01")
_SECONDS_SINCE_1582 = _NumberMeaning("timestamp", 1, "1582-10-14")

_SAS_LANGUAGES = "EUR|AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE"
_SAS_DATE_TIME_FORMATS = (
    "DATETIME|DATEAMPM|DT(DATE|MONYY|WKDATX|WEEKV|YEAR|YYQC)|MDYAMPM|NLDATM\\w*|(E|B|IS)8601(D[TNZX]|LX)"
    f"|({_SAS_LANGUAGES})DFDT"
)
_SAS_DATE_FORMATS = (
    "DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(E|B|IS)8601DA|WEEKDAT[EX]|WORDDAT[EX]|MONYY|YYMON"
    "|JULIAN|JULDAY|PDJUL[GI]|NLDATE\\w*|DAY|DOWNAME|WEEKDAY|(YY)?WEEK[UVW]|MONTH|MONNAME|QTRR?|YEAR|YYQZ"
    f"|NENGO|MINGUO|HDATE|HEBDATE|({_SAS_LANGUAGES})DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
# For each program, patterns of display formats.
# Stata's weeks, months, quarters and years stay counts of those, as they are in Stata's own models.
_MEANING_BY_FORMAT = {
    "Stata": {"%-?t?d.*": _DAYS_SINCE_1960, "%-?t[cC].*": _MILLISECONDS_SINCE_1960},
    "SPSS": {"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR": _SECONDS_SINCE_1582, "[DM]?TIME": _SECONDS},
    "SAS": {
        _SAS_DATE_TIME_FORMATS: _SECONDS_SINCE_1960,
        _SAS_DATE_FORMATS: _DAYS_SINCE_1960,
        "TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIME|NLTIMAP|(E|B|IS)8601(T[MZX]|LZ)": _SECONDS,
    },
}


def read_stata_spss_sas(
    path: Path, file_format: str, encoding: str | None, sheet: str | None = None
) -> list[StoredColumn]:
    """The file's columns. The library has already made user-missing and extended missing codes NaN."""
    read = getattr(import_format_library("pyreadstat", path), READERS[file_format])
    with one_data_set(path, sheet) if file_format == "SAS transport" else nullcontext(path) as file:
        frame, metadata = read(str(file), disable_datetime_conversion=True, encoding=encoding)
    program = file_format.removesuffix(" transport")
    columns = []
    for name, values in frame.items():
        display_format = metadata.original_variable_types.get(name) or ""
        meaning = _meaning_of(display_format, program) if values.dtype.kind in "iuf" else _PLAIN
        labels = metadata.variable_value_labels.get(name, {})
        columns.append(StoredColumn(name, values, meaning.kind, meaning.unit, meaning.origin, labels))
    return columns


def _meaning_of(display_format: str, program: str) -> _NumberMeaning:
    without_width = display_format.rstrip("0123456789.")
    for pattern, meaning in _MEANING_BY_FORMAT[program].items():
        if re.fullmatch(pattern, without_width, re.IGNORECASE):
            return meaning
    return _PLAIN
