"""Prediction of the signal and its slope: from the user's rows, through either posterior, to a table."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.errors import InputError, require_choice, require_count, require_level
from workbench.estimators.ngme.fitted import Fitted
from workbench.estimators.ngme.mesh import require_start
from workbench.estimators.ngme.posterior import posteriors
from workbench.estimators.ngme.slopes import column_slopes
from workbench.estimators.ngme.targets import Kind, Question, horizons, with_history
from workbench.kernels.ngme.codes import EXPONENTIAL

_QUANTILE_STEPS = 60
_QUANTILE_ERROR = 0.01  # of the tail; a last Newton step then leaves about its square


@dataclass(frozen=True)
class Request:
    kind: Kind
    level: float
    slope_below: float | None
    mean_slope: ArrayLike | None
    draws: int
    seed: int

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, get_args(Kind))
        require_level(self.level)
        require_count("draws", self.draws)
        require_count("seed", self.seed, least=0)
        below = self.slope_below
        if below is not None and not (isinstance(below, Real) and math.isfinite(below)):
            raise InputError(f"slope_below must be a number, such as -0.05, not {below!r}.")
        if below is None and self.mean_slope is not None:
            raise InputError("mean_slope serves the slope's prediction only. Give slope_below= too.")


def predict(
    fitted: Fitted, panel: Panel, targets: Panel, table: pd.DataFrame | None, request: Request
) -> pd.DataFrame:
    """A row for each of `targets`, indexed by its position in the table that it came from."""
    require_start(targets, fitted.operator)
    if request.kind != "smoothing" and targets.time is None:
        raise InputError(f"Prediction by {request.kind} needs the time of each row. Fit with time=.")
    units, positions = fitted.units, np.arange(targets.n_obs) if targets.rows is None else targets.rows
    beta = units.origin + units.spread * units.x_map @ fitted.parameters.beta
    joined, rows = with_history(panel, targets)
    data, z_slopes, offsets = units.scale(joined), None, [targets.x @ beta]
    if request.slope_below is not None:
        if fitted.operator == EXPONENTIAL or targets.time is None:
            raise InputError(
                "A slope needs time=, and a smooth process if any: the exponential one has no slope."
            )
        z_slopes = units.z_map.T @ column_slopes(panel, targets, table, "z").T
        if request.mean_slope is None:
            offsets.append(column_slopes(panel, targets, table, "x") @ beta)
        else:
            offsets.append(_given_slopes(request.mean_slope, positions, targets.n_dropped))
    question = Question(rows, horizons(data.time, data.offsets, request.kind)[rows], z_slopes)

    batches = posteriors(np.random.default_rng(request.seed), fitted, data, question, request.draws)
    summaries, done = [], 0
    for means, variances in batches:
        shift = np.array([each[done : done + means.shape[-1]] for each in offsets])[:, None]
        summaries.append(
            _summary(shift + units.spread * means, units.spread * np.sqrt(variances.clip(1e-200)), request)
        )
        done += means.shape[-1]
    columns = {
        "subject": targets.subjects[targets.subject_index],
        "time": targets.time,
        "observed": targets.y,
    }
    columns |= {name: np.concatenate([each[name] for each in summaries]) for name in summaries[0]}
    known = {name: column for name, column in columns.items() if column is not None}
    return pd.DataFrame(known, index=positions).sort_index(kind="stable")


def _given_slopes(given: ArrayLike, positions: Ints, n_dropped: int) -> Floats:
    """The user's values, which follow the table's rows, in the order of the Panel's."""
    try:
        slopes = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        slopes = np.empty(0)
    if slopes.shape == ():
        slopes = np.full(len(positions), slopes)
    elif slopes.shape == (len(positions),):
        slopes = slopes[np.argsort(np.argsort(positions, kind="stable"))]
    elif slopes.shape == (len(positions) + n_dropped,) and positions.max() < len(slopes):
        slopes = slopes[positions]
    if slopes.shape != positions.shape or not np.isfinite(slopes).all():
        raise InputError(
            f"mean_slope must be one finite number, or one for each of the {len(positions):,} rows."
        )
    return slopes


def _summary(means: Floats, sds: Floats, request: Request) -> dict[str, Floats]:
    """Of even mixtures of normal laws, given as (signal and perhaps slope, draws, n)."""
    estimate = means[0].mean(axis=0)
    se = np.sqrt(np.mean(sds[0] ** 2 + (means[0] - estimate) ** 2, axis=0))
    summary = {"estimate": estimate, "se": se}
    for name, tail in {"lower": (1 - request.level) / 2, "upper": (1 + request.level) / 2}.items():
        summary[name] = mixture_quantile(means[0], sds[0], tail, estimate, se)
    if request.slope_below is not None:
        summary["slope"] = means[1].mean(axis=0)
        summary["probability"] = ndtr((request.slope_below - means[1]) / sds[1]).mean(axis=0)
    return summary


def mixture_quantile(
    means: Floats, sds: Floats, probability: float, centre: Floats, spread: Floats
) -> Floats:
    """For each column of (draws, n): Newton's method from the normal quantile, guarded by bisection."""
    own = means + ndtri(probability) * sds
    low, high = own.min(axis=0), own.max(axis=0)
    quantile = np.clip(centre + ndtri(probability) * spread, low, high)
    open_ = np.flatnonzero(low < high)
    for _ in range(_QUANTILE_STEPS):
        if not len(open_):
            break
        at, scale = quantile[open_], sds[:, open_]
        z = (at - means[:, open_]) / scale
        excess = ndtr(z).mean(axis=0) - probability
        density = np.mean(np.exp(-z * z / 2) / scale, axis=0) / math.sqrt(2 * math.pi)
        low[open_], high[open_] = np.where(excess < 0, at, low[open_]), np.where(excess > 0, at, high[open_])
        ahead = at - excess / np.maximum(density, 1e-300)
        inside = (low[open_] <= ahead) & (ahead <= high[open_])
        close = np.abs(excess) < _QUANTILE_ERROR * min(probability, 1 - probability)
        quantile[open_] = np.where(inside, ahead, np.where(close, at, (low[open_] + high[open_]) / 2))
        open_ = open_[~close]
    return quantile
