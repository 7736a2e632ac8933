"""Grouping factors: the sets of levels, such as schools and pupils, that each have their own random effects.

Whether one factor is nested in another is read from the data, and never from how a formula was written.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from workbench.arrays import Floats, Ints, all_true, read_only
from workbench.data.terms import Term, random_terms
from workbench.errors import InputError

_SLOTS_PER_ROW = 4  # whole numbers that span no more than this are looked up in an array, and others hashed
_SPARE_SLOTS = 4096
_NO_TIMES = read_only(np.empty(0))


@dataclass(frozen=True, eq=False)
class GroupingFactor:
    """One grouping factor, for the N rows of a Panel and in their order. Every level has a row."""

    name: str  # `school`, or `pupil:school` for the combinations of two columns
    codes: Ints  # (N,) each row's level, from 0
    z: Floats  # (N, q) the design of its random effects, column-major
    z_names: tuple[str, ...]
    z_blocks: tuple[int, ...] = ()  # the widths of z's independent blocks; empty if all are correlated
    # For each column of the table that it is made of, the value at each level. By default 1, 2, ...
    labels: Mapping[str, NDArray[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        codes = np.ascontiguousarray(self.codes, dtype=np.int64)
        z = np.asfortranarray(self.z, dtype=np.float64)
        if z.shape != (len(codes), len(self.z_names)) or sum(self.widths) != z.shape[1]:
            raise InputError(
                f"The factor {self.name} needs a row of z for each code, and a name for each column."
            )
        if codes[codes.argmin()] < 0 or not all_true(np.bincount(codes)):
            raise InputError(f"The codes of the factor {self.name} must be 0, 1, 2, ..., with none left out.")
        object.__setattr__(self, "codes", read_only(codes))
        object.__setattr__(self, "z", read_only(z))
        if not self.labels:
            object.__setattr__(self, "labels", {self.name: np.arange(1, codes.max() + 2)})

    @cached_property
    def n_levels(self) -> int:
        return len(next(iter(self.labels.values())))

    @property
    def widths(self) -> tuple[int, ...]:
        """The width of each independent block of z."""
        return tuple(self.z_blocks) or (len(self.z_names),)

    @property
    def index(self) -> pd.Index:
        """The levels, for a table that has a row for each."""
        if len(self.labels) > 1:
            return pd.MultiIndex.from_arrays(list(self.labels.values()), names=list(self.labels))
        ((column, labels),) = self.labels.items()
        return pd.Index(labels, name=column)

    def is_within(self, other: GroupingFactor) -> bool:
        """Whether each level lies in a single level of `other`."""
        return self.n_levels >= other.n_levels and is_within(self.codes, other.codes)

    def take(self, rows: Ints, copy_numbers: Ints | None = None) -> GroupingFactor:
        """The factor at some rows. Rows with different `copy_numbers` get different levels."""
        old_codes = self.codes[rows]
        keys = old_codes if copy_numbers is None else old_codes + self.n_levels * copy_numbers
        codes, kept = pd.factorize(keys)
        labels = {column: values[kept % self.n_levels] for column, values in self.labels.items()}
        return replace(self, codes=codes, z=self.z[rows], labels=labels)


@cache
def _kernels() -> ModuleType:
    """Imported on first use, since that loads Numba."""
    from workbench.kernels import group_codes

    return group_codes


def number_levels(numbers: Ints) -> tuple[Ints, Ints]:
    """`pandas.factorize` for one or more whole numbers: their codes, and the distinct ones."""
    keys = np.ascontiguousarray(numbers, dtype=np.int64)
    lowest = keys.item(keys.argmin())
    span = keys.item(keys.argmax()) - lowest + 1
    if span > _SLOTS_PER_ROW * len(keys) + _SPARE_SLOTS:
        return pd.factorize(keys)
    codes = np.empty(len(keys), np.int64)
    distinct = np.empty(min(span, len(keys)), np.int64)
    code_of = np.zeros(span, np.int64)
    n_distinct = _kernels().number_by_appearance(read_only(keys), lowest, code_of, codes, distinct)
    return codes, distinct[:n_distinct]


def subject_offsets(codes: Ints, time: Floats | None) -> tuple[Ints, bool]:
    """Each subject's first row once the rows are sorted by subject and time, and whether they are already."""
    offsets = np.zeros(codes[codes.argmax()] + 2, np.int64)
    times = _NO_TIMES if time is None else read_only(np.ascontiguousarray(time))
    is_sorted = _kernels().count_sorted_rows(read_only(codes), times, offsets)
    return offsets, is_sorted


def is_within(inner: Ints, outer: Ints) -> bool:
    """Whether rows that have the same `inner` code always have the same `outer` code."""
    if len(inner) != len(outer):
        raise ValueError("Both factors need a code for each row.")
    outer_of = np.zeros(inner[inner.argmax()] + 1, np.int64)
    return _kernels().has_one_outer_code(read_only(inner), read_only(outer), outer_of)


def value_at_levels(codes: Ints, values: NDArray[Any]) -> NDArray[Any]:
    """For each level, the value in one of its rows."""
    at_levels = np.zeros(codes[codes.argmax()] + 1, dtype=values.dtype)
    at_levels[codes] = values
    return at_levels


def factor_terms(factors: Sequence[GroupingFactor]) -> tuple[Term, ...]:
    """The variances and covariances of all random effects. A single factor's name is left out of them."""
    if len(factors) == 1:
        return random_terms(factors[0].z_names, factors[0].z_blocks)
    return tuple(
        term for factor in factors for term in random_terms(factor.z_names, factor.z_blocks, factor.name)
    )


def several_factors_error(names: Sequence[str], who: str = "This model") -> InputError:
    """The refusal of several grouping factors, by whatever can use only one."""
    listed = ", ".join(map(repr, names[:-1])) + f" and {names[-1]!r}"
    return InputError(
        f"{who} takes one grouping factor, but the random effects are grouped by {listed}. "
        "For nested or crossed groups use lmm, glmm or bootstrap; or keep only the outermost factor."
    )
