"""A file of any size as a Source.

DuckDB sorts the complete rows by subject, and uses a temporary folder when memory is short. The sorted rows
become Panels of bounded size, which are kept in that folder until they are needed.
"""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from workbench.arrays import Ints
from workbench.data.files import read
from workbench.data.files.decoding import read_bytes
from workbench.data.formulas.formula import as_panel
from workbench.data.formulas.model_formula import ModelFormula, parse_model
from workbench.data.grouping import several_factors_error
from workbench.data.panel import Panel
from workbench.data.sources.chunks import ChunkedFile, connect, is_database
from workbench.data.sources.first_pass import FirstPass
from workbench.data.sources.source import BATCH_VALUES, ROW_ARRAYS, PanelSource, Source, join_panels
from workbench.errors import InputError

SMALL_TEXT = 2**24  # a text file with fewer bytes fits in one chunk, and is simply read into memory
_SORT_MEMORY = "400MB"
_SAVED_ARRAYS = (*ROW_ARRAYS, "offsets")


class DiskSource(Source):
    """Panels kept as files in `folder`, of which only the rows asked for are read."""

    def __init__(self, panels: Iterable[Panel], folder: Path) -> None:
        self._folder = folder
        self._starts = [0]  # the position of each Panel's first subject, and then the number of subjects
        self.n_obs = 0
        for number, panel in enumerate(panels):
            for name in _SAVED_ARRAYS:
                np.save(self._file(number, name), getattr(panel, name))
            self._starts.append(self._starts[-1] + panel.n_subjects)
            self.n_obs += panel.n_obs
        self.n_subjects = self._starts[-1]
        self._template = panel.take([0])  # has what all the Panels share, such as the names of columns

    def _file(self, number: int, name: str) -> Path:
        return self._folder / f"{number}.{name}.npy"

    def _panel(self, number: int) -> Panel:
        """The arrays are memory-mapped, so their memory goes back to the system along with the Panel."""
        arrays = {name: np.load(self._file(number, name), mmap_mode="r") for name in _SAVED_ARRAYS}
        positions = np.arange(self._starts[number], self._starts[number + 1])
        return replace(self._template, subjects=positions, rows=None, **arrays)

    def take(self, positions: Ints) -> Panel:
        positions_by_panel = np.split(positions, np.searchsorted(positions, self._starts[1:-1]))
        parts = []
        for number, wanted in enumerate(positions_by_panel):
            if len(wanted):
                parts.append(self._panel(number).take(wanted - self._starts[number]))
        return join_panels(parts)

    def __iter__(self) -> Iterator[Panel]:
        return map(self._panel, range(len(self._starts) - 1))


@contextmanager
def open_file(
    formula: str, file: str | os.PathLike[str], variance: str | None, table: str | None = None, **options: Any
) -> Iterator[Source]:
    """The subjects in a file. `table` names one in a database, and `options` are those of `read_table`."""
    path = read.existing_path(file)
    file_format = "DuckDB" if is_database(path) else read.format_of(path)
    if table is not None and file_format != "DuckDB":
        raise InputError(f"table= is for DuckDB databases, and {path.name} is not one. Leave it out.")
    if not _is_read_in_chunks(path, file_format):
        yield PanelSource(_panel_in_memory(formula, path, variance, options))
        return

    dialect_options = {name: options.get(name) for name in read.DIALECT_OPTIONS}
    options |= read.checked_options(file_format, options.get("decimal"), dialect_options)
    options["missing"] = read.missing_marks(options.get("missing", ()))
    chunks = ChunkedFile(path, names=(), table=table, **options)
    with tempfile.TemporaryDirectory(prefix="workbench-") as folder:
        try:
            model = parse_model(formula, chunks.header, variance=variance)
            _require_one_subject_column(model)
            source = _sorted_source(model, replace(chunks, names=model.columns), Path(folder))
        except UnicodeError:
            raise InputError(
                f"{path.name} does not keep to the encoding of its first lines. "
                "Name it, as in encoding='cp1252'."
            ) from None
        except (duckdb.Error, pa.ArrowException, OSError, EOFError) as error:
            reason = str(error).strip().splitlines()[0].rstrip(".")
            raise InputError(
                f"Cannot read {path} as {file_format} data: {reason}. "
                "If the disk is full, point TMPDIR at one with room for three times the model's columns."
            ) from error
        yield source


def _is_read_in_chunks(path: Path, file_format: str) -> bool:
    if file_format == "text":
        return len(read_bytes(path, SMALL_TEXT)) >= SMALL_TEXT
    return file_format in ("DuckDB", "Parquet")


def _panel_in_memory(formula: str, path: Path, variance: str | None, options: dict[str, Any]) -> Panel:
    frame = read.read_leniently(path, **options)
    return as_panel(formula, frame, variance=variance, blocks=variance is None)


def _require_one_subject_column(model: ModelFormula) -> None:
    if len(model.groupings) > 1:
        raise several_factors_error([grouping.name for grouping in model.groupings], "blb")
    if len(model.group_columns) > 1:
        raise InputError(
            f"A large file needs one subject column, not {model.subject}. Join them in the file."
        )


def _sorted_source(model: ModelFormula, chunks: ChunkedFile, folder: Path) -> DiskSource:
    first_pass = FirstPass(model)
    with connect(memory_limit=_SORT_MEMORY, temp_directory=str(folder / "sort"), threads=1) as connection:
        for number, chunk in enumerate(chunks):
            connection.register("chunk", first_pass.complete_rows(chunk))
            statement = (
                "CREATE TABLE visits AS FROM chunk" if number == 0 else "INSERT INTO visits FROM chunk"
            )
            connection.execute(statement)
        first_pass.require_rows()
        one_row = connection.sql("FROM visits LIMIT 1").to_arrow_table()
        design = first_pass.design(one_row)

        # Refuse a formula that is not a mixed model's now, before the long sort.
        two_subjects = design.panel(first_pass.frame(one_row)).take([0, 0])
        as_panel(two_subjects, blocks=not model.variance)

        # The same order as that of PanelSource, so that a seed picks the same subjects.
        in_order = connection.sql("FROM visits ORDER BY length(subject), subject")
        batch_rows = BATCH_VALUES // (len(model.columns) + 8)
        batches = _whole_subjects(in_order.to_arrow_reader(batch_rows))
        source = DiskSource((design.panel(first_pass.frame(batch)) for batch in batches), folder)
    source.n_dropped = first_pass.n_dropped
    return source


def _whole_subjects(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Sorted batches, cut again so that no subject is split between two."""
    last_subject: list[pa.RecordBatch] = []  # its rows may go on in the next batch
    for batch in batches:
        table = pa.Table.from_batches([*last_subject, batch])
        last_subject_start = pc.index(table["subject"], table["subject"][-1]).as_py()
        last_subject = table[last_subject_start:].to_batches()
        if last_subject_start > 0:
            yield table[:last_subject_start]
    yield pa.Table.from_batches(last_subject)
