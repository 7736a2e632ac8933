"""Measures for methods that group subjects, or predict for each of them.

They read a fit of `grouped_gee`, or these entries of a method's dict: `groups` (m,), numbered from 1;
`coefficients` (groups, p); `intervals` (2, groups, p); and `predict`, a function from one new row of
covariates for each subject (m, p) to their means. Where a method or the truth lacks one, there is no score.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.estimators.gee.families import FAMILIES
from workbench.estimators.grouped_gee.labels import match
from workbench.estimators.grouped_gee.result import GroupedGeeFit
from workbench.study.plugins import register_measure

Entries = Mapping[str, Any]
_LISTED_COUNTS = range(2, 8)


@register_measure
def classification_error(fit: Any, truth: Entries) -> float | None:
    """The share of subjects in the wrong group, once labels are matched so as to make it least."""
    entries = _entries(fit)
    if "groups" not in entries or "groups" not in truth:
        return None
    true, found = _labels(truth), _labels(entries)
    return float(np.mean(match(true, found)[true] != found))


@register_measure
def squared_error_loss(fit: Any, truth: Entries, panel: Panel) -> dict[str, float] | None:
    """The summed squared error of a group's coefficients, averaged over matched groups.

    `all` counts every coefficient, and `slopes` leaves out the intercept.
    """
    entries = _entries(fit)
    if (partners := _partners(entries, truth)) is None:
        return None
    errors = ((np.asarray(entries["coefficients"])[partners] - truth["coefficients"]) ** 2).mean(axis=0)
    return {"all": errors.sum(), "slopes": errors[[name != "Intercept" for name in panel.x_names]].sum()}


@register_measure
def group_coverage(fit: Any, truth: Entries) -> float | None:
    """The share of the matched groups' coefficients that their intervals cover."""
    entries = _entries(fit)
    if "intervals" not in entries or (partners := _partners(entries, truth)) is None:
        return None
    lower, upper = np.asarray(entries["intervals"])[:, partners]
    return float(np.mean((lower <= truth["coefficients"]) & (truth["coefficients"] <= upper)))


@register_measure
def selection_frequency(fit: Any) -> dict[str, float] | None:
    """How often each number of groups, from 2 to 7 or `other`, is chosen."""
    entries = _entries(fit)
    if "coefficients" not in entries:
        return None
    count = len(entries["coefficients"])
    return {**{f"G={g}": count == g for g in _LISTED_COUNTS}, "other": count not in _LISTED_COUNTS}


@register_measure
def prediction_rmse(fit: Any, truth: Entries) -> float | None:
    """The root mean squared error, over subjects, of the predicted mean of one more visit."""
    entries = _entries(fit)
    if "predict" not in entries or "new_x" not in truth:
        return None
    return float(np.sqrt(np.mean((entries["predict"](truth["new_x"]) - truth["new_mean"]) ** 2)))


def _entries(fit: Any) -> Entries:
    if not isinstance(fit, GroupedGeeFit):
        return fit if isinstance(fit, Mapping) else {}
    groups, beta = fit.groups.to_numpy(), fit.coefficients.to_numpy()

    def predict(x: Floats) -> Floats:
        return FAMILIES[fit.family].mean((x * beta[groups - 1]).sum(axis=1))

    intervals = np.array(fit.interval())[:, : beta.size].reshape(2, *beta.shape)
    return {"groups": groups, "coefficients": beta, "intervals": intervals, "predict": predict}


def _labels(entries: Entries) -> Ints:
    return np.asarray(entries["groups"], dtype=np.int64) - 1


def _partners(entries: Entries, truth: Entries) -> Ints | None:
    """The estimated group that stands for each true one, if there are as many."""
    if any(name not in each for name in ("groups", "coefficients") for each in (entries, truth)):
        return None
    count = len(truth["coefficients"])
    return match(_labels(truth), _labels(entries), count) if len(entries["coefficients"]) == count else None
