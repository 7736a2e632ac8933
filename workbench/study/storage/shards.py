"""The replicates of a result folder: Parquet files, called shards, with a row for each attempted fit.

A run adds a shard every few seconds, and none is ever changed or removed. A row's `key` says which method,
cell and code it is of, so a reader takes the rows that it wants and passes over the rest. Rows that must
never be used again are listed in `set_aside.json`.
"""

import json
import uuid
import warnings
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from workbench.arrays import Floats, Ints
from workbench.data.panel import offsets_from_counts
from workbench.errors import InputError
from workbench.locations import write_atomically
from workbench.study.analysis.scores import ReplicateTables
from workbench.study.code.modules import digest
from workbench.study.records import ESTIMATE_COLUMNS, Row
from workbench.study.storage.provenance import FORMAT_VERSION, require_known_format, timestamp

_SET_ASIDE_FILE = "replicates/set_aside.json"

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
_COMPACT_TEXT = pa.dictionary(pa.int32(), pa.string())
_COMPACT_SCHEMA = pa.schema(
    [field.with_type(_COMPACT_TEXT) if field.type == pa.string() else field for field in _SCHEMA],
    _SCHEMA.metadata,
)
_FIT_COLUMNS = ["key", "replicate", "status", "message", "warnings", "seconds", "worker_seconds"]


class RowOrigin(NamedTuple):
    """What a later run needs to know to use a row again."""

    fit_keys: Mapping[str, str]  # by method
    scoring: str  # the hash of each measure, as JSON
    run: str  # when the run began


def scoring_text(measure_hashes: Mapping[str, str]) -> str:
    return json.dumps(measure_hashes, sort_keys=True)


def row_key(fit_key: str, time_limit: float | None, scoring: str) -> str:
    """The key of the rows that a summary may pool."""
    return digest(f"{fit_key} {float(time_limit or 0)} {scoring}")


# From rows to an Arrow table, and back


def as_table(
    rows: Sequence[Row],
    keys: Mapping[str, str],
    factors: dict[str, Any],
    seconds: float,
    origin: RowOrigin | None = None,
) -> pa.Table:
    """The rows of one batch. `keys` has each method's key, and `seconds` is the whole batch's time."""
    origin = origin or RowOrigin(keys, "{}", "")
    fit_seconds = [row.seconds for row in rows]
    columns = {
        "key": [keys[row.method] for row in rows],
        "cell": [json.dumps(factors)] * len(rows),
        "method": [row.method for row in rows],
        "replicate": [row.replicate for row in rows],
        "status": [row.status for row in rows],
        "message": _valid_unicode([row.message for row in rows]),
        "warnings": _valid_unicode([row.warnings for row in rows]),
        "seconds": fit_seconds,
        "worker_seconds": _share_of_batch(fit_seconds, seconds),
        "estimates": _nested_estimates(rows),
        "scores": [row.scores for row in rows],
        "fit_key": [origin.fit_keys[row.method] for row in rows],
        "scoring": [origin.scoring] * len(rows),
        "run": [origin.run] * len(rows),
        "checksum": [row.checksum for row in rows],
    }
    return pa.table(columns, schema=_SCHEMA)


def _valid_unicode(texts: list[str]) -> list[str]:
    """A message may quote a file's name that is not valid Unicode, which Arrow would refuse."""
    return [text.encode(errors="replace").decode() if text else text for text in texts]


def _share_of_batch(fit_seconds: list[float], batch_seconds: float) -> Floats:
    """Divide a batch's time among its fits: each has its own time, and an equal part of the rest."""
    fitting = np.nan_to_num(fit_seconds)
    if fitting.sum() > batch_seconds >= 0:  # work that methods shared counts in the time of each
        fitting *= batch_seconds / fitting.sum()
    return fitting + max(batch_seconds - fitting.sum(), 0) / len(fitting)


def _nested_estimates(rows: Sequence[Row]) -> pa.ListArray:
    numbers = np.concatenate([row.estimates for row in rows])
    names = pa.array([name for row in rows for name in row.parameters], pa.string())
    entries = pa.StructArray.from_arrays([names, *map(pa.array, numbers.T)], fields=list(_ESTIMATE))
    offsets = offsets_from_counts([len(row.parameters) for row in rows]).astype(np.int32)
    return pa.ListArray.from_arrays(offsets, entries)


