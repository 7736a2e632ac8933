"""A DataFrame as Markdown, HTML, CSV or plain text. The index is left out, and text stays text."""

import html
import re
from collections import Counter
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import NamedTuple

import pandas as pd

# A number, perhaps with an error or a mark: `0.95 (0.01)*`, `<0.001`, `[1.2, 3.4]`, `28 of 50`.
_NUMBER = re.compile(r"[-+−<>(\[ ]*\d(?:[-+−–\d.,e%±×*†‡()\[\] ]|of|inf)*|[-–—]†?|-?inf")
# A number with a suffix, which is its error, its published value or a mark. The group is the suffix.
_WITH_SUFFIX = re.compile(r"(?:[-−]?[\d.]+(?:e[-+]\d+)?|–)((?: [(\[]|[*†]).*)")
_MARKDOWN_SPECIAL = re.compile(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])")
_BOUND = re.compile(r"<\d[-\d.e]*")  # such as <0.001, which is no tag, and should be legible in a terminal
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class TextColumn(NamedTuple):
    """A table's column as text."""

    header: str
    cells: list[str]
    is_numeric: bool  # if so, it is aligned to the right
    # What each cell lacks of the others' suffixes. Blank space of that width lines up the values.
    pads: list[str]


def format_cell(value: object) -> str:
    """One line of text: four significant figures for a float, and nothing for a missing value."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, Real) and not isinstance(value, Integral):
        return f"{float(value):.0f}" if 1e4 <= abs(float(value)) < 1e9 else f"{float(value):.4g}"
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", str(value))


def escape_markdown(text: str) -> str:
    text = _MARKDOWN_SPECIAL.sub(r"\\\g<0>", re.sub(r"&(?=#?\w+;)", "&amp;", format_cell(text)))
    return text if _BOUND.fullmatch(text) else text.replace("<", "&lt;")


def columns_of(frame: pd.DataFrame) -> list[TextColumn]:
    columns = []
    for name, values in frame.items():
        header = " ".join(map(str, name)).strip() if isinstance(name, tuple) else name
        cells = [format_cell(value) for value in values.array]
        is_numeric = any(cells) and all(_NUMBER.fullmatch(cell) for cell in cells if cell)
        pads = _pads(cells) if is_numeric else [""] * len(cells)
        columns.append(TextColumn(format_cell(header), cells, is_numeric, pads))
    return columns


def _pads(cells: list[str]) -> list[str]:
    suffixes = [_suffix_characters(cell) for cell in cells]
    longest: Counter[str] = Counter()
    for suffix in suffixes:
        longest |= suffix
    pairs = zip(cells, suffixes, strict=True)
    return ["".join((longest - suffix).elements()) if cell else "" for cell, suffix in pairs]


def _suffix_characters(cell: str) -> Counter[str]:
    """How often each character stands after a cell's value. All digits count as 0, being equally wide."""
    match = _WITH_SUFFIX.fullmatch(cell)
    return Counter(re.sub(r"\d", "0", match[1]) if match else "")


def count_keys(columns: Sequence[TextColumn]) -> int:
    """How many leading columns name the rows: the fewest that tell them apart, and any text after those."""
    n_rows = len(columns[0].cells)
    told_apart = False
    for count, column in enumerate(columns):
        row_names = zip(*(earlier.cells for earlier in columns[:count]), strict=True)
        told_apart = len(set(row_names)) == n_rows
        holds_results = any(map(_WITH_SUFFIX.fullmatch, column.cells))
        if holds_results or (told_apart and column.is_numeric):
            return count
    return len(columns) - 1 if told_apart else min(1, len(columns) - 1)


def split_columns(widths: Sequence[float], keys: int, room: float) -> list[list[int]]:
    """The fewest blocks of columns that fit the room, as even as can be. Each starts with the keys."""

    def blocks_of_at_most(max_columns: int) -> list[list[int]]:
        blocks = [list(range(keys))]
        for k in range(keys, len(widths)):
            taken = len(blocks[-1]) - keys
            too_wide = taken > 0 and sum(widths[j] for j in [*blocks[-1], k]) > room
            if taken == max_columns or too_wide:
                blocks.append(list(range(keys)))
            blocks[-1].append(k)
        return blocks

    return min(map(blocks_of_at_most, range(1, len(widths) + 1)), key=len)


