"""The measures that need nothing but the stored estimates."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.study.analysis import statistics
from workbench.study.analysis.statistics import Estimate

Columns = Mapping[str, Floats]  # one parameter's ESTIMATE_COLUMNS over replicates, and `level`


class Performance(NamedTuple):
    meaning: str
    score: Callable[[Columns], Floats]  # NaN where a replicate has none
    statistic: Callable[[Floats], Estimate] = statistics.mean


def _error(c: Columns) -> Floats:
    return c["estimate"] - c["truth"]


def _covers(c: Columns) -> Floats:
    unknown = np.isnan(c["lower"]) | np.isnan(c["upper"]) | np.isnan(c["truth"])
    return np.where(unknown, np.nan, (c["lower"] <= c["truth"]) & (c["truth"] <= c["upper"]))


def _rejects(c: Columns) -> Floats:
    return np.where(np.isnan(c["p_value"]), np.nan, c["p_value"] < 1 - c["level"])


def _relative_error(c: Columns) -> Floats:
    return np.where(c["truth"] == 0, np.nan, _error(c) / c["truth"])


PERFORMANCE = {
    "estimate": Performance("Mean estimate.", lambda c: c["estimate"]),
    "bias": Performance("Mean of the estimate less the truth.", _error),
    "relative_bias": Performance("Bias as a share of the truth.", _relative_error),
    "empirical_se": Performance(
        "SD of the estimates.", lambda c: c["estimate"], statistics.standard_deviation
    ),
    "model_se": Performance("Root mean of the squared SEs.", lambda c: c["se"] ** 2, statistics.root_mean),
    "mean_se": Performance("Mean of the SEs.", lambda c: c["se"]),
    "mse": Performance("Mean squared error.", lambda c: _error(c) ** 2),
    "median_mse": Performance("Median squared error.", lambda c: _error(c) ** 2, statistics.median),
    "coverage": Performance("Share of intervals that hold the truth.", _covers, statistics.proportion),
    "width": Performance("Mean width of the intervals.", lambda c: c["upper"] - c["lower"]),
    "rejection_rate": Performance("Share of tests that reject zero.", _rejects, statistics.proportion),
}
RUNTIME: dict[str, Callable[[Floats], Estimate]] = {
    "mean_seconds": statistics.mean,
    "median_seconds": statistics.median,
}
BUILT_IN = {
    **{name: each.meaning for name, each in PERFORMANCE.items()},
    "relative_efficiency": "Variance of the reference method's estimates over that of this method's.",
    "runtime": "Mean and median seconds of a fit, on one thread, compilation excluded.",
}
