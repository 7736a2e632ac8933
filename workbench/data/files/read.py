"""Read a user's file into a DataFrame."""

import os
import warnings
from collections.abc import Sequence
from difflib import get_close_matches
from functools import reduce
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from workbench.data.files import formats
from workbench.data.files.dialect import read_cells
from workbench.data.files.parse import Text, tidy, typed_table
from workbench.data.formulas.expressions import column_name
from workbench.errors import InputError, require_choice, require_count

_ENDINGS = {
    "Parquet": (".parquet", ".pq"),
    "Arrow": (".feather", ".arrow"),
    "Excel": (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
    "Stata": (".dta",),
    "SPSS": (".sav", ".zsav"),
    "SAS": (".sas7bdat",),
    "SAS transport": (".xpt",),
    "R": (".rds", ".rda", ".rdata"),
}
_READSTAT = {"Stata": "read_dta", "SPSS": "read_sav", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}
TOTALS = ("total", "totals", "grand total", "sum")
_FORMAT_OPTIONS = {"text": ("delimiter", "encoding", "skip"), "Excel": ("sheet", "skip"), "R": ("sheet",)}
_FORMAT_OPTIONS |= dict.fromkeys(_READSTAT, ("encoding",))


def read_table(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    missing: str | Sequence[str] = (),
    date_format: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """The table in a CSV, TSV, Parquet, Arrow, Excel, Stata, SPSS, SAS or R file.

    Each option is worked out from the file, and a message asks for it where the file leaves it open.

    Parameters
    ----------
    path
        The file, or a folder of Parquet files. Its ending names the format; any other ending is text.
    delimiter
        The character between cells; ' ' is any run of spaces.
    decimal
        The decimal mark, '.' or ','.
    encoding
        The character encoding, such as 'cp1252'.
    skip
        How many lines stand above the header.
    missing
        Marks of a missing value besides NA, '.' and the like, such as '-99'.
    date_format
        How dates are written, such as '%d/%m/%Y'.
    sheet
        Which sheet of a workbook, or which data frame of an .RData file.

    Returns
    -------
    pandas.DataFrame
        A typed column for each of the file's.

    Examples
    --------
    >>> from pathlib import Path
    >>> import workbench as wb
    >>> _ = Path("visits.csv").write_text("id;weight\\n1;70,5\\n2;-99\\n")
    >>> wb.read_table("visits.csv", missing="-99")["weight"].tolist()
    [70.5, nan]
    """
    path = existing_path(path)
    kind = format_of(path)
    delimiter = "\t" if delimiter in (r"\t", "tab") else delimiter
    check_options(kind, decimal, delimiter=delimiter, encoding=encoding, skip=skip, sheet=sheet)
    marks = marks_of(missing)
    try:
        if kind == "text":
            dialect, text = read_cells(path, delimiter=delimiter, encoding=encoding, skip=skip)
            names, columns = _trimmed(dialect.names, [tidy(column, marks) for column in text], path)
            frame = typed_table(names, columns, decimal, date_format, dialect.delimiter)
        elif kind == "Excel":
            header, text = formats.read_sheet(path, sheet, skip)
            names, columns = _trimmed(header, [tidy(column, marks) for column in text], path)
            frame = typed_table(names, columns, decimal, date_format, None)
        else:
            frame = tidy_typed(_read_typed(path, kind, sheet, encoding), marks, decimal, date_format)
    except (InputError, Warning):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(f"Cannot read {path} as {kind} data: {str(error).strip().rstrip('.')}.") from error
    if frame.empty:
        raise InputError(f"{path.name} has a header but no rows of data.")
    return without_coded_missing(frame, marks)


def marks_of(missing: Any) -> list[str]:
    """The option `missing`, which may be one mark or several, as a list of text."""
    return [str(each).strip() for each in (missing if pd.api.types.is_list_like(missing) else [missing])]


def existing_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A file's path is needed here, not a {type(path).__name__}.")
    found = Path(os.path.expanduser(path))
    if not os.path.exists(found):
        neighbours = os.listdir(found.parent) if os.access(f"{found.parent}/", os.R_OK) else []
        hint = "".join(f" Did you mean {name}?" for name in get_close_matches(found.name, neighbours, 1, 0.8))
        raise InputError(f"There is no file {found}.{hint}")
    if not os.access(found, os.R_OK):
        raise InputError(f"Cannot read {found}: permission denied.")
    if not (found.is_file() or found.is_dir() and any(found.rglob("*.parquet"))):
        raise InputError(f"{found} is neither an ordinary file nor a folder of Parquet files. Name a file.")
    return found


def format_of(path: Path) -> str:
    """The format that the file's ending names; any other ending is `text`."""
    named = (kind for kind, endings in _ENDINGS.items() if path.suffix.lower() in endings)
    return "Parquet" if path.is_dir() else next(named, "text")


def check_options(kind: str, decimal: str | None, **options: object) -> None:
    for name, value in options.items():
        if value is not None and name not in _FORMAT_OPTIONS.get(kind, ()):
            raise InputError(f"{name}= does not apply to {kind} files. Leave it out.")
    if decimal is not None:
        require_choice("decimal", decimal, ".,")
    if options["skip"] is not None:
        require_count("skip", options["skip"], 0)
    delimiter = options["delimiter"]
    if delimiter is not None and (
        not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'
    ):
        raise InputError(f"delimiter must be one character, such as ';', not {delimiter!r}.")


def _trimmed(names: Sequence[str], columns: Sequence[Text], path: Path) -> tuple[list[str], list[Text]]:
    """Leave out empty rows, a last row of totals, and unnamed columns that are empty or name the rows."""
    used = reduce(pc.or_, map(pc.is_valid, columns))
    if not pc.all(used).as_py():
        columns = [each.filter(used) for each in columns]
    for column in columns:
        last = column[-1].as_py() if len(column) else None
        if str(last).lower().rstrip(":") in TOTALS and pc.index(column, last).as_py() == len(column) - 1:
            warnings.warn(f"The last row of {path.name}, marked {last!r}, was left out.", stacklevel=3)
            columns = [each[:-1] for each in columns]
            break
    kept = [
        (name or f"column{k + 1}", column)
        for k, (name, column) in enumerate(zip(names, columns, strict=True))
        if name or pc.count_distinct(column).as_py() not in (0, len(column) * (not any(names[:k])))
    ]
    return [name for name, _ in kept], [column for _, column in kept]


def _read_typed(path: Path, kind: str, sheet: str | None, encoding: str | None) -> pd.DataFrame:
    if kind == "R":
        return formats.read_r(path, sheet)
    if kind in _READSTAT:
        return formats.read_labelled(path, _READSTAT[kind], encoding)
    return formats.read_arrow(path, kind)


def tidy_typed(
    frame: pd.DataFrame, marks: list[str], decimal: str | None, date_format: str | None
) -> pd.DataFrame:
    """Treat the text in a typed file as a CSV's, except that digits stored as text stay text."""
    frame = frame.rename(columns=column_name)
    for k, (name, column) in enumerate(frame.items()):
        if pd.api.types.infer_dtype(column) == "string":
            text = tidy(pa.array(column, pa.string(), from_pandas=True), marks)
            digits = pc.all(pc.ascii_is_decimal(text)).as_py()
            frame.isetitem(
                k,
                text.to_pandas() if digits else typed_table([name], [text], decimal, date_format, None)[name],
            )
    return frame


def without_coded_missing(frame: pd.DataFrame, marks: list[str]) -> pd.DataFrame:
    """`missing='-99'` also means the number -99, however the file spells or stores it."""
    if not marks:
        return frame
    codes = pd.to_numeric(pd.Series(marks).str.replace(",", "."), errors="coerce").dropna()
    coded = frame.isin([*marks, *codes]).to_numpy(bool) & (frame.dtypes != "bool").to_numpy()
    return frame.mask(coded)
