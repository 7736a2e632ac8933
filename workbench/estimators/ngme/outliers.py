"""Gross outliers, found before any fit, so that heavy-tailed laws can start from a Gaussian fit without them.

This only chooses the start. The likelihood that is maximised is always that of the data as they are.
"""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel

_GROSS = 6.0  # robust SDs
_MOST_ITERATIONS = 50


class Excess(NamedTuple):
    """(N,) how far each response lies beyond the bulk, by a shift of its whole subject and on its own."""

    subjects: Floats
    rows: Floats

    @classmethod
    def none(cls, n: int) -> "Excess":
        return cls(np.zeros(n), np.zeros(n))

    @classmethod
    def of(cls, panel: Panel, rows: bool) -> "Excess":
        """Without `rows`, no law allows for an outlying row, and only subjects are judged."""
        residual, limit = _huber_residuals(panel.x, panel.y)
        bulk = residual.clip(-limit, limit)
        counts, beyond = panel.counts, residual - bulk
        # A subject is shifted by the least of its rows' excesses, if they all lie on one side.
        least, most = (each.reduceat(beyond, panel.offsets[:-1]) for each in (np.minimum, np.maximum))
        shift = np.repeat((least.clip(0) + most.clip(None, 0)) * (counts > 1 if rows else 1), counts)
        if not rows:
            return cls(shift, 0 * shift)
        shifted = residual - shift
        bulk = np.where(shift == 0, bulk, shifted)
        return cls(shift, shifted - bulk + _spikes(bulk, panel.offsets))


def _limit(values: Floats) -> float:
    """From the upper quartile of the sizes, which bears more ties than the median does."""
    return _GROSS * float(np.quantile(np.abs(values), 0.75)) / 1.15 or np.inf


def _huber_residuals(x: Floats, y: Floats) -> tuple[Floats, float]:
    """Residuals of a regression that caps the pull of each row at the limit, and that limit."""
    basis = np.linalg.qr(x)[0]
    residual = y - basis @ (y @ basis)
    floor = 1e-9 * np.abs(residual).max()
    for _ in range(_MOST_ITERATIONS):
        limit = _limit(residual)
        if limit <= floor or np.abs(residual).max() <= limit:
            return residual, np.inf
        weighted = basis.T * (limit / np.maximum(np.abs(residual), limit))
        change = basis @ np.linalg.solve(weighted @ basis, weighted @ residual)
        residual = residual - change
        if np.abs(change).max() < 0.01 * limit:
            break
    return residual, _limit(residual)


def _spikes(values: Floats, offsets: Ints) -> Floats:
    """A row's distance from the median of three neighbouring visits, where that is gross, and else 0."""
    counts = np.diff(offsets)
    long = np.flatnonzero(np.repeat(counts > 2, counts))
    spikes = np.zeros(len(values))
    if len(long):
        middle = long.clip(
            np.repeat(offsets[:-1] + 1, counts)[long], np.repeat(offsets[1:] - 2, counts)[long]
        )
        before, at, after = values[middle - 1], values[middle], values[middle + 1]
        away = values[long] - np.median([before, at, after], axis=0)
        spikes[long] = away * (np.abs(away) > _limit(after - at))
    return spikes
