"""The Panel: the one data type that estimators take and data-generating processes return.

It holds the numeric columns of a model, sorted by subject, so that no estimator has to know about tables
or formulas.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from workbench.arrays import Floats, Ints, all_true, read_only
from workbench.data.grouping import GroupingFactor, is_within
from workbench.errors import InputError

_MATRICES = ("x", "z", "w")
_ROW_VECTORS = ("y", "time", "linear_offset", "trials", "sampling_weights")


def _no_columns() -> Floats:
    return np.empty((0, 0))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Panel:
    """Read-only columns for N rows of m subjects, sorted by subject and then by time.

    Subject i owns the rows `offsets[i]:offsets[i + 1]`. Matrices are column-major, so `x.T` is the
    C-contiguous (p, N) array that kernels take. Unnamed columns are called x1, x2, ... by position,
    and a first column of ones `Intercept`.

    Attributes
    ----------
    y, x, z, w
        The response, and the designs of the mean, the random effects and the log within-subject variance.
    x_names, z_names, w_names
        The names of those designs' columns.
    offsets
        The first row of each subject, and then N.
    subjects, weights
        Each subject's label, and how many times it counts. Weights are finite, zero or more, and not all
        zero.
    time, linear_offset, trials
        Each row's time, known term of the linear predictor, and number of binomial trials; or None.
    sampling_weights
        Each row's weight in a survey or for missing data, or None. Only their ratios matter.
    rows, n_dropped
        Each row's position in the table that it came from, and how many rows had missing values.
    factors
        The grouping factors, each with a `name`, the `codes` of the rows' levels, and its own `z`. If there
        are several, the Panel's own z is empty, and its subjects are the levels of the outermost one.

    Examples
    --------
    >>> import workbench as wb
    >>> panel = wb.Panel.from_arrays(["b", "a", "b"], y=[1.0, 2.0, 3.0], x=[[1], [1], [1]])
    >>> panel.y.tolist(), panel.counts.tolist()
    ([1.0, 3.0, 2.0], [2, 1])
    """

    y: Floats  # (N,) response
    x: Floats  # (N, p) design of the mean
    offsets: Ints  # (m + 1,)
    z: Floats = field(default_factory=_no_columns)  # (N, q) design of the random effects
    w: Floats = field(default_factory=_no_columns)  # (N, l) design of the log within-subject variance
    time: Floats | None = None  # (N,)
    linear_offset: Floats | None = None  # (N,) known term of the linear predictor
    weights: Floats | None = None  # (m,) how many times each subject counts
    subjects: NDArray[Any] = field(default_factory=lambda: np.empty(0))  # (m,) labels; 1..m by default
    x_names: tuple[str, ...] = ()
    z_names: tuple[str, ...] = ()
    w_names: tuple[str, ...] = ()
    rows: Ints | None = None  # (N,) each row's position in the table that it came from
    n_dropped: int = 0  # rows of that table left out for missing values
    design: Any = None  # the `Design` that made the columns from that table
    index: Any = None  # that table's row labels, if it was a pandas table
    trials: Floats | None = None  # (N,) for a binomial count; `y` is then the number of successes
    z_blocks: tuple[int, ...] = ()  # the widths of z's independent blocks; empty if all are correlated
    visits: tuple[str, ...] = ()  # if the time is a factor, its levels; `time` then counts them from 1
    several_factors: tuple[GroupingFactor, ...] = ()  # all of the grouping factors, unless there is only one
    sampling_weights: Floats | None = None  # (N,)

    def __post_init__(self) -> None:
        """Check every array's shape, and store it read-only, with the type and order that kernels take."""
        offsets = np.ascontiguousarray(self.offsets, dtype=np.int64)
        n_obs = len(self.y)
        n_subjects = len(offsets) - 1
        rises = offsets[1:] > offsets[:-1]
        if n_subjects < 1 or offsets[0] != 0 or offsets[-1] != n_obs or not all_true(rises):
            raise InputError(f"A Panel's offsets must rise from 0 to its number of rows, {n_obs}.")
        self._set("offsets", offsets, n_subjects + 1)
        subjects = np.asarray(self.subjects) if len(self.subjects) else np.arange(1, n_subjects + 1)
        self._set("subjects", subjects, n_subjects)

        for name in _ROW_VECTORS:
            vector = getattr(self, name)
            if vector is not None:
                self._set(name, np.ascontiguousarray(vector, dtype=np.float64), n_obs)
        if self.weights is not None:
            self._set("weights", np.ascontiguousarray(self.weights, dtype=np.float64), n_subjects)
            _require_valid_weights(self.weights, self.subjects)
        if self.rows is not None:
            self._set("rows", np.asarray(self.rows), n_obs)
        if self.sampling_weights is not None:
            _require_valid_sampling_weights(self.sampling_weights, self.rows)

        for name in _MATRICES:
            self._set_matrix(name, n_obs)
        if self.z_blocks and sum(self.z_blocks) != self.z.shape[1]:
            raise InputError(f"z has {self.z.shape[1]} columns, but z_blocks is {self.z_blocks}.")
        if self.several_factors:
            self._require_valid_factors()

    def _require_valid_factors(self) -> None:
        names = {factor.name for factor in self.several_factors}
        if self.z_names or len(names) < max(len(self.several_factors), 2):
            raise InputError("several_factors takes two or more differently named factors, in place of z.")
        for factor in self.several_factors:
            if len(factor.codes) != self.n_obs:
                raise InputError(f"The factor {factor.name} has {len(factor.codes)} rows, not {self.n_obs}.")

    def _set(self, name: str, array: NDArray[Any], length: int, ndim: int = 1) -> None:
        if array.ndim != ndim or len(array) != length:
            raise InputError(f"A Panel's {name} needs length {length}, but its shape is {array.shape}.")
        vars(self)[name] = read_only(array)

    def _set_matrix(self, name: str, n_obs: int) -> None:
        """Store x, z or w in column-major order, with a name for each column."""
        matrix = np.asfortranarray(getattr(self, name), np.float64)
        if matrix.size == 0:
            matrix = np.empty((n_obs, 0))
        elif matrix.ndim != 2:
            matrix = matrix.reshape(len(matrix), -1)
        self._set(name, matrix, n_obs, 2)
        attribute = name + "_names"
        names = tuple(getattr(self, attribute))
        n_columns = matrix.shape[1]
        if n_columns and not names:
            names = _default_names(name, matrix)
        if len(names) != n_columns:
            raise InputError(f"{name} has {n_columns} columns but {len(names)} names.")
        vars(self)[attribute] = names

    @classmethod
    def from_arrays(cls, subject: ArrayLike, y: ArrayLike, x: ArrayLike, **others: Any) -> Panel:
        """A Panel from rows in any order. `others` are z, w, time, linear_offset and column names."""
        codes, labels = pd.factorize(np.asarray(subject))
        if (codes < 0).any():
            raise InputError(f"subject is missing in row {np.argmax(codes < 0) + 1}.")
        given = {"y": y, "x": x, **others}
        columns = {name: np.asarray(given[name], float) for name in _ROW_VECTORS + _MATRICES if name in given}
        for name, column in columns.items():
            if len(column) != len(codes):
                raise InputError(f"{name} has {len(column)} rows, but subject has {len(codes)}.")
            if not np.isfinite(column).all():
                bad_rows = np.nonzero(~np.isfinite(column))[0]
                raise InputError(f"{name} is not finite in row {bad_rows[0] + 1}.")
        sort_keys = (columns["time"], codes) if "time" in columns else (codes,)
        order = np.lexsort(sort_keys)
        given.update({name: column[order] for name, column in columns.items()})
        return cls(offsets=offsets_from_counts(np.bincount(codes)), subjects=labels, rows=order, **given)

    @property
    def n_obs(self) -> int:
        return len(self.y)

    @property
    def n_subjects(self) -> int:
        return len(self.offsets) - 1

    @property
    def counts(self) -> Ints:
        """(m,) rows of each subject."""
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def max_count(self) -> int:
        """The rows of the longest series."""
        counts = self.counts
        return counts.item(counts.argmax())

    @property
    def subject_index(self) -> Ints:
        """(N,) each row's subject, as a position from 0."""
        return np.arange(self.n_subjects).repeat(self.counts)

    @property
    def factors(self) -> tuple[GroupingFactor, ...]:
        """The grouping factors of the random effects: none, the subject alone, or several."""
        if self.several_factors or not self.z_names:
            return self.several_factors
        name = "subject" if self.design is None else self.design.model.subject
        labels = {name: self.subjects}
        return (GroupingFactor(name, self.subject_index, self.z, self.z_names, self.z_blocks, labels),)

    @property
    def subject_factor(self) -> GroupingFactor:
        """The grouping factor whose levels are the subjects."""
        subject_index = self.subject_index
        for factor in self.factors:
            if factor.n_levels == self.n_subjects and is_within(subject_index, factor.codes):
                return factor
        raise InputError("A Panel's offsets must part its rows by the levels of one of its grouping factors.")

    @property
    def is_nested(self) -> bool:
        """Whether every grouping factor lies within the subjects, so that those are independent."""
        return all(is_within(factor.codes, self.subject_index) for factor in self.several_factors)

    @property
    def nbytes(self) -> int:
        members = [value for part in (self, *self.several_factors) for value in vars(part).values()]
        return sum(member.nbytes for member in members if isinstance(member, np.ndarray))

    def take(self, positions: ArrayLike) -> Panel:
        """The subjects at `positions`, in that order. A repeated one counts as a new subject.

        The levels of a factor within it count as new too. Those of a crossed factor stay shared.
        """
        chosen = np.asarray(positions, dtype=np.int64)
        counts = self.counts[chosen]
        offsets = offsets_from_counts(counts)
        rows = np.repeat(self.offsets[chosen] - offsets[:-1], counts) + np.arange(offsets[-1])
        taken = self._columns_at(rows)
        if self.several_factors:
            new_subjects = np.repeat(np.arange(len(chosen)), counts)
            taken["several_factors"] = tuple(
                factor.take(rows, new_subjects if is_within(factor.codes, self.subject_index) else None)
                for factor in self.several_factors
            )
        subset = replace(self, offsets=offsets, subjects=self.subjects[chosen], weights=None, **taken)
        if self.weights is not None:
            # These weights skip the check, since a part of a Panel may hold only subjects of weight zero.
            subset._set("weights", self.weights.take(chosen), len(chosen))
        return subset

    def at_rows(self, rows: Ints, factors: Sequence[GroupingFactor] | None = None) -> Panel:
        """The rows at positions that never fall. A subject or a level with no row among them is left out.

        `factors`, if given, are the several grouping factors of the new rows.
        """
        counts = np.bincount(self.subject_index[rows], minlength=self.n_subjects)
        is_present = counts > 0
        if factors is None:
            factors = [factor.take(rows) for factor in self.several_factors]
        return replace(
            self,
            offsets=offsets_from_counts(counts[is_present]),
            subjects=self.subjects[is_present],
            weights=None if self.weights is None else self.weights[is_present],
            several_factors=tuple(factors),
            **self._columns_at(rows),
        )

    def _columns_at(self, rows: Ints) -> dict[str, Any]:
        taken = {}
        for name in (*_ROW_VECTORS, *_MATRICES, "rows"):
            column = getattr(self, name)
            if column is not None:
                taken[name] = column.T.take(rows, axis=-1).T  # the transposes keep a matrix column-major
        return taken

    def to_frame(self) -> pd.DataFrame:
        """A long table: `id`, `time` if there is one, `y`, and each named column but the intercept.

        With several grouping factors, it also has the columns that those are made of.
        """
        vectors = {
            "id": np.repeat(self.subjects, self.counts),
            "time": self.time,
            "y": self.y,
            "offset": self.linear_offset,
            "trials": self.trials,
            "weight": None if self.weights is None else np.repeat(self.weights, self.counts),
            "sampling_weight": self.sampling_weights,
        }
        columns = {name: column for name, column in vectors.items() if column is not None}
        designs = [(part, getattr(self, f"{part}_names"), getattr(self, part)) for part in _MATRICES]
        reserved = columns.keys() - {"id"}  # a factor that is called id takes the place of the subjects
        for factor in self.several_factors:
            for name, labels in factor.labels.items():
                if name in reserved and not np.array_equal(columns[name], labels[factor.codes]):
                    raise InputError(
                        f"The table of a Panel has its own column {name!r}, so a grouping factor cannot "
                        "have that name. Rename the factor's column."
                    )
                columns[name] = labels[factor.codes]
            designs.append(("z", factor.z_names, factor.z))
        for part, names, matrix in designs:
            for name, column in zip(names, matrix.T, strict=True):
                if name != "Intercept":
                    name_clashes = name in columns and not np.array_equal(columns[name], column)
                    columns[f"{part}_{name}" if name_clashes else name] = column
        return pd.DataFrame(columns)

    def in_table_order(self, values: Floats, name: str) -> pd.Series:
        """(N,) values in the rows of the table that this came from, with NaN in the rows left out."""
        if self.rows is None:
            return pd.Series(values, name=name)
        if self.index is None:
            n_table_rows = max(self.n_obs + self.n_dropped, self.rows.max() + 1)
        else:
            n_table_rows = len(self.index)
        scattered = np.full(n_table_rows, np.nan)
        scattered[self.rows] = values
        return pd.Series(scattered, index=self.index, name=name)

    def __repr__(self) -> str:
        parts = [f"{self.n_subjects} subjects", f"{self.n_obs} rows"]
        for part in _MATRICES:
            names = getattr(self, f"{part}_names")
            if names:
                parts.append(f"{part}={list(names)}")
        for factor in self.several_factors:
            parts.append(f"{list(factor.z_names)} for {factor.n_levels} levels of {factor.name}")
        return f"Panel({', '.join(parts)})"


