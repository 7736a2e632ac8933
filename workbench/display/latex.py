"""A DataFrame as LaTeX that fits the page of a plain `article`, and needs only booktabs.

A wide table first gets smaller type, then has its headers wrapped, and at last is split into blocks of
columns. A long one continues in further floats under the same number.
"""

from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pandas as pd

from workbench.display.tables import Column, columns_of, count_keys, split_columns
from workbench.display.tex_text import ems, escape_latex, wrapped

# Lengths are in points, for a 10-point article. Its text is 345 by 550; the margin lets 11 points fit too.
_WIDTH, _HEIGHT = 330.0, 455.0
_RULES, _GROUP_GAP = 22.0, 5.0  # the height of a block's three rules and the skip after it; of \addlinespace
_LONGEST_WORD = 13  # ems
_FLOATS_AT_ONCE = 12  # LaTeX can hold back only so many


class Size(NamedTuple):
    command: str
    em: float
    line: float
    padding: float  # on each side of a column


_NORMAL, _SMALL = Size("", 10.0, 12.0, 6.0), Size(r"\small", 9.25, 11.0, 4.0)
_SMALLEST = Size(r"\footnotesize", 8.5, 9.5, 3.0)


class Layout(NamedTuple):
    size: Size
    widths: list[float]  # of each column's text, in ems
    blocks: list[list[int]]
    keys: int


def to_latex(
    frame: pd.DataFrame, caption: str | None = None, notes: Sequence[str] = (), label: str | None = None
) -> str:
    """One or more `table` floats. Without a caption, a bare `tabular` of any size."""
    columns = columns_of(frame)
    if not caption:
        widths = [_width(column, False) for column in columns]
        return "\n".join(_tabular(columns, widths, range(len(frame)), 0)) + "\n"
    layout, note = _layout(columns), _note(notes)
    room = _HEIGHT - _SMALLEST.line * sum(len(wrapped(each, _WIDTH / _SMALLEST.em)) for each in notes)
    caption_height = _NORMAL.line * len(wrapped(f"Table 00: {caption}", _WIDTH / _NORMAL.em))
    lines = []
    for k, tabulars in enumerate(_floats(columns, layout, room - caption_height)):
        lines += [r"\clearpage"] * (k > 0 and k % _FLOATS_AT_ONCE == 0)
        lines += [r"\begin{table}[htbp]", r"\centering"]
        if k:
            lines += [r"\addtocounter{table}{-1}", r"\caption[]{Continued.}"]
        else:
            lines += [rf"\caption{{{escape_latex(caption)}}}" + (rf"\label{{{label}}}" if label else "")]
        if layout.size.command:
            lines += [rf"{layout.size.command}\setlength{{\tabcolsep}}{{{layout.size.padding}pt}}"]
        for tabular in tabulars:
            lines += [r"\par\medskip", *tabular]
        lines += [*note, r"\end{table}"]
    return "\n".join(lines) + "\n"


def _layout(columns: list[Column]) -> Layout:
    """The largest type in which the table is in one piece, or else the smallest."""
    keys = count_keys(columns)
    for size, wrap in ((_NORMAL, False), (_SMALL, False), (_SMALLEST, False), (_SMALLEST, True)):
        gap, room = 2 * size.padding / size.em, _WIDTH / size.em
        widths = [_width(column, wrap) for column in columns]
        if sum(widths) + gap * (len(widths) - 1) <= room:
            return Layout(size, widths, [list(range(len(columns)))], keys)

    # Long text is wrapped if that keeps the table whole, or if it would crowd out the other columns.
    least = [_narrowest(column, width, room) for column, width in zip(columns, widths, strict=True)]
    for most in [*range(int(room), 6, -1), _LONGEST_WORD]:
        narrowed = np.clip(most, least, widths).tolist()
        if sum(narrowed) + gap * (len(narrowed) - 1) <= room:
            break
    widths = narrowed
    while sum(widths[:keys]) + gap * keys + max(room / 4, *widths[keys:]) > room:
        keys -= 1
    return Layout(size, widths, split_columns([w + gap for w in widths], keys, room + gap), keys)


def _narrowest(column: Column, width: float, room: float) -> float:
    """Figures stay on one line, and words stay whole, unless they are very long."""
    if column.figures:
        return min(width, room / 2)
    words = (word for text in (column.header, *column.cells) for word in text.split())
    return min(width, _LONGEST_WORD, max(map(ems, words), default=0) + 1e-6)


