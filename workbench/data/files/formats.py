"""The files of other programs: Parquet, Arrow, Excel, Stata, SPSS, SAS and R."""

import re
import warnings
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from workbench.data.files import layout
from workbench.data.memory import require_memory
from workbench.errors import InputError, unknown


def _library(module: str, path: Path) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {path.name} needs: pip install 'longitudinal-workbench[formats]'"
        ) from None


def _choose(names: list[str], likely: list[str], sheet: str | None, path: Path) -> str:
    if sheet is not None and sheet not in names:
        raise unknown("sheet", sheet, names)
    if sheet is None and len(likely) != 1:
        raise InputError(
            f"{path.name} holds {len(likely)} tables. Choose with sheet=, from: {', '.join(names)}."
        )
    return likely[0] if sheet is None else sheet


def read_arrow(path: Path, kind: str) -> pd.DataFrame:
    """A Parquet or Arrow file, or a folder of Parquet files."""
    from pyarrow import dataset

    source = dataset.dataset(path, format=kind.lower(), partitioning="hive")
    size = 8 * source.count_rows() * len(source.schema)
    require_memory(size, f"Reading {path.name}", "Take a part of it, or fit it from disk with blb.")
    table = source.to_table()
    # As floats, which is how pandas takes integers with gaps, long IDs would merge.
    gaps = any(column.null_count for column in table.columns if column.type in (pa.int64(), pa.uint64()))
    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    frame = table.to_pandas(types_mapper=exact.get if gaps else None, date_as_object=False)
    return frame.reset_index(drop=not any(frame.index.names) or frame.index.name in frame)


def read_sheet(path: Path, sheet: str | None, skip: int | None) -> tuple[tuple[str, ...], list[pa.Array]]:
    """The names and the columns, as text, of a workbook's one table or of the named sheet."""
    with _library("python_calamine", path).CalamineWorkbook.from_path(path) as book:
        names = book.sheet_names

        def rows_of(name: str, count: int | None = None) -> list[list[str]]:
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False, nrows=count)
            return [[_cell_text(cell) for cell in row] for row in rows]

        def holds_data(name: str) -> bool:
            return sum(layout.count_figures(row) > 1 for row in rows_of(name, 100)) > 1

        likely = [name for name in names if sheet is None and len(names) > 1 and holds_data(name)]
        rows = rows_of(_choose(names, likely or names, sheet, path))
    header, start = layout.find_table(rows, path.name, skip)
    return header, [pa.array([row[k] for row in rows[start:]], pa.string()) for k in range(len(header))]


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e18:
            return str(int(cell))
        # An exponent keeps a true 1.234 from being taken for a thousand and more.
        return re.sub(r"^-?\d{1,3}\.\d{3}$", r"\g<0>e0", repr(cell))
    return str(cell)


def read_labelled(path: Path, reader: str, encoding: str | None) -> pd.DataFrame:
    """A Stata, SPSS or SAS file. Codes become a factor where every one of them has its own label."""
    read = getattr(_library("pyreadstat", path), reader)
    frame, about = read(str(path), dates_as_pandas_datetime=True, encoding=encoding)
    for name, labels in about.variable_value_labels.items():
        codes = sorted(frame[name].dropna().unique())
        levels = [labels.get(code) for code in codes]
        # Zeros and ones stay numbers: they make the same predictor, and can also be a response.
        if None not in levels and len(set(levels)) == len(levels) and not set(codes) <= {0, 1}:
            frame[name] = pd.Categorical(frame[name].map(labels), levels)
    return frame


def read_r(path: Path, sheet: str | None) -> pd.DataFrame:
    """The one data frame in an .rds or .RData file, or the one called `sheet`."""
    conversion, parser = _library("rdata.conversion", path), _library("rdata.parser", path)
    classes = {
        **conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(pd.array(days, dtype="Float64"), unit="D").to_numpy(),
        "POSIXct": lambda seconds, _: pd.to_datetime(pd.array(seconds, dtype="Float64"), unit="s").to_numpy(),
    }
    with warnings.catch_warnings(action="ignore"):  # of each class, such as tbl_df, that it passes over
        content = conversion.convert(parser.parse_file(path), classes)
    objects = content if isinstance(content, Mapping) else {path.stem: content}
    frames = {str(name): each for name, each in objects.items() if isinstance(each, pd.DataFrame)}
    if not frames:
        raise InputError(f"{path.name} holds no data frame. Save one, with saveRDS(as.data.frame(x), ...).")
    return frames[_choose(list(frames), list(frames), sheet, path)].rename(columns=str).reset_index(drop=True)
