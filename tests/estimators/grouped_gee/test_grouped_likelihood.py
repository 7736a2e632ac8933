from itertools import product

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, stats
from scipy.special import expit, ndtr

import workbench as wb
from tests.estimators.gee.dense_gee import COLUMNS, CORRELATIONS, FORMULA, visits
from workbench.estimators.gee.blocks import BlockLayout
from workbench.estimators.gee.problem import prepare
from workbench.estimators.grouped_gee import bic
from workbench.estimators.grouped_gee.labels import adjusted_rand
from workbench.estimators.grouped_gee.likelihood import Copula

ONE, THREE = [[1, 0.5]], [[0, 0.5], [1, -0.5], [2, 0.5]]


def cohort(family, centres, seed, copula=0.0, intercept_sd=0.0, m=150):
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(m), 8)
    x, own = rng.normal(size=8 * m), np.array(centres)[subject % len(centres)]
    eta = own[:, 0] + own[:, 1] * x + intercept_sd * rng.normal(size=m)[subject]
    z = np.sqrt(1 - copula) * rng.normal(size=8 * m) + np.sqrt(copula) * rng.normal(size=m)[subject]
    y = {
        "gaussian": lambda: eta + z / 2,
        "binomial": lambda: 1.0 * (ndtr(z) < expit(eta)),
        "poisson": lambda: stats.poisson.ppf(ndtr(z), np.exp(eta)),
        "gamma": lambda: stats.gamma.ppf(ndtr(z), 2) * np.exp(eta) / 2,
    }[family]()
    return pd.DataFrame({"id": subject, "x": x, "y": y})


def fit_cohort(frame, family, **options):
    return wb.grouped_gee("y ~ x", frame, subject="id", family=family, **options)


def blocks_of(series, family, correlation):
    m, n = np.shape(series)
    table = {"id": np.repeat(np.arange(m), n), "t": np.tile(np.arange(n), m), "y": np.ravel(series)}
    blocks = prepare(wb.make_panel("y ~ 1", table, **COLUMNS), family, correlation).blocks
    return BlockLayout(blocks.table, np.sort(blocks.firsts), blocks.counts)  # in the order of `series`


@pytest.mark.parametrize("correlation", CORRELATIONS[1:])
def test_the_copula_is_a_law_and_is_close_to_the_normal_integral(correlation):
    series, lags = np.array(list(product([0, 1], repeat=3))), np.abs(np.arange(3) - np.arange(3)[:, None])
    matrix = 0.5 ** (lags > 0) if correlation == "exchangeable" else 0.5**lags
    blocks, copula, means = blocks_of(series, "binomial", correlation), Copula("binomial"), [0.2, 0.5, 0.7]
    limits = copula.scores(blocks, np.outer(means, np.ones(16)), 1.0)
    alpha = matrix if correlation == "unstructured" else np.array([[0.5]])
    chances = np.exp(-copula.misfit(blocks, limits, correlation, alpha, 1.0) / 2)
    exact = [
        stats.multivariate_normal(cov=matrix * np.outer(sign, sign)).cdf(sign * stats.norm.ppf(means))
        for sign in 2 * series - 1
    ]
    assert chances.sum() == approx(1) and chances == approx(exact, abs=0.005)


@pytest.mark.parametrize("excess", [0.0, 0.5])
def test_independent_counts_have_their_margins_even_far_in_the_tails(excess):
    series, copula = np.array([[0, 3], [1, 40], [9, 0], [12, 25]]), Copula("poisson")
    blocks, means = blocks_of(series, "poisson", "exchangeable"), np.array([2.0, 25.0])
    limits = copula.scores(blocks, np.outer(means, np.ones(16)), excess)
    law = stats.nbinom(1 / excess, 1 / (1 + excess * means)) if excess else stats.poisson(means)
    found = copula.misfit(blocks, limits, "exchangeable", np.zeros((1, 1)), excess)
    assert found == approx(-2 * law.logpmf(series).sum(axis=1))