def as_rows(table: pa.Table) -> list[Row]:
    """The reverse of `as_table`."""
    stored_fields = [name for name in Row._fields if name != "parameters"]
    rows = []
    for fields in table.select(stored_fields).to_pylist():
        entries = fields["estimates"]
        numbers = [[entry[name] for name in ESTIMATE_COLUMNS] for entry in entries]
        fields["parameters"] = tuple(entry["parameter"] for entry in entries)
        fields["estimates"] = np.array(numbers, dtype=float).reshape(-1, len(ESTIMATE_COLUMNS))
        fields["scores"] = tuple(tuple(score.values()) for score in fields["scores"])
        fields["checksum"] = tuple(fields["checksum"])
        rows.append(Row(**fields))
    return rows


def compact(table: pa.Table) -> pa.Table:
    """The same rows in half the memory. In pandas, their texts become categorical."""
    columns = [
        column.dictionary_encode() if column.type == pa.string() else column for column in table.columns
    ]
    return pa.table(columns, schema=_COMPACT_SCHEMA)


# The files


def shard_paths(folder: Path) -> list[Path]:
    """Hidden files are left out: on some disks, macOS writes a `._` file beside every other."""
    return sorted((folder / "replicates").glob("[!.]*.parquet"))


def write_shard(folder: Path, table: pa.Table) -> None:
    buffer = pa.BufferOutputStream()
    pq.write_table(table.cast(_SCHEMA), buffer, compression="zstd")
    write_atomically(folder / "replicates" / f"{uuid.uuid4().hex}.parquet", buffer.getvalue().to_pybytes())


def read_shards(folder: Path, keys: Collection[str], column: str = "key") -> pa.Table:
    """The stored rows that have one of `keys` in `column`. Others stay on disk, untouched."""
    wanted = pa.array(list(keys), pa.string())
    tables = [_COMPACT_SCHEMA.empty_table()]
    for path in shard_paths(folder):
        try:
            table = _read_shard(path)
            table = table.filter(pc.is_in(table[column], wanted))
            tables.append(compact(table.cast(_SCHEMA)))
        except (pa.ArrowException, OSError, KeyError):
            warnings.warn(f"{path} is not a readable shard. It is left in place, and not used.", stacklevel=2)
    return pa.concat_tables(tables)


def _read_shard(path: Path) -> pa.Table:
    with pq.ParquetFile(path) as file:
        table = file.read(use_threads=False)
    metadata = table.schema.metadata or {}
    version = int(metadata[b"format_version"])
    require_known_format(version, path)
    return _from_format_1(table) if version == 1 else table


def _from_format_1(table: pa.Table) -> pa.Table:
    """What format 1 did not store is empty, or NaN. With no fit key, its rows are never used by a new run."""
    nested = table["estimates"].combine_chunks()
    stored_names = [field.name for field in nested.type.value_type]
    stored = dict(zip(stored_names, nested.values.flatten(), strict=True))
    missing = pa.array(np.full(len(nested.values), np.nan))
    arrays = [stored.get(field.name, missing) for field in _ESTIMATE]
    entries = pa.StructArray.from_arrays(arrays, fields=list(_ESTIMATE))

    columns = {name: table[name] for name in table.column_names}
    columns["estimates"] = pa.ListArray.from_arrays(nested.offsets, entries)
    columns["checksum"] = [()] * len(table)
    for name in ("warnings", "fit_key", "scoring", "run"):
        columns[name] = [""] * len(table)
    return pa.table(columns, schema=_SCHEMA)


# Rows that are set aside. A fit key is a hash, a dash, and the number of times that rows with that hash had
# been set aside before. So setting rows aside gives later rows a new key, and the old ones stay on disk.


def times_set_aside(folder: Path) -> Counter[str]:
    """For each hash, how often its rows were set aside. Several parts may have recorded the same time."""
    fit_keys = {fit_key for entry in _read_set_aside(folder) for fit_key in entry["fit_keys"]}
    return Counter(fit_key.rpartition("-")[0] for fit_key in fit_keys)


