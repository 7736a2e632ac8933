"""The measures of Section 7.2 of Asar et al. (2020).

They score a method whose entry `prediction` is a table of `NgmeFit.predict`, against the `signal` and
`slope` in the truth of `nig_process`. The entry `slope_below` is the slope that calls for referral.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.stats import rankdata

from workbench.study.plugins import register_measure

_THRESHOLDS = (0.002, 0.005, 0.01, 0.02, *(k / 20 for k in range(1, 20)), 0.98, 0.99, 0.995, 0.998)


@register_measure
def signal_accuracy(fit: Mapping[str, Any], truth: Mapping[str, Any]) -> dict[str, float]:
    """Over all rows: the signal's mean absolute and squared errors, and its intervals' coverage and width."""
    estimate, lower, upper = fit["prediction"][["estimate", "lower", "upper"]].to_numpy().T
    signal = truth["signal"]
    return {
        "mae": np.abs(estimate - signal).mean(),
        "mse": np.square(estimate - signal).mean(),
        "coverage": ((lower <= signal) & (signal <= upper)).mean(),
        "width": (upper - lower).mean(),
    }


@register_measure
def referral_roc(fit: Mapping[str, Any], truth: Mapping[str, Any]) -> dict[str, float]:
    """How well the probability of a steep fall finds the rows that have one: a ROC curve, and its area."""
    probability = fit["prediction"]["probability"].to_numpy()
    falls = truth["slope"] < fit["slope_below"]
    cases = probability[falls]
    others = probability[~falls]
    if not (len(cases) and len(others)):
        return {}
    # The area is the Mann-Whitney statistic.
    scores = {"auc": (rankdata(probability)[falls].mean() - (len(cases) + 1) / 2) / len(others)}
    for threshold in _THRESHOLDS:
        scores[f"true_positives.{threshold:g}"] = (cases > threshold).mean()
        scores[f"false_positives.{threshold:g}"] = (others > threshold).mean()
    return scores
