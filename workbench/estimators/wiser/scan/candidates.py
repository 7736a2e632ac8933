"""Candidates from a table, an array or a file, a few columns at a time."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from workbench.arrays import read_only
from workbench.data.files.read import existing_path, format_of, read_table
from workbench.errors import InputError, unknown
from workbench.kernels.scan.centre import transposed

_KEPT_TYPES = (np.int8, np.uint8, np.float32, np.float64)  # the kernels are compiled for these alone


class Candidates(NamedTuple):
    ids: pd.Index  # of the rows
    names: pd.Index
    read: Callable[[slice], NDArray[Any]]  # some columns, as (rows, columns)
    itemsize: int = 8  # the bytes of a value in a batch

    def batch(self, columns: slice, rows: NDArray[Any]) -> NDArray[Any]:
        """Some columns at some rising rows, as a C-contiguous (columns, rows) array."""
        block = self.read(columns)
        block = block.view(np.uint8) if block.dtype == bool else block
        block = block if block.dtype in _KEPT_TYPES else block.astype(np.float64)
        if not block.flags.f_contiguous:
            return transposed(read_only(block), rows)
        return block.T if len(rows) == len(block) else block.T.take(rows, axis=1)


@contextmanager
def opened(source: Any, subjects: Any, names: Sequence[str] | None, column: Any) -> Iterator[Candidates]:
    """`column` is the name of the fit's subjects, where the IDs are looked for if `subjects` is None."""
    if isinstance(source, str | os.PathLike):
        path = existing_path(source)
        if path.suffix.lower() == ".npy":
            with _reading(path):
                source = np.load(path, mmap_mode="r", allow_pickle=False)
        elif format_of(path) == "Parquet" and path.is_file():
            with _reading(path):
                file = pq.ParquetFile(path)
            with file:
                yield _renamed(_from_parquet(file, path, subjects, column), names)
            return
        else:
            source = read_table(path)
            if subjects is None and column not in source:
                raise _no_ids(path)
    if isinstance(source, np.ndarray) and not source.dtype.names:
        yield _renamed(_from_array(source, subjects), names)
    else:
        yield _renamed(_from_table(_as_frame(source), subjects, column), names)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, EOFError, pa.ArrowException) as error:
        raise InputError(f"Cannot read {path}: {str(error).strip().rstrip('.')}.") from error


def _renamed(candidates: Candidates, names: Sequence[str] | None) -> Candidates:
    if not len(candidates.names):
        raise InputError("The candidates have no columns to test. Give a column for each covariate.")
    if names is None:
        return candidates
    if np.ndim(names) != 1 or len(names) != len(candidates.names):
        raise InputError(f"names must list one name for each of the {len(candidates.names):,} candidates.")
    return candidates._replace(names=pd.Index(names))


def _given_ids(subjects: Any, n_rows: int) -> pd.Index:
    if np.ndim(subjects) != 1 or len(subjects) != n_rows:
        raise InputError(
            f"subjects must list one ID for each of the candidates' {n_rows:,} rows. "
            "The candidates need a row for each subject, and a column for each covariate."
        )
    return pd.Index(np.asarray(subjects))


def _from_array(array: NDArray[Any], subjects: Any) -> Candidates:
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf":
        raise InputError(
            "An array of candidates must hold numbers, with a row for each subject and a column for each "
            f"covariate. This one has the shape {array.shape} and the type {array.dtype}."
        )
    if subjects is None:
        raise InputError("An array has no IDs to match with the fit's. List those of its rows as subjects=.")
    matrix = array if array.ndim == 2 else array[:, None]

    def read(columns: slice) -> NDArray[Any]:
        block = matrix[:, columns]
        return np.ma.filled(block.astype(float), np.nan) if np.ma.isMaskedArray(block) else np.asarray(block)

    itemsize = array.itemsize if array.dtype in _KEPT_TYPES and not np.ma.isMaskedArray(array) else 8
    return Candidates(_given_ids(subjects, len(matrix)), pd.RangeIndex(matrix.shape[1]), read, itemsize)


