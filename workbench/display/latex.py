"""A DataFrame as LaTeX that fits the page of a plain `article`, and needs only booktabs.

A wide table first gets smaller type, then has its headers wrapped, and at last is split into blocks of
columns. A long one continues in further floats under the same number. The *keys* are the leading columns,
which name the rows; every block repeats them.
"""

from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pandas as pd

from workbench.display.tables import TextColumn, columns_of, count_keys, split_columns
from workbench.display.tex_text import escape_latex, width_in_ems, wrapped

# Lengths are in points, for a 10-point article. Its text is 345 by 550; the margin lets 11 points fit too.
_WIDTH = 330.0
_HEIGHT = 455.0
_RULES_HEIGHT = 22.0  # of a block's three rules, and the skip after it
_GROUP_GAP = 5.0  # of \addlinespace
_MAX_WORD_EMS = 13  # a longer word may be broken
_MAX_WAITING_FLOATS = 12  # LaTeX can hold back only so many

Tabular = list[str]  # the lines of one `tabular` environment


class _TypeSize(NamedTuple):
    command: str
    em: float
    line: float  # the height of one line
    padding: float  # on each side of a column


_NORMAL = _TypeSize("", em=10.0, line=12.0, padding=6.0)
_SMALL = _TypeSize(r"\small", em=9.25, line=11.0, padding=4.0)
_SMALLEST = _TypeSize(r"\footnotesize", em=8.5, line=9.5, padding=3.0)


class _Arrangement(NamedTuple):
    """How a table fits the width of the page."""

    size: _TypeSize
    widths: list[float]  # of each column's text, in ems
    blocks: list[list[int]]  # the columns of each block
    keys: int


def to_latex(
    frame: pd.DataFrame, caption: str | None = None, notes: Sequence[str] = (), label: str | None = None
) -> str:
    """One or more `table` floats. Without a caption, a bare `tabular` of any size."""
    columns = columns_of(frame)
    if not caption:
        widths = [_width(column, wrap_header=False) for column in columns]
        return "\n".join(_tabular(columns, widths, range(len(frame)), keys=0)) + "\n"
    arrangement = _arrange(columns)
    size = arrangement.size
    notes_height = _SMALLEST.line * sum(len(wrapped(note, _WIDTH / _SMALLEST.em)) for note in notes)
    caption_height = _NORMAL.line * len(wrapped(f"Table 00: {caption}", _WIDTH / _NORMAL.em))
    lines = []
    for k, tabulars in enumerate(_floats(columns, arrangement, _HEIGHT - notes_height - caption_height)):
        if k > 0 and k % _MAX_WAITING_FLOATS == 0:
            lines.append(r"\clearpage")
        lines += [r"\begin{table}[htbp]", r"\centering"]
        if k == 0:
            lines.append(rf"\caption{{{escape_latex(caption)}}}" + (rf"\label{{{label}}}" if label else ""))
        else:
            lines += [r"\addtocounter{table}{-1}", r"\caption[]{Continued.}"]
        if size.command:
            lines.append(rf"{size.command}\setlength{{\tabcolsep}}{{{size.padding}pt}}")
        for tabular in tabulars:
            lines += [r"\par\medskip", *tabular]
        lines += [*_note_lines(notes), r"\end{table}"]
    return "\n".join(lines) + "\n"


def _arrange(columns: list[TextColumn]) -> _Arrangement:
    """The largest type in which the table is in one piece, or else the smallest, in blocks."""
    keys = count_keys(columns)
    for size, wrap_header in ((_NORMAL, False), (_SMALL, False), (_SMALLEST, False), (_SMALLEST, True)):
        gap = 2 * size.padding / size.em
        room = _WIDTH / size.em
        widths = [_width(column, wrap_header) for column in columns]
        if _fits(widths, gap, room):
            return _Arrangement(size, widths, [list(range(len(columns)))], keys)

    widths = _narrowed(columns, widths, gap, room)
    # The keys that every block repeats must leave room for the widest other column.
    while sum(widths[:keys]) + gap * keys + max(room / 4, *widths[keys:]) > room:
        keys -= 1
    blocks = split_columns([width + gap for width in widths], keys, room + gap)
    return _Arrangement(size, widths, blocks, keys)


def _fits(widths: list[float], gap: float, room: float) -> bool:
    return sum(widths) + gap * (len(widths) - 1) <= room


def _narrowed(columns: list[TextColumn], widths: list[float], gap: float, room: float) -> list[float]:
    """Widths that wrap long text just enough to keep the table whole, or else to that of a long word."""
    narrowest = [_narrowest(column, width, room) for column, width in zip(columns, widths, strict=True)]
    for limit in range(int(room), 6, -1):
        narrowed = np.clip(limit, narrowest, widths).tolist()
        if _fits(narrowed, gap, room):
            return narrowed
    return np.clip(_MAX_WORD_EMS, narrowest, widths).tolist()


def _narrowest(column: TextColumn, width: float, room: float) -> float:
    """Numbers stay on one line, and words stay whole, unless they are very long."""
    if column.is_numeric:
        return min(width, room / 2)
    words = (word for text in (column.header, *column.cells) for word in text.split())
    return min(width, _MAX_WORD_EMS, max(map(width_in_ems, words), default=0) + 1e-6)


