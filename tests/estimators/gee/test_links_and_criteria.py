import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.linalg import block_diag

import workbench as wb
from tests.estimators.gee import dense_gee as dense
from tests.estimators.gee.dense_gee import COLUMNS, CORRELATIONS, FORMULA, visits
from tests.estimators.glmm.dense_glmm import MEANS
from tests.support import ROOT, reference_data

PEERS = json.loads((ROOT / "tests" / "fixtures" / "link_peers.json").read_text())
SMALL_SAMPLE = {"errors": "kauermann_carroll", "df": "satterthwaite"}


@pytest.mark.parametrize("case", [case for case in PEERS if case["model"] == "gee"])
@pytest.mark.usefixtures("layout")
def test_geepack_agrees(case):
    fit = wb.gee(case["formula"], reference_data(case["data"]), **case["options"])
    assert fit.converged and (fit.coef() - case["mean"]) / case["mean_se"] == approx(0, abs=1e-5)
    assert fit.se[: len(case["mean"])] == approx(case["mean_se"], rel=1e-5)
    assert fit.estimate[len(case["mean"]) :] == approx(np.ravel(case["alpha"]), abs=1e-5)
    if "criteria" in case:
        assert [fit.qic, fit.quasi_likelihood, fit.cic] == approx(case["criteria"], rel=1e-6)


@pytest.mark.parametrize(("link", "correlation"), [*zip(MEANS, CORRELATIONS[::-1], strict=True)])
@pytest.mark.usefixtures("layout")
def test_unequal_trials_solve_the_dense_equations(link, correlation):
    rng, frame = np.random.default_rng(1), visits("binomial").sort_values(["id", "t"])
    frame["n"] = rng.integers(1, 30, len(frame))
    frame["y"] = rng.binomial(frame["n"], 0.1 + 0.04 * (frame["id"] % 5) + 0.05 * np.tanh(frame["x"]))
    options = {"family": "binomial", "link": link, "correlation": correlation}
    fit = wb.gee(FORMULA.replace("y", "cbind(y, n - y)"), frame, **COLUMNS, **options)
    panel, mean, alpha = fit.panel, MEANS[link], dense.as_alpha(correlation, fit.estimate[3:])
    eta = panel.x @ fit.coef() + panel.linear_offset
    sd = np.sqrt(mean(eta) * (1 - mean(eta)) / panel.trials)
    slope, pearson = (mean(eta + 1e-5) - mean(eta - 1e-5)) / 2e-5, (panel.y / panel.trials - mean(eta)) / sd
    d, times = panel.x * (slope / sd)[:, None], np.split(panel.time, panel.offsets[1:-1])
    weighted = np.linalg.solve(block_diag(*(dense.working(correlation, alpha, t) for t in times)), d)
    influences = np.add.reduceat(weighted * pearson[:, None], panel.offsets[:-1]) @ np.linalg.inv(
        d.T @ weighted
    )
    assert influences.sum(axis=0) == approx(0, abs=1e-7)
    assert fit.covariance[:3, :3] == approx(influences.T @ influences, rel=1e-6)
    residuals = np.split(pearson, panel.offsets[1:-1])
    assert alpha == approx(dense.estimate_alpha(correlation, residuals, times, np.mean(pearson**2)), abs=1e-6)
    assert fit.fitted().to_numpy() == approx(mean(eta)) and fit.plot().subfigs[-1].axes[0].get_ylim()[1] < 1


@pytest.mark.parametrize("link", ["probit", "cloglog", "log"])
@pytest.mark.usefixtures("layout")
def test_separation_is_named_under_any_link(link):
    frame = visits("binomial").assign(x=lambda f: f["x"] > 0, u=lambda f: (f["id"] < 9) * (1 - f["y"]))
    with pytest.raises(wb.InputError, match="Separation: u can predict"):
        wb.gee("y ~ x + u", frame, subject="id", family="binomial", link=link)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(y + (x > 0) > 0) ~ x", {"family": "binomial", "link": "log"}, "reach 1.*poisson"),
        ("y ~ x", {"family": "poisson", "link": "probit"}, "no probit link"),
        ("y ~ x", {"family": "binomial", "link": "loglog"}, "cloglog"),
        ("cbind(y, 3 - y) ~ x", {}, 'needs family="binomial"'),
        ("y ~ x", {"df": "kenward_roger"}, "satterthwaite"),
    ],
)
@pytest.mark.usefixtures("layout")
def test_bad_input_is_explained(formula, options, message):
    with pytest.raises(wb.InputError, match=message):
        wb.gee(formula, visits("binomial"), subject="id", **options)


@pytest.mark.usefixtures("layout")
def test_the_gamma_quasi_likelihood_is_the_exponential_log_likelihood():
    frame = visits("gamma")
    fit = wb.gee(FORMULA, frame, subject="id", family="gamma")
    assert fit.quasi_likelihood == approx(stats.expon.logpdf(frame["y"], scale=fit.fitted()).sum())


@pytest.mark.usefixtures("layout")
def test_weights_are_copies_of_subjects_in_qic_and_degrees_of_freedom():
    panel = wb.make_panel(FORMULA, visits("poisson", m=20), **COLUMNS)
    weights = np.random.default_rng(1).integers(4, size=panel.n_subjects)
    options = {"family": "poisson", "correlation": "ar1", **SMALL_SAMPLE}
    weighted = wb.gee(replace(panel, weights=weights), **options)
    copied = wb.gee(panel.take(np.repeat(np.arange(panel.n_subjects), weights)), **options)
    assert weighted.qic == approx(copied.qic) and weighted.df == approx(copied.df)


@pytest.mark.parametrize("errors", ["sandwich", "mancl_derouen"])
@pytest.mark.usefixtures("layout")
def test_the_degrees_of_freedom_match_two_moments_of_the_quadratic_form(errors):
    fit = wb.gee(FORMULA, visits("gaussian", m=12), subject="id", errors=errors, df="satterthwaite")
    x, subject = fit.panel.x, fit.panel.subject_index
    influence, same = np.linalg.pinv(x), subject[:, None] == subject
    residual = np.eye(len(x)) - x @ influence
    inflated = influence @ np.linalg.inv(residual * same) if errors == "mancl_derouen" else influence
    forms = [residual @ (np.outer(row, row) * same) @ residual for row in inflated]
    assert fit.df == approx([np.trace(form) ** 2 / (form**2).sum() for form in forms])


def test_with_few_subjects_a_note_names_a_remedy_that_restores_coverage():
    rng, subject, covered = np.random.default_rng(1), np.repeat(np.arange(12), 5), []
    x = np.column_stack([np.ones(60), subject % 2])
    for _ in range(1000):
        panel = wb.Panel.from_arrays(subject, rng.poisson(np.exp(1 + rng.normal(0, 0.5, 12)[subject])), x)
        plain, remedied = (wb.gee(panel, family="poisson", **options) for options in ({}, SMALL_SAMPLE))
        covered.append([fit.p_values()[1] > 0.05 for fit in (plain, remedied)])
    assert 'errors="kauermann_carroll" with df="satterthwaite"' in plain.notes[0] and remedied.notes == ()
    assert np.mean(covered, axis=0)[0] < 0.92 and np.mean(covered, axis=0)[1] > 0.93  # 3 Monte Carlo SEs
