from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import workbench as wb
from tests.support import reference_data
from workbench.estimators.lmm.refit import LmmRefitter
from workbench.estimators.resampling import estimator as little
from workbench.estimators.resampling.bootstrap import subsampling
from workbench.estimators.resampling.draws import multinomial

INTERCEPTS, SLOPES = "Reaction ~ Days + (1 | Subject)", "Reaction ~ Days + (1 + Days | Subject)"


@pytest.fixture(scope="module")
def sleep():
    return reference_data("sleepstudy.csv")


@pytest.fixture(scope="module")
def panel():
    return wb.simulate("lmm_normal", m=4000, n_i=5, p=3)[0]


def small_ragged():
    """Subjects of one to five rows."""
    table = wb.simulate("lmm_normal", m=30, n_i=5, p=3)[0].to_frame()
    table = table[table.index % 5 <= table.id % 5].assign(x3=lambda table: table.id % 3)
    return wb.make_panel("y ~ x2 + x3 + (1 + z2 | id)", table)


@pytest.mark.parametrize(("n", "cells"), [(3, 3), (12, 12), (50, 4), (10**6, 5)])
def test_multinomial_has_its_exact_law(n, cells):
    counts = multinomial(np.random.default_rng(1), n, cells, 4000)
    assert (counts.sum(axis=1) == n).all()
    law, jitter = stats.binom(n, 1 / cells), np.random.default_rng(2).random(4000)
    for column in counts.T[[0, -1]]:
        assert stats.kstest(law.cdf(column) - jitter * law.pmf(column), "uniform").pvalue > 1e-3
    assert np.corrcoef(counts.T)[0, 1] == pytest.approx(-1 / (cells - 1), abs=0.05)


def test_refits_are_weighted_fits():
    panel = small_ragged()
    weights = multinomial(np.random.default_rng(1), 30, 30, 12)
    for estimate, each in zip(LmmRefitter(panel).refit(weights), weights, strict=True):
        fit = wb.lmm(replace(panel, weights=each))
        assert_allclose(estimate, fit.estimate, atol=2e-3)


@pytest.mark.parametrize("copies", [[1], [0, 1, 2, 5]])
def test_simulated_cross_products_have_the_law_of_simulated_rows(copies):
    panel, rng = small_ragged(), np.random.default_rng(1)
    fit, weights = wb.lmm(panel), np.resize(copies, 30)
    quick = LmmRefitter(panel).refit_simulated(np.tile(weights, (2000, 1)).astype(float), rng)
    repeated, slow = panel.take(np.repeat(np.arange(30), weights)), []
    for _ in range(150):
        effects = rng.multivariate_normal([0, 0], fit.random_cov, repeated.n_subjects)[repeated.subject_index]
        noise = np.sqrt(fit.noise_variance) * rng.normal(size=repeated.n_obs)
        y = repeated.x @ fit.coef() + (repeated.z * effects).sum(axis=1) + noise
        slow.append(LmmRefitter(replace(repeated, y=y)).estimate)
    assert stats.ks_2samp(quick, np.array(slow)).pvalue.min() > 1e-3


@pytest.mark.parametrize("parametric", [False, True])
@pytest.mark.parametrize("method", ["bootstrap", "blb"])
def test_under_the_model_the_spread_is_walds(panel, method, parametric):
    fit, wald = getattr(wb, method)(panel, parametric=parametric), wb.lmm(panel)
    assert_allclose(fit.estimate, wald.estimate, atol=1e-7)
    assert_allclose(fit.se, wald.se, rtol=0.12)
    assert_allclose((np.array(fit.interval()) - wald.interval()) / wald.se, 0, atol=0.35)
    assert fit.converged and fit.n_failed == 0 and fit.loglik is None


def test_subsampling(panel):
    fit = subsampling(panel, 2000, 100, "lmm", 1)
    assert_allclose(fit.se, wb.lmm(panel).se, rtol=0.25)


