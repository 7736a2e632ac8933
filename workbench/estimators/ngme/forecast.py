"""One-step-ahead forecasts of the responses, scored so that any two choices of laws can be compared."""

import math

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import ndtr, ndtri

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.errors import InputError, require_count, require_level
from workbench.estimators.ngme.fitted import Fitted
from workbench.estimators.ngme.mesh import require_start
from workbench.estimators.ngme.posterior import posteriors
from workbench.estimators.ngme.targets import Question, horizons


def forecast_scores(fitted: Fitted, panel: Panel, level: float, draws: int, seed: int) -> pd.Series:
    require_level(level)
    require_count("draws", draws, least=math.ceil(2 / (1 - level) - 1e-9) - 1)
    require_count("seed", seed, least=0)
    if panel.time is None:
        raise InputError("Forecasts need the time of each row. Fit with time=.")
    require_start(panel, fitted.operator)
    data, rng = fitted.units.scale(panel), np.random.default_rng(seed)
    ends, seen = horizons(data.time, data.offsets, "forecasting"), ~np.isnan(data.y)
    before = np.append(0, np.cumsum(seen))
    rows = np.flatnonzero(seen & (before[ends] > before[data.offsets[panel.subject_index]]))
    if not len(rows):
        raise InputError("No response has an earlier one of its subject, so there is nothing to forecast.")
    residual, scores, done = (data.y - fitted.parameters.beta @ data.x)[rows], [], 0
    for (means,), (variances,) in posteriors(
        rng, fitted, data, Question(rows, ends[rows], None, True), draws
    ):
        errors, sds = means - residual[done : done + means.shape[1]], np.sqrt(variances)
        scores.append(
            normal_scores(errors[0], sds[0], level)
            if len(means) == 1
            else sampled_scores(rng, errors, sds, level)
        )
        done += means.shape[1]
    mae, crps, coverage, width = np.hstack(scores).mean(axis=1)
    spread = fitted.units.spread
    return pd.Series(
        {
            "rows": len(rows),
            "mae": spread * mae,
            "crps": spread * crps,
            "coverage": coverage,
            "width": spread * width,
        }
    )


def normal_scores(errors: Floats, sds: Floats, level: float) -> Floats:
    """(4, n) the absolute error, the CRPS, whether the interval covers, and its width."""
    z, half = errors / sds, ndtri(0.5 + level / 2)
    crps = z * (2 * ndtr(z) - 1) + math.sqrt(2 / math.pi) * np.exp(-z * z / 2) - 1 / math.sqrt(math.pi)
    return np.array([np.abs(errors), sds * crps, np.abs(z) <= half, 2 * half * sds])


def sampled_scores(rng: Generator, errors: Floats, sds: Floats, level: float) -> Floats:
    """The same for even mixtures of (draws, n) normal laws, from one draw of each."""
    drawn, count = np.sort(errors + sds * rng.standard_normal(errors.shape), axis=0), len(errors)
    lower, median, upper = np.quantile(
        drawn, [0.5 - level / 2, 0.5, 0.5 + level / 2], axis=0, method="weibull"
    )
    # E|X| − E|X − X'| / 2 over distinct pairs. The most extreme draw drops out, so no mean need exist.
    rank = np.arange(count)[:, None]
    beyond = np.where(drawn < 0, rank, count - 1 - rank)
    crps = 2 * np.sum(beyond * np.abs(drawn), axis=0) / (count * (count - 1))
    return np.array([np.abs(median), crps, (lower <= 0) & (upper >= 0), upper - lower])
