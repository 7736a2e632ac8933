import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist
from scipy.special import expit, logsumexp, softmax

import workbench as wb
from tests.support import ROOT, reference_data
from workbench.estimators.competitors import pairwise_lasso
from workbench.estimators.competitors.binary_rows import binary_rows
from workbench.estimators.competitors.model_tree import fit_model_tree, instability_p_value
from workbench.estimators.competitors.regressions import (
    cluster_subjects,
    fit_groups,
    fit_latent_classes,
    fit_mixed_logistic,
)
from workbench.estimators.grouped_gee.labels import adjusted_rand
from workbench.kernels.logistic.regression import prefix_logliks

GLMER = json.loads((ROOT / "tests" / "fixtures" / "gee_peers.json").read_text())["glmer"]


def logliks(y, eta):
    return y * eta - np.logaddexp(0, eta)


def logistic_regression(x, y):
    def loss(beta):
        return -logliks(y, x @ beta).sum(), x.T @ (expit(x @ beta) - y)

    return minimize(loss, np.zeros(x.shape[1]), jac=True, tol=1e-9)


def test_naive_grouping_is_a_glm_in_each_cluster():
    panel, truth = wb.simulate("correlated_binary", n_i=[15, 25])
    labels = cluster_subjects(panel, "binomial", 3, np.random.default_rng(1))
    assert adjusted_rand(labels, truth["groups"]) > 0.85
    for g, fit in enumerate(fit_groups(panel, labels, "binomial", "independence")):
        rows = labels[panel.subject_index] == g
        assert fit.coef() == approx(logistic_regression(panel.x[rows], panel.y[rows]).x, abs=1e-6)


def test_glmer_agrees_with_the_random_coefficient_model():
    case = GLMER[1]
    rows = binary_rows(wb.make_panel(case["formula"], reference_data("grouped_binary.csv")))
    fit = fit_mixed_logistic(rows, rows.x)
    own = np.add(case["mean"], case["first_modes"])
    assert fit.converged and fit.coefficients == approx(case["mean"], abs=1e-3)
    assert fit.predict(np.tile([1.0, 0.5, -1.0], (len(fit.modes), 1)))[0] == approx(
        expit(own @ [1.0, 0.5, -1.0]), abs=1e-4
    )


def test_the_mixture_is_a_stationary_point_of_its_likelihood():
    panel, truth = wb.simulate("correlated_binary", n_i=[5, 15])
    fit = fit_latent_classes(binary_rows(panel), truth["groups"] - 1)
    eta = fit.coefficients @ panel.x.T
    by_class = np.add.reduceat(logliks(panel.y, eta), panel.offsets[:-1], axis=1)
    assert fit.converged and fit.loglik == approx(logsumexp(by_class - np.log(3), axis=0).sum())
    assert fit.posterior == approx(softmax(by_class, axis=0))
    assert (fit.posterior[:, panel.subject_index] * (panel.y - expit(eta))) @ panel.x == approx(0, abs=0.01)
    new = truth["new_x"]
    assert fit.predict(new)[0] == approx(fit.posterior[:, 0] @ expit(fit.coefficients @ new[0]))


def planted_tree(change):
    """The slope of x1 is 1, and from x2 = 0.5 on it is 1 + change."""
    rng, (panel, _) = np.random.default_rng(1), wb.simulate("correlated_binary", m=200, n_i=20)
    slope, intercepts = 1 + change * (panel.x[:, 2] > 0.5), rng.normal(size=200)
    y = rng.binomial(1, expit(slope * panel.x[:, 1] + intercepts[panel.subject_index]))
    return fit_model_tree(binary_rows(replace(panel, y=y))), intercepts


def test_the_tree_finds_a_planted_split_and_the_subjects_intercepts():
    fit, intercepts = planted_tree(-3)
    assert fit.converged and fit.root == (2, approx(0.5, abs=0.02), None, None)
    assert fit.coefficients[:, 1] == approx([1, -2], abs=0.3) and fit.variance == approx(1, abs=0.35)
    assert np.corrcoef(fit.intercepts, intercepts)[0, 1] > 0.8
    rows = np.tile([1.0, 2.0, 3.0], (200, 1))
    assert fit.predict(rows) == approx(expit(rows @ fit.coefficients[1] + fit.intercepts))
    assert planted_tree(0)[0].root is None