def _width(column: TextColumn, wrap_header: bool) -> float:
    """The ems that a column needs. A wrapped header takes about three lines at most."""
    pairs = zip(column.cells, column.pads, strict=True)
    cells = [width_in_ems(cell) + width_in_ems(pad) for cell, pad in pairs]
    header = width_in_ems(column.header)
    if wrap_header:
        header = max([header / 3, *map(width_in_ems, column.header.split())])
    return max(1.1, header, *cells) + 1e-6


def _floats(columns: list[TextColumn], arrangement: _Arrangement, room: float) -> list[list[Tabular]]:
    """The tabulars of each float, where a float has `room` points of height for them."""
    floats: list[list[Tabular]] = []
    room_left = 0.0
    for block in arrangement.blocks:
        shown = [columns[k] for k in block]
        widths = [arrangement.widths[k] for k in block]
        heights = _row_heights(shown, widths, arrangement)
        head = _head_height(shown, widths, arrangement)
        for rows in _pages(heights, room - head):
            height = head + sum(heights[row] for row in rows)
            if height > room_left:
                floats.append([])
                room_left = room
            floats[-1].append(_tabular(shown, widths, rows, arrangement.keys))
            room_left -= height
    return floats


def _row_heights(columns: list[TextColumn], widths: list[float], arrangement: _Arrangement) -> list[float]:
    heights = []
    for row in range(len(columns[0].cells)):
        lines = _lines(_without_repeats(columns, arrangement.keys, row), widths)
        gap = _GROUP_GAP if _starts_group(columns, arrangement.keys, row) else 0.0
        heights.append(arrangement.size.line * len(lines) + gap)
    return heights


def _head_height(columns: list[TextColumn], widths: list[float], arrangement: _Arrangement) -> float:
    """The height of a tabular's rules and header, and of the extra lines of the keys in its first row."""
    header_lines = len(_lines([column.header for column in columns], widths))
    key_lines = 1
    for row in range(len(columns[0].cells)):
        keys = [column.cells[row] for column in columns[: arrangement.keys]]
        key_lines = max(key_lines, len(_lines(keys, widths)))
    return _RULES_HEIGHT + arrangement.size.line * (header_lines + key_lines - 1)


def _pages(heights: list[float], room: float) -> Iterator[range]:
    """Runs of rows that each fit the room. The last is not left with one or two alone."""
    start = 0
    used = 0.0
    for row, height in enumerate(heights):
        if row > start and used + height > room:
            leaves_too_few = len(heights) - row < 3 and row - start > 8
            end = row - 2 if leaves_too_few else row
            yield range(start, end)
            start = end
            used = sum(heights[end:row])
        used += height
    yield range(start, len(heights))


def _starts_group(columns: list[TextColumn], keys: int, row: int) -> bool:
    """Whether the first key changes here, after a run of several rows."""
    cells = columns[0].cells
    return keys > 1 and row > 1 and cells[row] != cells[row - 1] == cells[row - 2]


def _without_repeats(columns: list[TextColumn], keys: int, row: int) -> list[str]:
    """A row's cells, with blanks for the leading keys that it shares with the row above."""
    cells = [column.cells[row] for column in columns]
    if row == 0:
        return cells
    for k in range(keys - 1):
        if cells[k] != columns[k].cells[row - 1]:
            break
        cells[k] = ""
    return cells


def _tabular(columns: list[TextColumn], widths: list[float], rows: range, keys: int) -> Tabular:
    alignment = "".join("r" if column.is_numeric else "l" for column in columns)
    lines = [rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}", r"\toprule"]
    lines += [*map(_row, _header_lines(columns, widths)), r"\midrule"]
    for row in rows:
        cells = [column.cells[row] for column in columns]
        if row > rows.start:
            if _starts_group(columns, keys, row):
                lines.append(r"\addlinespace")
            cells = _without_repeats(columns, keys, row)
        first, *others = _lines(cells, widths)
        pads = [
            column.pads[row] if cell == shown else ""  # a wrapped cell is not aligned
            for column, cell, shown in zip(columns, cells, first, strict=True)
        ]
        lines += [_row(first, pads), *map(_row, others)]
    return [*lines, r"\bottomrule", r"\end{tabular}"]


def _header_lines(columns: list[TextColumn], widths: list[float]) -> list[tuple[str, ...]]:
    """The wrapped headers line by line. They all end on the last line."""
    upwards = [wrapped(column.header, width)[::-1] for column, width in zip(columns, widths, strict=True)]
    return list(zip_longest(*upwards, fillvalue=""))[::-1]


def _lines(cells: list[str], widths: list[float]) -> list[tuple[str, ...]]:
    """A row's wrapped cells line by line. They all start on the first line."""
    return list(zip_longest(*map(wrapped, cells, widths), fillvalue=""))


def _row(cells: Sequence[str], pads: Sequence[str] = ()) -> str:
    texts = []
    for cell, pad in zip_longest(cells, pads, fillvalue=""):
        space = escape_latex(pad).replace(" ", "~")
        texts.append(escape_latex(cell) + (rf"\hphantom{{{space}}}" if space else ""))
    return " & ".join(texts) + r" \\"


def _note_lines(notes: Sequence[str]) -> list[str]:
    if not notes:
        return []
    return [r"\par\smallskip\footnotesize\raggedright", *(rf"{escape_latex(note)}\par" for note in notes)]
