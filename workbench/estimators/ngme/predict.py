"""Turn posteriors into answers: a table of predicted signals, and scores of one-step-ahead forecasts.

A posterior comes as an even mixture of normal laws, with one law for each draw. If all three laws are
normal, the mixture has a single member and the answers are exact.
"""

import math
from dataclasses import dataclass
from numbers import Real
from typing import get_args

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.errors import InputError, require_choice, require_count, require_level
from workbench.estimators.ngme.fitted import FittedModel, PosteriorQuery
from workbench.estimators.ngme.mesh import require_times_from_zero
from workbench.estimators.ngme.posterior import SIGNAL, SLOPE, posteriors
from workbench.estimators.ngme.predict_inputs import (
    Kind,
    column_slopes,
    given_slopes,
    history_ends,
    with_history,
)
from workbench.estimators.ngme.scaling import ScaledPanel
from workbench.kernels.ngme.codes import EXPONENTIAL

_MAX_QUANTILE_STEPS = 60
_QUANTILE_TOLERANCE = 0.01  # as a share of the tail; a last Newton step then leaves about its square


@dataclass(frozen=True)
class PredictionOptions:
    """The arguments of `NgmeFit.predict`, checked."""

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
    fitted: FittedModel, panel: Panel, targets: Panel, table: pd.DataFrame | None, options: PredictionOptions
) -> pd.DataFrame:
    """A row for each of `targets`, indexed by its position in `table`. `panel` is the fitted one."""
    require_times_from_zero(targets, fitted.operator)
    if options.kind != "smoothing" and targets.time is None:
        raise InputError(f"Prediction by {options.kind} needs the time of each row. Fit with time=.")
    scaling = fitted.units
    positions = np.arange(targets.n_obs) if targets.rows is None else targets.rows
    joined, rows = with_history(panel, targets)
    data = scaling.scale(joined)

    beta = scaling.user_beta(fitted.parameters.beta)
    fixed_parts = [targets.x @ beta]  # of the signal, and perhaps of its slope
    z_slopes = None
    if options.slope_below is not None:
        if fitted.operator == EXPONENTIAL or targets.time is None:
            raise InputError(
                "A slope needs time=, and a smooth process if any: the exponential one has no slope."
            )
        z_slopes = scaling.z_map.T @ column_slopes(panel, targets, table, "z").T
        if options.mean_slope is None:
            fixed_parts.append(column_slopes(panel, targets, table, "x") @ beta)
        else:
            fixed_parts.append(given_slopes(options.mean_slope, positions, targets.n_dropped))

    ends = history_ends(data.time, data.offsets, options.kind)
    query = PosteriorQuery(rows, ends[rows], z_slopes)
    columns = {"subject": targets.subjects[targets.subject_index]}
    if targets.time is not None:
        columns["time"] = targets.time
    columns["observed"] = targets.y
    columns |= _posterior_columns(fitted, data, query, np.array(fixed_parts), options)
    return pd.DataFrame(columns, index=positions).sort_index(kind="stable")


def _posterior_columns(
    fitted: FittedModel, data: ScaledPanel, query: PosteriorQuery, fixed: Floats, options: PredictionOptions
) -> dict[str, Floats]:
    """Summarise the posterior a batch at a time, in the user's units. `fixed` is what xβ adds to it."""
    rng = np.random.default_rng(options.seed)
    spread = fitted.units.spread
    summaries = []
    done = 0
    for means, variances in posteriors(rng, fitted, data, query, options.draws):
        size = means.shape[-1]
        user_means = fixed[:, None, done : done + size] + spread * means
        user_sds = spread * np.sqrt(variances.clip(1e-200))
        summaries.append(_summary(user_means, user_sds, options))
        done += size
    return {name: np.concatenate([summary[name] for summary in summaries]) for name in summaries[0]}


def _summary(means: Floats, sds: Floats, options: PredictionOptions) -> dict[str, Floats]:
    """The table's columns for mixtures that are given as (signal and perhaps slope, draws, n)."""
    signal_means = means[SIGNAL]
    signal_sds = sds[SIGNAL]
    estimate = signal_means.mean(axis=0)
    se = np.sqrt(np.mean(signal_sds**2 + (signal_means - estimate) ** 2, axis=0))
    summary = {
        "estimate": estimate,
        "se": se,
        "lower": mixture_quantile(signal_means, signal_sds, (1 - options.level) / 2, estimate, se),
        "upper": mixture_quantile(signal_means, signal_sds, (1 + options.level) / 2, estimate, se),
    }
    if options.slope_below is not None:
        summary["slope"] = means[SLOPE].mean(axis=0)
        summary["probability"] = ndtr((options.slope_below - means[SLOPE]) / sds[SLOPE]).mean(axis=0)
    return summary


