"""Find the rows of totals, means and counts that people add below a table, so that they are not fitted."""

import re
from collections.abc import Sequence

import pyarrow.compute as pc

from workbench.data.files.cells import NUMBER
from workbench.data.files.column_types import TextColumn

_MAX_SUMMARY_ROWS = 20
_CLEAR_WORDS = (
    r"(grand |sub-?)?totals?|sum|(overall |grand )?(mean|average)s?|avg|median|counts?|variance|m(in|ax)imum"
    r"|st(andard|d)?\.? ?(dev(iation)?|err(or)?)"
)
# These may also be a subject's initials, or a level such as N for no.
_AMBIGUOUS_WORDS = r"n|s\.?[de]|sem|std|var|min|max|iqr|range|cv|missing"
SUMMARY_WORD = re.compile(rf"({_CLEAR_WORDS})[.:]*", re.IGNORECASE)
_POSSIBLE_LABEL = re.compile(rf"({_CLEAR_WORDS}|{_AMBIGUOUS_WORDS})([.:]*|[ :_(=±].*)", re.IGNORECASE)


def summary_labels(columns: Sequence[TextColumn]) -> list[str]:
    """The label, such as Mean, of each summary row at the end of a table; empty if there is no such row."""
    longest: list[str] = []
    for column in columns:
        labels = _possible_labels(column)
        if len(labels) > len(longest) and _are_summaries(labels, column, is_first=column is columns[0]):
            longest = labels
    return longest


def _possible_labels(column: TextColumn) -> list[str]:
    """The last cells of a column, as far up as they look like labels of summaries."""
    labels: list[str] = []
    for cell in reversed(column[-_MAX_SUMMARY_ROWS:].to_pylist()):
        if cell is None or not _POSSIBLE_LABEL.fullmatch(cell):
            break
        labels.insert(0, cell)
    # A word that also occurs higher up is data.
    while labels and pc.index(column, labels[0]).as_py() < len(column) - len(labels):
        del labels[0]
    return labels


def _are_summaries(labels: list[str], column: TextColumn, is_first: bool) -> bool:
    """Whether the column's last cells, `labels`, surely mark summary rows."""
    data = column[: -len(labels)].drop_null()
    if len(data) == 0 or pc.any(pc.is_in(data, column[-len(labels) :])).as_py():
        return False
    if any(SUMMARY_WORD.fullmatch(label) for label in labels):
        return True
    # An ambiguous word may be a typing error, unless it stands at the start of its row.
    if not is_first:
        return False
    share_of_numbers = pc.mean(pc.match_substring_regex(data[-100:], f"^{NUMBER}$")).as_py()
    return share_of_numbers > 0.5 or len(set(labels)) > 1
