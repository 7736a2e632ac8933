"""Line up a value for each subject, such as its true group, with the subjects that a method saw."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from workbench.arrays import Ints
from workbench.data.panel import Panel
from workbench.data.subjects import are_row_numbers, match_subjects
from workbench.errors import InputError


def ids_of(values: Any) -> pd.Index | None:
    """The IDs of a dict, a Series or a table with an entry for each subject; None if it has none."""
    if isinstance(values, Mapping):
        return pd.Index(list(values))
    if isinstance(values, pd.Series | pd.DataFrame) and not are_row_numbers(values.index):
        return values.index
    return None


def as_array(values: Any) -> NDArray[Any]:
    return np.asarray(list(values.values()) if isinstance(values, Mapping) else values)


def truth_by_subject(truth: Mapping[str, Any], name: str, subjects: Panel | pd.Index | None) -> NDArray[Any]:
    """An entry of the truth, in the order of `subjects`. These are None if a method names none."""
    values = as_array(truth[name])
    if subjects is None:
        return values
    wanted = subjects.subjects if isinstance(subjects, Panel) else subjects.to_numpy()
    ids = ids_of(truth[name])
    if ids is not None:
        return values[match_subjects(wanted, ids, f"those of the truth's {name}", if_absent="refuse")]
    follows_the_rows = isinstance(subjects, Panel) and not _has_mingled_rows(subjects)
    positions = _positions_without_ids(wanted, follows_the_rows) if len(values) == len(wanted) else None
    if positions is None:
        raise InputError(
            f"The truth's {name} has {len(values):,} entries and no IDs, and the data's {len(wanted):,} "
            f"subjects begin {wanted[:4].tolist()}, so it is not clear whose each is. "
            f"Give it as pd.Series({name}, index=ids)."
        )
    return values[positions]


def _positions_without_ids(ids: NDArray[Any], follows_the_rows: bool) -> Ints | None:
    """A plain array may be in the order of the IDs, or in that of the rows. None if both are likely."""
    keys = ids.tolist() if ids.dtype.kind in "iuf" else [_with_numbers_padded(label) for label in ids]
    ranks = np.argsort(np.argsort(keys, kind="stable"))
    in_order = np.arange(len(ids))
    if np.array_equal(ranks, in_order):
        return in_order
    are_serial_numbers = any(np.array_equal(ids, ranks + first) for first in (0, 1))
    if are_serial_numbers == follows_the_rows:
        return None
    return ranks if are_serial_numbers else in_order


def _with_numbers_padded(label: Any) -> str:
    """Text by which S2 sorts before S10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(label))


def _has_mingled_rows(panel: Panel) -> bool:
    """Whether the table was not in blocks of subjects, as when it is sorted by visit."""
    if panel.rows is None:
        return False
    firsts = np.minimum.reduceat(panel.rows, panel.offsets[:-1])
    lasts = np.maximum.reduceat(panel.rows, panel.offsets[:-1])
    return bool((firsts[1:] < lasts[:-1]).any())
