"""Grouped GEE and its competitors, as methods of a study.

Each returns the entries that `study.measures.grouped_gee` reads.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.data.terms import terms
from workbench.errors import InputError
from workbench.estimators.common.families import FAMILIES, FamilyName
from workbench.estimators.common.fit import Fit
from workbench.estimators.competitors.binary_rows import binary_rows
from workbench.estimators.competitors.model_tree import fit_model_tree
from workbench.estimators.competitors.pairwise_lasso import fit_pairwise_lasso
from workbench.estimators.competitors.regressions import (
    cluster_subjects,
    fit_groups,
    fit_latent_classes,
    fit_mixed_logistic,
)
from workbench.estimators.gee.correlation import CorrelationName
from workbench.estimators.grouped_gee import estimator
from workbench.estimators.grouped_gee.labels import match
from workbench.estimators.grouped_gee.starts import Start
from workbench.study.measures.by_subject import truth_by_subject
from workbench.study.methods.adapters import register_adapter
from workbench.study.methods.gee import default_family

Entries = dict[str, Any]
Groups = int | tuple[int, ...]  # a number, or the candidates
Working = CorrelationName | Literal["matching"]  # "matching" is the DGP's setting `correlation`

# The further options that the chosen number of groups depends on.
_CHOOSING = ("criterion", "assignment", "splits", "correlation_by_group", "random_starts")


@register_adapter(estimator.grouped_gee)
def grouped_gee(
    panel: Panel,
    level: float,
    truth: Mapping[str, Any],
    settings: Mapping[str, Any],
    shared: Callable[..., Any],
    family: FamilyName | None = None,
    correlation: Working = "exchangeable",
    groups: Groups = 3,
    chosen_under: CorrelationName | None = None,
    start: Start = "kmeans",
    **keywords: Any,
) -> Entries:
    """Grouped GEE, which sorts the subjects into groups and fits a GEE in each.

    Among several `groups`, the `criterion` chooses under the correlation `chosen_under`, by default the
    method's own. The truth only numbers the groups.
    """
    family = family or default_family(panel)
    working = _working_correlation(correlation, settings)
    count = _number_of_groups(shared, groups, family, chosen_under or working, start, keywords)
    fit = estimator.grouped_gee(
        panel, family=family, correlation=working, groups=count, start=start, **keywords
    )
    return _group_entries(panel, family, fit.groups.to_numpy() - 1, [fit], level, truth)


@register_adapter()
def naive_grouping(
    panel: Panel,
    rng: np.random.Generator,
    level: float,
    truth: Mapping[str, Any],
    family: FamilyName | None = None,
    groups: int = 3,
) -> Entries:
    """k-means of the subjects' own least-squares coefficients, and then a GLM in each cluster."""
    family = family or default_family(panel)
    labels = cluster_subjects(panel, family, groups, rng)
    fits = fit_groups(panel, labels, family, "independence")
    return _group_entries(panel, family, labels, fits, level, truth)


@register_adapter()
def known_groups(
    panel: Panel,
    level: float,
    truth: Mapping[str, Any],
    settings: Mapping[str, Any],
    family: FamilyName | None = None,
    correlation: Working = "matching",
) -> Entries:
    """An oracle: a GEE in each of the true groups."""
    if "groups" not in truth:
        raise InputError("known_groups needs a DGP whose truth has `groups`.")
    family = family or default_family(panel)
    labels = _true_labels(truth, panel)
    fits = fit_groups(panel, labels, family, _working_correlation(correlation, settings))
    return _group_entries(panel, family, labels, fits, level, truth)


@register_adapter()
def random_coefficients(panel: Panel) -> Entries:
    """The logistic mixed model in which every coefficient is random, by the Laplace approximation."""
    rows = binary_rows(panel)
    fit = fit_mixed_logistic(rows, rows.x)
    return {**dict(zip(panel.x_names, fit.coefficients, strict=True)), **_prediction_entries(fit, panel)}


