"""Lay out rows of a study's summary as a table whose cells read `value (Monte Carlo SE) [published]`."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr, ndtr

from workbench.errors import InputError, require_choice

OUT_OF_LINE = "*"  # marks a coverage or a size that differs from its nominal value
FEWER_USED = "†"  # marks a value that rests on fewer replicates than were attempted
COUNT_COLUMNS = ("replicates", "failed fits", "used", "not used")
NOMINAL_BESIDE_FACTOR = "nominal.1"  # as pandas names the second of two columns
_ROUNDING = 1e-11  # a smaller difference between two methods is rounding error
SummaryRow = dict[Any, Any]  # of the summary


def pivot(
    chosen: pd.DataFrame,
    rows: str | Sequence[str],
    columns: str | Sequence[str],
    *,
    factors: Sequence[str],
    replicates: int,
    digits: int | None = None,
    scale: float = 1,
    published: pd.DataFrame | None = None,
    marks: bool = False,
) -> pd.DataFrame:
    """Lay out the `chosen` rows of a summary, for a study that planned so many `replicates`.

    `published` is the study's comparison. `marks` are for a table that will have notes to explain them;
    without them, a last column says why replicates were not used.
    """
    down = [rows] if isinstance(rows, str) else list(rows)
    across = [columns] if isinstance(columns, str) else list(columns)
    keys = [*factors, "method", "parameter", "measure"]
    _require_one_row_a_cell(chosen, down + across, keys)
    compared = [] if published is None else published.to_dict("records")
    published_values = {_levels(row, keys): row["published"] for row in compared}

    lines: dict[tuple[Any, ...], dict[str, SummaryRow]] = {}  # each line of the table, by heading
    by_heading: dict[str, list[SummaryRow]] = {}
    for row in chosen.assign(out_of_line=out_of_line(chosen)).to_dict("records"):
        row["published"] = published_values.get(_levels(row, keys), math.nan)
        heading = _heading(row, across)
        lines.setdefault(_levels(row, down), {})[heading] = row
        by_heading.setdefault(heading, []).append(row)

    table = {name: [levels[k] for levels in lines] for k, name in enumerate(down)}
    for heading, column in by_heading.items():
        values = [scale * row["value"] for row in column]
        errors = [scale * row["mcse"] for row in column]
        places = decimals(values, errors) if digits is None else digits
        cells = (line.get(heading) for line in lines.values())
        table[heading] = [_cell(row, scale, places, marks) if row else "" for row in cells]
    counts = _counts([list(line.values()) for line in lines.values()], [*factors, "method"], replicates)
    if marks:
        counts.pop("not used", None)
    return pd.DataFrame(table | counts)


def _require_one_row_a_cell(chosen: pd.DataFrame, laid_out: list[str], keys: list[str]) -> None:
    for name in laid_out:
        require_choice("column of the summary", name, chosen.columns)
    if chosen.duplicated(laid_out).any():
        varying = [name for name in keys if name not in laid_out and chosen[name].nunique(dropna=False) > 1]
        raise InputError(
            f"Several results fall in one cell of the table. Lay out or fix: {', '.join(varying)}."
        )


def decimals(values: Iterable[float], errors: Iterable[float] = ()) -> int:
    """One number of decimals for a column.

    The median error reads from 5 to 49 in the last places, and smaller ones keep a digit, unless they are
    over ten thousand times smaller. A column without errors shows three digits of its median value.
    """
    places = _decimals_to_show(errors, min_reading=5)
    if places is None:
        places = _decimals_to_show(values, min_reading=100)
    return places or 0


def _decimals_to_show(numbers: Iterable[float], min_reading: int) -> int | None:
    """The decimals at which the median's digits read as `min_reading` or more; None if all are zero."""
    sizes = np.abs(np.fromiter(numbers, float))
    sizes = sizes[(sizes > _ROUNDING) & (sizes < np.inf)]
    if not len(sizes):
        return None
    median = np.quantile(sizes, 0.5, method="lower")
    smallest = sizes[sizes > 1e-4 * median].min()
    return max(0, math.ceil(math.log10(max(min_reading / median, 1 / smallest)) - 1e-9))


