"""A DataFrame as Markdown, HTML, CSV or plain text. The index is left out, and text stays text."""

import html
import re
from collections import Counter
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import NamedTuple

import pandas as pd

# Figures, perhaps with an error or a mark: `0.95 (0.01)*`, `<0.001`, `[1.2, 3.4]`, `28 of 50`.
_FIGURES = re.compile(r"[-+−<>(\[ ]*\d(?:[-+−–\d.,e%±×*†‡()\[\] ]|of|inf)*|[-–—]†?|-?inf")
_TAIL = re.compile(r"(?:[-−]?[\d.]+(?:e[-+]\d+)?|–)((?: [(\[]|[*†]).*)")
_MARKDOWN = re.compile(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])")
_BOUND = re.compile(r"<\d[-\d.e]*")  # such as <0.001, which is no tag, and should be legible in a terminal
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Column(NamedTuple):
    """A column as text."""

    header: str
    cells: list[str]
    figures: bool  # whether it holds numbers, which stand to the right
    pads: list[str]  # what each cell lacks of the others' errors and marks; its width aligns the values


def format_cell(value: object) -> str:
    """One line of text: four significant figures for a float, and nothing for a missing value."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, Real) and not isinstance(value, Integral):
        return f"{float(value):.0f}" if 1e4 <= abs(float(value)) < 1e9 else f"{float(value):.4g}"
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", str(value))


def escape_markdown(text: str) -> str:
    text = _MARKDOWN.sub(r"\\\g<0>", re.sub(r"&(?=#?\w+;)", "&amp;", format_cell(text)))
    return text if _BOUND.fullmatch(text) else text.replace("<", "&lt;")


def columns_of(frame: pd.DataFrame) -> list[Column]:
    columns = []
    for name, values in frame.items():
        cells = [format_cell(value) for value in values.array]
        figures = any(cells) and all(map(_FIGURES.fullmatch, filter(None, cells)))
        header = " ".join(map(str, name)).strip() if isinstance(name, tuple) else name
        columns.append(
            Column(format_cell(header), cells, figures, _pads(cells) if figures else [""] * len(cells))
        )
    return columns


def _pads(cells: list[str]) -> list[str]:
    matches = map(_TAIL.fullmatch, cells)
    tails = [Counter(re.sub(r"\d", "0", match[1]) if match else "") for match in matches]
    whole: Counter[str] = Counter()
    for tail in tails:
        whole |= tail
    return [
        "".join((whole - tail).elements()) if cell else "" for cell, tail in zip(cells, tails, strict=True)
    ]


def count_keys(columns: Sequence[Column]) -> int:
    """How many leading columns name the rows: the fewest that tell them apart, and any text after those."""
    rows, told_apart = len(columns[0].cells), False
    for count, column in enumerate(columns):
        told_apart = len(set(zip(*(each.cells for each in columns[:count]), strict=True))) == rows
        if any(map(_TAIL.fullmatch, column.cells)) or (told_apart and column.figures):
            return count
    return len(columns) - 1 if told_apart else min(1, len(columns) - 1)


def split_columns(widths: Sequence[float], keys: int, room: float) -> list[list[int]]:
    """The fewest blocks of columns that fit the room, as even as can be. Each starts with the keys."""

    def filled(most: int) -> list[list[int]]:
        blocks = [list(range(keys))]
        for k in range(keys, len(widths)):
            taken = len(blocks[-1]) - keys
            if taken == most or (taken and sum(widths[j] for j in [*blocks[-1], k]) > room):
                blocks.append(list(range(keys)))
            blocks[-1].append(k)
        return blocks

    return min(map(filled, range(1, len(widths) + 1)), key=len)


def _aligned(column: Column, escape: Callable[[str], str], least: int = 0) -> list[str]:
    """The header and the cells, all of one width."""
    cells = (
        escape(cell) + " " * len(escape(pad)) for cell, pad in zip(column.cells, column.pads, strict=True)
    )
    lines = [escape(column.header), *cells]
    width = max(least, *map(len, lines))
    return [line.rjust(width) if column.figures else line.ljust(width) for line in lines]


def to_text(frame: pd.DataFrame) -> str:
    """Aligned columns for a terminal."""
    columns = [_aligned(column, str) for column in columns_of(frame)]
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True)) + "\n"


def to_markdown(frame: pd.DataFrame, caption: str | None = None, notes: Sequence[str] = ()) -> str:
    """A pipe table, between its caption and its notes."""
    columns = columns_of(frame)
    plain = (column._replace(pads=[""] * len(frame)) for column in columns)
    header, *body = zip(*(_aligned(column, escape_markdown, least=3) for column in plain), strict=True)
    rule = [
        "-" * (len(name) - 1) + (":" if column.figures else "-")
        for name, column in zip(header, columns, strict=True)
    ]
    table = "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *body))
    above = f"{escape_markdown(caption)}\n\n" if caption else ""
    return above + table + "".join(f"\n{escape_markdown(note)}\n" for note in notes)


def from_markdown(text: str) -> pd.DataFrame:
    """The table that `to_markdown` wrote, as text."""
    lines = (line[2:-2].split(" | ") for line in text.splitlines() if line.startswith("| "))
    header, _, *body = (
        [html.unescape(re.sub(r"\\(.)", r"\1", cell.strip())) for cell in row] for row in lines
    )
    return pd.DataFrame(body, columns=header)


def to_html(frame: pd.DataFrame, caption: str | None = None) -> str:
    """A `<table>`, with figures aligned to the right."""
    columns = columns_of(frame)

    def tag(name: str, column: Column, text: str, pad: str = "") -> str:
        style = f' style="text-align:{"right" if column.figures else "left"}"'
        padding = f' data-pad="{html.escape(pad)}"' if pad else ""
        return f"<{name}{style}{padding}>{html.escape(text)}</{name}>"

    head = "".join(tag("th", column, column.header) for column in columns)
    lines = (
        "".join(tag("td", each, each.cells[k], each.pads[k]) for each in columns) for k in range(len(frame))
    )
    rows = "".join(f"<tr>{line}</tr>\n" for line in lines)
    title = f"<caption>{html.escape(caption)}</caption>\n" if caption else ""
    return f"<table>\n{title}<thead><tr>{head}</tr>\n</thead>\n<tbody>\n{rows}</tbody>\n</table>\n"


def to_csv(frame: pd.DataFrame) -> str:
    """Full precision. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    guarded = frame.copy()
    for k, (_, column) in enumerate(frame.items()):
        if not pd.api.types.is_numeric_dtype(column):
            guarded.isetitem(k, pd.Series([_inert(value) for value in column], frame.index, dtype=object))
    return guarded.rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def _inert(value: object) -> object:
    if not isinstance(value, str):
        return value
    # A bare carriage return is written unquoted, and would start a new row.
    return ("'" * value.startswith(_FORMULA_STARTS) + value).replace("\r\n", "\n").replace("\r", "\n")
