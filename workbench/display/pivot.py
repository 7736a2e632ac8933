"""Rows of a study's summary as a table of cells `value (Monte Carlo SE)`."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr, ndtr

from workbench.errors import InputError, require_choice

OUT_OF_LINE, FEWER_USED = "*", "†"
COUNT_COLUMNS = ("replicates", "failed fits", "used", "not used")
_ROUNDING = 1e-11  # a smaller difference between two methods is the arithmetic's
Row = dict[Any, Any]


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
    down, across = ([each] if isinstance(each, str) else list(each) for each in (rows, columns))
    keys = [*factors, "method", "parameter", "measure"]
    for name in down + across:
        require_choice("column of the summary", name, chosen.columns)
    if chosen.duplicated(down + across).any():
        loose = [
            name for name in keys if name not in down + across and chosen[name].nunique(dropna=False) > 1
        ]
        raise InputError(
            f"Several results fall in one cell of the table. Lay out or fix: {', '.join(loose)}."
        )
    compared = [] if published is None else published.to_dict("records")
    theirs = {_levels(row, keys): row["published"] for row in compared}

    lines: dict[tuple[Any, ...], dict[str, Row]] = {}
    by_heading: dict[str, list[Row]] = {}
    for row in chosen.assign(out_of_line=out_of_line(chosen)).to_dict("records"):
        row["published"] = theirs.get(_levels(row, keys), math.nan)
        lines.setdefault(_levels(row, down), {})[heading := _heading(row, across)] = row
        by_heading.setdefault(heading, []).append(row)

    table = {name: [levels[k] for levels in lines] for k, name in enumerate(down)}
    for heading, own in by_heading.items():
        values, errors = ([scale * row[name] for row in own] for name in ("value", "mcse"))
        places = decimals(values, errors) if digits is None else digits
        cells = (line.get(heading) for line in lines.values())
        table[heading] = [_cell(row, scale, places, marks) if row else "" for row in cells]
    counts = _counts([list(line.values()) for line in lines.values()], [*factors, "method"], replicates)
    if marks:
        counts.pop("not used", None)
    return pd.DataFrame(table | counts)


def decimals(values: Iterable[float], errors: Iterable[float] = ()) -> int:
    """One number of decimals for a column.

    The median error reads from 5 to 49 in the last places, and smaller ones keep a digit, unless they are
    over ten thousand times smaller. A column without errors shows three digits of its median value.
    """
    for numbers, least in ((errors, 5), (values, 100)):
        sizes = np.abs(np.fromiter(numbers, float))
        if len(sizes := sizes[(sizes > _ROUNDING) & (sizes < np.inf)]):
            typical = np.quantile(sizes, 0.5, method="lower")
            smallest = sizes[sizes > 1e-4 * typical].min()
            return max(0, math.ceil(math.log10(max(least / typical, 1 / smallest)) - 1e-9))
    return 0


def rounded(value: float, places: int) -> str:
    return f"{value:z.{places}f}" if abs(value) < 1e9 else f"{value:.1e}"


def out_of_line(rows: pd.DataFrame) -> np.ndarray:
    """Whether each coverage or size differs from its nominal value, by an exact test as strict as |z| = 3."""
    n, nominal = rows["n_used"].to_numpy(int), rows["nominal"].to_numpy(float)
    hits = np.rint(np.nan_to_num(rows["value"].to_numpy(float) * n * (nominal > 0)))
    return np.minimum(bdtr(hits, n, nominal), bdtr(n - hits, n, 1 - nominal)) < ndtr(-3)


def _levels(row: Row, names: Sequence[str]) -> tuple[Any, ...]:
    """None stands for an option that the row's method lacks, since NaN is not equal to itself."""
    return tuple(None if pd.isna(row[name]) else row[name] for name in names)


def _heading(row: Row, across: Sequence[str]) -> str:
    parts = [
        level if isinstance(level, str) and name != "n_i" else f"{name} = {level}"
        for name, level in zip(across, _levels(row, across), strict=True)
        if level not in ("", None)
    ]
    return ", ".join(parts) or "value"


def _cell(row: Row, scale: float, places: int, marks: bool) -> str:
    known = not math.isnan(row["value"])
    text = rounded(scale * row["value"], places) if known else "–"
    if known and not math.isnan(row["mcse"]):
        text += f" ({rounded(abs(scale) * row['mcse'], places)})"
    if marks:
        text += OUT_OF_LINE * row["out_of_line"] + FEWER_USED * (row["n_used"] < row["n_attempted"])
    if known and not math.isnan(row["published"]):
        text += f" [{rounded(scale * row['published'], places)}]"
    return text


def _counts(lines: list[list[Row]], unit: list[str], replicates: int) -> dict[str, list[Any]]:
    """The denominators of each line, in those columns that have something to tell."""
    rows = [row for line in lines for row in line]
    counts: dict[str, list[Any]] = {}
    if any(row["n_attempted"] != replicates for row in rows):
        counts["replicates"] = [_span(row["n_attempted"] for row in line) for line in lines]
    if any(row["n_failed"] for row in rows):
        failed = ({_levels(row, unit): row["n_failed"] for row in line} for line in lines)
        counts["failed fits"] = [sum(each.values()) for each in failed]
    if any(row["n_used"] + row["n_failed"] < row["n_attempted"] for row in rows):
        counts["used"] = [_used(line) for line in lines]
        reasons = (dict.fromkeys(row["unused"] for row in line if row["unused"]) for line in lines)
        counts["not used"] = [" / ".join(each) for each in reasons]
    return counts


def _used(line: list[Row]) -> str:
    """Of the cells that used fewer than they attempted, if there are any."""
    short = [row for row in line if row["n_used"] < row["n_attempted"]] or line
    return f"{_span(row['n_used'] for row in short)} of {_span(row['n_attempted'] for row in short)}"


def _span(counts: Iterable[int]) -> str:
    ordered = sorted(counts)
    return "–".join(map(str, dict.fromkeys((ordered[0], ordered[-1]))))
