"""The negative binomial family, with one grouping factor."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.special import logsumexp

import workbench as wb
from tests.estimators.glmm import dense_factors as dense
from tests.estimators.glmm.dense_factors import answers, formula
from workbench.estimators.glmm.problem import Problem

FAMILY = "negative_binomial"


def fit_of(random="(1 | pupil)", frame=None, family=FAMILY, **options):
    return wb.glmm(
        formula(family, random), answers(FAMILY) if frame is None else frame, family=family, **options
    )


def test_the_dense_twin_has_the_same_laplace_approximation():
    fit = fit_of("(1 + t | pupil)")
    loglik, effects, _ = dense.laplace(fit)
    assert fit.loglik == approx(loglik, abs=1e-4) and fit.effects.ravel() == approx(effects, abs=1e-5)


def test_many_nodes_give_the_exact_integral():
    fit = fit_of(nodes=30)
    panel = fit.panel
    grid = np.linspace(-8, 8, 801)[:, None]
    eta = panel.x @ fit.coef() + panel.linear_offset + grid * np.sqrt(fit.random_cov)
    joint = np.add.reduceat(dense.log_densities(fit, eta), panel.offsets[:-1], axis=1) + stats.norm.logpdf(
        grid
    )
    assert fit.loglik == approx(logsumexp(joint, axis=0, b=0.02).sum(), abs=1e-7)


@pytest.mark.parametrize(("random", "nodes"), [("(1 + t | pupil)", 1), ("(1 | pupil)", 4)])
@pytest.mark.parametrize("root_alpha", [1e-3, 0.15, 2.0])
@pytest.mark.parametrize("long", [5, 512])
def test_the_gradient_is_that_of_the_approximation(random, nodes, root_alpha, long, monkeypatch):
    monkeypatch.setattr("workbench.estimators.glmm.layout._MIN_FOLDED", long)
    panel = wb.make_panel(formula(FAMILY, random), answers(FAMILY))
    problem = Problem(replace(panel, weights=np.arange(panel.n_subjects) % 3), FAMILY, "log")
    at = np.append(np.random.default_rng(1).normal(0.3, 0.1, problem.of_root.stop), root_alpha)
    steps = 1e-5 * np.eye(len(at))
    values = np.array([[problem.evaluate(at + s * h, None, nodes).value for s in (1, -1)] for h in steps])
    assert problem.evaluate(at, None, nodes).gradient == approx(values @ [1, -1] / 2e-5, rel=1e-5, abs=1e-4)


def test_theta_and_its_error_are_glmmtmbs():
    fit = wb.glmm("y ~ trt + lbase + (1 | subject)", wb.example("epilepsy"), family=FAMILY)
    assert [fit.params["noise.theta"], fit.se[-1]] == approx([7.186190, 1.665565], rel=1e-4)
    assert fit.loglik == approx(-627.685725, abs=1e-5)


@pytest.mark.parametrize("random", ["(1 | pupil)", "(1 | pupil) + (1 | item)"])
def test_counts_that_vary_too_little_give_the_poisson_fit(random):
    frame = answers().assign(y=lambda f: np.rint(np.exp(1 + f["known"] + f["pupil"] % 3 + f["item"] % 2 / 5)))
    fit = fit_of(random, frame)
    poisson = fit_of(random, frame, "poisson")
    assert (
        fit.converged and fit.params["noise.theta"] == np.inf and "theta is infinite" in " ".join(fit.notes)
    )
    assert fit.estimate[:-1] == approx(poisson.estimate, abs=1e-4) and np.isnan(fit.se[-1])
    assert fit.se[:-1] == approx(poisson.se, rel=1e-3)
    assert fit.likelihood_ratio(poisson).p_value == 1 and json.loads(fit.to_json())["converged"]


def test_the_poisson_family_is_tested_on_the_boundary():
    fit = fit_of()
    poisson = fit_of(family="poisson")
    test = poisson.likelihood_ratio(fit)
    assert test.df == (0, 1) and test.statistic == approx(2 * (fit.loglik - poisson.loglik))
    with pytest.raises(wb.InputError, match="differ in family"):
        fit_of("(1 + t | pupil)", family="poisson").likelihood_ratio(fit)


def test_a_fit_recovers_what_it_resimulates():
    panel, truth = wb.resimulate(fit_of())(np.random.default_rng(1), m=1000)
    again = wb.glmm(panel, family=FAMILY)
    assert (abs(again.params - [truth[key] for key in again.params.index]) < 3.5 * again.se).all()
