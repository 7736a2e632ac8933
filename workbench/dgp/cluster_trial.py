"""A cluster-randomised trial, with new people in each period, as a pandas table.

The linear predictor of a person in cluster i and period j is

    mean_j + effect * treated_ij + a_i + b_ij,

with independent normal effects of the cluster (a) and of the cluster in that period (b).
"""

from collections.abc import Sized
from functools import cache
from typing import Literal

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.optimize import brentq
from scipy.special import expit, logit

from workbench.arrays import Floats, Ints
from workbench.data.size_limits import require_memory
from workbench.dgp.registry import Truth, register_dgp
from workbench.errors import InputError, require_choice, require_count

_DEFAULT_PERIODS = {"parallel": 1, "crossover": 2, "stepped_wedge": 5}
_LEAST_PERIODS = {"parallel": 1, "crossover": 2, "stepped_wedge": 3}
_LOGISTIC_VARIANCE = np.pi**2 / 3
_QUADRATURE_NODES = 200
_MAX_LOG_ODDS_VARIANCE = 25.0  # up to here, those nodes give the moments of a probability to six digits


@register_dgp
def cluster_trial(
    rng: np.random.Generator,
    design: Literal["parallel", "crossover", "stepped_wedge"] = "parallel",
    m: int = 24,
    periods: int | None = None,
    size: int = 20,
    size_cv: float = 0.0,
    response: Literal["continuous", "binary"] = "continuous",
    means: float | tuple[float, ...] | None = None,
    effect: float = 0.0,
    sd: float = 1.0,
    icc: float = 0.05,
    cac: float = 1.0,
    icc_scale: Literal["latent", "proportions"] = "latent",
) -> tuple[pd.DataFrame, Truth]:
    """A parallel, crossover or stepped-wedge cluster trial, with new people in each period.

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of all draws.
    design : {"parallel", "crossover", "stepped_wedge"}
        A cluster keeps its treatment; or changes it after each period; or starts as a control, and takes up
        the treatment for good in one of the later periods.
    m : int
        Clusters in all. They are given to the sequences of treatment in turn.
    periods : int, optional
        The default is 1, 2 or 5 for the three designs, or the length of `means`.
    size : int
        The mean number of people in a cluster in one period.
    size_cv : float
        The coefficient of variation of the clusters' sizes. They are gamma draws, rounded and at least 1,
        and a cluster has the same size in every period.
    response : {"continuous", "binary"}
        A normal response, or a logistic one.
    means : float or list, optional
        The mean under control, in all periods or in each. The default is 0. For a binary response it is the
        probability in a cluster whose random effects are zero, by default 0.5.
    effect : float
        Added to the mean under treatment. For a binary response it is the log odds ratio within a cluster.
    sd : float
        The total SD of a continuous response, between and within clusters.
    icc : float
        The correlation of two people in the same cluster and period.
    cac : float
        The cluster autocorrelation. Two people of one cluster in different periods have the correlation
        `icc * cac`. With 1, there is no effect of the cluster by period.
    icc_scale : {"latent", "proportions"}
        For a binary response, `icc` is v / (v + π²/3), where v is the variance of the log odds; or else it is
        the correlation of the responses themselves, under control in the first period. `cac` is always a
        share of v.

    Returns
    -------
    table : pandas.DataFrame
        A row for each person: `cluster` and `period` (from 1), `treated` (0 or 1) and `y`.
    truth : dict
        `treated`, the effects of `factor(period)` and the variances, under the names that a fit gives them.
        For a binary response, `marginal_effect` is the log odds ratio across clusters, which a GEE
        estimates; it is there if the mean is the same in all periods.

    Examples
    --------
    >>> import workbench as wb
    >>> table, truth = wb.simulate("cluster_trial", design="stepped_wedge", m=8, effect=0.3, cac=0.8)
    >>> table.groupby("period")["treated"].mean().tolist(), truth["treated"]
    ([0.0, 0.25, 0.5, 0.75, 1.0], 0.3)
    """
    require_choice("design", design, _DEFAULT_PERIODS)
    require_choice("response", response, ("continuous", "binary"))
    binary = response == "binary"
    if periods is None:
        periods = len(means) if isinstance(means, Sized) else _DEFAULT_PERIODS[design]
    require_count(f"periods of a {design} design", periods, least=_LEAST_PERIODS[design])
    require_count("m", m, least=2)
    require_count("size", size)
    require_memory(80.0 * m * periods * size, f"Simulating {m:,} clusters of {size:,} in {periods} periods")
    _require_correlations(icc, cac, periods)
    if not np.isfinite(effect):
        raise InputError(f"effect must be a finite number, not {effect}.")
    control = _control_predictor(means, periods, binary)
    if binary:
        between = _binary_variance(icc, icc_scale, control[0], sd)
    else:
        between = _continuous_variance(icc, icc_scale, sd)

    sequences = _sequences(design, periods)
    treated = sequences[np.arange(m) % len(sequences)]
    counts = np.repeat(_cluster_sizes(rng, m, size, size_cv), periods)  # of each cluster in each period
    of_cluster = rng.normal(0, np.sqrt(between * cac), (m, 1))
    of_cluster_period = rng.normal(0, np.sqrt(between * (1 - cac)), (m, periods))
    predictor = np.repeat(control + effect * treated + of_cluster + of_cluster_period, counts)

    truth = _mean_truth(control, effect) | _variance_truth(between, cac) | {"icc": icc, "cac": cac}
    if binary:
        y = (rng.random(len(predictor)) < expit(predictor)).astype(float)
        if np.ptp(control) == 0:
            truth["marginal_effect"] = _marginal_effect(control[0], effect, between)
    else:
        truth["noise.variance"] = sd**2 - between
        y = rng.normal(predictor, np.sqrt(sd**2 - between))

    cluster, period = np.indices((m, periods)) + 1
    by_cluster_period = {"cluster": cluster, "period": period, "treated": treated}
    columns = {name: np.repeat(values, counts) for name, values in by_cluster_period.items()}
    return pd.DataFrame({**columns, "y": y}), {key: float(value) for key, value in truth.items()}


