"""A fit's summary (a title, labelled facts, the estimates and the notes) in each output format."""

import html
import json
import math
import os
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from workbench.display import tables
from workbench.display.latex import to_latex
from workbench.errors import InputError
from workbench.locations import write_atomically

TEXT_WIDTH = 100

Destination = str | os.PathLike[str] | None


@dataclass(frozen=True)
class Summary:
    """What a printed fit shows. Each method gives it in one format."""

    title: str
    facts: Mapping[str, object]
    estimates: pd.DataFrame  # as `Fit.table` gives it
    level: float
    notes: tuple[str, ...]

    def text(self) -> str:
        # Wrap between facts, never inside one.
        facts = "   ".join(fact.replace(" ", "\N{NO-BREAK SPACE}") for fact in self._facts())
        head = textwrap.fill(facts, TEXT_WIDTH, break_on_hyphens=False).replace("\N{NO-BREAK SPACE}", " ")
        notes = "\n".join(textwrap.fill(f"Note: {note}", TEXT_WIDTH) for note in self.notes)
        return f"{self.title}\n{head}\n\n{tables.to_text(self._table())}\n{notes}".rstrip()

    def markdown(self) -> str:
        notes = "".join(f"\nNote: {tables.escape_markdown(note)}\n" for note in self.notes)
        return tables.to_markdown(self._table(), self._caption()) + notes

    def latex(self) -> str:
        return to_latex(self._table(), " ".join([self._caption(), *self.notes]))

    def html(self) -> str:
        notes = "".join(f"<p>Note: {html.escape(note)}</p>\n" for note in self.notes)
        return tables.to_html(self._table(), self._caption()) + notes

    def _facts(self) -> list[str]:
        return [f"{label}: {_fact_text(value)}" for label, value in self.facts.items()]

    def _caption(self) -> str:
        return f"{self.title} ({'; '.join(self._facts())})."

    def _table(self) -> pd.DataFrame:
        table = self.estimates
        shown = table[[name for name in ("group", "component", "term") if name in table]].copy()
        places = [decimals(value, se) for value, se in zip(table["estimate"], table["se"], strict=True)]
        percent = f"{100 * self.level:g}%"
        headings = {
            "estimate": "estimate",
            "se": "SE",
            "lower": f"lower {percent}",
            "upper": f"upper {percent}",
        }
        for name, heading in headings.items():
            shown[heading] = list(map(rounded, table[name], places))
        if "df" in table:
            shown["df"] = [rounded(df, 1) if df < math.inf else "" for df in table["df"]]
        shown["p-value"] = list(map(p_value_text, table["p_value"]))
        return shown


def _fact_text(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.3f}" if 1 <= abs(value) < 1e12 and not value.is_integer() else f"{value:.4g}"
    return tables.format_cell(value)


def decimals(estimate: float, se: float, digits: int = 4) -> int:
    """Decimal places for a row: so many significant figures of its standard error, or of its estimate."""
    has_usable_se = 0 < se < math.inf and se > 1e-6 * abs(estimate)
    size = se if has_usable_se else abs(estimate)
    return max(0, digits - 1 - math.floor(math.log10(size))) if 0 < size < math.inf else 0


def rounded(value: float, places: int) -> str:
    """As text, which is empty for NaN."""
    if math.isnan(value):
        return ""
    return f"{value:z.{places}f}" if places <= 8 and abs(value) < 1e10 else f"{value:.3e}"


def p_value_text(p: float) -> str:
    return "<0.0001" if p < 1e-4 else rounded(p, 4)


def saved(text: str, path: Destination) -> str:
    """An export's text, which is also written to `path` if there is one."""
    if path is not None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"An export takes a file's path, not {path!r}. Give a level as level=0.9.")
        try:
            write_atomically(Path(path).expanduser(), text)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    return text


def to_json(content: Mapping[str, Any]) -> str:
    """Strict JSON: what is missing or infinite is null."""
    return json.dumps(_jsonable(content), indent=1, allow_nan=False) + "\n"


def _jsonable(value: Any) -> Any:
    """A value in the types that JSON has."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_jsonable(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or value is pd.NA:
        return None
    return value if isinstance(value, int | str) else str(value)
