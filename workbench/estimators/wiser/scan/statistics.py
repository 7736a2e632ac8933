"""The robust score tests of a batch of candidates (Boos 1992).

For one part of the model, subject i has the intercept's score a_i, the scores u_i and the cross-information
c_i. With h = sum(g_i c_i), its score for the coefficient of g, less what the other parameters explain, is
g_i a_i - h'u_i. The statistic z is the sum of those, over the root of their sum of squares. The sum of the
u_i is kept in it, so the test also holds where that is not zero: on the boundary, and after a few rounds.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from workbench.arrays import Floats, read_only
from workbench.estimators.wiser.scan.laws import levels_of
from workbench.estimators.wiser.scan.null import NullModel, Part
from workbench.kernels.scan.centre import centre, locate
from workbench.kernels.scan.saddlepoint import normal_deviates

LEAST_CARRIERS = 10
_COLLINEAR = 1e-9  # the least share of a candidate's information that the model must leave
_ADJUSTED = 0.9  # if it leaves less than this, the tails are those of the candidate's residuals
_POOLED_CARRIERS = 100  # in the joint test, the correlation among all subjects counts as this many carriers
_TILE_VALUES = 2**16  # centred at once, so that they are still in the cache for their products


class Tests:
    """Tests candidates whose values come in the order of the subjects at `positions`.

    The other subjects count as missing, as do values equal to `code`.
    """

    def __init__(self, null: NullModel, positions: NDArray[Any], code: float) -> None:
        self._null, self._positions, self._code = null, positions, code
        self._weights = weights = null.weights[positions]
        mean, within = null.parts
        linear = [(part.own, part.cross, part.scores * part.own[:, None]) for part in null.parts]
        squares = [mean.own**2, within.own**2, mean.own_information, within.own_information]
        self._linear, self._quadratic = (
            np.column_stack(columns)[positions] * weights[:, None]
            for columns in ([*linear[0], *linear[1]], [*squares, mean.own * within.own])
        )
        pooled = np.cov(mean.own, within.own, aweights=null.weights)
        self._correlation = pooled[0, 1] / np.sqrt(pooled[0, 0] * pooled[1, 1])

    @np.errstate(all="ignore")  # a candidate that cannot be tested becomes NaN, and gets its reason
    def __call__(self, values: NDArray[Any]) -> dict[str, NDArray[Any]]:
        """The columns of the result, for (candidates, subjects) values."""
        values = read_only(values)  # one compiled version for each type
        observed, means, units = locate(values, self._code, self._weights)
        linear, quadratic, powers = self._products(values, means, units)
        levels = levels_of(powers / observed[:, None])
        carriers = np.where((units > 0) & np.isfinite(units), levels.carriers(observed).round(), 0)
        notes = np.select(
            [observed == 0, ~np.isfinite(units), units == 0, carriers < LEAST_CARRIERS],
            ["no values", "an infinite value", "constant", f"fewer than {LEAST_CARRIERS} carriers"],
            "",
        ).astype(object)

        total, usable = self._null.weights.sum(), notes == ""
        laws = levels.with_missing(observed / total)
        z, deviates, reasons = np.empty((2, len(values))), np.empty((2, len(values))), []
        sums = np.split(linear, [1 + 2 * self._null.parts[0].scores.shape[1]], axis=1)
        for k, (part, name) in enumerate(zip(self._null.parts, ("mean", "variance"), strict=True)):
            z[k], h = _studentised(part, sums[k], quadratic[:, k])
            left = 1 - (h**2).sum(axis=1) / quadratic[:, 2 + k]
            reason = np.where(usable & ~(left > _COLLINEAR), f"collinear with the {name} model", "")
            reason, law = reason.astype(object), levels._make(each.copy() for each in laws)
            if len(some := np.flatnonzero(usable & (left > _COLLINEAR) & (left < _ADJUSTED))):
                rest = levels_of(
                    self._residual_moments(values[some], means[some], units[some], part, h[some])
                )
                law.values[some], law.shares[some] = rest.with_missing(np.ones(len(some)))
                few = rest.carriers(total).round() < LEAST_CARRIERS
                reason[some[few]] = f"fewer than {LEAST_CARRIERS} carriers beyond the {name} model"
            z[k, ~usable | (reason != "")] = np.nan
            deviates[k] = normal_deviates(z[k], *law, *part.law)
            reasons.append(reason)
        deviates = np.where(np.isnan(deviates), z, deviates)

        correlation = quadratic[:, 4] / np.sqrt(quadratic[:, 0] * quadratic[:, 1])
        correlation += (self._correlation - correlation) * _POOLED_CARRIERS / (_POOLED_CARRIERS + carriers)
        joint = deviates[0] ** 2 + (deviates[1] - correlation * deviates[0]) ** 2 / (1 - correlation**2)
        return {
            "mean_z": z[0],
            "within_z": z[1],
            "mean_p": 2 * ndtr(-np.abs(deviates[0])),
            "within_p": 2 * ndtr(-np.abs(deviates[1])),
            "joint_p": np.exp(-joint / 2),
            "carriers": carriers.astype(np.int64),
            "missing": (total - observed).round().astype(np.int64),
            "note": np.array(
                ["; ".join(filter(None, each)) for each in zip(notes, *reasons, strict=True)], object
            ),
        }

    def _products(self, values: NDArray[Any], means: Floats, units: Floats) -> tuple[Floats, Floats, Floats]:
        """Of the centred values g: the sums of g and of g² times the subjects' columns, and of g² to g⁵."""
        count, m = values.shape
        linear, quadratic, powers = (np.zeros((count, k)) for k in (self._linear.shape[1], 5, 4))
        step = _TILE_VALUES // count + 1
        room = np.empty(2 * count * min(step, m))
        for start in range(0, m, step):
            stop = min(start + step, m)
            tile = room[: 2 * count * (stop - start)].reshape(2, count, -1)
            centre(values, self._code, self._weights, means, units, start, tile, powers)
            linear += tile[0] @ self._linear[start:stop]
            quadratic += tile[1] @ self._quadratic[start:stop]
        return linear, quadratic, powers

    def _residual_moments(
        self, values: NDArray[Any], means: Floats, units: Floats, part: Part, h: Floats
    ) -> Floats:
        """The central moments 2 to 5 of what is left of each candidate, once the model explains its share."""
        weights, moments = self._null.weights / self._null.weights.sum(), np.empty((len(values), 4))
        for k, row in enumerate(values):
            g = np.where(np.isnan(row) | (row == self._code), 0, (row - means[k]) / units[k])
            rest = -(part.cross @ h[k]) / part.own_information
            rest[self._positions] += g
            rest -= weights @ rest
            square = rest * rest
            moments[k] = [weights @ (square * each) for each in (1.0, rest, square, square * rest)]
        return moments


def _studentised(part: Part, sums: Floats, squares: Floats) -> tuple[Floats, Floats]:
    """z and h, from the sums of g times (a, c, a u), and of g²a²."""
    score, (h, mixed) = sums[:, 0], np.split(sums[:, 1:], 2, axis=1)
    variance = squares + ((h @ part.meat - 2 * mixed) * h).sum(axis=1)
    return (score - h @ part.gradient) / np.sqrt(variance), h
