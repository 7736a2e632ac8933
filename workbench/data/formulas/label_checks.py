"""Warn of labels that are probably mistakes in the table, such as `drug` beside `Drug`."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from workbench.data.files.summary_rows import SUMMARY_WORD
from workbench.data.formulas.columns import NOT_TEXT

_MAX_PAIRS_SHOWN = 3


def warn_of_near_duplicates(name: str, labels: pd.Index | np.ndarray, codes: Any, what: str) -> None:
    """Warn of a label that differs from a commoner one only in case, spacing or a final stop.

    `codes` has each row's position among the labels, and `what` is "subjects" or "levels".
    """
    if labels.dtype.kind in NOT_TEXT:
        return
    text = labels.tolist()
    simplified = ["".join(str(label).split()).casefold().rstrip(".") for label in text]
    if len(set(simplified)) == len(simplified):
        return

    counts = np.bincount(codes[codes >= 0], minlength=len(text))
    commonest_spelling: dict[str, Any] = {}
    pairs = []
    for k in np.argsort(-counts, kind="stable"):
        if counts[k] == 0:
            break
        if simplified[k] in commonest_spelling:
            pairs.append(f"{text[k]!r} and {commonest_spelling[simplified[k]]!r}")
        else:
            commonest_spelling[simplified[k]] = text[k]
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


def warn_of_summary_rows(name: str, subjects: np.ndarray) -> None:
    """Warn of a subject called Mean or the like. `read_table` leaves such rows out only at a table's end."""
    if subjects.dtype.kind in NOT_TEXT:
        return
    for subject in subjects.tolist():
        if SUMMARY_WORD.fullmatch(str(subject).strip()):
            warnings.warn(
                f"Column {name!r} has a subject called {subject!r}. If that row is a summary, remove it.",
                stacklevel=2,
            )
            return