def _width(column: Column, wrap: bool) -> float:
    cells = (ems(cell) + ems(pad) for cell, pad in zip(column.cells, column.pads, strict=True))
    header = [*map(ems, column.header.split()), ems(column.header) / 3] if wrap else [ems(column.header)]
    return max(1.1, *header, *cells) + 1e-6


def _floats(columns: list[Column], layout: Layout, room: float) -> list[list[list[str]]]:
    """The tabulars of each float, and the lines of each tabular."""
    floats: list[list[list[str]]] = []
    left = 0.0
    for block in layout.blocks:
        own, widths = [columns[k] for k in block], [layout.widths[k] for k in block]
        line, count = layout.size.line, len(own[0].cells)
        heights = [
            line * len(_lines(_without_repeats(own, layout.keys, row), widths))
            + _GROUP_GAP * _starts_group(own, layout.keys, row)
            for row in range(count)
        ]
        # The first row of a part repeats its keys, which may take more lines.
        repeated = max(
            (len(_lines([each.cells[row] for each in own[: layout.keys]], widths)) for row in range(count)),
            default=1,
        )
        head = _RULES + line * (len(_lines([each.header for each in own], widths)) + max(repeated - 1, 0))
        for rows in _pages(heights, room - head):
            if (height := head + sum(heights[row] for row in rows)) > left:
                floats.append([])
                left = room
            floats[-1].append(_tabular(own, widths, rows, layout.keys))
            left -= height
    return floats


def _pages(heights: list[float], room: float) -> Iterator[range]:
    """Runs of rows that each fit the room. The last is not left with one or two alone."""
    start, used = 0, 0.0
    for row, height in enumerate(heights):
        if row > start and used + height > room:
            end = row - 2 if len(heights) - row < 3 and row - start > 8 else row
            yield range(start, end)
            start, used = end, sum(heights[end:row])
        used += height
    yield range(start, len(heights))


def _starts_group(columns: list[Column], keys: int, row: int) -> bool:
    """Whether the first key changes here, after a run of several rows."""
    cells = columns[0].cells
    return keys > 1 and row > 1 and cells[row] != cells[row - 1] == cells[row - 2]


def _without_repeats(columns: list[Column], keys: int, row: int) -> list[str]:
    """A row's cells, with blanks for the leading keys that it shares with the row above."""
    cells = [column.cells[row] for column in columns]
    for k in range(keys - 1 if row else 0):
        if cells[k] != columns[k].cells[row - 1]:
            break
        cells[k] = ""
    return cells


def _tabular(columns: list[Column], widths: list[float], rows: range, keys: int) -> list[str]:
    alignment = "".join("r" if column.figures else "l" for column in columns)
    header = [wrapped(column.header, width)[::-1] for column, width in zip(columns, widths, strict=True)]
    lines = [rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}", r"\toprule"]
    lines += [_row(cells) for cells in list(zip_longest(*header, fillvalue=""))[::-1]]
    lines += [r"\midrule"]
    for row in rows:
        cells = [column.cells[row] for column in columns]
        if row > rows.start:
            lines += [r"\addlinespace"] * _starts_group(columns, keys, row)
            cells = _without_repeats(columns, keys, row)
        first, *others = _lines(cells, widths)
        pads = [
            column.pads[row] if cell == shown else ""
            for column, cell, shown in zip(columns, cells, first, strict=True)
        ]
        lines += [_row(first, pads), *map(_row, others)]
    return [*lines, r"\bottomrule", r"\end{tabular}"]


def _lines(cells: list[str], widths: list[float]) -> list[tuple[str, ...]]:
    return list(zip_longest(*map(wrapped, cells, widths), fillvalue=""))


def _row(cells: Sequence[str], pads: Sequence[str] = ()) -> str:
    spaces = (escape_latex(pad).replace(" ", "~") for pad in pads)
    padded = (
        escape_latex(cell) + (rf"\hphantom{{{pad}}}" if pad else "")
        for cell, pad in zip_longest(cells, spaces, fillvalue="")
    )
    return " & ".join(padded) + r" \\"


def _note(notes: Sequence[str]) -> list[str]:
    if not notes:
        return []
    return [r"\par\smallskip\footnotesize\raggedright", *(rf"{escape_latex(note)}\par" for note in notes)]