def mixture_quantile(
    means: Floats, sds: Floats, probability: float, centre: Floats, spread: Floats
) -> Floats:
    """A quantile of the mixture in each column of (draws, n), by Newton's method guarded by bisection.

    It starts from the quantile of a normal law with this `centre` and `spread`.
    """
    member_quantiles = means + ndtri(probability) * sds
    low, high = member_quantiles.min(axis=0), member_quantiles.max(axis=0)
    quantile = np.clip(centre + ndtri(probability) * spread, low, high)
    tolerance = _QUANTILE_TOLERANCE * min(probability, 1 - probability)
    active = np.flatnonzero(low < high)
    for _ in range(_MAX_QUANTILE_STEPS):
        if not len(active):
            break
        current = quantile[active]
        active_sds = sds[:, active]
        z = (current - means[:, active]) / active_sds
        excess = ndtr(z).mean(axis=0) - probability
        density = np.mean(np.exp(-z * z / 2) / active_sds, axis=0) / math.sqrt(2 * math.pi)
        low[active] = np.where(excess < 0, current, low[active])
        high[active] = np.where(excess > 0, current, high[active])

        newton = current - excess / np.maximum(density, 1e-300)
        in_bracket = (low[active] <= newton) & (newton <= high[active])
        is_close = np.abs(excess) < tolerance
        fallback = np.where(is_close, current, (low[active] + high[active]) / 2)
        quantile[active] = np.where(in_bracket, newton, fallback)
        active = active[~is_close]
    return quantile


def forecast_scores(fitted: FittedModel, panel: Panel, level: float, draws: int, seed: int) -> pd.Series:
    """Score the forecast of each response from its subject's earlier ones. Any laws can be compared so."""
    require_level(level)
    min_draws = math.ceil(2 / (1 - level) - 1e-9) - 1  # so that a draw lies at each end of the interval
    require_count("draws", draws, least=min_draws)
    require_count("seed", seed, least=0)
    if panel.time is None:
        raise InputError("Forecasts need the time of each row. Fit with time=.")
    require_times_from_zero(panel, fitted.operator)

    data = fitted.units.scale(panel)
    ends = history_ends(data.time, data.offsets, "forecasting")
    seen = ~np.isnan(data.y)
    n_seen_before = np.append(0, np.cumsum(seen))
    has_history = n_seen_before[ends] > n_seen_before[data.offsets[panel.subject_index]]
    rows = np.flatnonzero(seen & has_history)
    if not len(rows):
        raise InputError("No response has an earlier one of its subject, so there is nothing to forecast.")

    rng = np.random.default_rng(seed)
    residual = data.residual(fitted.parameters.beta)[rows]
    query = PosteriorQuery(rows, ends[rows], with_noise=True)
    scores = []
    done = 0
    for means, variances in posteriors(rng, fitted, data, query, draws):
        _, n_members, size = means.shape
        errors = means[SIGNAL] - residual[done : done + size]
        sds = np.sqrt(variances[SIGNAL])
        if n_members == 1:
            scores.append(normal_scores(errors[0], sds[0], level))
        else:
            scores.append(sampled_scores(rng, errors, sds, level))
        done += size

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
    """(4, n) the absolute error of normal forecasts, their CRPS, whether the interval covers, and its width.

    CRPS is the continuous ranked probability score. An error is the forecast's mean less the response.
    """
    z = errors / sds
    critical = ndtri(0.5 + level / 2)
    crps = z * (2 * ndtr(z) - 1) + math.sqrt(2 / math.pi) * np.exp(-z * z / 2) - 1 / math.sqrt(math.pi)
    return np.array([np.abs(errors), sds * crps, np.abs(z) <= critical, 2 * critical * sds])


def sampled_scores(rng: Generator, errors: Floats, sds: Floats, level: float) -> Floats:
    """The same scores for even mixtures of (draws, n) normal laws, from one draw of each member."""
    count = len(errors)
    drawn = np.sort(errors + sds * rng.standard_normal(errors.shape), axis=0)
    probabilities = [0.5 - level / 2, 0.5, 0.5 + level / 2]
    lower, median, upper = np.quantile(drawn, probabilities, axis=0, method="weibull")
    # E|X| − E|X − X'| / 2 over distinct pairs. The most extreme draw drops out, so no mean need exist.
    rank = np.arange(count)[:, None]
    n_further_out = np.where(drawn < 0, rank, count - 1 - rank)
    crps = 2 * np.sum(n_further_out * np.abs(drawn), axis=0) / (count * (count - 1))
    return np.array([np.abs(median), crps, (lower <= 0) & (upper >= 0), upper - lower])