def test_wiser_as_the_estimator():
    panel, _ = wb.simulate("normal_normal_lognormal", m=1500, n_i=10)
    fit, sandwich = (
        wb.blb(panel, estimator="wiser", subset_size=500, subsets=4, resamples=50),
        wb.wiser(panel),
    )
    assert fit.terms == sandwich.terms
    assert_allclose((fit.estimate - sandwich.estimate) / sandwich.se, 0, atol=1e-3)
    assert_allclose(fit.se, sandwich.se, rtol=0.3)


def test_listing_1(sleep):
    """The paper's numbers are one run, and so differ from the mean of our runs as one of ours does."""
    published = [
        [250.88, 10.79, 1202.18, 826.92],
        [237.66, 8.11, 426.24, 513.64],
        [263.59, 13.50, 2087.30, 1180.74],
    ]
    options = {"subset_size": 10, "subsets": 20, "resamples": 100, "centre": "subsets"}
    fits = [wb.blb(INTERCEPTS, sleep, seed=seed, **options) for seed in range(8)]
    ours = np.array([[fit.estimate, *fit.interval()] for fit in fits])
    assert (np.abs(ours.mean(axis=0) - published) < 3.5 * ours.std(axis=0, ddof=1)).all()


def test_the_centrings_differ_only_by_a_shift(panel):
    full, paper = (wb.blb(panel, subset_size=145, centre=centre) for centre in ("full", "subsets"))
    assert_allclose(np.diff(full.interval(), axis=0), np.diff(paper.interval(), axis=0), rtol=1e-8)
    assert_allclose(paper.estimate, paper.draws.mean(axis=(0, 1)))


@pytest.mark.parametrize("estimator", ["lmm", "wiser"])
def test_large_data_are_centred_in_batches(monkeypatch, estimator):
    source, _ = wb.simulate("lmm_skewed", m=1000, on_demand=True)
    options = {"estimator": estimator, "subsets": 2, "resamples": 20}
    whole = wb.blb(source, **options)
    monkeypatch.setattr(little, "_MAX_VALUES_IN_MEMORY", 0)
    monkeypatch.setattr("workbench.data.sources.source.BATCH_VALUES", 20_000)
    assert_allclose((wb.blb(source, **options).estimate - whole.estimate) / whole.se, 0, atol=2e-3)


@pytest.mark.parametrize("method", ["bootstrap", "blb"])
def test_only_the_seed_changes_the_answer(sleep, method):
    def run(table, **options):
        return getattr(wb, method)(SLOPES, table, resamples=250, **options).draws

    first = run(sleep, jobs=1)
    assert_array_equal(run(sleep, jobs=3), first)
    assert_allclose(run(sleep.sample(frac=1, random_state=1)), first, rtol=1e-6, atol=1e-6)
    assert not np.allclose(run(sleep, seed=2), first)


def test_functions_of_the_parameters(sleep):
    def icc(p):
        return p["random.var(Intercept)"] / (p["random.var(Intercept)"] + p["noise.variance"])

    fit = wb.blb(INTERCEPTS, sleep, subset_size=10)
    rows = fit.derive(0.9, icc=icc, slope=lambda p: p["Days"]).set_index("term")
    assert rows.estimate.icc == pytest.approx(1296.87 / (1296.87 + 954.53), abs=1e-5)
    assert 0 <= rows.lower.icc < rows.estimate.icc < rows.upper.icc <= 1
    columns = ["estimate", "se", "lower", "upper"]
    assert_allclose(rows.loc["slope", columns], fit.table(0.9).loc[1, columns].astype(float))
    with pytest.raises(wb.InputError, match="Did you mean 'Days'"):
        fit.derive(slope=lambda p: p["days"])


