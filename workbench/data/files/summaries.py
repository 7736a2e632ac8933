"""Find the rows of totals, means and counts that people add below a table."""

import re
from collections.abc import Sequence

import pyarrow.compute as pc

from workbench.data.files import cells
from workbench.data.files.parse import Text

_MOST_ROWS = 20
_PLAIN = (
    r"(grand |sub-?)?totals?|sum|(overall |grand )?(mean|average)s?|avg|median|counts?|variance|m(in|ax)imum"
)
_PLAIN += r"|st(andard|d)?\.? ?(dev(iation)?|err(or)?)"
# These may also be a subject's initials, or a level such as N for no.
_SHORT = r"n|s\.?[de]|sem|std|var|min|max|iqr|range|cv|missing"
SUMMARY_WORD = re.compile(rf"({_PLAIN})[.:]*", re.IGNORECASE)
_POSSIBLE = re.compile(rf"({_PLAIN}|{_SHORT})([.:]*|[ :_(=±].*)", re.IGNORECASE)


def summary_marks(columns: Sequence[Text]) -> list[str]:
    """The word, such as Mean, that marks each of the last rows as a summary. No row of data has that word."""
    found: list[list[str]] = [[]]
    for column in columns:
        marks: list[str] = []
        for cell in reversed(column[-_MOST_ROWS:].to_pylist()):
            if cell is None or not _POSSIBLE.fullmatch(cell):
                break
            marks.insert(0, cell)
        while marks and pc.index(column, marks[0]).as_py() < len(column) - len(marks):
            del marks[0]
        data = column[: len(column) - len(marks)].drop_null()
        if marks and len(data) and not pc.any(pc.is_in(data, column[-len(marks) :])).as_py():
            sure = [k for k, mark in enumerate(marks) if SUMMARY_WORD.fullmatch(mark)]
            among_numbers = pc.mean(pc.match_substring_regex(data[-100:], f"^{cells.NUMBER}$")).as_py() > 0.5
            # One word among numbers may be a stray cell; but not at the head of its row.
            if sure or column is columns[0] and (among_numbers or len(set(marks)) > 1):
                found.append(marks)
    return max(found, key=len)
