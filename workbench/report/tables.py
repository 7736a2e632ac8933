"""Make any table of a study fit for a journal: its words, its decimals, and the notes beneath it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from workbench.display.pivot import FEWER_USED, OUT_OF_LINE, decimals, out_of_line, pivot, rounded
from workbench.display.tables import format_cell
from workbench.display.words import Labels, header, level_text
from workbench.report.factors import labels_of
from workbench.report.shortfalls import shortfall_note
from workbench.study.storage.results import Results


class Table(NamedTuple):
    frame: pd.DataFrame
    notes: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class Reading(Results):
    """Results as a table's function gets them. They note the rows that it takes, and mark its cells."""

    taken: list[pd.DataFrame] = field(default_factory=list)

    @classmethod
    def of(cls, results: Results) -> "Reading":
        return cls(**{each.name: getattr(results, each.name) for each in fields(Results)})

    def select(self, measure: str | Sequence[str], **where: Any) -> pd.DataFrame:
        self.taken.append((rows := super().select(measure, **where)).copy())
        return rows

    def pivot(
        self,
        measure: str | Sequence[str],
        rows: str | Sequence[str],
        columns: str | Sequence[str],
        digits: int | None = 3,
        scale: float = 1,
        published: bool = False,
        **where: Any,
    ) -> pd.DataFrame:
        return pivot(
            self.select(measure, **where),
            rows,
            columns,
            factors=self.factors,
            replicates=self.config["replicates"],
            digits=digits,
            scale=scale,
            published=self.comparison if published else None,
            marks=True,
        )


def with_notes(frame: pd.DataFrame, reading: Reading) -> Table:
    """The notes speak of the rows that the table's function took, or else of the whole study."""
    rows = pd.concat([each for each in reading.taken if len(each)] or [reading.summary])
    text = "".join(map(format_cell, frame.to_numpy().ravel()))
    notes = []
    if f"){OUT_OF_LINE}" in text and (marked := out_of_line(rows)).any():
        kinds = dict.fromkeys(np.where(rows["measure"][marked] == "rejection_rate", "size", "coverage"))
        what = " or ".join(kinds).capitalize()
        notes.append(f"{OUT_OF_LINE} {what} differs from its nominal value (exact test at the 0.3% level).")
    if shortfall := shortfall_note(reading, rows):
        notes.append(f"{FEWER_USED} {shortfall}" if FEWER_USED in text else shortfall)
    return Table(in_words(frame, reading), notes)


def in_words(frame: pd.DataFrame, results: Results) -> pd.DataFrame:
    """The table with its headers in words, its names labelled, and its floats rounded by column."""
    labels, columns = labels_of(results), []
    has_errors = list(frame.columns).count("mcse") == 1 and frame["mcse"].dtype.kind == "f"
    for name, column in frame.items():
        if name in (*results.factors, "method", "parameter"):
            columns.append([level_text(each, labels) for each in column])
        elif name == "measure":
            columns.append([header(each, labels) for each in column])
        elif column.dtype.kind == "f":
            errors = frame["mcse"] if has_errors and name in ("value", "mcse", "published") else None
            columns.append(_rounded_alike(column.to_numpy(float, na_value=np.nan), errors))
        else:
            columns.append([labels.get(each, each) if isinstance(each, str) else each for each in column])
    headers = [_header(name, frame.columns.names, labels) for name in frame.columns]
    return pd.DataFrame(dict(enumerate(columns)), dtype=object).set_axis(headers, axis=1)


def _header(name: Any, levels: Sequence[Any], labels: Labels) -> str:
    """pandas's own pivots head a column with a bare value, such as 40, which becomes m = 40."""
    parts = zip(levels, name, strict=True) if len(levels) > 1 else [(levels[0], name)]
    texts = (part if level is None or isinstance(part, str) else f"{level} = {part}" for level, part in parts)
    return ", ".join(header(text, labels) for text in texts if text != "")


def _rounded_alike(values: np.ndarray, errors: pd.Series | None) -> list[str]:
    """Numbers that were already rounded to a few decimals keep just those."""
    places = decimals(values, () if errors is None else errors)
    if errors is None:
        exact = (k for k in range(7) if np.allclose(values.round(k), values, 1e-13, 0, equal_nan=True))
        places = next(exact, places)
    return ["" if np.isnan(value) else rounded(value, places) for value in values]