def test_a_variance_on_the_boundary_has_an_interval_from_zero():
    fit = wb.bootstrap("Yield ~ 1 + (1 | Batch)", reference_data("dyestuff2.csv"), parametric=True)
    lower, upper = fit.interval()
    assert lower[1] == 0 < upper[1] and fit.n_failed == 0


@pytest.mark.parametrize("level", ["a", "z"])  # the reference level, or another
def test_a_rare_level_gets_its_true_width(panel, level):
    table = panel.to_frame()
    table["arm"] = np.where(table.id % 333 == 0, level, np.where(table.id % 2, "m", "n"))
    formula = "y ~ x2 + x3 + arm + (1 + z2 | id)"
    fit = wb.blb(formula, table)
    assert "(12)" in fit.notes[0] and fit.n_failed == 0
    assert_allclose(fit.se, wb.bootstrap(formula, table).se, rtol=0.15)


def test_resamples_that_lose_a_level_are_counted(sleep):
    fit = wb.bootstrap("Reaction ~ Days + alone + (1 | Subject)", sleep.assign(alone=sleep.Subject == 308))
    assert fit.n_failed / 1000 == pytest.approx((17 / 18) ** 18, abs=0.05)
    assert f"{fit.n_failed} of 1,000" in fit.notes[0] and np.isfinite(fit.interval()).all()


def test_mostly_failed_resamples_do_not_converge(sleep):
    table = sleep.assign(ward=pd.factorize(sleep.Subject)[0].clip(max=4))
    with pytest.warns(wb.ConvergenceWarning):
        assert not wb.bootstrap("Reaction ~ factor(ward) + (1 | Subject)", table, resamples=100).converged


@pytest.mark.filterwarnings("ignore::workbench.ConvergenceWarning")
def test_resamples_whose_likelihood_has_no_maximum_fail_alone():
    table = {"id": [1, 1, 2, 2, 3, 3, 4, 4], "y": [1.0, 1, 5, 5, 2, 4, 9, 6]}  # only 3 and 4 show any noise
    fit = wb.bootstrap("y ~ 1 + (1 | id)", table, resamples=200)
    assert fit.n_failed / 200 == pytest.approx(0.5**4, abs=0.04)
    assert np.nanmin(fit.draws[:, :, -1]) > 0.1


def test_redrawing_ends(panel):
    table = panel.to_frame().assign(
        **{f"w{k}": lambda table, k=k: np.sin(k * table.id) for k in range(1, 12)}
    )
    formula = "y ~ " + " + ".join(f"w{k}" for k in range(1, 12)) + " + (1 | id)"
    with pytest.raises(wb.InputError, match="None of 20 subsets of 5 subjects"):
        wb.blb(formula, table, subset_size=5)


def test_the_bar_shows_on_a_terminal_only(sleep, monkeypatch, capsys):
    wb.blb(INTERCEPTS, sleep, subsets=2)
    assert capsys.readouterr().err == ""
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    wb.blb(INTERCEPTS, sleep, subsets=2)
    assert "400/400" in capsys.readouterr().err


def test_plot(sleep):
    assert "noise variance" in {axes.get_xlabel() for axes in wb.blb(SLOPES, sleep, subsets=2).plot().axes}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subset_size": 19}, "only 18 subjects"),
        ({"subset_size": 1}, "subset_size"),
        ({"resamples": 1}, "resamples"),
        ({"subsets": 0}, "subsets"),
        ({"subsets": 10**12}, "memory"),
        ({"seed": -1}, "seed"),
        ({"centre": "ful"}, "Did you mean 'full'"),
        ({"estimator": "gee"}, "estimator"),
        ({"variance": "~ Days"}, "estimator='wiser'"),
        ({"estimator": "wiser", "parametric": True}, "no distribution"),
        ({"decimal": ","}, "reading a file"),
    ],
)
def test_bad_options(sleep, options, message):
    with pytest.raises(wb.InputError, match=message):
        wb.blb(INTERCEPTS, sleep, **options)