def _sequences(design: str, periods: int) -> Ints:
    """(sequences, periods) whether each sequence is treated in each period."""
    period = np.arange(periods)
    if design == "stepped_wedge":
        return (period >= period[1:, None]).astype(np.int64)
    first_treatment = np.array([[0], [1]])
    changes = period if design == "crossover" else np.zeros_like(period)
    return (first_treatment + changes) % 2


def _cluster_sizes(rng: np.random.Generator, m: int, size: int, cv: float) -> Ints:
    if not 0 <= cv < np.inf:
        raise InputError(f"size_cv must be zero or more, such as 0.5, not {cv}.")
    if cv == 0:
        return np.full(m, size)
    return rng.gamma(1 / cv**2, size * cv**2, m).round().clip(min=1).astype(np.int64)


def _require_correlations(icc: float, cac: float, periods: int) -> None:
    if not 0 <= icc < 1:
        raise InputError(f"icc must be at least 0 and below 1, such as 0.05, not {icc}.")
    if not 0 <= cac <= 1:
        raise InputError(f"cac must be between 0 and 1, such as 0.8, not {cac}.")
    if periods == 1 and cac != 1:
        raise InputError("cac is a correlation between periods, but there is one. Set periods, or drop cac.")


def _control_predictor(means: float | tuple[float, ...] | None, periods: int, binary: bool) -> Floats:
    """(periods,) the mean under control, or its log odds."""
    if means is None:
        return np.zeros(periods)
    given = np.asarray(means, dtype=float)
    if given.shape not in ((), (periods,)) or not np.isfinite(given).all():
        raise InputError(f"means needs one finite number, or one for each of {periods} periods, not {means}.")
    if binary and not ((given > 0) & (given < 1)).all():
        raise InputError("The means of a binary response are probabilities, strictly between 0 and 1.")
    return np.broadcast_to(logit(given) if binary else given, periods)


def _continuous_variance(icc: float, icc_scale: str, sd: float) -> float:
    """The variance of a + b."""
    if icc_scale != "latent":
        raise InputError("icc_scale is for a binary response. Leave it out, or give response='binary'.")
    if not 0 < sd < np.inf:
        raise InputError(f"sd must be positive, not {sd}.")
    return icc * sd**2


@cache
def _binary_variance(icc: float, icc_scale: str, log_odds: float, sd: float) -> float:
    """The variance of a + b, which are log odds."""
    require_choice("icc_scale", icc_scale, ("latent", "proportions"))
    if sd != 1:
        raise InputError("A binary response has no sd of its own. Leave it out, and set means and icc.")

    def icc_at(variance: float) -> float:
        if icc_scale == "latent":
            return variance / (variance + _LOGISTIC_VARIANCE)
        mean, spread = _probability_moments(log_odds, variance)
        return spread / (mean * (1 - mean))

    highest = icc_at(_MAX_LOG_ODDS_VARIANCE)
    if icc > highest:
        raise InputError(f"With these settings, the icc of a binary response can be at most {highest:.2f}.")
    if icc == 0:
        return 0.0
    return brentq(lambda variance: icc_at(variance) - icc, 0, _MAX_LOG_ODDS_VARIANCE, xtol=1e-14)


def _marginal_effect(log_odds: float, effect: float, variance: float) -> float:
    """The log odds ratio of the two probabilities that are averaged over clusters."""
    under_control, _ = _probability_moments(log_odds, variance)
    under_treatment, _ = _probability_moments(log_odds + effect, variance)
    return logit(under_treatment) - logit(under_control)


@cache
def _probability_moments(log_odds: float, variance: float) -> tuple[float, float]:
    """The mean and the variance of a probability whose log odds are normal."""
    nodes, weights = _normal_quadrature()
    probabilities = expit(log_odds + np.sqrt(variance) * nodes)
    mean = weights @ probabilities
    return float(mean), float(weights @ (probabilities - mean) ** 2)


@cache
def _normal_quadrature() -> tuple[Floats, Floats]:
    nodes, weights = hermegauss(_QUADRATURE_NODES)
    return nodes, weights / weights.sum()


def _mean_truth(control: Floats, effect: float) -> Truth:
    """If the periods differ, the intercept depends on the formula, and so it is left out."""
    truth = {"treated": effect}
    if np.ptp(control) == 0:
        truth["Intercept"] = control[0]
    for period, value in enumerate(control[1:], start=2):
        truth[f"factor(period)[T.{period}]"] = value - control[0]
    return truth


def _variance_truth(between: float, cac: float) -> Truth:
    """Under the names of `(1 | cluster/period)`, of `(1 | cluster:period)`, and of `(1 | cluster)` alone."""
    truth = {"random.var(Intercept|cluster)": between * cac}
    for factor in ("period:cluster", "cluster:period"):
        truth[f"random.var(Intercept|{factor})"] = between * (1 - cac)
    if cac == 1:  # otherwise a model with one factor is wrong, and its variance has no true value
        truth["random.var(Intercept)"] = between
    return truth
