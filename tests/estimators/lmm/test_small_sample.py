"""Degrees of freedom and uncorrelated effects."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import workbench as wb
from tests.support import ROOT, expected, reference_data
from workbench.estimators.lmm.refit import LmmRefitter

PEERS = json.loads((ROOT / "tests" / "fixtures" / "small_sample_peers.json").read_text())
METHODS = ["satterthwaite", "kenward_roger"]
BLOCKS = "Weight ~ Time + Cu + (0 + Time | Pig) + (1 + I(Time^2) | Pig)"


def pigs(every):
    """Some of the pigs, with 3 to 7 weeks each."""
    data = wb.example("dietox")
    return data[data.Pig.isin(data.Pig.unique()[::every]) & (data.Time <= 3 + data.Pig % 5)]


@pytest.mark.parametrize("case", expected("lmm", "comparators.json"))
def test_other_softwares_answers(case):
    fit, p = wb.lmm(case["formula"], reference_data(case["data"]), **case["options"]), len(case["mean"])
    assert_allclose((fit.coef() - case["mean"]) / case["mean_se"], 0, atol=1e-5)
    assert_allclose(fit.se[:p], case["mean_se"], rtol=1e-5)
    assert_allclose(fit.table()["df"][:p], case["mean_df"], rtol=1e-5)
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-6)


@pytest.mark.parametrize("case", PEERS["lmm"])
def test_unbalanced_and_singular_fits_are_those_of_lmertest(case):
    fit = wb.lmm(case["formula"], pigs(case["every"]), **case["options"])
    test = fit.wald(["Time", "Cu"])
    assert fit.singular == case["singular"] and fit.loglik == pytest.approx(case["loglik"], abs=1e-5)
    assert_allclose(fit.se[:4], case["se"], rtol=1e-4)
    assert_allclose(fit.df[:4], case["df"], rtol=1e-4)
    assert_allclose([test.statistic, test.denominator_df], case["joint"], rtol=1e-4)


@pytest.mark.parametrize("df", METHODS)
def test_a_balanced_design_gives_the_exact_t_and_f_tests(df):
    data = wb.example("sleepstudy").assign(arm=np.repeat(list("abc" * 6), 10))
    fit = wb.lmm("Reaction ~ Days + arm + (1 | Subject)", data, reml=True, df=df)
    exact = stats.f_oneway(*data.groupby("Subject").Reaction.mean().to_numpy().reshape(6, 3).T)
    assert_allclose(fit.wald("arm"), [exact.statistic, 2, 15, exact.pvalue], rtol=1e-6)
    days = fit.contrast({"Days": 2})
    assert days["upper"] - days["estimate"] == pytest.approx(stats.t.ppf(0.975, 161) * days["se"])


def test_a_variance_at_zero_leaves_the_degrees_of_freedom_of_least_squares():
    fit = wb.lmm("Yield ~ 1 + (1 | Batch)", wb.example("dyestuff2"), reml=True, df="satterthwaite")
    assert fit.singular and fit.df[0] == pytest.approx(29)


@pytest.mark.parametrize("df", METHODS)
def test_weights_count_as_copies(df):
    data = pigs(2).assign(w=lambda d: d.Pig % 3)
    copies = pd.concat([data[data.w > k].assign(Pig=lambda d, k=k: d.Pig + 10**6 * k) for k in range(2)])
    one, other = wb.lmm(BLOCKS, data, weights="w", reml=True, df=df), wb.lmm(BLOCKS, copies, reml=True, df=df)
    assert_allclose([one.se[:4], one.df[:4]], [other.se[:4], other.df[:4]], rtol=1e-5)


@pytest.mark.parametrize("df", METHODS)
def test_variances_that_cannot_be_told_apart_do_not_spoil_the_degrees_of_freedom(df):
    data = wb.example("orthodont").assign(boy=lambda d: 1.0 * (d.Sex == "Male"))
    loose = wb.lmm("distance ~ age + boy + (1 + boy | Subject)", data, reml=True, df=df)
    tight = wb.lmm("distance ~ age + boy + (0 + boy + I(1 - boy) || Subject)", data, reml=True, df=df)
    assert "cannot tell" in loose.notes[-1]
    assert_allclose([loose.se[:3], loose.df[:3]], [tight.se[:3], tight.df[:3]], rtol=1e-4)


def test_the_order_and_units_of_uncorrelated_effects_change_nothing():
    data = pigs(2)
    fit = wb.lmm("Weight ~ Time + (1 + Time || Pig)", data)
    other = wb.lmm("Weight ~ Time + (0 + I(1e6 * Time) | Pig) + (1 | Pig)", data)
    assert list(fit.params.index[2:]) == ["random.var(Intercept)", "random.var(Time)", "noise.variance"]
    assert fit.random_cov[0, 1] == 0 and fit.loglik == pytest.approx(other.loglik)
    assert_allclose(other.estimate[[3, 2]] * [1, 1e12], fit.estimate[2:4], rtol=1e-5)
    assert_allclose(other.se[[3, 2]] * [1, 1e12], fit.se[2:4], rtol=1e-5)


def test_an_uncorrelated_variance_on_the_boundary_is_exactly_zero():
    data = wb.example("dyestuff2").assign(t=np.tile(np.arange(5) - 2, 6))
    data["Yield"] += data.t * np.repeat(np.arange(6), 5)
    fit = wb.lmm("Yield ~ t + (1 + t || Batch)", data)
    assert fit.singular and fit.params["random.var(Intercept)"] == 0 < fit.params["random.var(t)"]


def test_refits_keep_the_blocks():
    panel = wb.make_panel(BLOCKS, wb.example("dietox"))
    refitter, weights = (
        LmmRefitter(panel),
        np.random.default_rng(1).multinomial(72, np.full(72, 1 / 72), 2) * 1.0,
    )
    for row, each in zip(refitter.refit(weights), weights, strict=True):
        fit = wb.lmm(replace(panel, weights=each))
        assert refitter.terms == fit.terms
        assert_allclose((row - fit.estimate) / fit.se, 0, atol=1e-2)
    again, converged = refitter.refit_batches([panel.take(range(30)), panel.take(range(30, 72))], row)
    assert converged
    assert_allclose((again - refitter.estimate) / fit.se, 0, atol=1e-2)


def test_few_subjects_get_a_note_until_it_is_followed():
    data, formula = pigs(8), "Weight ~ Time + (1 | Pig)"
    assert 'Use reml=True and df="satterthwaite"' in wb.lmm(formula, data).notes[0]
    assert "Use reml=True." in wb.lmm(formula, data, df="satterthwaite").notes[0]
    assert not wb.lmm(formula, data, reml=True, df="satterthwaite").notes
    data = pigs(1).assign(rare=lambda d: d.Pig == d.Pig.iloc[0])
    assert "determine rare" in wb.lmm("Weight ~ Time + rare + (1 | Pig)", data).notes[0]


def test_kenward_and_rogers_method_needs_reml():
    with pytest.raises(wb.InputError, match="reml=True"):
        wb.lmm("Weight ~ Time + (1 | Pig)", pigs(8), df="kenward_roger")
