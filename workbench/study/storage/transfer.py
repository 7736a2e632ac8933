"""Copy replicates from one result folder into another, under the keys that the other gives them."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from workbench.arrays import Floats
from workbench.console import say
from workbench.study.storage.shards import (
    flat_columns,
    read_shards,
    record_set_aside,
    row_key,
    take,
    times_set_aside,
    write_shard,
)

_MAX_SHARD_ROWS = 50_000  # a reader holds one whole shard at a time
_RELATIVE_TOLERANCE = 1e-6  # another CPU may round differently


def bring_rows(
    target: Path, tables: Iterable[pa.Table], time_limit: float | None, keep_equal: bool = False
) -> dict[str, str]:
    """Store those of these rows that `target` lacks. Returns the new key for each of their keys.

    Where `target` has the same replicate from another run, the two might disagree. The rows that are brought
    win: the target's rows of that method and cell are set aside. With `keep_equal`, they stay if the two do
    agree. That is for parts, which cannot replace all that would be set aside.
    """
    table = pa.concat_tables(tables)
    rows, keys = _relabelled(table, target, time_limit)
    stored_table = read_shards(target, set(keys.values()))
    stored = flat_columns(stored_table, ["key", "replicate", "run"])
    is_copied = _are_among(rows, stored, ["key", "replicate", "run"])
    is_rival = _are_among(rows, stored, ["key", "replicate"]) & ~is_copied
    replaced = sorted(set(rows.loc[is_rival, "fit_key"]) - {""})
    if replaced and keep_equal:
        pairs = (
            rows[is_rival]
            .reset_index(names="new")
            .merge(stored.reset_index(names="old"), on=["key", "replicate"])
        )
        replaced = [
            str(fit_key)
            for fit_key, own in pairs.groupby("fit_key", observed=True)
            if not _agree(take(table, own["new"].to_numpy()), take(stored_table, own["old"].to_numpy()))
        ]
        is_copied |= is_rival
    if replaced:
        say(f"{target} has some of these replicates from another run. Those are set aside.")
        record_set_aside(target, replaced, "A merge brought the same replicates from another run.")
        is_copied &= ~rows["fit_key"].isin(replaced)
        rows, keys = _relabelled(table, target, time_limit)

    for name in ("key", "fit_key"):
        table = table.set_column(
            table.column_names.index(name), name, pa.array(rows[name].astype("category"))
        )
    table = table.filter(pa.array(~is_copied))
    for start in range(0, len(table), _MAX_SHARD_ROWS):
        write_shard(target, table.slice(start, _MAX_SHARD_ROWS))
    return keys


def _relabelled(
    table: pa.Table, target: Path, time_limit: float | None
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The labels of the rows with the keys of `target`, which count how often it set such rows aside."""
    times = times_set_aside(target)
    rows = flat_columns(table, ["key", "fit_key", "scoring", "replicate", "run"])
    keys = {}
    fit_keys = {}
    for key, fit_key, scoring in rows[["key", "fit_key", "scoring"]].drop_duplicates().to_numpy():
        unit_hash = fit_key.rpartition("-")[0]  # format 1 has none
        fit_keys[key] = f"{unit_hash}-{times[unit_hash]}" if unit_hash else fit_key
        keys[key] = key if fit_keys[key] == fit_key else row_key(fit_keys[key], time_limit, scoring)
    return rows.assign(key=rows["key"].map(keys), fit_key=rows["key"].map(fit_keys)), keys


def _agree(one: pa.Table, other: pa.Table) -> bool:
    """Whether these rows have the same outcomes, estimates and scores, one by one."""
    if one["status"].to_pylist() != other["status"].to_pylist():
        return False
    numbers, others = _numbers(one), _numbers(other)
    return len(numbers) == len(others) and np.allclose(
        numbers, others, _RELATIVE_TOLERANCE, 0, equal_nan=True
    )


def _numbers(table: pa.Table) -> Floats:
    fields = [field for name in ("estimates", "scores") for field in pc.list_flatten(table[name]).flatten()]
    return np.concatenate([field.to_numpy() for field in fields if pa.types.is_floating(field.type)])


def _are_among(rows: pd.DataFrame, others: pd.DataFrame, columns: list[str]) -> pd.Series:
    found = pd.MultiIndex.from_frame(rows[columns]).isin(pd.MultiIndex.from_frame(others[columns]))
    return pd.Series(found, index=rows.index)
