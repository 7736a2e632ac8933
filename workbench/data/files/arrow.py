"""Parquet and Arrow files, and folders of Parquet files."""

import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from workbench.data.files.stored import Stored
from workbench.data.memory import require_memory

# As floats, which is how pandas takes integers with gaps, long IDs would merge.
EXACT_INTEGERS = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def parquet_files(folder: Path) -> list[Path]:
    """By their ending or their first bytes. Writers keep their own records under names with . or _ first."""

    def is_data(file: Path) -> bool:
        if not file.is_file() or any(part[0] in "._" for part in file.relative_to(folder).parts):
            return False
        with file.open("rb") as opened:
            return file.suffix.lower() in (".parquet", ".pq") or opened.read(4) == b"PAR1"

    return sorted(filter(is_data, folder.rglob("*")))


def open_dataset(path: Path, kind: str = "Parquet") -> Any:
    """A file; or a folder, with every column of any of its files and of its name=value folders."""
    from pyarrow import dataset

    if not path.is_dir():
        return dataset.dataset(path, format=kind.lower())
    files = parquet_files(path := path.resolve())
    names = [file.as_posix() for file in files]
    schemas = [each.physical_schema for each in dataset.dataset(names, format="parquet").get_fragments()]
    fields: dict[str, list[pa.Field]] = {}
    for each in (each for schema in schemas for each in schema):
        fields.setdefault(each.name, []).append(each)
    keys: dict[str, set[str]] = {}
    for part in {part: None for file in files for part in file.relative_to(path).parts[:-1] if "=" in part}:
        key, _, value = map(unquote, part.partition("="))
        keys.setdefault(key, set()).add(value)
    partitions = [
        pa.field(key, _key_type(values - {_NO_VALUE})) for key, values in keys.items() if key not in fields
    ]
    return dataset.dataset(
        names,
        pa.schema([*map(_common_field, fields.values()), *partitions], schemas[0].metadata),
        format="parquet",
        partitioning=dataset.partitioning(pa.schema(partitions), flavor="hive"),
        partition_base_dir=path.as_posix(),
    )


def _key_type(values: set[str]) -> pa.DataType:
    """Whole numbers, unless that would merge two folders such as id=01 and id=1."""
    whole = all(re.fullmatch("-?[0-9]{1,18}", value) for value in values)
    return pa.int64() if whole and len(set(map(int, values))) == len(values) else pa.string()


def _common_field(fields: list[pa.Field]) -> pa.Field:
    try:
        common = pa.unify_schemas([pa.schema([each]) for each in fields], promote_options="permissive").field(
            0
        )
    except pa.ArrowException:  # such as numbers in one file and text in another
        common = fields[0].with_type(pa.string())
    return common.with_nullable(True)


def read_arrow(path: Path, kind: str) -> list[Stored]:
    source = open_dataset(path, kind)
    size = 8 * source.count_rows() * len(source.schema)
    require_memory(size, f"Reading {path.name}", "Take a part of it, or fit it from disk with blb.")
    table = source.to_table()
    columns = [
        stored_column(name, column) for name, column in zip(table.column_names, table.columns, strict=True)
    ]
    # pandas stores its index as columns, or as a range in the file's notes.
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    ranges = [
        each for each in index if isinstance(each, dict) and each["name"] not in (None, *table.column_names)
    ]
    first = [Stored(each["name"], range(each["start"], each["stop"], each["step"])) for each in ranges]
    first = [each for each in first if len(each.values) == len(table)]
    named = [each for each in columns if not each.name.startswith("__index_level_")]
    return first + sorted(named, key=lambda each: each.name not in index)


def stored_column(name: str, column: Any) -> Stored:
    try:
        exact = EXACT_INTEGERS.get if column.null_count else None
        return Stored(name, column.to_pandas(types_mapper=exact, date_as_object=False))
    except (pa.ArrowException, ValueError, OverflowError) as error:
        return Stored.unreadable(name, len(column), str(error).rstrip("."))
