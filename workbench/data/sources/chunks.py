"""A table too large for memory, as typed chunks in the file's own order, by the rules of `read_table`."""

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
from workbench.data.files.arrow import EXACT_INTEGERS, open_dataset
from workbench.data.files.decoding import open_unpacked
from workbench.data.files.dialect import Dialect, cells_of, sniff
from workbench.data.files.labels import unreadable
from workbench.data.files.parse import tidy, typed_table
from workbench.data.files.stored import Stored, interpreted
from workbench.data.files.summaries import summary_marks
from workbench.data.formulas.expressions import column_name
from workbench.errors import InputError, unknown

CHUNK_VALUES = 2**21  # cells of a typed file, read at once
CHUNK_CHARACTERS = 2**24
_WITNESSES = 5000  # distinct cells of a column that are typed along with each chunk
_BYSTANDERS = 100  # and of a column outside the model, which may show the file's decimal mark
_LINES_IN_A_CELL = 1000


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
    if path.is_dir():
        return False
    with path.open("rb") as file:
        return file.read(12)[8:] == b"DUCK"


@dataclass(frozen=True)
class Chunks:
    """The columns `names` of a file. Iterating reads it afresh.

    A column's type must not depend on the chunk: 03/04 is a date only in the light of 25/04. So each
    chunk is typed together with the same witnesses, the first few thousand distinct cells of its columns.
    """

    path: Path
    names: Sequence[str]  # the subject's first
    table: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: int | None = None
    missing: Sequence[str] = ()
    date_format: str | None = None

    def __iter__(self) -> Iterator[pd.DataFrame]:
        for raw in self._raw():
            frame = self._typed(raw)
            if failure := next(filter(None, (unreadable(frame[name]) for name in self.names)), None):
                raise InputError(failure.message)
            yield read.without_coded_missing(frame, list(self.missing))

    def header(self) -> list[str]:
        """The names of all the file's columns."""
        if self._dialect is not None:
            return list(self._dialect.names)
        if not is_database(self.path):
            return list(map(column_name, open_dataset(self.path).schema.names))
        with self._database_table() as (connection, source):
            return list(map(column_name, connection.sql(f"SELECT * FROM {source}").columns))

    @cached_property
    def _dialect(self) -> Dialect | None:
        if is_database(self.path) or read.format_of(self.path) != "text":
            return None
        return sniff(self.path, delimiter=self.delimiter, encoding=self.encoding, skip=self.skip)

    @cached_property
    def _witnesses(self) -> dict[str, pa.Array]:
        found: dict[str, pa.Array] = {}
        for raw in self._raw():
            text = [name for name in raw.column_names if _is_text(raw[name].type)]
            open_names = [name for name in text if len(found.get(name, ())) < _WITNESSES]
            for name in open_names:
                if name in self.names or name not in found:
                    cells = [*raw[name].cast(pa.string()).chunks, found.get(name, pa.array([], pa.string()))]
                    distinct = pc.unique(pa.chunked_array([cells[-1], *cells[:-1]])).drop_null()
                    found[name] = distinct[: _WITNESSES if name in self.names else _BYSTANDERS]
            if not set(open_names) & set(self.names):
                break
        return found

    def _typed(self, raw: pa.Table) -> pd.DataFrame:
        text = {}
        for name, witnesses in self._witnesses.items():
            own = raw[name].cast(pa.string()).chunks if name in self.names else []
            repeated = witnesses.take(np.arange(_WITNESSES) % len(witnesses)) if len(witnesses) else None
            text[name] = pa.chunked_array([*own, repeated or pa.nulls(_WITNESSES, pa.string())])
        if self._dialect is not None:
            typed = typed_table(
                list(text), list(text.values()), self.decimal, self.date_format, self._dialect.delimiter
            )
            return typed[list(self.names)].iloc[: len(raw)]
        frame = raw.to_pandas(
            types_mapper=EXACT_INTEGERS.get, date_as_object=False, ignore_metadata=True, use_threads=False
        )
        if text:
            stored = [Stored(name, column.to_pandas()) for name, column in text.items()]
            typed = interpreted(stored, self.missing, self.decimal, self.date_format)
            frame[list(text)] = typed.iloc[: len(raw)]
        return frame

    def _raw(self) -> Iterator[pa.Table]:
        if self._dialect is not None:
            return self._text_chunks(self._dialect)
        batches = self._database_batches() if is_database(self.path) else self._parquet_batches()
        return (table.rename_columns(list(self.names)) for table in _gathered(batches, self._rows))

    @property
    def _rows(self) -> int:
        return max(1, CHUNK_VALUES // (len(self.names) + 4))

    def _spelt(self, labels: Sequence[str]) -> list[str]:
        """The file's own spelling of each name."""
        present = [column_name(label) for label in labels]
        for name in self.names:
            if name not in present:
                raise unknown("column", name, present)
            if present.count(name) > 1:
                raise InputError(f"The table has {present.count(name)} columns called {name!r}. Rename one.")
        return [labels[present.index(name)] for name in self.names]

    def _parquet_batches(self) -> Iterator[pa.RecordBatch]:
        files = open_dataset(self.path)
        spelt = self._spelt(files.schema.names)
        # As a plain string, a.b would mean a nested field.
        columns = {label: pc.field(label) for label in spelt}
        streamed = dataset.ParquetFragmentScanOptions(pre_buffer=False, use_buffered_stream=True)
        for fragment in files.get_fragments():
            # Arrow reads far ahead of a slow consumer, so it is given one row group at a time.
            for group in fragment.split_by_row_group():
                yield from group.to_batches(
                    files.schema, columns, batch_size=self._rows, batch_readahead=0, use_threads=False,
                    fragment_scan_options=streamed,
                )  # fmt: skip

    def _database_batches(self) -> Iterator[pa.RecordBatch]:
        with self._database_table() as (connection, source):
            spelt = self._spelt(connection.sql(f"SELECT * FROM {source}").columns)
            query = f"SELECT {', '.join(map(_quoted, spelt))} FROM {source}"
            yield from connection.sql(query).to_arrow_reader(self._rows)

    @contextmanager
    def _database_table(self) -> Iterator[tuple[duckdb.DuckDBPyConnection, str]]:
        with connect(self.path, memory_limit="256MB", threads=1) as connection:
            listed = connection.execute(
                "SELECT table_catalog, table_schema, table_name FROM information_schema.tables"
            )
            tables = {".".join(each[1:]).removeprefix("main."): each for each in listed.fetchall()}
            if self.table is None and len(tables) != 1:
                raise InputError(
                    f"{self.path.name} has {len(tables)} tables. Give table= one of: {', '.join(tables)}."
                )
            if self.table is not None and self.table not in tables:
                raise unknown("table", self.table, tables)
            yield connection, ".".join(map(_quoted, tables[self.table or next(iter(tables))]))

    def _text_chunks(self, dialect: Dialect) -> Iterator[pa.Table]:
        spelt = dict(zip(self._spelt(dialect.names), self.names, strict=True))
        names = [spelt.get(label, f" {k} {label}") for k, label in enumerate(dialect.names)]
        last = pa.array([], pa.string())
        with io.TextIOWrapper(open_unpacked(self.path), dialect.encoding, newline=None) as file:
            line = len(list(islice(file, dialect.skip)))
            while text := _whole_rows(file):
                columns = [
                    tidy(each, self.missing)
                    for each in cells_of(text, replace(dialect, skip=line), self.path.name)
                ]
                chunk = pa.table(columns, names).filter(reduce(pc.or_, map(pc.is_valid, columns)))
                line += text.count("\n")
                if len(chunk):
                    last = pa.concat_arrays([last[-100:], *chunk[self.names[0]].chunks])
                    yield chunk
        if marks := summary_marks([last]):
            raise InputError(
                f"The last row of {self.path.name} is marked {marks[-1]!r}, and is no subject's. Remove it."
            )


def _whole_rows(file: io.TextIOWrapper) -> str:
    """The next lines, up to one that does not end inside a quoted cell."""
    parts = [file.read(CHUNK_CHARACTERS), file.readline()]
    quotes = sum(part.count('"') for part in parts)
    while quotes % 2 and parts[-1] and len(parts) < _LINES_IN_A_CELL:
        parts.append(file.readline())
        quotes += parts[-1].count('"')
    return "".join(parts)


def _gathered(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[pa.Table]:
    """Small batches, such as those of small files, joined to about `rows` rows."""
    held: list[pa.RecordBatch] = []
    count = 0
    for batch in batches:
        held.append(batch)
        if 2 * (count := count + len(batch)) >= rows:
            yield pa.Table.from_batches(held)
            held, count = [], 0
    if count:
        yield pa.Table.from_batches(held)


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
