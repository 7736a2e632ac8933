"""Warn of labels that are probably mistakes in the table, such as `drug` beside `Drug`."""

import warnings
from typing import Any

import numpy as np

from workbench.data.files.summary_rows import SUMMARY_WORD
from workbench.data.formulas.table_column import Labels, remembered

_MAX_PAIRS_SHOWN = 3


def warn_of_near_duplicates(name: str, values: Any, labels: Labels, codes: Any, what: str) -> None:
    """Warn of a label that differs from a commoner one only in case, spacing or a final stop.

    `labels` are the distinct `values` as text, and `codes` has each row's position among them.
    `what` is "subjects" or "levels".
    """
    if not _has_near_duplicates(labels):
        return

    spellings = values.tolist()
    simplified = list(map(_simplified, labels))
    counts = np.bincount(codes[codes >= 0], minlength=len(labels))
    commonest_spelling: dict[str, Any] = {}
    pairs = []
    for k in np.argsort(-counts, kind="stable"):
        if counts[k] == 0:
            break
        if simplified[k] in commonest_spelling:
            pairs.append(f"{spellings[k]!r} and {commonest_spelling[simplified[k]]!r}")
        else:
            commonest_spelling[simplified[k]] = spellings[k]
    if not pairs:
        return
    shown = "; ".join(pairs[:_MAX_PAIRS_SHOWN])
    if len(pairs) > _MAX_PAIRS_SHOWN:
        shown += f"; and {len(pairs) - _MAX_PAIRS_SHOWN:,} more pairs"
    warnings.warn(
        f"Column {name!r} has values that differ only in case, spacing or a final stop: {shown}. "
        f"They are fitted as different {what}. If they mean the same, correct the table.",
        stacklevel=2,
    )


def _simplified(label: str) -> str:
    return "".join(label.split()).casefold().rstrip(".")


@remembered
def _has_near_duplicates(labels: Labels) -> bool:
    return len(set(map(_simplified, labels))) < len(labels)


def warn_of_summary_rows(name: str, labels: Labels, codes: Any) -> None:
    """Warn of a subject called Mean or the like. `read_table` leaves such rows out only at a table's end.

    `codes` has the position among the labels of each row that is fitted.
    """
    for position in _summary_positions(labels):
        if position in codes:
            subject = labels[position]
            warnings.warn(
                f"Column {name!r} has a subject called {subject!r}. If that row is a summary, remove it.",
                stacklevel=2,
            )
            return


@remembered
def _summary_positions(labels: Labels) -> tuple[int, ...]:
    return tuple(k for k, label in enumerate(labels) if SUMMARY_WORD.fullmatch(label.strip()))
