"""The measures that need nothing but the stored estimates."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.study.analysis import statistics
from workbench.study.analysis.statistics import Pooled

Columns = Mapping[str, Floats]  # one parameter's ESTIMATE_COLUMNS over replicates


class Performance(NamedTuple):
    meaning: str
    needs: tuple[str, ...]  # a replicate is used only if it has all of these columns
    score: Callable[[Columns], Floats]  # a value for each replicate, or a row of them
    statistic: Callable[[Floats], Pooled] = statistics.mean


def _error(c: Columns) -> Floats:
    return c["estimate"] - c["truth"]


def _covers(c: Columns) -> Floats:
    return ((c["lower"] <= c["truth"]) & (c["truth"] <= c["upper"])).astype(float)


def _relative_error(c: Columns) -> Floats:
    return np.where(c["truth"] == 0, np.nan, _error(c) / c["truth"])


def _about_the_truth(c: Columns) -> Floats:
    """Where the truth differs between replicates, it is the mean error that the intervals should hold."""
    varies = np.isfinite(c["truth"]).all() and len(np.unique(c["truth"])) > 1
    return np.column_stack([c["estimate"], c["lower"], c["upper"]]) - (c["truth"][:, None] if varies else 0)


_ERROR, _LIMITS = ("estimate", "truth"), ("lower", "upper")
_SPREAD = (("estimate",), lambda c: c["estimate"], statistics.standard_deviation)
PERFORMANCE = {
    "estimate": Performance("Mean estimate.", ("estimate",), lambda c: c["estimate"]),
    "bias": Performance("Mean of the estimate less the truth.", _ERROR, _error),
    "relative_bias": Performance("Bias as a share of the truth.", _ERROR, _relative_error),
    "empirical_se": Performance("SD of the estimates.", *_SPREAD),
    "model_se": Performance(
        "Root mean of the squared SEs.", ("se",), lambda c: c["se"] ** 2, statistics.root_mean
    ),
    "mean_se": Performance("Mean of the SEs.", ("se",), lambda c: c["se"]),
    "relative_se_error": Performance(
        "Model SE over empirical SE, less 1.",
        ("estimate", "se"),
        lambda c: np.column_stack([c["estimate"], c["se"] ** 2]),
        statistics.relative_se_error,
    ),
    "mse": Performance("Mean squared error.", _ERROR, lambda c: _error(c) ** 2),
    "median_mse": Performance("Median squared error.", _ERROR, lambda c: _error(c) ** 2, statistics.median),
    "coverage": Performance(
        "Share of intervals that hold the truth.", (*_LIMITS, "truth"), _covers, statistics.proportion
    ),
    "bias_eliminated_coverage": Performance(
        "Share of intervals that hold the mean estimate.",
        ("estimate", *_LIMITS),
        _about_the_truth,
        statistics.bias_eliminated_coverage,
    ),
    "width": Performance("Mean width of the intervals.", _LIMITS, lambda c: c["upper"] - c["lower"]),
    "rejection_rate": Performance(
        "Share of tests that reject the null hypothesis.",
        ("rejected",),
        lambda c: c["rejected"],
        statistics.proportion,
    ),
    "relative_efficiency": Performance(
        "Variance of the reference method's estimates over that of this method's.", *_SPREAD
    ),
}
COVERAGES = ("coverage", "bias_eliminated_coverage")
RUNTIME: dict[str, Callable[[Floats], Pooled]] = {
    "mean_seconds": statistics.mean,
    "median_seconds": statistics.median,
}
BUILT_IN = {
    **{name: each.meaning for name, each in PERFORMANCE.items()},
    "runtime": "Mean and median seconds of a fit, on one thread, compilation excluded.",
}