def _aligned(column: TextColumn, escape: Callable[[str], str], min_width: int = 0) -> list[str]:
    """The header and the cells, all of one width."""
    lines = [escape(column.header)]
    for cell, pad in zip(column.cells, column.pads, strict=True):
        lines.append(escape(cell) + " " * len(escape(pad)))
    width = max(min_width, *map(len, lines))
    return [line.rjust(width) if column.is_numeric else line.ljust(width) for line in lines]


def to_text(frame: pd.DataFrame) -> str:
    """Aligned columns for a terminal."""
    columns = [_aligned(column, str) for column in columns_of(frame)]
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True)) + "\n"


def to_markdown(frame: pd.DataFrame, caption: str | None = None, notes: Sequence[str] = ()) -> str:
    """A pipe table, between its caption and its notes."""
    columns = [column._replace(pads=[""] * len(frame)) for column in columns_of(frame)]
    aligned = [_aligned(column, escape_markdown, min_width=3) for column in columns]
    header, *body = zip(*aligned, strict=True)
    rule = [
        "-" * (len(name) - 1) + (":" if column.is_numeric else "-")
        for name, column in zip(header, columns, strict=True)
    ]
    table = "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *body))
    above = f"{escape_markdown(caption)}\n\n" if caption else ""
    return above + table + "".join(f"\n{escape_markdown(note)}\n" for note in notes)


def from_markdown(text: str) -> pd.DataFrame:
    """The table that `to_markdown` wrote, as text."""
    rows = [line[2:-2].split(" | ") for line in text.splitlines() if line.startswith("| ")]
    header, _rule, *body = ([_unescape_markdown(cell.strip()) for cell in row] for row in rows)
    return pd.DataFrame(body, columns=header)


def _unescape_markdown(text: str) -> str:
    return html.unescape(re.sub(r"\\(.)", r"\1", text))


def to_html(frame: pd.DataFrame, caption: str | None = None) -> str:
    """A `<table>`, with numbers aligned to the right."""
    columns = columns_of(frame)
    head = "".join(_html_cell("th", column, column.header) for column in columns)
    rows = []
    for k in range(len(frame)):
        cells = "".join(_html_cell("td", column, column.cells[k], column.pads[k]) for column in columns)
        rows.append(f"<tr>{cells}</tr>\n")
    body = "".join(rows)
    title = f"<caption>{html.escape(caption)}</caption>\n" if caption else ""
    return f"<table>\n{title}<thead><tr>{head}</tr>\n</thead>\n<tbody>\n{body}</tbody>\n</table>\n"


def _html_cell(tag: str, column: TextColumn, text: str, pad: str = "") -> str:
    side = "right" if column.is_numeric else "left"
    padding = f' data-pad="{html.escape(pad)}"' if pad else ""
    return f'<{tag} style="text-align:{side}"{padding}>{html.escape(text)}</{tag}>'


def to_csv(frame: pd.DataFrame) -> str:
    """Full precision. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    guarded = frame.copy()
    for k, (_, column) in enumerate(frame.items()):
        if not pd.api.types.is_numeric_dtype(column):
            guarded.isetitem(
                k, pd.Series([_safe_for_csv(value) for value in column], frame.index, dtype=object)
            )
    return guarded.rename(columns=_safe_for_csv).to_csv(index=False, lineterminator="\n")


def _safe_for_csv(value: object) -> object:
    """A cell that no spreadsheet runs as a formula, and no reader takes for several rows."""
    if not isinstance(value, str):
        return value
    text = f"'{value}" if value.startswith(_FORMULA_STARTS) else value
    # A bare carriage return is written unquoted, and would start a new row.
    return text.replace("\r\n", "\n").replace("\r", "\n")