def offsets_from_counts(counts: ArrayLike) -> Ints:
    """(m + 1,) the first row of each subject, and then N."""
    counts = np.asarray(counts)
    offsets = np.zeros(len(counts) + 1, np.int64)
    offsets[1:] = counts.cumsum()
    return offsets


def _require_valid_weights(weights: Floats, subjects: NDArray[Any]) -> None:
    largest = weights.max()
    if not (weights.min() >= 0 and largest < np.inf):  # a NaN fails both comparisons
        first = np.argmin(np.isfinite(weights) & (weights >= 0))
        raise InputError(
            f"The weight of subject {subjects[first]} is {weights[first]:g}. A weight cannot be negative, "
            "missing or infinite: give each subject a weight of zero or more."
        )
    if largest == 0:
        raise InputError("All weights are zero. Give the subjects to be fitted a positive weight.")


def _require_valid_sampling_weights(weights: Floats, rows: Ints | None) -> None:
    is_valid = np.isfinite(weights) & (weights >= 0)
    if not is_valid.all():
        first = is_valid.argmin()
        row = first if rows is None else rows[first]
        raise InputError(
            f"The sampling weight of row {row + 1} is {weights[first]:g}. Give each row one of zero or more."
        )


def _default_names(letter: str, matrix: Floats) -> tuple[str, ...]:
    names = [f"{letter}{k + 1}" for k in range(matrix.shape[1])]
    if all_true(matrix[:, 0] == 1):
        names[0] = "Intercept"
    return tuple(names)
