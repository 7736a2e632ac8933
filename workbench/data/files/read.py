"""`read_table`: check the path and the options, and hand the file to the reader of its format."""

import os
from collections.abc import Sequence
from difflib import get_close_matches
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from workbench.data.files.cells import read_failure
from workbench.data.files.column_types import TextColumn, table_of, tidy, typed_table
from workbench.data.files.delimited import read_text_columns
from workbench.data.files.fast_text import read_regular_text
from workbench.data.files.parquet import parquet_files, read_arrow
from workbench.data.files.r_data import read_r
from workbench.data.files.spreadsheets import read_sheet
from workbench.data.files.stata_spss_sas import READERS, read_stata_spss_sas
from workbench.data.files.stored import StoredColumn, mask_missing_codes, table_from_stored
from workbench.data.files.summary_rows import summary_labels
from workbench.errors import InputError, require_choice, require_count, warn_caller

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
DIALECT_OPTIONS = ("delimiter", "encoding", "skip")
# The options that each format takes, besides decimal, missing and date_format, which all of them take.
_FORMAT_OPTIONS = {
    "text": DIALECT_OPTIONS,
    "Excel": ("sheet", "skip"),
    "R": ("sheet",),
    **dict.fromkeys(READERS, ("encoding",)),
    "SAS transport": ("encoding", "sheet"),
}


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
        Which sheet of a workbook, data frame of an .RData file, or data set of an .xpt file.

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
    return _require_readable(
        read_leniently(path, decimal, missing, date_format, keep_empty_rows=False, **options)
    )


def read_with_empty_rows(path: str | os.PathLike[str]) -> pd.DataFrame:
    """As `read_table`, for a table in which a row of missing values counts, as a failed fit does."""
    return _require_readable(read_leniently(path, keep_empty_rows=True))


def _require_readable(frame: pd.DataFrame) -> pd.DataFrame:
    for k in np.flatnonzero(frame.dtypes == "object"):
        failure = read_failure(frame.iloc[:, k])
        if failure and failure.needs_option:
            raise InputError(failure.message)
    return frame