def rounded(value: float, places: int) -> str:
    return f"{value:z.{places}f}" if abs(value) < 1e9 else f"{value:.1e}"


def nominal_column(factors: Iterable[str]) -> str:
    """The name of the summary's column of nominal values. A factor may have taken the usual name."""
    return NOMINAL_BESIDE_FACTOR if "nominal" in factors else "nominal"


def nominal_values(rows: pd.DataFrame) -> pd.Series:
    """The value that each coverage or size should have, and NaN for other measures."""
    if NOMINAL_BESIDE_FACTOR in rows:
        return rows[NOMINAL_BESIDE_FACTOR]
    return rows["nominal"]


def out_of_line(rows: pd.DataFrame) -> np.ndarray:
    """Whether each coverage or size differs from its nominal value, by an exact test as strict as |z| = 3."""
    n = rows["n_used"].to_numpy(int)
    nominal = nominal_values(rows).to_numpy(float)
    shares = np.where(nominal > 0, rows["value"].to_numpy(float), 0.0)  # other measures have no nominal value
    hits = np.rint(np.nan_to_num(shares * n))
    smaller_tail = np.minimum(bdtr(hits, n, nominal), bdtr(n - hits, n, 1 - nominal))
    return smaller_tail < ndtr(-3)


def _levels(row: SummaryRow, names: Sequence[str]) -> tuple[Any, ...]:
    """A row's values in these columns, as a key. A missing one is None, since NaN is not equal to itself."""
    return tuple(None if pd.isna(row[name]) else row[name] for name in names)


def _heading(row: SummaryRow, across: Sequence[str]) -> str:
    parts = [
        level if isinstance(level, str) and name != "n_i" else f"{name} = {level}"
        for name, level in zip(across, _levels(row, across), strict=True)
        if level not in ("", None)
    ]
    return ", ".join(parts) or "value"


def _cell(row: SummaryRow, scale: float, places: int, marks: bool) -> str:
    known = not math.isnan(row["value"])
    text = rounded(scale * row["value"], places) if known else "–"
    if known and not math.isnan(row["mcse"]):
        text += f" ({rounded(abs(scale) * row['mcse'], places)})"
    if marks and row["out_of_line"]:
        text += OUT_OF_LINE
    if marks and row["n_used"] < row["n_attempted"]:
        text += FEWER_USED
    if known and not math.isnan(row["published"]):
        text += f" [{rounded(scale * row['published'], places)}]"
    return text


def _counts(lines: list[list[SummaryRow]], unit: list[str], replicates: int) -> dict[str, list[Any]]:
    """The table's last columns, which count replicates. Each is there only if some line is short of them."""
    rows = [row for line in lines for row in line]
    counts: dict[str, list[Any]] = {}
    if any(row["n_attempted"] != replicates for row in rows):
        counts["replicates"] = [_span(row["n_attempted"] for row in line) for line in lines]
    if any(row["n_failed"] for row in rows):
        counts["failed fits"] = [_failed_fits(line, unit) for line in lines]
    if any(row["n_used"] + row["n_failed"] < row["n_attempted"] for row in rows):
        counts["used"] = [_used(line) for line in lines]
        counts["not used"] = [_reasons_not_used(line) for line in lines]
    return counts


def _failed_fits(line: list[SummaryRow], unit: list[str]) -> int:
    """The rows of one cell and method, which `unit` names, share their fits. So each is counted once."""
    return sum({_levels(row, unit): row["n_failed"] for row in line}.values())


def _used(line: list[SummaryRow]) -> str:
    """Such as `28 of 50`, for the cells of a line that used fewer than they attempted, or else for all."""
    short = [row for row in line if row["n_used"] < row["n_attempted"]] or line
    return f"{_span(row['n_used'] for row in short)} of {_span(row['n_attempted'] for row in short)}"


def _reasons_not_used(line: list[SummaryRow]) -> str:
    return " / ".join(dict.fromkeys(row["unused"] for row in line if row["unused"]))


def _span(counts: Iterable[int]) -> str:
    """The range of some counts, such as `28–50`, or their one value."""
    distinct = sorted(set(counts))
    return str(distinct[0]) if len(distinct) == 1 else f"{distinct[0]}–{distinct[-1]}"
