"""Read Parquet and Arrow files, and folders of Parquet files such as Spark and DuckDB write."""

import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from workbench.data.files.decoding import TOO_LARGE_REMEDY
from workbench.data.files.stored import StoredColumn
from workbench.data.size_limits import require_memory
from workbench.errors import InputError

# By default pandas turns integers with missing values into floats, which would merge long IDs.
EXACT_INTEGERS = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
_TABLE_LOGS = {
    "Delta Lake": "_delta_log/*",
    "Apache Iceberg": "metadata/*.metadata.json",
    "Apache Hudi": ".hoodie/*",
}
_MISSING_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def read_arrow(path: Path, file_format: str) -> list[StoredColumn]:
    """The columns of a Parquet or Arrow file. Those that were a pandas index come first."""
    source = open_dataset(path, file_format)
    n_bytes = 8 * source.count_rows() * len(source.schema)
    require_memory(n_bytes, f"Reading {path.name}", TOO_LARGE_REMEDY)
    table = source.to_table()
    columns = [
        _stored_column(name, column)
        for name, column in zip(table.column_names, table.columns, strict=True)
        if not name.startswith("__index_level_")  # an index with no name
    ]
    # pandas lists each level of its index, as the name of a column or as a dict that describes a range.
    index_levels = (table.schema.pandas_metadata or {}).get("index_columns", [])
    index_first = sorted(columns, key=lambda column: column.name not in index_levels)
    return _named_ranges(index_levels, table) + index_first


def _named_ranges(index_levels: list[Any], table: pa.Table) -> list[StoredColumn]:
    """A column for a named index that pandas stored only as its start, stop and step."""
    columns = []
    for level in index_levels:
        if isinstance(level, dict) and level["name"] not in (None, *table.column_names):
            values = range(level["start"], level["stop"], level["step"])
            if len(values) == len(table):
                columns.append(StoredColumn(level["name"], values))
    return columns


def _stored_column(name: str, column: Any) -> StoredColumn:
    try:
        types_mapper = EXACT_INTEGERS.get if column.null_count else None
        return StoredColumn(name, column.to_pandas(types_mapper=types_mapper, date_as_object=False))
    except (pa.ArrowException, ValueError, OverflowError) as error:
        return StoredColumn.unreadable(name, len(column), str(error).rstrip("."))


def parquet_files(folder: Path) -> list[Path]:
    """The Parquet files at any depth in a folder, known by their ending or their first bytes."""

    def is_data(file: Path) -> bool:
        # Writers keep their own records under names that begin with . or _.
        is_hidden = any(part[0] in "._" for part in file.relative_to(folder).parts)
        if is_hidden or not file.is_file():
            return False
        with file.open("rb") as opened:
            return file.suffix.lower() in (".parquet", ".pq") or opened.read(4) == b"PAR1"

    return sorted(filter(is_data, folder.rglob("*")))


def open_dataset(path: Path, file_format: str = "Parquet") -> Any:
    """An Arrow dataset. A folder has every column of any of its files, and of its name=value folders."""
    from pyarrow import dataset

    if not path.is_dir():
        return dataset.dataset(path, format=file_format.lower())
    folder = path.resolve()
    files = parquet_files(folder)
    _refuse_versioned_tables(folder, files)
    file_names = [file.as_posix() for file in files]
    fragments = dataset.dataset(file_names, format="parquet").get_fragments()
    schemas = [fragment.physical_schema for fragment in fragments]
    fields_by_name: dict[str, list[pa.Field]] = {}
    for schema in schemas:
        for field in schema:
            fields_by_name.setdefault(field.name, []).append(field)
    partitions = [field for field in _partition_fields(folder, files) if field.name not in fields_by_name]
    return dataset.dataset(
        file_names,
        pa.schema([*map(_common_field, fields_by_name.values()), *partitions], schemas[0].metadata),
        format="parquet",
        partitioning=dataset.partitioning(pa.schema(partitions), flavor="hive"),
        partition_base_dir=folder.as_posix(),
    )


def _refuse_versioned_tables(folder: Path, files: list[Path]) -> None:
    """Such a table keeps the files that it has replaced, and only its log says which rows are current."""
    holders = {parent for file in files for parent in file.parents}  # the table may be above, or inside
    for holder in sorted(holders):
        for system, pattern in _TABLE_LOGS.items():
            if any(holder.glob(pattern)):
                what = "is, or is part of," if folder.is_relative_to(holder) else "holds"
                raise InputError(
                    f"{folder} {what} a table of {system}, whose Parquet files may include old "
                    f"rows. Read it with a library for {system}, and pass that table or save it as one file."
                )


def _partition_fields(folder: Path, files: list[Path]) -> list[pa.Field]:
    """A field for each name that occurs in subfolders called name=value."""
    subfolders = dict.fromkeys(part for file in files for part in file.relative_to(folder).parts[:-1])
    values_by_name: dict[str, set[str]] = {}
    for subfolder in subfolders:
        name, equals_sign, value = subfolder.partition("=")
        if equals_sign:
            values_by_name.setdefault(unquote(name), set()).add(unquote(value))
    return [
        pa.field(name, _partition_type(values - {_MISSING_PARTITION}))
        for name, values in values_by_name.items()
    ]


def _partition_type(values: set[str]) -> pa.DataType:
    """Whole numbers, unless that would merge two folders such as id=01 and id=1."""
    all_integers = all(re.fullmatch("-?[0-9]{1,18}", value) for value in values)
    return pa.int64() if all_integers and len(set(map(int, values))) == len(values) else pa.string()


def _common_field(fields: list[pa.Field]) -> pa.Field:
    """One field that can hold a column whose type differs between files."""
    schemas = [pa.schema([field]) for field in fields]
    try:
        common = pa.unify_schemas(schemas, promote_options="permissive").field(0)
    except pa.ArrowException:  # such as numbers in one file and text in another
        common = fields[0].with_type(pa.string())
    return common.with_nullable(True)
