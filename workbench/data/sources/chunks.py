"""Read a text file, a Parquet file or a DuckDB table in chunks of rows, by the rules of `read_table`."""

import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import islice
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import dataset

from workbench.data.files import read
from workbench.data.files.cells import column_name, read_failure, require_one_column
from workbench.data.files.column_types import tidy, typed_table
from workbench.data.files.decoding import open_unpacked
from workbench.data.files.delimited import Dialect, sniff, split_into_columns
from workbench.data.files.parquet import EXACT_INTEGERS, open_dataset
from workbench.data.files.stored import StoredColumn, table_from_stored
from workbench.data.files.summary_rows import summary_labels
from workbench.errors import InputError, unknown

CHUNK_VALUES = 2**21  # cells in a chunk of a Parquet file or a database
CHUNK_CHARACTERS = 2**24  # in a chunk of a text file
_SAMPLE_CELLS = 5000  # of a column of the model
_OTHER_SAMPLE_CELLS = 100  # of any other column, which may show the file's decimal mark
_MAX_LINES_IN_A_CELL = 1000


def connect(database: Path | None = None, **settings: Any) -> duckdb.DuckDBPyConnection:
    """A connection that can load no extension, and open no URL and no file but its database."""
    config = {"autoinstall_known_extensions": False, "autoload_known_extensions": False, **settings}
    name = ":memory:" if database is None else str(database.absolute())
    try:
        connection = duckdb.connect(name, read_only=database is not None, config=config)
    except (duckdb.ConnectionException, duckdb.IOException) as error:
        if not re.search("different configuration|lock|another process", str(error)):
            raise
        raise InputError(
            f"The database {name} is already open, in this program or in another. Close that connection "
            "first, as in connection.close()."
        ) from None
    connection.execute("SET enable_progress_bar = false; SET enable_external_access = false")
    return connection


def is_database(path: Path) -> bool:
    """Whether this is a DuckDB file, by its first bytes."""
    if path.is_dir():
        return False
    with path.open("rb") as file:
        return file.read(12)[8:] == b"DUCK"


