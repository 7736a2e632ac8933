"""Orthonormal columns and a response of unit spread, so that no fit depends on the units of the data."""

import math
from dataclasses import dataclass, replace

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel, offsets_from_counts
from workbench.errors import InputError


@dataclass(frozen=True)
class Scaled:
    """Rows sorted by subject and time. y is NaN in a row that is to be predicted."""

    y: Floats  # (N,)
    x: Floats  # (p, N)
    z: Floats  # (q, N)
    time: Floats  # (N,) in the user's units
    offsets: Ints
    copies: int = 1  # of the whole data, one after another

    @property
    def n_subjects(self) -> int:
        return len(self.offsets) - 1

    def take(self, rows: Ints, counts: Ints) -> "Scaled":
        """These rows, as subjects of `counts` rows each."""
        y, x, z, time = (each.take(rows, axis=-1) for each in (self.y, self.x, self.z, self.time))
        return Scaled(y, x, z, time, offsets_from_counts(counts))

    def subjects(self, chosen: Ints) -> "Scaled":
        counts = np.diff(self.offsets)[chosen]
        return self.take(runs(self.offsets[chosen], counts), counts)

    def repeated(self, copies: int) -> "Scaled":
        if copies == 1:
            return self
        return replace(self.subjects(np.tile(np.arange(self.n_subjects), copies)), copies=copies)


@dataclass(frozen=True)
class Units:
    """The user's β is `origin + spread * x_map @ β`, and the user's U is `spread * z_map @ U`."""

    origin: Floats
    spread: float
    x_map: Floats
    z_map: Floats

    @classmethod
    def of(cls, panel: Panel) -> "Units":
        p = len(panel.x_names)
        triangle = _triangle(np.column_stack([panel.x, panel.y]))
        if len(triangle) <= p or abs(triangle[p, p]) <= 1e-12 * np.linalg.norm(triangle[:, p]):
            raise InputError(
                "The mean model fits the response exactly, and leaves no variation. Drop a term."
            )
        x_map = _inverse(triangle[:p, :p])
        origin = np.linalg.solve(triangle[:p, :p], triangle[:p, p]).astype(float)
        return cls(origin, abs(triangle[p, p]), x_map, _inverse(_triangle(panel.z)))

    def scale(self, panel: Panel) -> Scaled:
        time = np.zeros(panel.n_obs) if panel.time is None else panel.time.copy()
        y = (panel.y - panel.x @ self.origin) / self.spread
        return Scaled(y, self.x_map.T @ panel.x.T, self.z_map.T @ panel.z.T, time, panel.offsets.copy())


def _triangle(matrix: Floats) -> Floats:
    """R, with R'R the mean of the rows' outer products."""
    return np.asarray(np.linalg.qr(matrix, "r")) / math.sqrt(len(matrix))


def _inverse(triangle: Floats) -> Floats:
    """With a positive diagonal, so that a column of ones stays as it is."""
    return np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None]).astype(float)


def runs(firsts: Ints, counts: Ints) -> Ints:
    """The positions first, first + 1, ... for each first and count in turn."""
    return np.repeat(firsts - offsets_from_counts(counts)[:-1], counts) + np.arange(counts.sum())