@pytest.mark.parametrize(
    ("loglik", "law"),
    [
        (bic.gamma_frailty_loglik, stats.gamma(4, scale=0.25)),
        (bic.lognormal_frailty_loglik, stats.lognorm(0.5, scale=np.exp(-0.125))),
    ],
)
def test_a_shared_factor_is_integrated_out(loglik, law):
    series, means = np.array([[0, 0], [2, 5], [9, 30]]), np.array([2.0, 6.0])
    sums = bic.frailty_totals(blocks_of(series, "poisson", "exchangeable"), np.outer(means, np.ones(16)))
    grid = np.linspace(0, 15, 3001)
    heights = stats.poisson.pmf(series[:, :, None], means[:, None] * grid).prod(axis=1) * law.pdf(grid)
    assert loglik(sums, 0.5) == approx(np.log(integrate.simpson(heights, x=grid)), abs=1e-4)


def test_gamma_is_assigned_by_likelihood_unless_told_otherwise():
    frame, truth = cohort("gamma", THREE, seed=1), np.arange(150) % 3
    default, raw = (fit_cohort(frame, "gamma", groups=3, assignment=how) for how in (None, "residuals"))
    assert default.assignment == "likelihood"
    assert adjusted_rand(default.groups.to_numpy(), truth) > 0.9 > adjusted_rand(raw.groups.to_numpy(), truth)


@pytest.mark.parametrize("by_group", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
def test_new_subjects_are_assigned_by_the_same_likelihood(family, by_group):
    frame = visits(family, 80, slopes=(-1, 1))
    options = {"family": family, "correlation": "ar1", "correlation_by_group": by_group, **COLUMNS}
    fit = wb.grouped_gee(FORMULA, frame, groups=2, assignment="likelihood", random_starts=1, **options)
    assert fit.converged and list(fit.assign(frame)[fit.groups.index]) == list(fit.groups)


@pytest.mark.parametrize("dependence", [{}, {"copula": 0.5}, {"intercept_sd": 0.5}])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
def test_bic_takes_no_correlation_for_groups(family, dependence):
    options = {"correlation": "exchangeable", "criterion": "bic", "groups": range(1, 4)}
    fits = [fit_cohort(cohort(family, ONE, seed, **dependence), family, **options) for seed in range(5)]
    assert sum(fit.n_groups == 1 for fit in fits) >= 4


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_bic_finds_three_groups(family):
    options = {"correlation": "exchangeable", "criterion": "bic", "groups": range(1, 6)}
    fits = [fit_cohort(cohort(family, THREE, seed, copula=0.3), family, **options) for seed in range(5)]
    assert sum(fit.n_groups == 3 and not fit.notes for fit in fits) >= 4


def test_the_bic_curve_ignores_units_and_belongs_to_the_fit():
    frame = cohort("gaussian", THREE, seed=1)
    fit = fit_cohort(frame, "gaussian", criterion="bic")
    other = fit_cohort(frame.assign(y=1e6 * frame["y"]).iloc[::-1], "gaussian", criterion="bic")
    assert list(fit.bic["groups"]) == list(range(1, 8)) and fit.instability is None
    assert other.bic["bic"].to_numpy() == approx(fit.bic["bic"].to_numpy(), abs=0.01)
    assert fit.estimate == approx(fit_cohort(frame, "gaussian", groups=3).estimate)
    assert fit.plot().subfigs[-1].axes[-1].get_lines()[0].get_ydata() == approx(fit.bic["bic"].to_numpy())


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"criterion": "bic", "groups": [1, 2]}, "top edge"),
        ({"criterion": "bic", "groups": [3, 4]}, "bottom edge"),
        ({"groups": [2, 3]}, "edge of the range"),
        ({"groups": 7}, "under 30 subjects in group"),
    ],
)
def test_a_doubtful_number_of_groups_is_noted(options, note):
    assert note in " ".join(fit_cohort(cohort("gaussian", THREE, seed=1), "gaussian", **options).notes)


def test_other_links_and_trials_are_refused_by_name():
    frame = cohort("binomial", ONE, seed=1).eval("n = 1 - y")
    with pytest.raises(wb.InputError, match="link='probit'"):
        fit_cohort(frame, "binomial", link="probit")
    with pytest.raises(wb.InputError, match="cbind"):
        wb.grouped_gee("cbind(y, n) ~ x", frame, subject="id", family="binomial")