def test_the_tree_may_split_on_a_binary_covariate():
    rng, (panel, _) = np.random.default_rng(1), wb.simulate("correlated_binary", m=100)
    x = np.column_stack([panel.x[:, :2], panel.x[:, 2] > 0])
    y = rng.binomial(1, expit((1 - 3 * x[:, 2]) * x[:, 1] + rng.normal(size=100)[panel.subject_index]))
    fit = fit_model_tree(binary_rows(replace(panel, x=x, y=y)))
    assert fit.converged and fit.root == (2, 0.0, None, None)
    assert fit.coefficients[:, 1] == approx([1, -2], abs=0.5)


def test_the_instability_test_is_near_its_level():
    rng, values = np.random.default_rng(1), np.arange(1000.0)
    scores = rng.normal(size=(1000, 1000, 3))
    p_values = np.array([instability_p_value(each - each.mean(axis=0), values) for each in scores])
    assert np.mean(p_values < 0.05) == approx(0.05, abs=0.021)  # 3 Monte Carlo SEs


def test_the_split_search_has_the_likelihood_of_every_prefix():
    panel, _ = wb.simulate("correlated_binary", m=30)
    x, y, offset = np.array(panel.x, order="C"), panel.y.copy(), np.zeros(300)
    found = prefix_logliks(x, y, offset, 100, 1e-8)
    exact = [-logistic_regression(x[:n], y[:n]).fun for n in range(100, 301, 10)]
    assert np.isneginf(found[:100]).all() and found[100::10] == approx(exact, abs=0.01)


def test_the_lasso_meets_its_optimality_conditions():
    panel, _ = wb.simulate("correlated_binary", m=60, n_i=[15, 25])
    fit = pairwise_lasso.fit_pairwise_lasso(panel)
    eta = (panel.x * fit.coefficients[panel.subject_index]).sum(axis=1)
    scores = np.add.reduceat((panel.y - expit(eta))[:, None] * panel.x, panel.offsets[:-1])
    below = np.eye(60)  # whether a subject (column) lies at or under another (row)
    for _ in range(60):
        below = np.maximum(below, below[:, fit.parents])
    slopes, differences = below @ scores, fit.coefficients - fit.coefficients[fit.parents]
    free = differences != 0
    assert fit.converged and 5 < free.sum() < 100
    assert slopes[free] == approx((fit.penalties * np.sign(differences))[free], abs=1e-4)
    assert (np.abs(slopes) <= fit.penalties + 1e-4).all()
    assert fit.bic == approx(np.log(panel.n_obs) * (free.sum() + 3) - 2 * logliks(panel.y, eta).sum())

    columns = (below - below.mean(axis=1, keepdims=True))[:, panel.subject_index, None] * panel.x
    scaled = fit.penalties[1:] / columns.std(axis=1)[1:]
    assert scaled == approx(scaled[0, 0])


def test_the_lasso_follows_the_minimum_spanning_tree_of_the_subjects_own_fits():
    panel, _ = wb.simulate("correlated_binary", m=15, n_i=150, rho=0.0)
    own = [panel.take([i]) for i in range(15)]
    points = np.array([logistic_regression(each.x, each.y).x for each in own])
    distances, parents = cdist(points, points), pairwise_lasso.fit_pairwise_lasso(panel).parents
    assert distances[np.arange(15), parents].sum() == approx(minimum_spanning_tree(distances).sum())


def test_the_logistic_competitors_refuse_other_data():
    panel, _ = wb.simulate("correlated_binary", m=12)
    with pytest.raises(wb.InputError, match="between 0 and 1"):
        binary_rows(replace(panel, y=3 * panel.y))
    with pytest.raises(wb.InputError, match="neither an offset nor weights"):
        binary_rows(replace(panel, weights=np.ones(12)))
