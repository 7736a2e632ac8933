"""The start of a study's first table, short enough for a terminal."""

import textwrap

from workbench.display.tables import columns_of, count_keys, split_columns, to_text
from workbench.report.tables import Table

_MOST_LINES, _MOST_BLOCKS = 30, 3


def short_table(table: Table, caption: str, whole: str, width: int) -> str:
    """Columns that pass the `width` go on in a block below. What is left out is in the file `whole`."""
    frame = table.frame
    keys = count_keys(columns_of(frame))
    shown = columns_of(frame.head(_MOST_LINES))
    widths = [
        2 + max(len(each.header), *(len(cell + pad) for cell, pad in zip(each.cells, each.pads, strict=True)))
        for each in shown
    ]
    blocks = split_columns(widths, keys, width + 2)[:_MOST_BLOCKS]
    rows = len(frame) if len(frame) * len(blocks) <= _MOST_LINES else 24 // len(blocks)
    columns = len({k for block in blocks for k in block})
    notes = list(table.notes)
    if (rows, columns) != frame.shape:
        part = f"{rows} of {len(frame):,} rows" + f" and {columns} of {frame.shape[1]} columns" * (
            columns < frame.shape[1]
        )
        notes.append(f"This shows {part}. The whole table is in {whole}")
    above, *below = (
        textwrap.fill(each, width, break_long_words=False, break_on_hyphens=False) + "\n"
        for each in (caption, *notes)
    )
    return "\n".join(
        [above, *(to_text(frame.iloc[:rows, block]) for block in blocks), "".join(below)]
    ).rstrip()
