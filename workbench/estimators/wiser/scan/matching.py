"""Which row of the candidates belongs to each subject of the fit."""

import warnings

import numpy as np
import pandas as pd

from workbench.arrays import Ints
from workbench.errors import InputError

_WHERE = "Put the IDs in the index, or name their column with subjects=."


def match(subjects: pd.Index, ids: pd.Index) -> tuple[Ints, Ints]:
    """The rows of the candidates that have a subject, rising, and those subjects' positions in the fit."""
    if isinstance(ids, pd.MultiIndex):
        raise InputError(f"The candidates' index has several levels. {_WHERE}")
    numbered = isinstance(ids, pd.RangeIndex) and ids.name is None and (ids.start, ids.step) == (0, 1)
    ours, theirs = _comparable(subjects, ids)
    if numbered and not (0 in ours and ours.isin(theirs).all()):
        raise InputError(f"The candidates have no IDs, only row numbers from 0. {_WHERE}")
    wanted = np.flatnonzero(theirs.isin(ours) & theirs.notna())
    if not len(wanted):
        raise InputError(
            f"No subject of the fit is among the candidates. It has IDs such as {subjects[:3].tolist()}, "
            f"and the candidates have {ids[:3].tolist()}. {_WHERE}"
        )
    if (repeated := theirs[wanted].duplicated()).any():
        raise InputError(
            f"Subject {ids[wanted[repeated][0]]} has several rows among the candidates. A scan tests "
            "covariates that are fixed within subjects, so give one row for each subject."
        )
    rows = theirs[wanted].get_indexer(ours)
    if (absent := rows < 0).any():
        warnings.warn(
            f"{absent.sum():,} of the fit's {len(subjects):,} subjects, such as {subjects[absent][0]}, "
            "have no row among the candidates. Their values count as missing.",
            stacklevel=4,
        )
    positions = np.flatnonzero(~absent)
    positions = positions[np.argsort(rows[positions], kind="stable")]
    return wanted[rows[positions]], positions


def _comparable(subjects: pd.Index, ids: pd.Index) -> tuple[pd.Index, pd.Index]:
    """One file may have been read as the number 7 where another has the text 7, or 007."""
    ours, theirs = (pd.Index(each.to_numpy()).infer_objects() for each in (subjects, ids))
    if (ours.dtype.kind in "iuf") == (theirs.dtype.kind in "iuf"):
        return ours, theirs
    ours, theirs = (pd.Index([_number(label) for label in each], dtype=object) for each in (ours, theirs))
    if ours.nunique() < subjects.nunique():
        raise InputError(
            "The fit's IDs are text such as 7 and 007, which numbers confuse. Give the IDs as text."
        )
    return ours, theirs


def _number(label: object) -> object:
    return int(label) if isinstance(label, str) and label.strip().isdecimal() else label
