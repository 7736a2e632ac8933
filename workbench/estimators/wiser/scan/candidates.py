"""The candidate covariates of a scan: reading them, and matching their rows with the fit's subjects.

They come from a table, an array or a file. There may be millions, so they are read a few columns at a time.
`subjects` is the user's option throughout: None, the name of the column of IDs, or the IDs themselves.
"""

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

from workbench.arrays import Ints, read_only
from workbench.data.files.read import existing_path, format_of, read_table
from workbench.data.subjects import ABSENT, are_row_numbers, match_subjects
from workbench.errors import InputError, unknown, warn_caller
from workbench.kernels.scan.candidates import transposed

_KERNEL_TYPES = (np.int8, np.uint8, np.float32, np.float64)  # the kernels are compiled for these alone
_NUMERIC_KINDS = "biuf"  # NumPy's letters for Booleans, integers and floats
_END_COLUMNS = 10  # so many first and last columns are searched for IDs that were not named
_HOW_TO_GIVE_IDS = "Put the IDs in the index, or name their column with subjects=."


class Candidates(NamedTuple):
    """A matrix with a row for each subject and a column for each covariate, which need not be in memory."""

    ids: pd.Index  # of the rows
    names: pd.Index  # of the columns
    read: Callable[[slice], NDArray[Any]]  # some columns, as (rows, columns)
    itemsize: int = 8  # the bytes of a value in a batch

    def batch(self, columns: slice, rows: NDArray[Any]) -> NDArray[Any]:
        """Some columns at some rising rows, as a C-contiguous (columns, rows) array."""
        block = self.read(columns)
        if block.dtype == bool:
            block = block.view(np.uint8)
        if block.dtype not in _KERNEL_TYPES:
            block = block.astype(np.float64)
        if not block.flags.f_contiguous:
            return transposed(read_only(block), rows)
        return block.T if len(rows) == len(block) else block.T.take(rows, axis=1)


@contextmanager
def open_candidates(
    source: Any, subjects: Any, names: Sequence[str] | None, fit_column: Any
) -> Iterator[Candidates]:
    """`fit_column` is the name of the fit's subjects, where the IDs are looked for if `subjects` is None."""
    if isinstance(source, str | os.PathLike):
        path = existing_path(source)
        if path.suffix.lower() == ".npy":
            with _reading(path):
                source = np.load(path, mmap_mode="r", allow_pickle=False)
        elif format_of(path) == "Parquet" and path.is_file():
            with _reading(path):
                file = pq.ParquetFile(path)
            with file:
                yield _with_names(_from_parquet(file, path, subjects, fit_column), names)
            return
        else:
            source = read_table(path)
            if subjects is None and fit_column not in source:
                raise _no_ids(path)
    if isinstance(source, np.ndarray) and not source.dtype.names:
        yield _with_names(_from_array(source, subjects), names)
    else:
        yield _with_names(_from_table(_as_frame(source), subjects, fit_column), names)


def rows_of_subjects(subjects: pd.Index, candidates: Candidates) -> tuple[Ints, Ints]:
    """The rows of the candidates that have a subject, rising, and those subjects' positions in the fit.

    Here `subjects` are the fit's IDs.
    """
    ids = candidates.ids
    if isinstance(ids, pd.MultiIndex):
        raise InputError(f"The candidates' index has several levels. {_HOW_TO_GIVE_IDS}")
    if ids.name is None and ids.dtype.kind in "iu":
        _check_unnamed_index(subjects, candidates)

    owners = match_subjects(ids, subjects, if_absent="ignore")
    repeated = pd.Index(owners).duplicated() & (owners != ABSENT)
    if repeated.any():
        raise InputError(
            f"Subject {ids[repeated.argmax()]} has several rows among the candidates. A scan tests "
            "covariates that are fixed within subjects, so give one row for each subject."
        )
    rows = match_subjects(subjects, ids, "the candidates' rows", if_absent="missing")
    positions = np.flatnonzero(rows != ABSENT)
    positions = positions[np.argsort(rows[positions], kind="stable")]
    return rows[positions], positions


