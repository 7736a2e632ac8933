"""Read a user's file into a DataFrame."""

import os
import warnings
from collections.abc import Sequence
from difflib import get_close_matches
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from workbench.data.files.arrow import parquet_files, read_arrow
from workbench.data.files.dialect import read_cells
from workbench.data.files.labels import unreadable
from workbench.data.files.parse import Text, tidy, typed_table
from workbench.data.files.quick import read_quickly
from workbench.data.files.r_data import read_r
from workbench.data.files.readstat import READERS, read_labelled
from workbench.data.files.sheets import read_sheet
from workbench.data.files.stored import Stored, coded_missing, interpreted
from workbench.data.files.summaries import summary_marks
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
_FORMAT_OPTIONS = {"text": ("delimiter", "encoding", "skip"), "Excel": ("sheet", "skip"), "R": ("sheet",)}
_FORMAT_OPTIONS |= dict.fromkeys(READERS, ("encoding",))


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
    options = {"delimiter": delimiter, "encoding": encoding, "skip": skip, "sheet": sheet}
    frame = read_leniently(path, decimal, missing, date_format, **options)
    for k in np.flatnonzero(frame.dtypes == "object"):
        if (failure := unreadable(frame.iloc[:, k])) and failure.needs_option:
            raise InputError(failure.message)
    return frame


def read_leniently(
    path: object,
    decimal: str | None = None,
    missing: Any = (),
    date_format: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """As `read_table`, for a model: only the columns that it uses need to have one clear reading."""
    path = existing_path(path)
    kind, marks = format_of(path), marks_of(missing)
    if options.get("delimiter") in (r"\t", "tab"):
        options["delimiter"] = "\t"
    check_options(kind, decimal, **options)
    try:
        if kind in ("text", "Excel"):
            frame = _named(_read_cells(path, kind, decimal, marks, date_format, options))
            frame = without_coded_missing(frame, marks)
        else:
            frame = interpreted(_read_stored(path, kind, options), marks, decimal, date_format)
    except (InputError, Warning):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(f"Cannot read {path} as {kind} data: {str(error).strip().rstrip('.')}.") from error
    if frame.empty:
        raise InputError(f"{path.name} has a header but no rows of data.")
    return frame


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
    if not (found.is_file() or found.is_dir() and parquet_files(found)):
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
    if options.get("skip") is not None:
        require_count("skip", options["skip"], 0)
    delimiter = options.get("delimiter")
    if delimiter is not None and (
        not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'
    ):
        raise InputError(f"delimiter must be one character, such as ';', not {delimiter!r}.")


def _read_stored(path: Path, kind: str, options: dict[str, Any]) -> list[Stored]:
    if kind == "R":
        return read_r(path, options.get("sheet"))
    return read_labelled(path, kind, options.get("encoding")) if kind in READERS else read_arrow(path, kind)


def _read_cells(
    path: Path,
    kind: str,
    decimal: str | None,
    marks: list[str],
    date_format: str | None,
    options: dict[str, Any],
) -> pd.DataFrame:
    """A text file or a sheet, whose cells have no types of their own."""
    text: Sequence[Text]
    if kind == "Excel":
        delimiter, (names, text) = None, read_sheet(path, options.get("sheet"), options.get("skip"))
    else:
        layout = {name: options.get(name) for name in _FORMAT_OPTIONS["text"]}
        if (frame := read_quickly(path, layout, decimal, marks, date_format)) is not None:
            return frame
        dialect, text = read_cells(path, **layout)
        delimiter, names = dialect.delimiter, dialect.names
    columns = _rows_of_data([tidy(column, marks) for column in text], path)
    return typed_table(names, columns, decimal, date_format, delimiter)


def _rows_of_data(columns: list[Text], path: Path) -> list[Text]:
    """Leave out empty rows, and last rows of totals, means and the like."""
    used = reduce(pc.or_, map(pc.is_valid, columns))
    if not pc.all(used).as_py():
        columns = [each.filter(used) for each in columns]
    if marks := summary_marks([each for each in columns if each.null_count < len(each)]):
        rows, verb = ("row", "was") if len(marks) == 1 else (f"{len(marks)} rows", "were")
        listed = ", ".join(map(repr, marks))
        warnings.warn(f"The last {rows} of {path.name}, marked {listed}, {verb} left out.", stacklevel=5)
        columns = [each[: -len(marks)] for each in columns]
    return columns


def _named(frame: pd.DataFrame) -> pd.DataFrame:
    """Leave out unnamed columns that are empty or name the rows, and name the others."""
    names = list(frame.columns)
    if all(names):
        return frame
    kept = [
        k
        for k, name in enumerate(names)
        if name or frame.iloc[:, k].nunique() not in (0, len(frame) * (not any(names[:k])))
    ]
    columns = {k: frame.iloc[:, k] for k in kept}
    return pd.DataFrame(columns, copy=False).set_axis([names[k] or f"column{k + 1}" for k in kept], axis=1)


def without_coded_missing(frame: pd.DataFrame, marks: list[str]) -> pd.DataFrame:
    if not marks:
        return frame
    columns = {k: coded_missing(column, marks) for k, (_, column) in enumerate(frame.items())}
    return pd.DataFrame(columns, copy=False).set_axis(frame.columns, axis=1)
