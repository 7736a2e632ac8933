"""The Parquet shards of a result folder: a row for each attempted fit."""

import json
import uuid
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from workbench.arrays import Ints
from workbench.data.panel import offsets_from_counts
from workbench.errors import InputError
from workbench.locations import write_atomically
from workbench.study.running.estimates import ESTIMATE_COLUMNS
from workbench.study.running.replicate import Row

FORMAT_VERSION = 2
_ESTIMATE = pa.struct([("parameter", pa.string()), *((name, pa.float64()) for name in ESTIMATE_COLUMNS)])
_SCORE = pa.struct([("measure", pa.string()), ("parameter", pa.string()), ("value", pa.float64())])
_SCHEMA = pa.schema(
    {
        "key": pa.string(),
        "cell": pa.string(),
        "method": pa.string(),
        "replicate": pa.int64(),
        "status": pa.string(),
        "message": pa.string(),
        "warnings": pa.string(),
        "seconds": pa.float64(),
        "worker_seconds": pa.float64(),
        "estimates": pa.list_(_ESTIMATE),
        "scores": pa.list_(_SCORE),
        "fit_key": pa.string(),
        "scoring": pa.string(),
        "run": pa.string(),
        "checksum": pa.list_(pa.float64()),
    },
    metadata={"format_version": str(FORMAT_VERSION)},
)
# In memory each distinct text is held once, as it is on disk.
_TEXT = pa.dictionary(pa.int32(), pa.string())
_COMPACT = pa.schema([f.with_type(_TEXT) if f.type == pa.string() else f for f in _SCHEMA], _SCHEMA.metadata)
_OF_A_FIT = ["key", "replicate", "status", "message", "warnings", "seconds", "worker_seconds"]


class Origin(NamedTuple):
    """What a later run needs to know to use a row again."""

    fit_keys: Mapping[str, str]  # by method
    scoring: str  # the hash of each measure, as JSON
    run: str  # when the run began


def require_known_format(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, from a later workbench than this one. Upgrade to open it."
        )


def as_table(
    rows: Sequence[Row],
    keys: Mapping[str, str],
    factors: dict[str, Any],
    seconds: float,
    origin: Origin | None = None,
) -> pa.Table:
    """The rows of one batch. `keys` has each method's key, and `seconds` is the whole batch's time."""
    fit_keys, scoring, run = origin or Origin(keys, "{}", "")
    numbers = np.concatenate([row.estimates for row in rows])
    names = pa.array([name for row in rows for name in row.parameters], pa.string())
    estimates = pa.StructArray.from_arrays([names, *map(pa.array, numbers.T)], fields=list(_ESTIMATE))
    offsets = offsets_from_counts([len(row.parameters) for row in rows]).astype(np.int32)
    columns = {name: [getattr(row, name) for row in rows] for name in _SCHEMA.names if name in Row._fields}
    for name in ("message", "warnings"):  # they may quote a file's name that is not valid Unicode
        columns[name] = [text and text.encode(errors="replace").decode() for text in columns[name]]
    fitting = np.nan_to_num(columns["seconds"])
    if fitting.sum() > seconds >= 0:  # work that methods shared counts in the time of each
        fitting *= seconds / fitting.sum()
    others = {
        "key": [keys[row.method] for row in rows],
        "cell": [json.dumps(factors)] * len(rows),
        "fit_key": [fit_keys[row.method] for row in rows],
        "scoring": [scoring] * len(rows),
        "run": [run] * len(rows),
        "worker_seconds": fitting + max(seconds - fitting.sum(), 0) / len(rows),
        "estimates": pa.ListArray.from_arrays(offsets, estimates),
    }
    return pa.table({**columns, **others}, schema=_SCHEMA)


def as_rows(table: pa.Table) -> list[Row]:
    """The reverse of `as_table`."""
    rows = []
    for row in table.select([name for name in Row._fields if name != "parameters"]).to_pylist():
        numbers = [[each[name] for name in ESTIMATE_COLUMNS] for each in row["estimates"]]
        row["parameters"] = tuple(each["parameter"] for each in row["estimates"])
        row["estimates"] = np.array(numbers, dtype=float).reshape(-1, len(ESTIMATE_COLUMNS))
        row["scores"] = tuple(tuple(each.values()) for each in row["scores"])
        rows.append(Row(**row | {"checksum": tuple(row["checksum"])}))
    return rows


def compact(table: pa.Table) -> pa.Table:
    """The same rows in half the memory. In pandas, their texts become categorical."""
    columns = [each.dictionary_encode() if each.type == pa.string() else each for each in table.columns]
    return pa.table(columns, schema=_COMPACT)


def shard_paths(folder: Path) -> list[Path]:
    """Hidden files are left out: on some disks, macOS writes a `._` file beside every other."""
    return sorted((folder / "replicates").glob("[!.]*.parquet"))