def _check_unnamed_index(subjects: pd.Index, candidates: Candidates) -> None:
    """Whole numbers in an index with no name may be IDs, or row numbers that a sort or a filter left."""
    id_column = _candidate_like_ids(subjects, candidates)
    if id_column is not None:
        raise InputError(
            f"The candidates' index has no name, and their column {id_column!r} looks like the fit's IDs. "
            f"If it holds them, give subjects={id_column!r}. If the index does, give the index a name."
        )
    ids = candidates.ids
    if ids.min() != 0 or ids.max() != len(ids) - 1:
        return
    rows = match_subjects(subjects, ids, if_absent="ignore")
    if (rows != ABSENT).all() and (ids[rows] == 0).any():  # the fit's IDs count from 0 too
        return
    if are_row_numbers(ids):
        raise InputError(f"The candidates have no IDs, only row numbers from 0. {_HOW_TO_GIVE_IDS}")
    warn_caller(
        f"The candidates' index was taken for IDs, but it looks like row numbers from 0. {_HOW_TO_GIVE_IDS} "
        "If these are the IDs, give the index a name."
    )


def _candidate_like_ids(subjects: pd.Index, candidates: Candidates) -> Any:
    """The name of a column, not a copy of the index, whose distinct whole numbers are most of the IDs."""
    n_columns = len(candidates.names)
    for k in range(n_columns):
        if _END_COLUMNS <= k < n_columns - _END_COLUMNS:
            continue
        values = candidates.read(slice(k, k + 1))[:, 0]
        present = values[np.isfinite(values)]
        if (present % 1).any() or not pd.Index(present).is_unique or np.array_equal(values, candidates.ids):
            continue
        rows = match_subjects(subjects, present.astype(np.int64), if_absent="ignore")
        if 2 * (rows != ABSENT).sum() > min(len(subjects), len(values)):
            return candidates.names[k]
    return None


def _from_array(array: NDArray[Any], subjects: Any) -> Candidates:
    if array.ndim not in (1, 2) or array.dtype.kind not in _NUMERIC_KINDS:
        raise InputError(
            "An array of candidates must hold numbers, with a row for each subject and a column for each "
            f"covariate. This one has the shape {array.shape} and the type {array.dtype}."
        )
    if subjects is None:
        raise InputError("An array has no IDs to match with the fit's. List those of its rows as subjects=.")
    matrix = array if array.ndim == 2 else array[:, None]
    is_masked = np.ma.isMaskedArray(array)

    def read(columns: slice) -> NDArray[Any]:
        block = matrix[:, columns]
        return np.ma.filled(block.astype(float), np.nan) if is_masked else np.asarray(block)

    keeps_type = array.dtype in _KERNEL_TYPES and not is_masked
    itemsize = array.itemsize if keeps_type else 8
    return Candidates(_listed_ids(subjects, len(matrix)), pd.RangeIndex(matrix.shape[1]), read, itemsize)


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


def _from_table(frame: pd.DataFrame, subjects: Any, default_column: Any) -> Candidates:
    if isinstance(subjects, str) and subjects == frame.index.name:  # the index, unless a column has that name
        default_column = subjects
        subjects = None
    id_column = _id_column(subjects, default_column, frame.columns.tolist())
    is_id = np.array([id_column is not None and name == id_column for name in frame.columns], bool)
    if _is_list_of_ids(subjects):
        ids = _listed_ids(subjects, len(frame))
    elif is_id.any():
        ids = pd.Index(frame.iloc[:, is_id.argmax()])
    else:
        ids = frame.index

    kept = np.flatnonzero(~is_id)
    for k, dtype in zip(kept, frame.dtypes.iloc[kept], strict=True):
        if dtype.kind not in _NUMERIC_KINDS and not _holds_numbers(frame.iloc[:, k]):
            raise _not_numeric(frame.columns[k])

    def read(columns: slice) -> NDArray[Any]:
        chosen = kept[columns]
        adjacent = chosen[-1] - chosen[0] == len(chosen) - 1  # a slice is not copied
        part = frame.iloc[:, chosen[0] : chosen[-1] + 1] if adjacent else frame.iloc[:, chosen]
        dtype, *other_dtypes = set(part.dtypes)
        if isinstance(dtype, np.dtype) and dtype.kind != "O" and not other_dtypes:
            return part.to_numpy()
        return np.array([column.to_numpy(float, na_value=np.nan) for _, column in part.items()]).T

    return Candidates(ids, frame.columns[kept], read)


