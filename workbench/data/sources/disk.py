"""A file of any size as a Source.

DuckDB sorts the complete rows by subject, spilling to a temporary folder. The sorted rows become
Panels of bounded size, which wait in that folder until they are needed.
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
from workbench.data.formulas.syntax import Model, parse_model
from workbench.data.panel import Panel
from workbench.data.sources.chunks import Chunks, connect, is_database
from workbench.data.sources.source import BATCH_VALUES, COLUMNS, PanelSource, Source, join
from workbench.data.sources.survey import Survey
from workbench.errors import InputError

SMALL_TEXT = 2**24  # characters: a text file that fits in one chunk is simply read
_SORT_MEMORY = "400MB"


class DiskSource(Source):
    """Panels kept as files in `folder`, of which only the rows asked for are read."""

    def __init__(self, panels: Iterable[Panel], folder: Path) -> None:
        self._folder, self._starts, self.n_obs = folder, [0], 0
        for number, panel in enumerate(panels):
            for name in (*COLUMNS, "offsets"):
                np.save(folder / f"{number}.{name}.npy", getattr(panel, name))
            self._starts.append(self._starts[-1] + panel.n_subjects)
            self.n_obs += panel.n_obs
        self._pattern, self.n_subjects = panel.take([0]), self._starts[-1]

    def _panel(self, number: int) -> Panel:
        """Mapped, not read; the memory goes back to the system along with the Panel."""
        arrays = {
            name: np.load(self._folder / f"{number}.{name}.npy", mmap_mode="r")
            for name in (*COLUMNS, "offsets")
        }
        positions = np.arange(*self._starts[number : number + 2])
        return replace(self._pattern, subjects=positions, rows=None, **arrays)

    def take(self, positions: Ints) -> Panel:
        groups = np.split(positions, np.searchsorted(positions, self._starts[1:-1]))
        return join(
            [self._panel(k).take(each - self._starts[k]) for k, each in enumerate(groups) if len(each)]
        )

    def __iter__(self) -> Iterator[Panel]:
        return map(self._panel, range(len(self._starts) - 1))


@contextmanager
def open_file(
    formula: str, file: str | os.PathLike[str], variance: str | None, table: str | None = None, **options: Any
) -> Iterator[Source]:
    """The subjects in a file. `options` are those of `read_table`."""
    path = read.existing_path(file)
    kind = "DuckDB" if is_database(path) else read.format_of(path)
    if table is not None and kind != "DuckDB":
        raise InputError(f"table= is for DuckDB databases, and {path.name} is not one. Leave it out.")
    if kind not in ("DuckDB", "Parquet") and (
        kind != "text" or len(read_bytes(path, SMALL_TEXT)) < SMALL_TEXT
    ):
        yield PanelSource(
            as_panel(
                formula, read.read_leniently(path, **options), variance=variance, blocks=variance is None
            )
        )
        return

    if options.get("delimiter") in (r"\t", "tab"):
        options["delimiter"] = "\t"
    checked = {name: options.get(name) for name in ("delimiter", "encoding", "skip")}
    read.check_options(kind, options.get("decimal"), **checked)
    chunks = Chunks(path, (), table, **{**options, "missing": read.marks_of(options.get("missing", ()))})
    with tempfile.TemporaryDirectory(prefix="workbench-") as folder:
        try:
            model = parse_model(formula, chunks.header, variance=variance)
            source = _sorted_source(model, replace(chunks, names=model.columns), Path(folder))
        except UnicodeError:
            raise InputError(
                f"{path.name} does not keep to the encoding of its first lines. "
                "Name it, as in encoding='cp1252'."
            ) from None
        except (duckdb.Error, pa.ArrowException, OSError, EOFError) as error:
            raise InputError(
                f"Cannot read {path} as {kind} data: {str(error).strip().splitlines()[0].rstrip('.')}. "
                "If the disk is full, point TMPDIR at one with room for three times the model's columns."
            ) from error
        yield source


def _sorted_source(model: Model, chunks: Chunks, folder: Path) -> DiskSource:
    survey = Survey(model)
    with connect(memory_limit=_SORT_MEMORY, temp_directory=str(folder / "sort"), threads=1) as connection:
        for number, chunk in enumerate(chunks):
            connection.register("chunk", survey.complete_rows(chunk))
            connection.execute(
                "INSERT INTO visits FROM chunk" if number else "CREATE TABLE visits AS FROM chunk"
            )
        survey.require_rows()
        sample = connection.sql("FROM visits LIMIT 1").to_arrow_table()
        design = survey.design(sample)
        twice = design.panel(survey.frame(sample)).take([0, 0])
        as_panel(
            twice, blocks=not model.variance
        )  # refuses a formula that is no mixed model's, before the long sort
        # The same order as that of PanelSource, so that a seed picks the same subjects.
        rows = BATCH_VALUES // (len(model.columns) + 8)
        reader = connection.sql("FROM visits ORDER BY length(subject), subject").to_arrow_reader(rows)
        source = DiskSource((design.panel(survey.frame(each)) for each in _whole_subjects(reader)), folder)
    source.n_dropped = survey.n_dropped
    return source


def _whole_subjects(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Sorted batches, recut so that no subject is split."""
    held: list[pa.RecordBatch] = []
    for batch in batches:
        table = pa.Table.from_batches([*held, batch])
        last = pc.index(table["subject"], table["subject"][-1]).as_py()
        held = table[last:].to_batches()
        if last:
            yield table[:last]
    yield pa.Table.from_batches(held)
