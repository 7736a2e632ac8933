"""The model's parameters, and the coordinates in which the stochastic search moves them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.ngme.laws import NORMAL, Law

PARTS = ("random", "process", "noise")  # the components of the table, in the order of `Parameters.parts`
EFFECTS, PROCESS, NOISE = range(3)
MOST_TILT = 3.0  # the skewing term then carries nine tenths of the variance
_EFFECTS_REACH = 10  # times the others' largest ν, since its score is free of the sampler's noise
_KAPPA_RESOLUTION = 0.01
_LEAST_ROOT = 1e-4  # of the effects, as a share of the noise's scale


@dataclass(frozen=True)
class Part:
    """A random part of dimension d, which is 0 if it is absent: root (skew (V − E V) + √V N)."""

    root: Floats  # (d, d) lower triangular
    skew: Floats  # (d,)
    law: Law = NORMAL
    nu: float = math.nan

    @classmethod
    def normal(cls, root: Floats) -> "Part":
        return cls(root, np.zeros(len(root)))

    @classmethod
    def with_covariance(cls, covariance: Floats) -> "Part":
        return cls.normal(np.linalg.cholesky(covariance).astype(float))

    @property
    def size(self) -> int:
        return len(self.root)

    @property
    def tilt(self) -> Floats:
        """η, the skew in the law's own unit. It is empty for a law with no shape."""
        return self.skew / self.law.skew_unit(self.nu)[0] if self.law.nu_range else np.empty(0)

    @property
    def scale(self) -> float:
        """The geometric mean of the root's diagonal."""
        return math.prod(self.root.diagonal()) ** (1 / max(self.size, 1))


@dataclass(frozen=True)
class Parameters:
    """In the units of a `Scaled` panel."""

    beta: Floats
    parts: tuple[Part, ...]  # in the order of PARTS
    kappa: float  # 0 for a random walk, or without a process

    @property
    def mixed(self) -> bool:
        """Whether any law is not normal. If none is, one pass gives the exact posterior."""
        return any(part.law.mixed for part in self.parts)

    def with_part(self, index: int, part: Part) -> "Parameters":
        return replace(self, parts=(*self.parts[:index], part, *self.parts[index + 1 :]))


@dataclass(frozen=True)
class Coordinates:
    """A vector for parameters shaped like `template`: β, each part in turn, then log κ.

    A part has the lower triangle of L, with its diagonal as logarithms, and then perhaps η and log ν.
    Its root is L / √(1 + η'η), so that L sets the variance whatever the skewness.
    """

    template: Parameters
    time_unit: float  # the process's ν is a rate, and its bounds are for this length of time

    @cached_property
    def places(self) -> list[slice]:
        """Where each part lies in the vector."""
        sizes = [
            part.size * (part.size + 1) // 2 + (part.size + 1) * (part.law.nu_range is not None)
            for part in self.template.parts
        ]
        ends = np.cumsum([len(self.template.beta), *sizes])
        return [slice(ends[k], ends[k + 1]) for k in range(len(sizes))]

    @cached_property
    def keys(self) -> list[str]:
        """What each coordinate moves, for messages."""
        keys = ["the mean"] * len(self.template.beta)
        for name, part in zip(PARTS, self.template.parts, strict=True):
            keys += [f"{name}.variance"] * (part.size * (part.size + 1) // 2)
            keys += ([f"{name}.mu"] * part.size + [f"{name}.nu"]) * bool(part.law.nu_range)
        return keys + ["process.kappa"] * bool(self.template.kappa)

    def vector(self, parameters: Parameters) -> Floats:
        pieces = [parameters.beta]
        for part in parameters.parts:
            tilt = part.tilt
            total = part.root * math.sqrt(1 + tilt @ tilt)
            np.fill_diagonal(total, np.log(total.diagonal()))
            pieces += [
                total[np.tri(part.size, dtype=bool)],
                tilt,
                np.log([part.nu - part.law.nu_floor] * bool(part.law.nu_range)),
            ]
        return np.concatenate([*pieces, np.log([parameters.kappa] * bool(parameters.kappa))])

    def parameters(self, vector: Floats) -> Parameters:
        parts = []
        for part, place in zip(self.template.parts, self.places, strict=True):
            values, d = vector[place], part.size
            root = np.zeros((d, d))
            root[np.tri(d, dtype=bool)] = values[: d * (d + 1) // 2]
            np.fill_diagonal(root, np.exp(root.diagonal()))
            if part.law.nu_range:
                tilt, nu = values[-1 - d : -1], part.law.nu_floor + math.exp(values[-1])
                skew = tilt * part.law.skew_unit(nu)[0]
                parts.append(Part(root / math.sqrt(1 + tilt @ tilt), skew, part.law, nu))
            else:
                parts.append(Part(root, part.skew, part.law))
        kappa = math.exp(vector[-1]) if self.template.kappa else 0.0
        return Parameters(vector[: len(self.template.beta)], tuple(parts), kappa)

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        size = len(self.keys)
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        least = math.log(_LEAST_ROOT * self.template.parts[NOISE].scale)
        for index, (part, place) in enumerate(zip(self.template.parts, self.places, strict=True)):
            if index == EFFECTS:
                lower[place][np.cumsum(np.arange(1, part.size + 1)) - 1] = least
            if part.law.nu_range:
                unit = self.time_unit if index == PROCESS else 1.0
                lower[place][-1 - part.size :], upper[place][-1 - part.size :] = -MOST_TILT, MOST_TILT
                lower[place][-1], upper[place][-1] = np.log(
                    np.subtract(part.law.nu_range, part.law.nu_floor) / unit
                )
                upper[place][-1] += math.log(_EFFECTS_REACH) * (index == EFFECTS)
        return lower, upper

    @cached_property
    def reach(self) -> Floats:
        """The unit in which steps are limited. β has no limit: the likelihood is all but quadratic in it."""
        return np.where(np.arange(len(self.bounds[0])) < len(self.template.beta), np.inf, 1.0)

    @cached_property
    def resolution(self) -> Floats:
        """The least SE. A few vast jumps can fix κ more closely than a mesh renders it."""
        return np.where([key == "process.kappa" for key in self.keys], _KAPPA_RESOLUTION, 0.0)

    @cached_property
    def ridge(self) -> Floats:
        """Curvature added for steps only, so that a flat direction counts as having an SE of 2."""
        return 0.25 / self.reach


def part_scores(part: Part, by_root: Floats, by_skew: Floats, by_nu: Floats) -> Floats:
    """(m, k) scores in a part's coordinates, from those by A in root (I + A), by skew and by log ν."""
    tilt = part.tilt
    inflation = 1 + tilt @ tilt
    by_total = by_root
    if part.size > 1:
        total = part.root * math.sqrt(inflation)
        by_total = np.linalg.inv(total).T @ by_root * np.where(np.eye(part.size), total, 1.0)
    triangle = by_total[:, np.tri(part.size, dtype=bool)]
    if not part.law.nu_range:
        return triangle
    unit, unit_slope = part.law.skew_unit(part.nu)
    by_shape = (by_nu + unit_slope * by_skew @ part.skew) * (1 - part.law.nu_floor / part.nu)
    by_tilt = unit * by_skew - np.einsum("iaa,b->ib", by_root, tilt / inflation)
    return np.column_stack([triangle, by_tilt, by_shape])
