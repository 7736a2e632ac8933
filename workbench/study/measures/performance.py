"""The performance measures of Morris, White and Crowther (2019): bias, coverage, power and the like.

Unlike a registered measure, these need nothing but the stored estimates. So they are computed when a study
is summarised, and adding one to a finished study refits nothing.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.study.measures import statistics
from workbench.study.measures.statistics import Statistic

REJECTION_RATE = "rejection_rate"
RELATIVE_EFFICIENCY = "relative_efficiency"
DIFFERENCE = "_difference"  # ends the name of a measure's paired difference from the reference method
COVERAGES = ("coverage", "bias_eliminated_coverage")

_Estimates = Mapping[str, Floats]  # each of ESTIMATE_COLUMNS over the replicates, for one parameter


class PerformanceMeasure(NamedTuple):
    """A score for each replicate, and the statistic that pools those scores."""

    meaning: str
    needs: tuple[str, ...]  # a replicate is used only if it has all of these columns
    score: Callable[[_Estimates], Floats]  # a value for each replicate, or a row of values
    statistic: Statistic = statistics.mean


def _estimate(rows: _Estimates) -> Floats:
    return rows["estimate"]


def _error(rows: _Estimates) -> Floats:
    return rows["estimate"] - rows["truth"]


def _squared_error(rows: _Estimates) -> Floats:
    return _error(rows) ** 2


def _relative_error(rows: _Estimates) -> Floats:
    return np.where(rows["truth"] == 0, np.nan, _error(rows) / rows["truth"])


def _se(rows: _Estimates) -> Floats:
    return rows["se"]


def _squared_se(rows: _Estimates) -> Floats:
    return rows["se"] ** 2


def _estimate_and_squared_se(rows: _Estimates) -> Floats:
    return np.column_stack([rows["estimate"], _squared_se(rows)])


def _covers(rows: _Estimates) -> Floats:
    return ((rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])).astype(float)


def _estimate_and_limits(rows: _Estimates) -> Floats:
    """If the truth differs between replicates, it is subtracted: the intervals should hold the mean error."""
    truth = rows["truth"]
    truth_varies = np.isfinite(truth).all() and len(np.unique(truth)) > 1
    columns = np.column_stack([rows["estimate"], rows["lower"], rows["upper"]])
    return columns - truth[:, None] if truth_varies else columns


def _width(rows: _Estimates) -> Floats:
    return rows["upper"] - rows["lower"]


def _rejected(rows: _Estimates) -> Floats:
    return rows["rejected"]


PERFORMANCE = {
    "estimate": PerformanceMeasure("Mean estimate.", ("estimate",), _estimate),
    "bias": PerformanceMeasure("Mean of the estimate less the truth.", ("estimate", "truth"), _error),
    "relative_bias": PerformanceMeasure(
        "Bias as a share of the truth.", ("estimate", "truth"), _relative_error
    ),
    "empirical_se": PerformanceMeasure(
        "SD of the estimates.", ("estimate",), _estimate, statistics.standard_deviation
    ),
    "model_se": PerformanceMeasure(
        "Root mean of the squared SEs.", ("se",), _squared_se, statistics.root_mean
    ),
    "mean_se": PerformanceMeasure("Mean of the SEs.", ("se",), _se),
    "relative_se_error": PerformanceMeasure(
        "Model SE over empirical SE, less 1.",
        ("estimate", "se"),
        _estimate_and_squared_se,
        statistics.relative_se_error,
    ),
    "mse": PerformanceMeasure("Mean squared error.", ("estimate", "truth"), _squared_error),
    "median_mse": PerformanceMeasure(
        "Median squared error.", ("estimate", "truth"), _squared_error, statistics.median
    ),
    "coverage": PerformanceMeasure(
        "Share of intervals that hold the truth.", ("lower", "upper", "truth"), _covers, statistics.proportion
    ),
    "bias_eliminated_coverage": PerformanceMeasure(
        "Share of intervals that hold the mean estimate.",
        ("estimate", "lower", "upper"),
        _estimate_and_limits,
        statistics.bias_eliminated_coverage,
    ),
    "width": PerformanceMeasure("Mean width of the intervals.", ("lower", "upper"), _width),
    REJECTION_RATE: PerformanceMeasure(
        "Share of tests that reject the null hypothesis.", ("rejected",), _rejected, statistics.proportion
    ),
    # This gives one method's SD. The summary forms the ratio when it pairs the method with the reference.
    RELATIVE_EFFICIENCY: PerformanceMeasure(
        "Variance of the reference method's estimates over that of this method's.",
        ("estimate",),
        _estimate,
        statistics.standard_deviation,
    ),
}

# The measure `runtime` gives these two rows of a summary.
RUNTIME: dict[str, Statistic] = {"mean_seconds": statistics.mean, "median_seconds": statistics.median}

# The meaning of each measure that a config can name without registering it.
BUILT_IN = {
    **{name: measure.meaning for name, measure in PERFORMANCE.items()},
    "runtime": "Mean and median seconds of a fit, on one thread, compilation excluded.",
}
