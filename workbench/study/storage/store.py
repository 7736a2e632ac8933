"""The Parquet shards of a result folder: a row for each attempted fit."""

import json
import uuid
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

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
    },
    metadata={"format_version": str(FORMAT_VERSION)},
)


def require_known_format(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, from a later workbench than this one. Upgrade to open it."
        )


def as_table(
    rows: Sequence[Row], keys: Mapping[str, str], factors: dict[str, Any], seconds: float
) -> pa.Table:
    """The rows of one batch. `keys` has each method's key, and `seconds` is the whole batch's time."""
    numbers = np.concatenate([row.estimates for row in rows])
    names = pa.array([name for row in rows for name in row.parameters], pa.string())
    estimates = pa.StructArray.from_arrays([names, *map(pa.array, numbers.T)], fields=list(_ESTIMATE))
    offsets = offsets_from_counts([len(row.parameters) for row in rows]).astype(np.int32)
    columns = {name: [getattr(row, name) for row in rows] for name in _SCHEMA.names if name in Row._fields}
    fitting = np.nan_to_num(columns["seconds"])
    others = {
        "key": [keys[row.method] for row in rows],
        "cell": [json.dumps(factors)] * len(rows),
        "worker_seconds": fitting + (seconds - fitting.sum()) / len(rows),
        "estimates": pa.ListArray.from_arrays(offsets, estimates),
    }
    return pa.table({**columns, **others}, schema=_SCHEMA)


def write_shard(folder: Path, table: pa.Table) -> None:
    buffer = pa.BufferOutputStream()
    pq.write_table(table, buffer, compression="zstd")
    write_atomically(folder / "replicates" / f"{uuid.uuid4().hex}.parquet", buffer.getvalue().to_pybytes())


def read_shards(folder: Path, keys: Collection[str]) -> pa.Table:
    """The stored rows that carry one of `keys`. Others stay on disk, untouched."""
    tables, wanted = [_SCHEMA.empty_table()], pa.array(list(keys), pa.string())
    for path in sorted((folder / "replicates").glob("*.parquet")):
        try:
            with pq.ParquetFile(path) as file:
                table = file.read(use_threads=False)
            require_known_format(int((table.schema.metadata or {})[b"format_version"]), path)
            tables.append(_upgraded(table.filter(pc.is_in(table["key"], wanted))))
        except (pa.ArrowException, OSError, KeyError):
            warnings.warn(f"{path} is not a readable shard. It is left in place, and not used.", stacklevel=2)
    return pa.concat_tables(tables)


def _upgraded(table: pa.Table) -> pa.Table:
    """Rows of any format in today's columns. What an earlier format did not store is empty or NaN."""
    if table.schema.equals(_SCHEMA):
        return table
    blank = {field.name: "" for field in _SCHEMA if field.type == pa.string()}
    unknown = dict.fromkeys(ESTIMATE_COLUMNS, np.nan)
    rows = [
        {**blank, **row, "estimates": [{**unknown, **each} for each in row["estimates"]]}
        for row in table.to_pylist()
    ]
    return pa.Table.from_pylist(rows, schema=_SCHEMA)


def unpack(table: pa.Table, counts: Mapping[str, int]) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The fits, estimates and scores of each key's first `counts[key]` replicates, once each and in order."""
    fits = table.drop_columns(["cell", "method", "estimates", "scores"]).to_pandas()
    fits = fits[fits["replicate"] <= fits["key"].map(counts).astype(float)].drop_duplicates(
        ["key", "replicate"]
    )
    fits = fits.sort_values(["key", "replicate"])
    kept = table.take(fits.index.to_numpy())

    def flat(name: str) -> pd.DataFrame:
        nested = kept[name].combine_chunks()
        owners = kept.select(["key", "replicate", "status"]).take(pc.list_parent_indices(nested))
        return pd.concat(
            [owners.to_pandas(), pa.RecordBatch.from_struct_array(nested.flatten()).to_pandas()], axis=1
        )

    return fits.reset_index(drop=True), flat("estimates"), flat("scores")
