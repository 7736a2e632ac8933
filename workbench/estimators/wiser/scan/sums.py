"""The sums over subjects that the tests need, for a batch of candidates. All of a scan's time is here."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workbench.arrays import Floats, Ints, read_only
from workbench.estimators.wiser.scan.null import NullModel, Part
from workbench.kernels.scan.centre import centre, locate

_TILE_VALUES = 2**17  # centred at once, so that they are still in the cache for their products
_MANY_SUBJECTS = 10_000
_NEGLIGIBLE = 0.01  # a share of a candidate's information; if the model explains less, its rounding is unseen


class PartSums(NamedTuple):
    """Weighted sums of the centred candidate g with the columns of a Part. Each has a row a candidate."""

    score: Floats  # g own
    squares: Floats  # g² own²
    information: Floats  # g² own_information
    cross: Floats  # g cross
    mixed: Floats  # g own scores

    @property
    def explained(self) -> Floats:
        """The share of the candidate's information that the model's parameters take."""
        return (self.cross**2).sum(axis=1) / self.information


class Sums(NamedTuple):
    observed: Floats  # the weight of the subjects that have a value
    means: Floats
    units: Floats  # g is (value - mean) / unit; 0 for a constant
    moments: Floats  # of g, from the second to the fifth
    product: Floats  # g² times both parts' own
    parts: list[PartSums]


class Adder:
    """For candidates whose values come in the order of the subjects at `positions`.

    The other subjects count as missing, as do values equal to `code`.
    """

    def __init__(self, null: NullModel, positions: Ints, code: float) -> None:
        self._null, self._positions, self._code = null, positions, code
        self._weights = null.weights[positions]
        own = [part.own for part in null.parts] + [part.own_information for part in null.parts]
        self._own = np.array(own).take(positions, axis=1)
        self._first = self._columns(np.float32) if len(positions) > _MANY_SUBJECTS else self._double

    def __call__(self, values: NDArray[Any]) -> Sums:
        """`values` is (candidates, subjects).

        The wide product only corrects for the model's parameters, so for many subjects it is first taken
        in single precision.
        """
        values = read_only(values)  # one compiled version for each type
        observed, means, units = locate(values, self._code, self._weights)
        sums, wide = self._add(values, means, units, self._first)
        explained = np.maximum(*(part.explained for part in self._split(sums, wide)))
        if self._first.dtype == np.float32 and (again := explained > _NEGLIGIBLE).any():
            wide[again] = self._add(read_only(values[again]), means[again], units[again], self._double)[1]
        return Sums(
            observed, means, units, sums[:, 7:] / observed[:, None], sums[:, 6], self._split(sums, wide)
        )

    def residual_moments(
        self, row: NDArray[Any], mean: float, unit: float, part: Part, cross: Floats
    ) -> Floats:
        """The central moments 2 to 5 of what is left of one candidate, once the model explains its share."""
        shares, row = self._null.weights / self._null.weights.sum(), row.astype(float)
        rest = -(part.cross @ cross) / part.own_information
        rest[self._positions] += np.where(np.isnan(row) | (row == self._code), 0, (row - mean) / unit)
        rest -= shares @ rest
        square = rest * rest
        return np.array([shares @ (square * each) for each in (1.0, rest, square, square * rest)])

    @cached_property
    def _double(self) -> Floats:
        return self._columns(np.float64)

    def _columns(self, kind: Any) -> NDArray[Any]:
        weights = self._null.weights[:, None]
        pairs = [
            (part.cross * weights, part.scores * (part.own[:, None] * weights)) for part in self._null.parts
        ]
        return np.concatenate([*pairs[0], *pairs[1]], axis=1, dtype=kind).take(self._positions, axis=0)

    def _add(
        self, values: NDArray[Any], means: Floats, units: Floats, columns: NDArray[Any]
    ) -> tuple[Floats, Floats]:
        """The sums of the kernel `centre`, and those of g times the columns."""
        count, m = values.shape
        sums, wide = np.zeros((count, 11)), np.zeros((count, columns.shape[1]))
        step = min(_TILE_VALUES // count + 1, m)
        room = np.empty(count * step, columns.dtype)
        for start in range(0, m, step):
            tile = room[: count * min(step, m - start)].reshape(count, -1)
            centre(values, self._code, self._weights, means, units, self._own, start, tile, sums)
            wide += tile @ columns[start : start + step]
        return sums, wide

    def _split(self, sums: Floats, wide: Floats) -> list[PartSums]:
        halves = np.hsplit(wide, [2 * self._null.parts[0].scores.shape[1]])
        return [PartSums(*sums[:, k:6:2].T, *np.hsplit(half, 2)) for k, half in enumerate(halves)]
