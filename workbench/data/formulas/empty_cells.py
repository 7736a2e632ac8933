"""Leave out the columns of an interaction that an empty cell makes redundant, as R does.

The model still fits every cell that has data. What the data no longer determine, such as the mean of the
empty cell, is not *estimable*.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from workbench.arrays import Floats, Ints
from workbench.data.checks import dependent_columns
from workbench.wording import shortened

_TOLERANCE = 1e-7  # the cosine between an estimable combination and a direction that the data cannot see
_ROUNDING = 1e-9  # of a multiplier between columns of size 1
_MAX_NAMES_SHOWN = 6


@dataclass(frozen=True)
class Aliases:
    """In the fitted rows, the formula's P columns are the p kept ones times `multipliers`."""

    kept: Ints  # (p,)
    dropped: Ints  # (P - p,)
    multipliers: Floats  # (p, P)
    sizes: Floats  # (P,) each column's largest absolute value, or 1 if it is all zeros

    def is_estimable(self, rows: Floats) -> NDArray[np.bool]:
        """(r,) whether each of (r, P) rows has the relations between its columns that the data have."""
        blind = np.eye(len(self.sizes))[:, self.dropped]
        blind[self.kept] = -self.multipliers[:, self.dropped]
        row_lengths = np.linalg.norm(rows / self.sizes, axis=1)
        blind_lengths = np.linalg.norm(blind * self.sizes[:, None], axis=0)
        return (np.abs(rows @ blind) <= _TOLERANCE * np.outer(row_lengths, blind_lengths)).all(axis=1)

    def note(self, names: Sequence[str]) -> str:
        """What a fit must say. `names` are those of all P columns."""
        listed = shortened((names[k] for k in self.dropped), _MAX_NAMES_SHOWN)
        note = f"Left out of the mean, since a cell is empty or other columns say the same: {listed}."
        if not self.multipliers[:, self.dropped].any():
            return note
        return f"{note} That changes what the other coefficients mean, but not anova() or marginal means."


def find_aliases(x: Floats, may_drop: NDArray[np.bool]) -> Aliases | None:
    """The redundant columns of x; or None if there are none, or if `may_drop` forbids one of them."""
    if len(x) < x.shape[1]:
        return None
    dropped = np.array(dependent_columns(x), dtype=np.int64)
    if not 0 < len(dropped) < x.shape[1] or not may_drop[dropped].all():
        return None
    kept = np.delete(np.arange(x.shape[1]), dropped)
    sizes = np.abs(x).max(axis=0)
    sizes[sizes == 0] = 1
    scaled = np.linalg.lstsq(x[:, kept] / sizes[kept], x[:, dropped] / sizes[dropped], rcond=0)[0]
    scaled[np.abs(scaled) < _ROUNDING] = 0
    multipliers = np.eye(len(sizes))[kept]
    multipliers[:, dropped] = scaled * sizes[dropped] / sizes[kept, None]
    return Aliases(kept, dropped, multipliers, sizes)