def read_leniently(
    path: object,
    decimal: str | None = None,
    missing: Any = (),
    date_format: str | None = None,
    keep_empty_rows: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """As `read_table`, but a column with no clear reading is an error only when a model uses it."""
    path = existing_path(path)
    file_format = format_of(path)
    missing = missing_marks(missing)
    options = checked_options(file_format, decimal, options)
    try:
        if file_format in ("text", "Excel"):
            frame = _read_untyped(path, file_format, decimal, missing, date_format, options, keep_empty_rows)
            frame = with_missing_codes_masked(_resolve_unnamed_columns(frame), missing)
        else:
            frame = table_from_stored(_read_stored(path, file_format, options), missing, decimal, date_format)
    except (InputError, Warning):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        reason = str(error).strip().rstrip(".")
        raise InputError(f"Cannot read {path} as {file_format} data: {reason}.") from error
    if frame.empty:
        raise InputError(f"{path.name} has a header but no rows of data.")
    return frame


def existing_path(path: object) -> Path:
    """The path of a readable file, or of a folder of Parquet files."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A file's path is needed here, not a {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    if not os.path.exists(file):
        neighbours = os.listdir(file.parent) if os.access(f"{file.parent}/", os.R_OK) else []
        similar = get_close_matches(file.name, neighbours, n=1, cutoff=0.8)
        hint = f" Did you mean {similar[0]}?" if similar else ""
        raise InputError(f"There is no file {file}.{hint}")
    if not os.access(file, os.R_OK):
        raise InputError(f"Cannot read {file}: permission denied.")
    if file.is_file() or (file.is_dir() and parquet_files(file)):
        return file
    raise InputError(f"{file} is neither an ordinary file nor a folder of Parquet files. Name a file.")


def format_of(path: Path) -> str:
    """The format that the file's ending names; any other ending is `text`."""
    if path.is_dir():
        return "Parquet"
    for file_format, endings in _ENDINGS.items():
        if path.suffix.lower() in endings:
            return file_format
    return "text"


def missing_marks(missing: Any) -> list[str]:
    """The option `missing`, which may be one mark or several, as a list of text."""
    marks = missing if pd.api.types.is_list_like(missing) else [missing]
    return [str(mark).strip() for mark in marks]


def checked_options(file_format: str, decimal: str | None, options: dict[str, Any]) -> dict[str, Any]:
    """Refuse options that are invalid or not for this format. In the result, 'tab' is a real tab."""
    if options.get("delimiter") in (r"\t", "tab"):
        options = {**options, "delimiter": "\t"}
    for name, value in options.items():
        if value is not None and name not in _FORMAT_OPTIONS.get(file_format, ()):
            raise InputError(f"{name}= does not apply to {file_format} files. Leave it out.")
    if decimal is not None:
        require_choice("decimal", decimal, ".,")
    if options.get("skip") is not None:
        require_count("skip", options["skip"], 0)
    delimiter = options.get("delimiter")
    is_valid = isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n'
    if delimiter is not None and not is_valid:
        raise InputError(f"delimiter must be one character, such as ';', not {delimiter!r}.")
    return options


def with_missing_codes_masked(frame: pd.DataFrame, missing: list[str]) -> pd.DataFrame:
    if not missing:
        return frame
    return table_of(frame.columns, [mask_missing_codes(column, missing) for _, column in frame.items()])


def _read_stored(path: Path, file_format: str, options: dict[str, Any]) -> list[StoredColumn]:
    """A file whose columns have types of their own."""
    if file_format == "R":
        return read_r(path, options.get("sheet"))
    if file_format in READERS:
        return read_stata_spss_sas(path, file_format, options.get("encoding"), options.get("sheet"))
    return read_arrow(path, file_format)


def _read_untyped(
    path: Path,
    file_format: str,
    decimal: str | None,
    missing: list[str],
    date_format: str | None,
    options: dict[str, Any],
    keep_empty_rows: bool,
) -> pd.DataFrame:
    """A text file or a sheet, whose columns get their types from their cells."""
    text: Sequence[TextColumn]
    if file_format == "Excel":
        names, text = read_sheet(path, options.get("sheet"), options.get("skip"))
        delimiter = None
    else:
        dialect_options = {name: options.get(name) for name in DIALECT_OPTIONS}
        frame = read_regular_text(path, dialect_options, decimal, missing, date_format)
        if frame is not None:
            return frame
        dialect, text = read_text_columns(path, **dialect_options)
        names = dialect.names
        delimiter = dialect.delimiter
    columns = _rows_of_data([tidy(column, missing) for column in text], path, keep_empty_rows)
    return typed_table(names, columns, decimal, date_format, delimiter)


def _rows_of_data(columns: list[TextColumn], path: Path, keep_empty_rows: bool) -> list[TextColumn]:
    """Leave out empty rows, and last rows of totals, means and the like."""
    has_content = reduce(pc.or_, map(pc.is_valid, columns))
    if not keep_empty_rows and not pc.all(has_content).as_py():
        columns = [column.filter(has_content) for column in columns]
    labels = summary_labels([column for column in columns if column.null_count < len(column)])
    if not labels:
        return columns
    rows = "row" if len(labels) == 1 else f"{len(labels)} rows"
    verb = "was" if len(labels) == 1 else "were"
    listed = ", ".join(map(repr, labels))
    warn_caller(f"The last {rows} of {path.name}, marked {listed}, {verb} left out.")
    return [column[: -len(labels)] for column in columns]


def _resolve_unnamed_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Leave out unnamed columns that are empty or hold row names, and name the others by position."""
    names = list(frame.columns)
    if all(names):
        return frame

    def is_kept(k: int) -> bool:
        if names[k]:
            return True
        n_distinct = frame.iloc[:, k].nunique()
        holds_row_names = n_distinct == len(frame) and not any(names[:k])
        return n_distinct > 0 and not holds_row_names

    kept = [k for k in range(len(names)) if is_kept(k)]
    return table_of([names[k] or f"column{k + 1}" for k in kept], [frame.iloc[:, k] for k in kept])
