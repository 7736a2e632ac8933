"""Warn of labels that are probably slips of whoever kept the table."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from workbench.data.files.summaries import SUMMARY_WORD


def warn_of_twins(name: str, labels: pd.Index, codes: Any, what: str) -> None:
    """Warn of a label that differs from a commoner one only in case, spacing or a final stop."""
    if labels.dtype.kind in "biufmM":
        return
    text = labels.tolist()
    keys = ["".join(str(label).split()).casefold().rstrip(".") for label in text]
    if len(set(keys)) == len(keys):
        return
    rows = pd.DataFrame(
        {"label": text, "key": keys, "n": np.bincount(codes[codes >= 0], minlength=len(keys))}
    )
    rows = rows[rows["n"] > 0].sort_values("n", ascending=False, kind="stable")
    common = rows.groupby("key")["label"].transform("first")
    twins = rows["key"].duplicated()
    pairs = [
        f"{rare!r} and {usual!r}" for rare, usual in zip(rows["label"][twins], common[twins], strict=True)
    ]
    if pairs:
        shown = "; ".join(pairs[:3]) + (f"; and {len(pairs) - 3:,} more pairs" if len(pairs) > 3 else "")
        warnings.warn(
            f"Column {name!r} has values that differ only in case, spacing or a final stop: {shown}. "
            f"They are fitted as different {what}. If they mean the same, correct the table.",
            stacklevel=2,
        )


def warn_of_summaries(name: str, subjects: pd.Index) -> None:
    """Warn of a subject called Mean or the like. `read_table` leaves such rows out only at a table's end."""
    if subjects.dtype.kind in "biufmM":
        return
    if found := [each for each in subjects.tolist() if SUMMARY_WORD.fullmatch(str(each).strip())]:
        warnings.warn(
            f"Column {name!r} has a subject called {found[0]!r}. If that row is a summary, remove it.",
            stacklevel=2,
        )
