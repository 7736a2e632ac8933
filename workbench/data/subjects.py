"""Find subjects by their IDs. All that joins two tables of subjects, or a table and a fit, does it here.

One file may hold the number 308 where another has 308.0, the text "308" or a category. So a number is the
same ID as any text that spells it. Two texts must be equal, since "1.1" and "1.10" may be two subjects.
"""

import re
from collections import defaultdict
from collections.abc import Hashable
from datetime import date
from decimal import Decimal
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from workbench.arrays import Ints
from workbench.errors import InputError, warn_caller

ABSENT = -1  # the position of a subject that was not found
IfAbsent = Literal["new", "missing", "refuse", "ignore"]

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,3})?")
_MIDNIGHT = " 00:00:00"
_N_SHOWN = 3


def match_subjects(
    wanted: Any, known: Any, among: str = "the fitted subjects", if_absent: IfAbsent = "new"
) -> Ints:
    """The position in `known` of each ID in `wanted`, or ABSENT. Of repeated IDs, the first is found.

    Parameters
    ----------
    wanted, known
        IDs of any type, as arrays, lists, Series or indexes. A missing ID matches nothing.
    among
        What messages call `known`.
    if_absent
        What a subject that is not found means to the caller:

        - "new": a new subject. It warns if none is found, or if an absent ID is nearly a known one.
        - "missing": missing values. It warns if any is absent, and raises InputError if all are.
        - "refuse": it raises InputError.
        - "ignore": nothing is said.
    """
    wanted = _as_array(wanted)
    known = _as_array(known)
    positions = _equal_ids(wanted, known)
    both_integers = wanted.dtype.kind in "iu" and known.dtype.kind in "iu"
    if not both_integers and (positions == ABSENT).any():
        positions = _with_other_types(positions, wanted, known, among)
    if if_absent != "ignore" and (positions == ABSENT).any():
        _report_absent(wanted[positions == ABSENT], len(wanted), known, among, if_absent)
    return positions


def are_row_numbers(index: pd.Index) -> bool:
    """Whether an index is the one that pandas gives to a table with none: 0, 1, 2, ... with no name."""
    return isinstance(index, pd.RangeIndex) and index.name is None and (index.start, index.step) == (0, 1)


def _as_array(ids: Any) -> NDArray[Any]:
    """A plain array, in which a list of both numbers and text keeps its numbers."""
    if isinstance(ids, np.ndarray):
        return ids
    index = pd.Index(ids, tupleize_cols=False)
    return index.to_numpy(object) if index.hasnans else index.to_numpy()


def _equal_ids(wanted: NDArray[Any], known: NDArray[Any]) -> Ints:
    """The positions of the IDs that are equal as they stand."""
    same_numbers = wanted.dtype == known.dtype and known.dtype.kind in "iuf"
    as_index = pd.Index if same_numbers else _index_of_objects
    known_index = as_index(known)
    firsts = np.flatnonzero(~known_index.duplicated() & known_index.notna())
    return np.append(firsts, ABSENT)[known_index[firsts].get_indexer(as_index(wanted))]


def _index_of_objects(ids: NDArray[Any]) -> pd.Index:
    """Python compares a large integer with a float exactly, and NumPy does not."""
    items = list(pd.Index(ids)) if ids.dtype.kind in "mM" else ids.tolist()
    return pd.Index(items, dtype=object, tupleize_cols=False)


def _with_other_types(positions: Ints, wanted: NDArray[Any], known: NDArray[Any], among: str) -> Ints:
    """Also find the IDs that are text on one side only, or numbers or dates of two types."""
    by_meaning: dict[Hashable, dict[Any, int]] = defaultdict(dict)
    for position in np.flatnonzero(pd.notna(known)).tolist():
        by_meaning[_meaning(known[position])].setdefault(known[position], position)

    positions = positions.copy()
    spelled_as: dict[int, str] = {}  # the text by which each known subject was found
    for k in np.flatnonzero((positions == ABSENT) & pd.notna(wanted)):
        is_text = isinstance(wanted[k], str)
        alike = by_meaning.get(_meaning(wanted[k]), {})
        found = {label: place for label, place in alike.items() if not (is_text and isinstance(label, str))}
        if not found:
            continue
        if len(found) > 1:
            raise _ambiguous(wanted[k], list(found), among)
        ((label, positions[k]),) = found.items()
        if is_text and spelled_as.setdefault(positions[k], wanted[k]) != wanted[k]:
            raise _ambiguous(label, [spelled_as[positions[k]], wanted[k]], among)
    return positions


def _meaning(label: Any) -> Hashable:
    """The exact number that an ID spells, or else its text. A date goes by its ISO form."""
    if isinstance(label, date | np.datetime64):
        label = pd.Timestamp(label)
    elif isinstance(label, bytes):
        label = label.decode(errors="replace")
    text = str(label).strip()
    return Decimal(text) if _NUMBER.fullmatch(text) else text.removesuffix(_MIDNIGHT)


def _ambiguous(label: Any, spellings: list[Any], among: str) -> InputError:
    first, second, *_ = map(_shown, spellings)
    return InputError(
        f"In looking among {among}, the ID {_shown(label)} could be {first} or {second}, which numbers "
        "confuse. Give the IDs as text on both sides."
    )


def _report_absent(
    absent: NDArray[Any], n_wanted: int, known: NDArray[Any], among: str, if_absent: IfAbsent
) -> None:
    none_found = len(absent) == n_wanted
    if none_found:
        finding = (
            f"No subject is among {among}. The IDs looked for are such as {_examples(absent)}, "
            f"and those there are such as {_examples(known)}."
        )
    else:
        count = f"{len(absent):,} of {n_wanted:,} subjects"
        finding = f"{count}, such as {_shown(absent[0])}, are not among {among}."
    near_miss = _near_miss(absent, known)
    if if_absent == "refuse" or (if_absent == "missing" and none_found):
        raise InputError(f"{finding}{near_miss} Give both the same IDs.")
    if if_absent == "missing":
        warn_caller(f"{finding}{near_miss} Their values count as missing.")
    elif none_found or near_miss:
        warn_caller(f"{finding}{near_miss} They are taken to be other subjects.")


def _near_miss(absent: NDArray[Any], known: NDArray[Any]) -> str:
    """A sentence on the first absent ID that differs from a known one only in case, padding or rounding."""
    if absent.dtype.kind in "iu" and known.dtype.kind in "iu":
        return ""
    by_likeness = {_likeness(label): label for label in known[pd.notna(known)]}
    for label in absent[pd.notna(absent)]:
        if _likeness(label) in by_likeness:
            return f" Is {_shown(label)} meant to be {_shown(by_likeness[_likeness(label)])}?"
    return ""


def _likeness(label: Any) -> Hashable:
    meaning = _meaning(label)
    if isinstance(meaning, Decimal):
        return meaning if meaning == meaning.to_integral_value() else f"{float(meaning):.7g}"
    return str(meaning).casefold()


def _examples(ids: NDArray[Any]) -> str:
    return ", ".join(map(_shown, ids[:_N_SHOWN]))


def _shown(label: Any) -> str:
    return repr(str(label)) if isinstance(label, str) else str(label)
