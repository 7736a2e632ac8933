"""Measures for methods that group subjects, or predict for each of them.

They read a fit of `grouped_gee`, or these entries of a method's dict: `groups` (m,), numbered from 1 or 0;
`coefficients` (groups, p); `intervals` (2, groups, p); and `predict`, a function from one new row of
covariates for each subject (m, p) to their means. Where a method or the truth lacks one, there is no score.
Subjects go by the index of `groups` if it is a Series, or else by the entry `panel`, or else by position.
Another object may have the first three as attributes, and `n_groups` can stand for their number.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.estimators.common.families import FAMILIES
from workbench.estimators.grouped_gee.labels import match
from workbench.estimators.grouped_gee.result import GroupedGeeFit
from workbench.study.measures.by_subject import as_array, ids_of, truth_by_subject
from workbench.study.plugins import register_measure

Entries = Mapping[str, Any]
_LISTED_COUNTS = range(2, 8)
# Not `predict`: that of another object, such as a Fit, takes other arguments.
_ATTRIBUTES = ("groups", "n_groups", "coefficients", "intervals")


@register_measure
def classification_error(fit: Any, truth: Entries) -> float | None:
    """The share of subjects in the wrong group, once labels are matched so as to make it least."""
    entries = _entries(fit)
    if "groups" not in entries or "groups" not in truth:
        return None
    true, found = (np.unique(groups, return_inverse=True)[1] for groups in _paired_groups(entries, truth))
    return float(np.mean(match(true, found)[true] != found))


@register_measure
def squared_error_loss(fit: Any, truth: Entries, panel: Panel) -> dict[str, float] | None:
    """The summed squared error of a group's coefficients, averaged over matched groups.

    `all` counts every coefficient, and `slopes` leaves out the intercept.
    """
    entries = _entries(fit)
    matched = _matched_groups(entries, truth)
    if matched is None:
        return None
    errors = ((np.asarray(entries["coefficients"])[matched] - truth["coefficients"]) ** 2).mean(axis=0)
    is_slope = [name != "Intercept" for name in panel.x_names]
    return {"all": errors.sum(), "slopes": errors[is_slope].sum()}


@register_measure
def group_coverage(fit: Any, truth: Entries) -> float | None:
    """The share of the matched groups' coefficients that their intervals cover."""
    entries = _entries(fit)
    if "intervals" not in entries:
        return None
    matched = _matched_groups(entries, truth)
    if matched is None:
        return None
    lower, upper = np.asarray(entries["intervals"])[:, matched]
    return float(np.mean((lower <= truth["coefficients"]) & (truth["coefficients"] <= upper)))


@register_measure
def selection_frequency(fit: Any) -> dict[str, float] | None:
    """How often each number of groups, from 2 to 7 or `other`, is chosen."""
    entries = _entries(fit)
    count = len(entries["coefficients"]) if "coefficients" in entries else entries.get("n_groups")
    if count is None:
        return None
    return {**{f"G={g}": count == g for g in _LISTED_COUNTS}, "other": count not in _LISTED_COUNTS}


@register_measure
def prediction_rmse(fit: Any, truth: Entries) -> float | None:
    """The root mean squared error, over subjects, of the predicted mean of one more visit."""
    entries = _entries(fit)
    if "predict" not in entries or "new_x" not in truth:
        return None
    new_x, new_mean = (truth_by_subject(truth, name, _subjects(entries)) for name in ("new_x", "new_mean"))
    return float(np.sqrt(np.mean((entries["predict"](new_x) - new_mean) ** 2)))


def _entries(fit: Any) -> Entries:
    """What a method returned, as the entries that the module's docstring lists."""
    if isinstance(fit, Mapping):
        return fit
    if not isinstance(fit, GroupedGeeFit):
        return {name: getattr(fit, name) for name in _ATTRIBUTES if hasattr(fit, name)}
    groups = fit.groups.to_numpy()
    beta = fit.coefficients.to_numpy()

    def predict(x: Floats) -> Floats:
        return FAMILIES[fit.family].mean((x * beta[groups - 1]).sum(axis=1))

    intervals = np.array(fit.interval())[:, : beta.size].reshape(2, *beta.shape)
    return {
        "groups": groups,
        "coefficients": beta,
        "intervals": intervals,
        "predict": predict,
        "panel": fit.panel,
    }


def _subjects(entries: Entries) -> Any:
    """Whose the method's entries are: IDs, a Panel, or None."""
    ids = ids_of(entries.get("groups"))
    return entries.get("panel") if ids is None else ids


def _paired_groups(entries: Entries, truth: Entries) -> tuple[Any, Any]:
    """Each subject's true group, and its estimated one."""
    true = truth_by_subject(truth, "groups", _subjects(entries))
    found = as_array(entries["groups"])
    if true.shape != found.shape:
        raise InputError(f"The method gives {found.size:,} subjects a group, and the truth {true.size:,}.")
    return true, found


def _rows_of_groups(groups: Any, count: int) -> Ints:
    """Each subject's row of the `count` rows of coefficients, which go in the order of the labels."""
    labels, rows = np.unique(groups, return_inverse=True)
    if len(labels) == count:
        return rows
    for first in (1, 0):  # some group is empty
        if set(labels) <= set(range(first, first + count)):
            return groups.astype(np.int64) - first
    raise InputError(f"The groups {labels.tolist()} do not number {count} rows of coefficients from 1.")


def _matched_groups(entries: Entries, truth: Entries) -> Ints | None:
    """The estimated group that stands for each true one, if there are as many."""
    if not all(name in entries and name in truth for name in ("groups", "coefficients")):
        return None
    count = len(truth["coefficients"])
    if len(entries["coefficients"]) != count:
        return None
    true, found = (_rows_of_groups(groups, count) for groups in _paired_groups(entries, truth))
    return match(true, found, count)
