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
from workbench.estimators.competitors.fixed_groups import cluster_subjects, fit_groups
from workbench.estimators.competitors.latent_classes import fit_latent_classes
from workbench.estimators.competitors.mixed_logistic import fit_mixed_logistic
from workbench.estimators.competitors.model_tree import fit_model_tree
from workbench.estimators.competitors.pairwise_lasso import fit_pairwise_lasso
from workbench.estimators.competitors.rows import binary_rows
from workbench.estimators.fit import Fit
from workbench.estimators.gee.correlation import CorrelationName
from workbench.estimators.gee.families import FAMILIES, FamilyName
from workbench.estimators.grouped_gee import estimator
from workbench.estimators.grouped_gee.labels import match
from workbench.estimators.grouped_gee.starts import Start
from workbench.study.methods.gee import natural_family
from workbench.study.methods.tables import register_adapter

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
    family, working = family or natural_family(panel), _working(correlation, settings)
    fit = estimator.grouped_gee(
        panel,
        family=family,
        correlation=working,
        groups=_count(shared, groups, family, chosen_under or working, start, keywords),
        start=start,
        **keywords,
    )
    return _grouped(panel, family, fit.groups.to_numpy() - 1, [fit], level, truth)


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
    family = family or natural_family(panel)
    labels = cluster_subjects(panel, family, groups, rng)
    return _grouped(panel, family, labels, fit_groups(panel, labels, family, "independence"), level, truth)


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
    family, labels = family or natural_family(panel), np.unique(truth["groups"], return_inverse=True)[1]
    fits = fit_groups(panel, labels, family, _working(correlation, settings))
    return _grouped(panel, family, labels, fits, level, truth)


@register_adapter()
def random_coefficients(panel: Panel) -> Entries:
    """The logistic mixed model in which every coefficient is random, by the Laplace approximation."""
    rows = binary_rows(panel)
    fit = fit_mixed_logistic(rows, rows.x)
    return {**dict(zip(panel.x_names, fit.coefficients, strict=True)), **_predictor(fit)}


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
    rows, count = binary_rows(panel), _count(shared, groups, "binomial", chosen_under, "kmeans", {})
    fit = fit_latent_classes(rows, cluster_subjects(panel, "binomial", count, rng))
    return {"groups": fit.posterior.argmax(axis=0) + 1, "coefficients": fit.coefficients, **_predictor(fit)}


@register_adapter()
def mixed_model_tree(panel: Panel) -> Entries:
    """A tree on the covariates, with a logistic regression in each leaf and a random intercept."""
    fit = fit_model_tree(binary_rows(panel))
    return {"leaves": len(fit.coefficients), **_predictor(fit)}


@register_adapter()
def pairwise_lasso(panel: Panel) -> Entries:
    """A logistic regression for each subject, fused by a lasso along a minimum spanning tree."""
    fit = fit_pairwise_lasso(panel)
    return {"bic": fit.bic, **_predictor(fit)}


def _working(correlation: Working, settings: Mapping[str, Any]) -> CorrelationName:
    if correlation == "matching" and "correlation" not in settings:
        raise InputError("correlation='matching' needs a DGP with a setting `correlation`. Name one instead.")
    return settings["correlation"] if correlation == "matching" else correlation


def _count(
    shared: Callable[..., Any], groups: Groups, family: str, correlation: str, start: str, keywords: Entries
) -> int:
    """The number that grouped GEE chooses. Defaults are spelled out, so that equal requests share one fit."""
    if isinstance(groups, int):
        return groups
    parameters = inspect.signature(estimator.grouped_gee).parameters
    choosing = {name: keywords.get(name, parameters[name].default) for name in _CHOOSING}
    options = {"family": family, "correlation": correlation, "start": start, "jobs": 1, **choosing}
    return shared(estimator.grouped_gee, groups=groups, **options).n_groups


def _predictor(fit: Any) -> Entries:
    return {"predict": fit.predict, "converged": fit.converged}


def _grouped(
    panel: Panel, family: str, labels: Ints, fits: Sequence[Fit], level: float, truth: Mapping[str, Any]
) -> Entries:
    """The entries for groups whose coefficients are the mean terms of `fits`, numbered as the truth's are."""
    means = [[term.component == "mean" for term in fit.terms] for fit in fits]
    columns = [
        np.array([f.estimate, f.se, *f.interval(level)])[:, k] for f, k in zip(fits, means, strict=True)
    ]
    table = np.hstack(columns).reshape(4, -1, len(panel.x_names))
    count = table.shape[1]
    if "groups" in truth:
        order = match(np.unique(truth["groups"], return_inverse=True)[1], labels, count)
        order = order[order < count]
        table, labels = table[:, order], np.argsort(order)[labels]
    keys = [term.key for g in range(count) for term in terms("mean", panel.x_names, g + 1)]

    def predict(x: Floats) -> Floats:
        return FAMILIES[family].mean((x * table[0, labels]).sum(axis=1))

    return {
        **dict(zip(keys, map(tuple, table.reshape(4, -1).T.tolist()), strict=True)),
        "groups": labels + 1,
        "coefficients": table[0],
        "intervals": table[2:],
        "predict": predict,
        "converged": all(fit.converged for fit in fits),
        "notes": [note for fit in fits for note in fit.notes],
    }