def write_shard(folder: Path, table: pa.Table) -> None:
    buffer = pa.BufferOutputStream()
    pq.write_table(table, buffer, compression="zstd")
    write_atomically(folder / "replicates" / f"{uuid.uuid4().hex}.parquet", buffer.getvalue().to_pybytes())


def read_shards(folder: Path, keys: Collection[str], column: str = "key") -> pa.Table:
    """The stored rows that have one of `keys` in `column`. Others stay on disk, untouched."""
    tables, wanted = [_COMPACT.empty_table()], pa.array(list(keys), pa.string())
    for path in shard_paths(folder):
        try:
            with pq.ParquetFile(path) as file:
                table = file.read(use_threads=False)
            version = int((table.schema.metadata or {})[b"format_version"])
            require_known_format(version, path)
            table = _from_format_1(table) if version == 1 else table
            tables.append(compact(table.filter(pc.is_in(table[column], wanted)).cast(_SCHEMA)))
        except (pa.ArrowException, OSError, KeyError):
            warnings.warn(f"{path} is not a readable shard. It is left in place, and not used.", stacklevel=2)
    return pa.concat_tables(tables)


def _from_format_1(table: pa.Table) -> pa.Table:
    """What format 1 did not store is empty, or NaN. With no fit key, its rows are never used by a new run."""
    nested = table["estimates"].combine_chunks()
    known = dict(zip((field.name for field in nested.type.value_type), nested.values.flatten(), strict=True))
    unknown = pa.array(np.full(len(nested.values), np.nan))
    fields = pa.StructArray.from_arrays(
        [known.get(f.name, unknown) for f in _ESTIMATE], fields=list(_ESTIMATE)
    )
    columns = {name: table[name] for name in table.column_names}
    columns |= dict.fromkeys(("warnings", "fit_key", "scoring", "run"), [""] * len(table))
    columns |= {"estimates": pa.ListArray.from_arrays(nested.offsets, fields), "checksum": [()] * len(table)}
    return pa.table(columns, schema=_SCHEMA)


def labels(table: pa.Table, names: Sequence[str]) -> pd.DataFrame:
    """Some columns that are not nested. Texts are categorical, and sort as texts do."""
    return pd.DataFrame({name: _values(table[name]) for name in names}, copy=False)


def take(table: pa.Table, rows: Ints) -> pa.Table:
    """Arrow's own `take` first copies the whole table into one piece."""
    wanted = np.zeros(len(table), bool)
    wanted[rows] = True
    return table.filter(wanted).take(np.searchsorted(np.flatnonzero(wanted), rows))


def pooled_rows(table: pa.Table, counts: Mapping[str, int]) -> Ints:
    """The positions of each key's first `counts[key]` replicates, once each and in order."""
    keys, numbers = _values(table["key"]), _values(table["replicate"])
    rows = np.lexsort((numbers, keys.codes))
    codes, numbers = keys.codes[rows], numbers[rows]
    wanted = numbers <= np.array([counts.get(key, 0) for key in keys.categories])[codes]
    wanted[1:] &= (codes[1:] != codes[:-1]) | (numbers[1:] != numbers[:-1])
    return rows[wanted]


def unpack(table: pa.Table, counts: Mapping[str, int]) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The fits, estimates and scores of the `pooled_rows`. One column is copied at a time, to save memory."""
    rows = pooled_rows(table, counts)
    fits = {name: _values(table[name])[rows] for name in _OF_A_FIT}

    def flat(name: str) -> pd.DataFrame:
        lengths, places = _places(table[name], rows)
        columns = {owner: fits[owner].repeat(lengths) for owner in ("key", "replicate", "status")}
        entries = pc.list_flatten(table[name])
        for field, values in zip(entries.type, entries.flatten(), strict=True):
            columns[field.name] = _values(values)[places]
        return pd.DataFrame(columns, copy=False)

    return pd.DataFrame(fits, copy=False), flat("estimates"), flat("scores")


def _places(lists: pa.ChunkedArray, rows: Ints) -> tuple[Ints, Ints]:
    """How many entries each of these rows has, and where they all are in the flattened column."""
    lengths = _values(pc.list_value_length(lists))
    ends, lengths = lengths.cumsum()[rows], lengths[rows]
    return lengths, np.repeat(ends - lengths.cumsum(), lengths) + np.arange(lengths.sum())


def _values(column: pa.ChunkedArray) -> Any:
    if column.type not in (pa.string(), _TEXT):
        return np.concatenate([np.empty(0, column.type.to_pandas_dtype()), *map(np.asarray, column.chunks)])
    texts = column.dictionary_encode().to_pandas().array
    return texts.reorder_categories(sorted(texts.categories))
