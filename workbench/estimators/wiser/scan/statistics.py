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

from workbench.arrays import Floats
from workbench.estimators.wiser.scan.laws import levels_of
from workbench.estimators.wiser.scan.null import NullModel, Part
from workbench.estimators.wiser.scan.sums import Adder, PartSums
from workbench.kernels.scan.saddlepoint import normal_deviates

_LEAST_CARRIERS = 10
_COLLINEAR = 1 - 1e-9  # the share of a candidate's information that the model may explain
_ADJUSTED = 0.1  # if it explains more than this, the tails are those of the candidate's residuals
_POOLED_CARRIERS = 100  # in the joint test, the correlation among all subjects counts as this many carriers
_FEW = f"fewer than {_LEAST_CARRIERS} carriers"


@np.errstate(all="ignore")  # a candidate that cannot be tested becomes NaN, and gets its reason
def score_tests(null: NullModel, adder: Adder, values: NDArray[Any]) -> dict[str, NDArray[Any]]:
    """The columns of the result, for (candidates, subjects) values."""
    sums, total = adder(values), null.weights.sum()
    levels = levels_of(sums.moments)
    carriers = np.where((sums.units > 0) & np.isfinite(sums.units), levels.carriers(sums.observed).round(), 0)
    faults = [sums.observed == 0, ~np.isfinite(sums.units), sums.units == 0, carriers < _LEAST_CARRIERS]
    reasons = [np.select(faults, ["no values", "an infinite value", "constant", _FEW], "")]
    usable, z, deviates = reasons[0] == "", [], []
    for part, own, name in zip(null.parts, sums.parts, ("mean", "variance"), strict=True):
        law, explained = levels.with_missing(sums.observed / total), own.explained
        collinear, few = usable & (explained > _COLLINEAR), np.zeros(len(values), bool)
        if len(some := np.flatnonzero(usable & ~collinear & (explained > _ADJUSTED))):
            left = (
                adder.residual_moments(values[k], sums.means[k], sums.units[k], part, own.cross[k])
                for k in some
            )
            rest = levels_of(np.array(list(left)))
            law.values[some], law.shares[some] = rest.with_missing(np.ones(len(some)))
            few[some] = rest.carriers(total).round() < _LEAST_CARRIERS
        model = f"the {name} model"
        reasons.append(np.select([collinear, few], [f"collinear with {model}", f"{_FEW} beyond {model}"], ""))
        z.append(np.where(usable & ~collinear & ~few, _studentised(part, own), np.nan))
        found = normal_deviates(z[-1], *law, *part.law)
        deviates.append(np.where(np.isnan(found), z[-1], found))

    correlation = sums.product / np.sqrt(sums.parts[0].squares * sums.parts[1].squares)
    correlation += (null.correlation - correlation) * _POOLED_CARRIERS / (_POOLED_CARRIERS + carriers)
    joint = deviates[0] ** 2 + (deviates[1] - correlation * deviates[0]) ** 2 / (1 - correlation**2)
    return {
        "mean_z": z[0],
        "within_z": z[1],
        "mean_p": 2 * ndtr(-np.abs(deviates[0])),
        "within_p": 2 * ndtr(-np.abs(deviates[1])),
        "joint_p": np.exp(-joint / 2),
        "carriers": carriers.astype(np.int64),
        "missing": (total - sums.observed).round().astype(np.int64),
        "note": np.array(["; ".join(filter(None, each)) for each in zip(*reasons, strict=True)], object),
    }


def _studentised(part: Part, sums: PartSums) -> Floats:
    h = sums.cross
    variance = sums.squares + ((h @ part.meat - 2 * sums.mixed) * h).sum(axis=1)
    return (sums.score - h @ part.gradient) / np.sqrt(variance)