@register_adapter()
def latent_class_mixture(
    panel: Panel,
    rng: np.random.Generator,
    shared: Callable[..., Any],
    groups: Groups = 3,
    chosen_under: CorrelationName = "exchangeable",
) -> Entries:
    """A mixture of logistic regressions over subjects, with equal weights, by EM.

    Among several `groups`, it takes the number that grouped GEE chooses under the correlation `chosen_under`.
    """
    rows = binary_rows(panel)
    count = _number_of_groups(shared, groups, "binomial", chosen_under, "kmeans", {})
    fit = fit_latent_classes(rows, cluster_subjects(panel, "binomial", count, rng))
    return {
        "groups": fit.posterior.argmax(axis=0) + 1,
        "coefficients": fit.coefficients,
        **_prediction_entries(fit, panel),
    }


@register_adapter()
def mixed_model_tree(panel: Panel) -> Entries:
    """A tree on the covariates, with a logistic regression in each leaf and a random intercept."""
    fit = fit_model_tree(binary_rows(panel))
    return {"leaves": len(fit.coefficients), **_prediction_entries(fit, panel)}


@register_adapter()
def pairwise_lasso(panel: Panel) -> Entries:
    """A logistic regression for each subject, fused by a lasso along a minimum spanning tree."""
    fit = fit_pairwise_lasso(panel)
    return {"bic": fit.bic, **_prediction_entries(fit, panel)}


def _true_labels(truth: Mapping[str, Any], panel: Panel) -> Ints:
    """Each subject's true group, numbered from 0."""
    return np.unique(truth_by_subject(truth, "groups", panel), return_inverse=True)[1]


def _working_correlation(correlation: Working, settings: Mapping[str, Any]) -> CorrelationName:
    if correlation != "matching":
        return correlation
    if "correlation" not in settings:
        raise InputError("correlation='matching' needs a DGP with a setting `correlation`. Name one instead.")
    return settings["correlation"]


def _number_of_groups(
    shared: Callable[..., Any], groups: Groups, family: str, correlation: str, start: str, keywords: Entries
) -> int:
    """The number that grouped GEE chooses. Defaults are spelled out, so that equal requests share one fit."""
    if isinstance(groups, int):
        return groups
    parameters = inspect.signature(estimator.grouped_gee).parameters
    choosing = {name: keywords.get(name, parameters[name].default) for name in _CHOOSING}
    options = {"family": family, "correlation": correlation, "start": start, "jobs": 1, **choosing}
    return shared(estimator.grouped_gee, groups=groups, **options).n_groups


def _prediction_entries(fit: Any, panel: Panel) -> Entries:
    return {"predict": fit.predict, "panel": panel, "converged": fit.converged}


def _mean_terms(fit: Fit, level: float) -> Floats:
    """(4, terms) the estimate, the SE and the two limits of each of a fit's mean terms."""
    is_mean = [term.component == "mean" for term in fit.terms]
    return np.array([fit.estimate, fit.se, *fit.interval(level)])[:, is_mean]


def _group_entries(
    panel: Panel, family: str, labels: Ints, fits: Sequence[Fit], level: float, truth: Mapping[str, Any]
) -> Entries:
    """The entries for groups whose coefficients are the mean terms of `fits`, numbered as the truth's are."""
    table = np.hstack([_mean_terms(fit, level) for fit in fits])
    table = table.reshape(len(table), -1, len(panel.x_names))  # (4, groups, p)
    count = table.shape[1]
    if "groups" in truth:
        order = match(_true_labels(truth, panel), labels, count)
        order = order[order < count]
        table = table[:, order]
        labels = np.argsort(order)[labels]
    coefficients, _, lower, upper = table
    keys = [term.key for group in range(count) for term in terms("mean", panel.x_names, group + 1)]
    rows = table.reshape(len(table), -1).T.tolist()

    def predict(x: Floats) -> Floats:
        return FAMILIES[family].mean((x * coefficients[labels]).sum(axis=1))

    return {
        **{key: tuple(row) for key, row in zip(keys, rows, strict=True)},
        "groups": labels + 1,
        "coefficients": coefficients,
        "intervals": np.array([lower, upper]),
        "predict": predict,
        "panel": panel,
        "converged": all(fit.converged for fit in fits),
        "notes": [note for fit in fits for note in fit.notes],
    }
