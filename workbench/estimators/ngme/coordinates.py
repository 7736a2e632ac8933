"""What the two searches for non-normal laws share: quadrature's and the sampler's.

Both move the parameters as one vector within simple bounds. `SearchCoordinates` defines that vector,
`SearchLog` records the path, and `SearchResult` says where it ended.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from workbench.arrays import Floats
from workbench.estimators.ngme.parameters import (
    EFFECTS,
    NOISE,
    PARTS,
    PROCESS,
    NgmeParameters,
    RandomPart,
    variance_inflation,
)

AT_BOUND = 1e-9  # a coordinate that is this near to a bound counts as on it
_MAX_RELATIVE_SKEW = 3.0  # the skewing term then carries nine tenths of the variance
_EFFECTS_NU_FACTOR = 10  # the effects' ν may grow this much further, since its score has no sampling noise
_MIN_KAPPA_SE = 0.01  # of log κ
_MIN_ROOT = 1e-4  # of the effects, as a share of the noise's scale


@dataclass(frozen=True)
class SearchCoordinates:
    """The map between a vector and parameters shaped like `template`: β, each part in turn, then log κ.

    A part has the lower triangle of a matrix L, with its diagonal as logarithms. If its law has a shape, the
    relative skew η and log ν follow; a symmetric law has no η. The part's root is L / √(1 + η'η), so that L
    sets the variance whatever η is.
    """

    template: NgmeParameters
    time_unit: float  # the process's ν is a rate, and its bounds are for this length of time

    @cached_property
    def slices(self) -> list[slice]:
        """Where each part lies in the vector."""
        slices = []
        start = len(self.template.beta)
        for part in self.template.parts:
            size = triangle_size(part.size)
            if part.law.has_shape:
                size += part.n_skews + 1
            slices.append(slice(start, start + size))
            start += size
        return slices

    def nu_position(self, index: int) -> int:
        """Where log ν of a part with a shape lies in the vector."""
        return self.slices[index].stop - 1

    @cached_property
    def keys(self) -> list[str]:
        """What each coordinate moves, for messages."""
        keys = ["the mean"] * len(self.template.beta)
        for name, part in zip(PARTS, self.template.parts, strict=True):
            keys += [f"{name}.variance"] * triangle_size(part.size)
            if part.law.has_shape:
                keys += [f"{name}.mu"] * part.n_skews
                keys.append(f"{name}.nu")
        if self.template.kappa:
            keys.append("process.kappa")
        return keys

    def vector(self, parameters: NgmeParameters) -> Floats:
        pieces = [parameters.beta]
        for part in parameters.parts:
            eta = part.relative_skew
            total_root = part.root * math.sqrt(variance_inflation(eta))
            np.fill_diagonal(total_root, np.log(total_root.diagonal()))
            pieces.append(total_root[np.tri(part.size, dtype=bool)])
            if part.law.has_shape:
                pieces += [eta, np.log([part.nu - part.law.nu_floor])]
        if parameters.kappa:
            pieces.append(np.log([parameters.kappa]))
        return np.concatenate(pieces)

    def parameters(self, vector: Floats) -> NgmeParameters:
        parts = [
            _part_from(vector[place], template)
            for template, place in zip(self.template.parts, self.slices, strict=True)
        ]
        kappa = math.exp(vector[-1]) if self.template.kappa else 0.0
        return NgmeParameters(vector[: len(self.template.beta)], tuple(parts), kappa)

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        lower = np.full(len(self.keys), -np.inf)
        upper = np.full(len(self.keys), np.inf)
        parts = self.template.parts
        diagonal = np.cumsum(np.arange(1, parts[EFFECTS].size + 1)) - 1
        lower[self.slices[EFFECTS].start + diagonal] = math.log(_MIN_ROOT * parts[NOISE].scale)
        for index, part in enumerate(parts):
            if not part.law.has_shape:
                continue
            nu = self.nu_position(index)
            lower[nu - part.n_skews : nu] = -_MAX_RELATIVE_SKEW
            upper[nu - part.n_skews : nu] = _MAX_RELATIVE_SKEW
            unit = self.time_unit if index == PROCESS else 1.0
            lower[nu], upper[nu] = np.log(np.subtract(part.law.nu_range, part.law.nu_floor) / unit)
            if index == EFFECTS:
                upper[nu] += math.log(_EFFECTS_NU_FACTOR)
        return lower, upper

    @cached_property
    def step_unit(self) -> Floats:
        """The unit in which steps are limited. β has no limit: the likelihood is nearly quadratic in it."""
        units = np.ones(len(self.keys))
        units[: len(self.template.beta)] = np.inf
        return units

    @cached_property
    def min_se(self) -> Floats:
        """A floor under the SEs. A few huge jumps can seem to fix κ more closely than the mesh allows."""
        return np.where([key == "process.kappa" for key in self.keys], _MIN_KAPPA_SE, 0.0)

    @cached_property
    def ridge(self) -> Floats:
        """Curvature added for steps only, so that a flat direction counts as having an SE of 2."""
        return 0.25 / self.step_unit


def triangle_size(d: int) -> int:
    """The number of entries in the lower triangle of a d × d matrix."""
    return d * (d + 1) // 2


def _part_from(values: Floats, template: RandomPart) -> RandomPart:
    """The part with the size and law of `template`, and with these coordinates."""
    d = template.size
    law = template.law
    total_root = np.zeros((d, d))
    total_root[np.tri(d, dtype=bool)] = values[: triangle_size(d)]
    np.fill_diagonal(total_root, np.exp(total_root.diagonal()))
    if not law.has_shape:
        return RandomPart(total_root, template.skew, law)
    eta = values[triangle_size(d) : -1]
    nu = law.nu_floor + math.exp(values[-1])
    skew = eta * law.skew_unit(nu) if law.has_skew else np.zeros(d)
    return RandomPart(total_root / math.sqrt(variance_inflation(eta)), skew, law, nu)


def part_scores(part: RandomPart, by_root: Floats, by_skew: Floats, by_nu: Floats) -> Floats:
    """(m, k) each subject's scores in one part's coordinates, by the chain rule.

    Given are the scores by A, where the root becomes root (I + A), by the skew, and by log ν.
    """
    law = part.law
    eta = part.relative_skew
    inflation = variance_inflation(eta)
    by_total = by_root
    if part.size > 1:
        total_root = part.root * math.sqrt(inflation)
        by_total = np.linalg.inv(total_root).T @ by_root * np.where(np.eye(part.size), total_root, 1.0)
    by_triangle = by_total[:, np.tri(part.size, dtype=bool)]
    if not law.has_shape:
        return by_triangle
    by_shape = (by_nu + law.skew_unit_slope(part.nu) * by_skew @ part.skew) * (1 - law.nu_floor / part.nu)
    if not law.has_skew:
        return np.column_stack([by_triangle, by_shape])
    by_eta = law.skew_unit(part.nu) * by_skew - np.einsum("iaa,b->ib", by_root, eta / inflation)
    return np.column_stack([by_triangle, by_eta, by_shape])


def absolute_curvature(matrix: Floats, floor: Floats) -> Floats:
    """`matrix` with its negative eigenvalues made positive, so that a Newton step under it goes uphill.

    It is first scaled by its diagonal plus `floor`, so that the units of the coordinates do not matter.
    """
    size = np.sqrt(np.abs(matrix.diagonal()) + floor)
    sizes = np.outer(size, size)
    curvatures, axes = np.linalg.eigh(matrix / sizes)
    return sizes * (axes * np.abs(curvatures) @ axes.T)


class TracePoint(NamedTuple):
    sweep: int
    chain: int  # 0 is the search as a whole, and single chains count from 1
    parameters: NgmeParameters


@dataclass
class SearchLog:
    """How much work a search has done, and where its parameters have been."""

    max_sweeps: int
    sweeps: int = 0  # of all chains together; for quadrature, the iterations
    trace: list[TracePoint] = field(default_factory=list)

    @property
    def exhausted(self) -> bool:
        return self.sweeps >= self.max_sweeps

    def count(self, sweeps: int) -> None:
        self.sweeps += sweeps

    def record(self, parameters: NgmeParameters, chain: int = 0) -> None:
        self.trace.append(TracePoint(self.sweeps, chain, parameters))


@dataclass(frozen=True)
class SearchResult:
    """Where a search ended, in its own coordinates."""

    coordinates: SearchCoordinates
    vector: Floats
    covariance: Floats  # the inverse information plus `monte_carlo`; 0 for a coordinate at its bound
    monte_carlo: Floats  # the covariance that is due to sampling
    unsettled: NDArray[np.bool_]  # (k,) whether a coordinate fails the stopping rule

    @classmethod
    def failed(cls, coordinates: SearchCoordinates, vector: Floats) -> "SearchResult":
        unknown = np.full((len(vector), len(vector)), np.nan)
        return cls(coordinates, vector, unknown, unknown, np.ones(len(vector), dtype=bool))

    @property
    def parameters(self) -> NgmeParameters:
        return self.coordinates.parameters(self.vector)

    @property
    def converged(self) -> bool:
        return not self.unsettled.any()