def _as_frame(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if hasattr(source, "to_pandas"):
        source = source.to_pandas()
    if isinstance(source, pd.DataFrame | pd.Series | Mapping | np.ndarray):
        try:
            return pd.DataFrame(source)
        except ValueError as error:
            raise InputError(f"The candidates do not make a table: {error}.") from None
    raise InputError(f"The candidates must be a table, an array or a file, not a {type(source).__name__}.")


def _id_column(subjects: Any, default: Any, columns: Sequence[Any]) -> Any:
    """The column that holds the IDs, or None."""
    if not isinstance(subjects, str):
        return default if default is not None and default in columns else None
    if subjects not in columns:
        raise unknown("column of IDs", subjects, columns)
    return subjects


def _no_ids(path: Path) -> InputError:
    return InputError(f"{path.name} lacks the fit's column of IDs. Name its own with subjects=.")


def _not_numeric(name: Any) -> InputError:
    return InputError(
        f"The candidate {name!r} is not numeric. Code it as numbers, or leave it out. "
        f"If it holds the IDs, give subjects={name!r}."
    )


def _from_table(frame: pd.DataFrame, subjects: Any, default: Any) -> Candidates:
    if isinstance(subjects, str) and subjects == frame.index.name:
        subjects, default = None, subjects
    column = _id_column(subjects, default, frame.columns.tolist())
    is_id = np.array([column is not None and name == column for name in frame.columns], bool)
    if subjects is not None and not isinstance(subjects, str):
        ids = _given_ids(subjects, len(frame))
    else:
        ids = pd.Index(frame.iloc[:, is_id.argmax()]) if is_id.any() else frame.index
    kept = np.flatnonzero(~is_id)
    for k, kind in zip(kept, frame.dtypes.iloc[kept], strict=True):
        if kind.kind not in "biuf" and not _holds_numbers(frame.iloc[:, k]):
            raise _not_numeric(frame.columns[k])

    def read(columns: slice) -> NDArray[Any]:
        chosen = kept[columns]
        in_a_row = chosen[-1] - chosen[0] == len(chosen) - 1  # a slice is not copied
        part = frame.iloc[:, chosen[0] : chosen[-1] + 1] if in_a_row else frame.iloc[:, chosen]
        kind, *others = set(part.dtypes)
        if isinstance(kind, np.dtype) and kind.kind != "O" and not others:
            return part.to_numpy()
        return np.array([each.to_numpy(float, na_value=np.nan) for _, each in part.items()]).T

    return Candidates(ids, frame.columns[kept], read)


def _holds_numbers(column: pd.Series) -> bool:
    """Such as True, False and None in a column of objects."""
    kinds = ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty")
    return column.dtype == object and pd.api.types.infer_dtype(column.dropna()) in kinds


def _from_parquet(file: pq.ParquetFile, path: Path, subjects: Any, default: Any) -> Candidates:
    schema = file.schema_arrow
    index = (schema.pandas_metadata or {}).get("index_columns", [])  # names, or the description of a range
    ranges = [each for each in index if isinstance(each, dict)]
    if isinstance(subjects, str) and subjects in [each["name"] for each in ranges]:
        subjects, default = None, subjects
    column = _id_column(subjects, default, schema.names)
    with _reading(path):
        if subjects is not None and not isinstance(subjects, str):
            ids = _given_ids(subjects, file.metadata.num_rows)
        elif column is not None or (len(index) == 1 and not ranges):
            ids = pd.Index(file.read([index[0] if column is None else column]).column(0).to_pandas())
        elif ranges:
            ids = pd.RangeIndex(
                *(ranges[0][key] for key in ("start", "stop", "step")), name=ranges[0]["name"]
            )
        else:
            ids = None
    if ids is None:
        raise _no_ids(path)
    fields = [field for field in schema if field.name != column and field.name not in index]
    numeric = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_null)
    for field in fields:
        if not any(test(field.type) for test in numeric):
            raise _not_numeric(field.name)
    names = pd.Index([field.name for field in fields])
    if names.has_duplicates:
        raise InputError(f"{path.name} has two columns called {names[names.duplicated()][0]!r}. Rename one.")

    def read(columns: slice) -> NDArray[Any]:
        with _reading(path):
            table = file.read(names[columns].tolist())
        block = np.empty((table.num_rows, table.num_columns), order="F")
        for k, name in enumerate(names[columns]):
            block[:, k] = table[name].cast(pa.float64(), safe=False).to_numpy()
        return block

    return Candidates(ids, names, read)
