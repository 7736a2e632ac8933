"""The Panel: the one data type that estimators take and data-generating processes return."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from workbench.arrays import Floats, Ints, read_only
from workbench.errors import InputError

_MATRICES = ("x", "z", "w")
_ROW_VECTORS = ("y", "time", "linear_offset", "trials")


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
        Each subject's label, and how many times it counts.
    time, linear_offset, trials
        Each row's time, known term of the linear predictor, and number of binomial trials; or None.
    rows, n_dropped
        Each row's position in the table that it came from, and how many rows had missing values.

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

    def __post_init__(self) -> None:
        offsets = np.ascontiguousarray(self.offsets, dtype=np.int64)
        n, m = len(self.y), len(offsets) - 1
        if m < 1 or offsets[0] != 0 or offsets[-1] != n or (offsets[1:] <= offsets[:-1]).any():
            raise InputError(f"A Panel's offsets must rise from 0 to its number of rows, {n}.")
        self._set("offsets", offsets, m + 1)
        self._set("subjects", np.asarray(self.subjects) if len(self.subjects) else np.arange(1, m + 1), m)
        for name, length in {**dict.fromkeys(_ROW_VECTORS, n), "weights": m}.items():
            if (vector := getattr(self, name)) is not None:
                self._set(name, np.ascontiguousarray(vector, dtype=np.float64), length)
        if self.rows is not None:
            self._set("rows", np.asarray(self.rows), n)
        for name in _MATRICES:
            matrix = np.asfortranarray(getattr(self, name), dtype=np.float64)
            matrix = matrix.reshape(len(matrix), -1) if matrix.size else np.empty((n, 0))
            self._set(name, matrix, n, ndim=2)
            names = tuple(getattr(self, f"{name}_names")) or _default_names(name, matrix)
            if len(names) != matrix.shape[1]:
                raise InputError(f"{name} has {matrix.shape[1]} columns but {len(names)} names.")
            object.__setattr__(self, f"{name}_names", names)
        if self.z_blocks and sum(self.z_blocks) != self.z.shape[1]:
            raise InputError(f"z has {self.z.shape[1]} columns, but z_blocks is {self.z_blocks}.")

    def _set(self, name: str, array: NDArray[Any], length: int, ndim: int = 1) -> None:
        if array.ndim != ndim or len(array) != length:
            raise InputError(f"A Panel's {name} needs length {length}, but its shape is {array.shape}.")
        object.__setattr__(self, name, read_only(array))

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
                raise InputError(f"{name} is not finite in row {np.nonzero(~np.isfinite(column))[0][0] + 1}.")
        order = np.lexsort((columns["time"], codes) if "time" in columns else (codes,))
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
        return np.diff(self.offsets)

    @property
    def subject_index(self) -> Ints:
        """(N,) each row's subject, as a position from 0."""
        return np.repeat(np.arange(self.n_subjects), self.counts)

    @property
    def nbytes(self) -> int:
        return sum(value.nbytes for value in vars(self).values() if isinstance(value, np.ndarray))

    def take(self, positions: ArrayLike) -> Panel:
        """The subjects at `positions`, in that order. A repeated one counts as a new subject."""
        chosen = np.asarray(positions, dtype=np.int64)
        counts = self.counts[chosen]
        offsets = offsets_from_counts(counts)
        rows = np.repeat(self.offsets[chosen] - offsets[:-1], counts) + np.arange(offsets[-1])
        picks = {**dict.fromkeys((*_ROW_VECTORS, *_MATRICES, "rows"), rows), "weights": chosen}
        taken = {
            name: column.T.take(pick, axis=-1).T
            for name, pick in picks.items()
            if (column := getattr(self, name)) is not None
        }
        return replace(self, offsets=offsets, subjects=self.subjects[chosen], **taken)

    def to_frame(self) -> pd.DataFrame:
        """A long table: `id`, `time` if there is one, `y`, and each named column but the intercept."""
        given = {"id": np.repeat(self.subjects, self.counts), "time": self.time, "y": self.y}
        given |= {"offset": self.linear_offset, "trials": self.trials}
        given["weight"] = None if self.weights is None else np.repeat(self.weights, self.counts)
        columns = {name: column for name, column in given.items() if column is not None}
        for part in _MATRICES:
            for name, column in zip(getattr(self, f"{part}_names"), getattr(self, part).T, strict=True):
                if name != "Intercept":
                    taken = name in columns and not np.array_equal(columns[name], column)
                    columns[f"{part}_{name}" if taken else name] = column
        return pd.DataFrame(columns)

    def in_table_order(self, values: Floats, name: str) -> pd.Series:
        """(N,) values in the rows of the table that this came from, with NaN in the rows left out."""
        if self.rows is None:
            return pd.Series(values, name=name)
        length = max(self.n_obs + self.n_dropped, self.rows.max() + 1)
        scattered = np.full(length if self.index is None else len(self.index), np.nan)
        scattered[self.rows] = values
        return pd.Series(scattered, index=self.index, name=name)

    def __repr__(self) -> str:
        parts = "".join(
            f", {part}={list(names)}" for part in _MATRICES if (names := vars(self)[f"{part}_names"])
        )
        return f"Panel({self.n_subjects} subjects, {self.n_obs} rows{parts})"


def offsets_from_counts(counts: ArrayLike) -> Ints:
    """(m + 1,) the first row of each subject, and then N."""
    return np.concatenate(([0], np.cumsum(np.asarray(counts)))).astype(np.int64)


def _default_names(letter: str, matrix: Floats) -> tuple[str, ...]:
    names = [f"{letter}{k + 1}" for k in range(matrix.shape[1])]
    if names and (matrix[:, 0] == 1).all():
        names[0] = "Intercept"
    return tuple(names)
