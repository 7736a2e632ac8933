"""Starting values for non-normal laws: a normal fit without the gross outliers, given tails that reach them.

A normal fit to data with outliers is a poor start, so a robust regression finds those first. This only
chooses the start. The likelihood that is maximised is always that of the data as they are.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.estimators.ngme.parameters import (
    EFFECTS,
    NOISE,
    PROCESS,
    MixingLaw,
    NgmeParameters,
    RandomPart,
)

_GROSS = 6.0  # an outlier lies more than this many robust SDs away
_QUARTILE_OF_SIZE = 1.15  # the upper quartile of |N|, for a standard normal N
_MAX_ITERATIONS = 50
_MAX_WIDENING = 1500.0  # where the NIG law's ν meets its lower bound


@dataclass(frozen=True)
class Outliers:
    """How far each response lies beyond the bulk of the data. That is 0 for most."""

    subjects: Floats  # (N,) by a shift of its whole subject
    rows: Floats  # (N,) on its own

    @classmethod
    def none(cls, n: int) -> "Outliers":
        return cls(np.zeros(n), np.zeros(n))

    @classmethod
    def find(cls, panel: Panel, single_rows: bool) -> "Outliers":
        """Look for outlying subjects, and for outlying `single_rows` if a law can allow for those."""
        residual, limit = _huber_residuals(panel.x, panel.y)
        bulk = residual.clip(-limit, limit)
        beyond = residual - bulk
        # A subject is shifted by the smallest of its rows' excesses, if they all lie on one side.
        lowest = np.minimum.reduceat(beyond, panel.offsets[:-1])
        highest = np.maximum.reduceat(beyond, panel.offsets[:-1])
        subject_shift = lowest.clip(0) + highest.clip(None, 0)
        if single_rows:
            subject_shift[panel.counts == 1] = 0.0  # a lone visit counts as an outlying row
        shift = np.repeat(subject_shift, panel.counts)
        if not single_rows:
            return cls(shift, np.zeros(len(shift)))
        shifted = residual - shift
        bulk = np.where(shift == 0, bulk, shifted)
        return cls(shift, shifted - bulk + _spikes(bulk, panel.offsets))

    @property
    def total(self) -> Floats:
        return self.subjects + self.rows

    def any(self) -> bool:
        return bool(self.subjects.any() or self.rows.any())

    def in_units_of(self, spread: float) -> "Outliers":
        return Outliers(self.subjects / spread, self.rows / spread)

    def removed_from(self, panel: Panel) -> Panel:
        """`panel` with each outlying response pulled in to the bulk."""
        return replace(panel, y=panel.y - self.subjects - self.rows) if self.any() else panel


def _outlier_limit(values: Floats) -> float:
    """The size beyond which a value is gross. An upper quartile bears more ties than a median does."""
    limit = _GROSS * float(np.quantile(np.abs(values), 0.75)) / _QUARTILE_OF_SIZE
    return limit or np.inf


def _huber_residuals(x: Floats, y: Floats) -> tuple[Floats, float]:
    """The residuals of Huber's robust regression, and their outlier limit: infinite if none is gross."""
    basis = np.linalg.qr(x).Q
    residual = y - basis @ (y @ basis)
    rounding_error = 1e-9 * np.abs(residual).max()
    for _ in range(_MAX_ITERATIONS):
        limit = _outlier_limit(residual)
        if limit <= rounding_error or np.abs(residual).max() <= limit:
            return residual, np.inf
        weighted = basis.T * (limit / np.maximum(np.abs(residual), limit))
        change = basis @ np.linalg.solve(weighted @ basis, weighted @ residual)
        residual = residual - change
        if np.abs(change).max() < 0.01 * limit:
            break
    return residual, _outlier_limit(residual)


def _spikes(values: Floats, offsets: Ints) -> Floats:
    """A row's distance from the median of three neighbouring visits, where that is gross, and else 0."""
    counts = np.diff(offsets)
    rows = np.flatnonzero(np.repeat(counts > 2, counts))
    spikes = np.zeros(len(values))
    if not len(rows):
        return spikes
    second_visit = np.repeat(offsets[:-1] + 1, counts)[rows]
    second_last_visit = np.repeat(offsets[1:] - 2, counts)[rows]
    middle = rows.clip(second_visit, second_last_visit)
    before, at, after = values[middle - 1], values[middle], values[middle + 1]
    distance = values[rows] - np.median([before, at, after], axis=0)
    spikes[rows] = np.where(np.abs(distance) > _outlier_limit(after - at), distance, 0.0)
    return spikes


@dataclass(frozen=True)
class StartingValues:
    """A normal fit, and all else that is needed to turn it into a start for other laws."""

    gaussian: NgmeParameters  # fitted to the responses with the outliers removed
    outliers: Outliers  # in internal units
    laws: list[MixingLaw]  # in the order of PARTS

    def ignoring_outliers(self, gaussian: NgmeParameters) -> "StartingValues":
        """The start from a normal fit to the responses as they are."""
        return StartingValues(gaussian, Outliers.none(len(self.outliers.rows)), self.laws)

    def outlier_variances(self) -> dict[int, float]:
        """The parts that must account for outliers, and the variance that those add to each.

        Outlying subjects go to the first part that is not normal, and outlying rows to the last.
        """
        heavy = [index for index, law in enumerate(self.laws) if law.non_normal]
        if not heavy:
            return {}
        variances: dict[int, float] = {}
        for index, excess in [(heavy[0], self.outliers.subjects), (heavy[-1], self.outliers.rows)]:
            if excess.any():
                variances[index] = variances.get(index, 0.0) + float(np.mean(excess**2))
        return variances

    def first_nu(self, index: int, time_unit: float) -> float:
        """A ν that gives moderate tails. For the process, they are moderate over its unit of time."""
        return self.laws[index].nu_start / (time_unit if index == PROCESS else 1.0)

    def parameters(self, time_unit: float) -> NgmeParameters:
        outlier_variances = self.outlier_variances()
        parts = []
        for index, (part, law) in enumerate(zip(self.gaussian.parts, self.laws, strict=True)):
            root = part.root
            nu = self.first_nu(index, time_unit)
            if law.name == "cauchy":
                root = root / math.sqrt(time_unit)
            if law.name == "nig" and index in outlier_variances:
                # The far tails of this law are exponential. This widens them, and leaves its core as it is.
                bulk_variance = self.gaussian.parts[EFFECTS if index == EFFECTS else NOISE].scale ** 2
                widening = min(1 + outlier_variances[index] / bulk_variance, _MAX_WIDENING)
                root = root * math.sqrt(widening)
                nu = nu / widening
            parts.append(RandomPart(root, part.skew, law, nu))
        return replace(self.gaussian, parts=tuple(parts))