@dataclass(frozen=True)
class ChunkedFile:
    """The columns `names` of a file. Iterating reads it again, and gives typed chunks in the file's order.

    A column's type must not depend on the chunk: 03/04 is a clear date only if 25/04 is seen too. So each
    chunk is typed together with the same sample, the first few thousand distinct cells of each text column.
    """

    path: Path
    names: Sequence[str]  # the subject's column comes first
    table: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: int | None = None
    missing: Sequence[str] = ()
    date_format: str | None = None

    def __iter__(self) -> Iterator[pd.DataFrame]:
        for raw in self._raw_chunks():
            frame = self._typed(raw)
            for name in self.names:
                failure = read_failure(frame[name])
                if failure:
                    raise InputError(failure.message)
            yield read.with_missing_codes_masked(frame, list(self.missing))

    def header(self) -> list[str]:
        """The names of all the file's columns."""
        if self._dialect is not None:
            return list(self._dialect.names)
        if not is_database(self.path):
            return list(map(column_name, open_dataset(self.path).schema.names))
        with self._database_table() as (connection, sql_name):
            return list(map(column_name, connection.sql(f"SELECT * FROM {sql_name}").columns))

    @cached_property
    def _dialect(self) -> Dialect | None:
        """None unless this is a text file."""
        if is_database(self.path) or read.format_of(self.path) != "text":
            return None
        return sniff(self.path, delimiter=self.delimiter, encoding=self.encoding, skip=self.skip)

    @cached_property
    def _sample_cells(self) -> dict[str, pa.Array]:
        """The first distinct cells of each text column. Reading stops when the model's have enough."""
        samples: dict[str, pa.Array] = {}
        for raw in self._raw_chunks():
            needs_more = False
            for name in raw.column_names:
                if not _is_text(raw[name].type):
                    continue
                if name in self.names and len(samples.get(name, ())) < _SAMPLE_CELLS:
                    samples[name] = _distinct_cells(samples.get(name), raw[name])[:_SAMPLE_CELLS]
                    needs_more = True
                elif name not in samples:
                    samples[name] = _distinct_cells(None, raw[name])[:_OTHER_SAMPLE_CELLS]
            if not needs_more:
                break
        return samples

    def _typed(self, raw: pa.Table) -> pd.DataFrame:
        """Type the chunk's text with the sample appended to it, and then cut the sample off."""
        text = {}
        for name, sample in self._sample_cells.items():
            own_cells = raw[name].cast(pa.string()).chunks if name in self.names else []
            text[name] = pa.chunked_array([*own_cells, _repeated_to_full_length(sample)])
        if self._dialect is not None:
            typed = typed_table(
                list(text), list(text.values()), self.decimal, self.date_format, self._dialect.delimiter
            )
            return typed[list(self.names)].iloc[: len(raw)]

        frame = raw.to_pandas(
            types_mapper=EXACT_INTEGERS.get, date_as_object=False, ignore_metadata=True, use_threads=False
        )
        if text:
            stored = [StoredColumn(name, column.to_pandas()) for name, column in text.items()]
            typed = table_from_stored(stored, self.missing, self.decimal, self.date_format)
            frame[list(text)] = typed.iloc[: len(raw)]
        return frame

    def _raw_chunks(self) -> Iterator[pa.Table]:
        """The chunks, before their text is typed."""
        if self._dialect is not None:
            return self._text_chunks(self._dialect)
        batches = self._database_batches() if is_database(self.path) else self._parquet_batches()
        return (table.rename_columns(list(self.names)) for table in _joined(batches, self._chunk_rows))

    @property
    def _chunk_rows(self) -> int:
        return max(1, CHUNK_VALUES // (len(self.names) + 4))

    def _names_in_file(self, header: Sequence[str]) -> list[str]:
        """The file's own spelling of each of `names`."""
        present = [column_name(label) for label in header]
        for name in self.names:
            require_one_column(name, present)
        return [header[present.index(name)] for name in self.names]

    def _parquet_batches(self) -> Iterator[pa.RecordBatch]:
        files = open_dataset(self.path)
        # As a plain string, a.b would mean a nested field.
        columns = {label: pc.field(label) for label in self._names_in_file(files.schema.names)}
        streamed = dataset.ParquetFragmentScanOptions(pre_buffer=False, use_buffered_stream=True)
        for fragment in files.get_fragments():
            # Arrow reads far ahead of a slow consumer, so it is given one row group at a time.
            for row_group in fragment.split_by_row_group():
                yield from row_group.to_batches(
                    files.schema,
                    columns,
                    batch_size=self._chunk_rows,
                    batch_readahead=0,
                    use_threads=False,
                    fragment_scan_options=streamed,
                )

    def _database_batches(self) -> Iterator[pa.RecordBatch]:
        with self._database_table() as (connection, sql_name):
            labels = self._names_in_file(connection.sql(f"SELECT * FROM {sql_name}").columns)
            query = f"SELECT {', '.join(map(_quoted, labels))} FROM {sql_name}"
            yield from connection.sql(query).to_arrow_reader(self._chunk_rows)

    @contextmanager
    def _database_table(self) -> Iterator[tuple[duckdb.DuckDBPyConnection, str]]:
        """An open connection, and the table's full name as SQL spells it."""
        with connect(self.path, memory_limit="256MB", threads=1) as connection:
            query = "SELECT table_catalog, table_schema, table_name FROM information_schema.tables"
            sql_names = {}
            for catalog, schema, table in connection.execute(query).fetchall():
                short_name = f"{schema}.{table}".removeprefix("main.")
                sql_names[short_name] = ".".join(map(_quoted, (catalog, schema, table)))
            if self.table is None and len(sql_names) != 1:
                raise InputError(
                    f"{self.path.name} has {len(sql_names)} tables. "
                    f"Give table= one of: {', '.join(sql_names)}."
                )
            if self.table is not None and self.table not in sql_names:
                raise unknown("table", self.table, sql_names)
            chosen = self.table or next(iter(sql_names))
            yield connection, sql_names[chosen]

    def _text_chunks(self, dialect: Dialect) -> Iterator[pa.Table]:
        """All the file's columns, as tidy text, without blank rows."""
        name_in_model = dict(zip(self._names_in_file(dialect.names), self.names, strict=True))
        # The other columns get names that are distinct, and that no model can use.
        names = [name_in_model.get(label, f" {k} {label}") for k, label in enumerate(dialect.names)]
        last_subjects = pa.array([], pa.string())
        with io.TextIOWrapper(open_unpacked(self.path), dialect.encoding, newline=None) as file:
            lines_read = len(list(islice(file, dialect.skip)))
            while text := _next_whole_rows(file):
                columns = split_into_columns(text, replace(dialect, skip=lines_read), self.path.name)
                columns = [tidy(column, self.missing) for column in columns]
                lines_read += text.count("\n")
                has_content = reduce(pc.or_, map(pc.is_valid, columns))
                chunk = pa.table(columns, names).filter(has_content)
                if len(chunk):
                    last_subjects = pa.concat_arrays([last_subjects[-100:], *chunk[self.names[0]].chunks])
                    yield chunk
        labels = summary_labels([last_subjects])
        if labels:
            raise InputError(
                f"The last row of {self.path.name} is marked {labels[-1]!r}, and is no subject's. Remove it."
            )


def _distinct_cells(earlier: pa.Array | None, column: pa.ChunkedArray) -> pa.Array:
    """The earlier distinct cells, and then the new ones of this column."""
    parts = [] if earlier is None else [earlier]
    cells = pa.chunked_array([*parts, *column.cast(pa.string()).chunks], pa.string())
    return pc.unique(cells).drop_null()


def _repeated_to_full_length(sample: pa.Array) -> pa.Array:
    """All samples get one length, so that the columns stay equally long."""
    if len(sample) == 0:
        return pa.nulls(_SAMPLE_CELLS, pa.string())
    return sample.take(np.arange(_SAMPLE_CELLS) % len(sample))


def _next_whole_rows(file: io.TextIOWrapper) -> str:
    """The next lines, up to one that does not end inside a quoted cell."""
    parts = [file.read(CHUNK_CHARACTERS), file.readline()]
    n_quotes = sum(part.count('"') for part in parts)
    while n_quotes % 2 and parts[-1] and len(parts) < _MAX_LINES_IN_A_CELL:
        parts.append(file.readline())
        n_quotes += parts[-1].count('"')
    return "".join(parts)


def _joined(batches: Iterable[pa.RecordBatch], target_rows: int) -> Iterator[pa.Table]:
    """Small batches, such as those of small files, joined until they have half of `target_rows` or more."""
    waiting: list[pa.RecordBatch] = []
    n_rows = 0
    for batch in batches:
        waiting.append(batch)
        n_rows += len(batch)
        if 2 * n_rows >= target_rows:
            yield pa.Table.from_batches(waiting)
            waiting = []
            n_rows = 0
    if n_rows:
        yield pa.Table.from_batches(waiting)


def _is_text(data_type: pa.DataType) -> bool:
    return data_type in (pa.string(), pa.large_string(), pa.string_view())


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