def record_set_aside(folder: Path, fit_keys: Sequence[str], reason: str) -> None:
    entries = _read_set_aside(folder)
    entries.append({"time": timestamp(), "reason": reason, "fit_keys": fit_keys})
    write_atomically(folder / _SET_ASIDE_FILE, json.dumps(entries, indent=1) + "\n")


def _read_set_aside(folder: Path) -> list[dict[str, Any]]:
    path = folder / _SET_ASIDE_FILE
    try:
        entries = json.loads(path.read_bytes()) if path.exists() else []
        return [{**entry, "fit_keys": list(map(str, entry["fit_keys"]))} for entry in entries]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is damaged, so it is not known which stored fits are stale. Restore it, "
            "or choose another folder with out=."
        ) from None


# From an Arrow table to pandas. A study may have millions of rows, so these avoid copies of the whole table.


def flat_columns(table: pa.Table, names: Sequence[str]) -> pd.DataFrame:
    """Some columns that are not nested. Texts are categorical, and sort as texts do."""
    return pd.DataFrame({name: _as_array(table[name]) for name in names}, copy=False)


def take(table: pa.Table, rows: Ints) -> pa.Table:
    """The rows at these positions. Arrow's own `take` would first copy the whole table into one piece."""
    is_wanted = np.zeros(len(table), bool)
    is_wanted[rows] = True
    positions_after_filter = np.searchsorted(np.flatnonzero(is_wanted), rows)
    return table.filter(is_wanted).take(positions_after_filter)


def rows_to_summarise(table: pa.Table, counts: Mapping[str, int]) -> Ints:
    """The positions of each key's first `counts[key]` replicates, once each and in order."""
    keys = _as_array(table["key"])
    replicates = _as_array(table["replicate"])
    order = np.lexsort((replicates, keys.codes))
    codes = keys.codes[order]
    replicates = replicates[order]
    count_by_code = np.array([counts.get(key, 0) for key in keys.categories])
    is_wanted = replicates <= count_by_code[codes]
    differs_from_previous = (codes[1:] != codes[:-1]) | (replicates[1:] != replicates[:-1])
    is_wanted[1:] &= differs_from_previous
    return order[is_wanted]


def unpack(table: pa.Table, counts: Mapping[str, int]) -> ReplicateTables:
    """The fits, estimates and scores of each key's first `counts[key]` replicates."""
    rows = rows_to_summarise(table, counts)
    fits = {name: _as_array(table[name])[rows] for name in _FIT_COLUMNS}
    estimates = _unnest(table["estimates"], rows, fits)
    scores = _unnest(table["scores"], rows, fits)
    return ReplicateTables(pd.DataFrame(fits, copy=False), estimates, scores)


def _unnest(lists: pa.ChunkedArray, rows: Ints, fits: dict[str, Any]) -> pd.DataFrame:
    """A row for each entry in the lists of these `rows`, labelled with its fit."""
    lengths, positions = _entry_positions(lists, rows)
    columns = {name: fits[name].repeat(lengths) for name in ("key", "replicate", "status")}
    entries = pc.list_flatten(lists)
    for field, values in zip(entries.type, entries.flatten(), strict=True):
        columns[field.name] = _as_array(values)[positions]
    return pd.DataFrame(columns, copy=False)


def _entry_positions(lists: pa.ChunkedArray, rows: Ints) -> tuple[Ints, Ints]:
    """How many entries each of these rows has, and where they all are in the flattened column."""
    all_lengths = _as_array(pc.list_value_length(lists))
    lengths = all_lengths[rows]
    shifts = all_lengths.cumsum()[rows] - lengths.cumsum()  # from a row's place in the result to its source
    return lengths, np.repeat(shifts, lengths) + np.arange(lengths.sum())


def _as_array(column: pa.ChunkedArray) -> Any:
    """Numbers as a NumPy array, and texts as a Categorical."""
    if column.type in (pa.string(), _COMPACT_TEXT):
        texts = column.dictionary_encode().to_pandas().array
        return texts.reorder_categories(sorted(texts.categories))
    empty = np.empty(0, column.type.to_pandas_dtype())  # the column may have no chunks
    return np.concatenate([empty, *map(np.asarray, column.chunks)])
