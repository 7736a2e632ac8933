"""Make any table of a study fit for a journal, and shorten one for a terminal.

The headers are put into words, the numbers are rounded, and notes go beneath. The notes are about the rows
of the summary that the table shows, so its function is given results that track which rows it selects.
"""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from workbench.display.pivot import FEWER_USED, OUT_OF_LINE, decimals, out_of_line, rounded
from workbench.display.tables import columns_of, count_keys, format_cell, split_columns, to_text
from workbench.display.words import Labels, header, level_text
from workbench.report.description import labels_of
from workbench.report.unused_replicates import unused_replicates_note
from workbench.study.analysis.unmatched import is_misspelt
from workbench.study.measures.performance import REJECTION_RATE
from workbench.study.storage.results import Results

_MAX_EXACT_DECIMALS = 6  # a column with no more than these is taken to be rounded already

# A table in a terminal.
_MAX_LINES = 30
_LINES_WHEN_CUT = 24
_MAX_BLOCKS = 3
_COLUMN_GAP = 2


class AnnotatedTable(NamedTuple):
    """A table as it is printed, with the notes beneath it."""

    frame: pd.DataFrame
    notes: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class TrackedResults(Results):
    """Results that remember the rows which were selected, and whose pivots mark the cells with a note."""

    selected: list[pd.DataFrame] = field(default_factory=list)
    _marks_cells: ClassVar[bool] = True

    @classmethod
    def of(cls, results: Results) -> "TrackedResults":
        return cls(**{part.name: getattr(results, part.name) for part in fields(Results)})

    def select(self, measure: str | Sequence[str], **where: Any) -> pd.DataFrame:
        rows = super().select(measure, **where)
        self.selected.append(rows.copy())
        return rows

    def _is_mistake(self, value: Any, levels: list[Any]) -> bool:
        """A table serves every scale and every choice of methods, so it may ask for what this run lacks."""
        if str(value) in self.provenance.get("skipped", {}):
            return False
        return str(value) in map(str, levels) or (
            isinstance(value, str) and is_misspelt(value, map(str, levels))
        )


def with_notes(frame: pd.DataFrame, results: TrackedResults) -> AnnotatedTable:
    """The notes speak of the rows that the table's function selected, or else of the whole study."""
    selections = [rows for rows in results.selected if len(rows)]
    rows = pd.concat(selections or [results.summary])
    text = "".join(map(format_cell, frame.to_numpy().ravel()))
    notes = []
    if f"){OUT_OF_LINE}" in text:  # the mark follows the bracket that closes a Monte Carlo SE
        marked = rows["measure"][out_of_line(rows)]
        if len(marked):
            notes.append(_not_nominal_note(marked))
    unused = unused_replicates_note(results, rows)
    if unused:
        notes.append(f"{FEWER_USED} {unused}" if FEWER_USED in text else unused)
    return AnnotatedTable(in_words(frame, results), notes)


def _not_nominal_note(measures: pd.Series) -> str:
    kinds = dict.fromkeys("size" if measure == REJECTION_RATE else "coverage" for measure in measures)
    subject = " or ".join(kinds).capitalize()
    return f"{OUT_OF_LINE} {subject} differs from its nominal value (exact test at the 0.3% level)."


def in_words(frame: pd.DataFrame, results: Results) -> pd.DataFrame:
    """The table with its headers in words, its names labelled, and its floats rounded by column."""
    labels = labels_of(results)
    has_mcse = list(frame.columns).count("mcse") == 1 and frame["mcse"].dtype.kind == "f"
    columns = []
    for name, column in frame.items():
        if name in (*results.factors, "method", "parameter"):
            columns.append([level_text(level, labels) for level in column])
        elif name == "measure":
            columns.append([header(measure, labels) for measure in column])
        elif column.dtype.kind == "f":
            mcse = frame["mcse"] if has_mcse and name in ("value", "mcse", "published") else None
            columns.append(_rounded_alike(column.to_numpy(float, na_value=np.nan), mcse))
        else:
            columns.append([labels.get(cell, cell) if isinstance(cell, str) else cell for cell in column])
    headers = [_column_header(name, frame.columns.names, labels) for name in frame.columns]
    return pd.DataFrame(dict(enumerate(columns)), dtype=object).set_axis(headers, axis=1)


def _column_header(name: Any, level_names: Sequence[Any], labels: Labels) -> str:
    """A header in words. pandas's own pivots head a column with a bare value: 40 becomes m = 40."""
    parts = name if len(level_names) > 1 else [name]
    texts = []
    for level_name, part in zip(level_names, parts, strict=True):
        text = part if level_name is None or isinstance(part, str) else f"{level_name} = {part}"
        if text != "":
            texts.append(header(text, labels))
    return ", ".join(texts)


def _rounded_alike(values: np.ndarray, mcse: pd.Series | None) -> list[str]:
    """A column as text, with the same number of decimals in every row."""
    places = _decimals_without_mcse(values) if mcse is None else decimals(values, mcse)
    return ["" if np.isnan(value) else rounded(value, places) for value in values]


def _decimals_without_mcse(values: np.ndarray) -> int:
    """Numbers that were already rounded to a few decimals keep just those."""
    for places in range(_MAX_EXACT_DECIMALS + 1):
        if np.allclose(values.round(places), values, rtol=1e-13, atol=0, equal_nan=True):
            return places
    return decimals(values, ())


def short_table(table: AnnotatedTable, caption: str, whole: str, width: int) -> str:
    """The start of a table, as text for a terminal. A note names the file `whole` if anything is left out.

    Columns that pass the `width` go on in a block below.
    """
    frame = table.frame
    blocks = _column_blocks(frame, width)
    fits_whole = len(frame) * len(blocks) <= _MAX_LINES
    n_rows = len(frame) if fits_whole else _LINES_WHEN_CUT // len(blocks)
    n_columns = len({column for block in blocks for column in block})
    notes = list(table.notes)
    if (n_rows, n_columns) != frame.shape:
        part = f"{n_rows} of {len(frame):,} rows"
        if n_columns < frame.shape[1]:
            part += f" and {n_columns} of {frame.shape[1]} columns"
        notes.append(f"This shows {part}. The whole table is in {whole}")
    bodies = [to_text(frame.iloc[:n_rows, block]) for block in blocks]
    footer = "".join(_paragraph(note, width) for note in notes)
    return "\n".join([_paragraph(caption, width), *bodies, footer]).rstrip()


def _column_blocks(frame: pd.DataFrame, width: int) -> list[list[int]]:
    """The positions of the columns in each block. Those that label the rows are repeated in all."""
    n_label_columns = count_keys(columns_of(frame))
    widths = []
    for column in columns_of(frame.head(_MAX_LINES)):
        cell_widths = [len(cell + pad) for cell, pad in zip(column.cells, column.pads, strict=True)]
        widths.append(_COLUMN_GAP + max(len(column.header), *cell_widths))
    return split_columns(widths, n_label_columns, width + _COLUMN_GAP)[:_MAX_BLOCKS]


def _paragraph(text: str, width: int) -> str:
    return textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False) + "\n"