def _holds_numbers(column: pd.Series) -> bool:
    """Whether a column of objects holds only such things as 1.5, True and None."""
    kinds = ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty")
    return column.dtype == object and pd.api.types.infer_dtype(column.dropna()) in kinds


def _from_parquet(file: pq.ParquetFile, path: Path, subjects: Any, default_column: Any) -> Candidates:
    schema = file.schema_arrow
    # pandas describes each level of its index by a column's name, or by a dict if the level is a range.
    index_levels = (schema.pandas_metadata or {}).get("index_columns", [])
    range_names = [level["name"] for level in index_levels if isinstance(level, dict)]
    if isinstance(subjects, str) and subjects in range_names:
        default_column = subjects
        subjects = None
    id_column = _id_column(subjects, default_column, schema.names)
    with _reading(path):
        ids = _parquet_ids(file, subjects, id_column, index_levels)
    if ids is None:
        raise _no_ids(path)

    fields = [field for field in schema if field.name != id_column and field.name not in index_levels]
    numeric_tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_null)
    for field in fields:
        if not any(test(field.type) for test in numeric_tests):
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


def _parquet_ids(file: pq.ParquetFile, subjects: Any, id_column: Any, index_levels: list[Any]) -> Any:
    """The IDs as listed, or else from their column, or else from the index that pandas stored; or None."""
    if _is_list_of_ids(subjects):
        return _listed_ids(subjects, file.metadata.num_rows)
    ranges = [level for level in index_levels if isinstance(level, dict)]
    if id_column is None and len(index_levels) == 1 and not ranges:
        id_column = index_levels[0]
    if id_column is not None:
        name = None if id_column.startswith("__index_level_") else id_column
        return pd.Index(file.read([id_column]).column(0).to_numpy(), name=name)
    if ranges:
        first = ranges[0]
        return pd.RangeIndex(first["start"], first["stop"], first["step"], name=first["name"])
    return None


def _is_list_of_ids(subjects: Any) -> bool:
    return subjects is not None and not isinstance(subjects, str)


def _listed_ids(subjects: Any, n_rows: int) -> pd.Index:
    if np.ndim(subjects) != 1 or len(subjects) != n_rows:
        raise InputError(
            f"subjects must list one ID for each of the candidates' {n_rows:,} rows. "
            "The candidates need a row for each subject, and a column for each covariate."
        )
    return pd.Index(np.asarray(subjects), name="subjects")


def _id_column(subjects: Any, default_column: Any, columns: Sequence[Any]) -> Any:
    """The column that holds the IDs, or None."""
    if not isinstance(subjects, str):
        return default_column if default_column is not None and default_column in columns else None
    if subjects not in columns:
        raise unknown("column of IDs", subjects, columns)
    return subjects


def _with_names(candidates: Candidates, names: Sequence[str] | None) -> Candidates:
    if not len(candidates.names):
        raise InputError("The candidates have no columns to test. Give a column for each covariate.")
    if names is None:
        return candidates
    if np.ndim(names) != 1 or len(names) != len(candidates.names):
        raise InputError(f"names must list one name for each of the {len(candidates.names):,} candidates.")
    return candidates._replace(names=pd.Index(names))


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn any failure to read a file into an InputError."""
    try:
        yield
    except (OSError, ValueError, EOFError, pa.ArrowException) as error:
        raise InputError(f"Cannot read {path}: {str(error).strip().rstrip('.')}.") from error


def _no_ids(path: Path) -> InputError:
    return InputError(f"{path.name} lacks the fit's column of IDs. Name its own with subjects=.")


def _not_numeric(name: Any) -> InputError:
    return InputError(
        f"The candidate {name!r} is not numeric. Code it as numbers, or leave it out. "
        f"If it holds the IDs, give subjects={name!r}."
    )
