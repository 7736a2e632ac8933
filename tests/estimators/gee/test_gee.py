import json
from dataclasses import replace
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import workbench as wb
from tests.estimators.gee import dense_gee as dense
from tests.estimators.gee.dense_gee import COLUMNS, CORRELATIONS, FAMILIES, FORMULA, visits
from tests.support import ROOT, expected, reference_data

GEEPACK = json.loads((ROOT / "tests" / "fixtures" / "gee_peers.json").read_text())["geepack"]
pytestmark = pytest.mark.usefixtures("layout")


def fit_gee(frame, family="gaussian", correlation="ar1", formula=FORMULA, **options):
    return wb.gee(formula, frame, **COLUMNS, family=family, correlation=correlation, **options)


def assert_same(first, second):
    assert first.estimate == approx(second.estimate, abs=1e-6)
    assert first.se == approx(second.se, rel=1e-6, nan_ok=True)


def assert_solves_the_dense_equations(fit, frame, lowest=-0.99, corrected=False):
    data, beta = dense.subjects(frame), fit.coef()
    alpha = dense.as_alpha(fit.correlation, fit.estimate[3:])
    step, covariance = dense.equations(fit.family, fit.correlation, data, beta, alpha, corrected=corrected)
    residuals = [dense.pearson(fit.family, subject, beta) for subject in data]
    dispersion, times = np.mean(np.concatenate(residuals) ** 2), [subject[3] for subject in data]
    assert fit.converged and step == approx(0, abs=1e-7)
    assert fit.covariance[:3, :3] == approx(covariance, rel=1e-7)
    assert fit.dispersion == approx(dispersion)
    found = dense.estimate_alpha(fit.correlation, residuals, times, dispersion, lowest)
    assert alpha == approx(found, abs=1e-6)


@pytest.mark.parametrize("case", [*expected("gee"), *GEEPACK])
def test_geepack_agrees(case):
    fit = wb.gee(case["formula"], reference_data(case["data"]), **case["options"])
    assert fit.converged and fit.loglik is None
    assert (fit.coef() - case["mean"]) / case["mean_se"] == approx(0, abs=1e-5)
    assert fit.se[: len(case["mean"])] == approx(case["mean_se"], rel=1e-5)
    assert fit.estimate[len(case["mean"]) :] == approx(np.ravel(case.get("alpha", [])), abs=1e-5)


@pytest.mark.parametrize("correlation", CORRELATIONS)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_dense_twin_agrees_with_missed_visits_and_an_offset(family, correlation):
    frame = visits(family)
    assert_solves_the_dense_equations(fit_gee(frame, family, correlation), frame)


@pytest.mark.parametrize(("family", "correlation"), [*zip(FAMILIES, CORRELATIONS[::-1], strict=True)])
def test_mancl_derouen_inflates_each_residual_by_its_leverage(family, correlation):
    frame = visits(family, m=40)
    fit = fit_gee(frame, family, correlation, errors="mancl_derouen")
    assert_solves_the_dense_equations(fit, frame, corrected=True)
    assert (fit.se[:3] > fit_gee(frame, family, correlation).se[:3]).all()


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
def test_a_correlation_may_be_negative(correlation):
    frame = visits("gaussian", m=150, times=3)
    frame["y"] += np.random.default_rng(1).normal(0, 1.5, 150)[frame["id"]] * (-1.0) ** frame["t"]
    fit = fit_gee(frame, correlation=correlation)
    assert fit.coef("correlation")[0] < -0.1
    assert_solves_the_dense_equations(fit, frame)


def test_ar1_at_irregular_times_is_per_median_gap():
    frame = visits("poisson")
    frame["t"] = 30 * (frame["t"] + np.random.default_rng(1).uniform(-0.4, 0.4, len(frame)))
    fit, gaps = fit_gee(frame, "poisson"), frame.sort_values("t").groupby("id")["t"].diff()
    step = fit.facts()["time step of alpha"]
    assert step == approx(gaps.median(), rel=0.01)
    assert_solves_the_dense_equations(fit, frame.assign(t=frame["t"] / step), lowest=0.0)


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
def test_a_long_series_needs_no_matrix_of_its_size(correlation):
    panel, _ = wb.simulate("correlated_binary", m=4, n_i=50_000, coefficients=[[0, 1, -1]], rho=0.0)
    fit = wb.gee(panel, family="binomial", correlation=correlation)
    assert fit.converged and fit.estimate == approx([0, 1, -1, 0], abs=0.03)


@pytest.mark.parametrize("correlation", CORRELATIONS)
def test_row_order_labels_and_units_change_nothing(correlation):
    frame = visits("gaussian")
    other = frame.sample(frac=1, random_state=2).assign(
        id=lambda f: "s" + (-f["id"]).astype(str),
        t=lambda f: 2000 + f["t"] / 10,
        y=lambda f: f["y"] * 1e8,
        known=lambda f: f["known"] * 1e8,
        x=lambda f: f["x"] * 1e-6,
        u=lambda f: f["u"] + 1e5,
    )
    fit, moved = fit_gee(frame, correlation=correlation), fit_gee(other, correlation=correlation)
    assert moved.coef()[1:] == approx(fit.coef()[1:] * [1e14, 1e8])
    assert moved.se[1:3] == approx(fit.se[1:3] * [1e14, 1e8])
    assert moved.estimate[3:] == approx(fit.estimate[3:], abs=1e-7)


@pytest.mark.parametrize("errors", ["sandwich", "mancl_derouen"])
@pytest.mark.parametrize("correlation", CORRELATIONS)
def test_weights_are_copies_of_subjects(correlation, errors):
    panel = wb.make_panel(FORMULA, visits("poisson"), **COLUMNS)
    weights = np.random.default_rng(1).integers(4, size=panel.n_subjects)
    options = {"family": "poisson", "correlation": correlation, "errors": errors}
    copies = panel.take(np.repeat(np.arange(panel.n_subjects), weights))
    assert_same(wb.gee(replace(panel, weights=weights), **options), wb.gee(copies, **options))


def test_exchangeable_needs_no_time():
    frame = visits("gamma")
    fit = wb.gee(FORMULA, frame, subject="id", family="gamma", correlation="exchangeable")
    assert_same(fit, fit_gee(frame, "gamma", "exchangeable"))


def test_visits_may_be_labels_unless_their_distances_matter():
    frame = visits("gaussian")
    named = frame.assign(t="week" + frame["t"].astype(str))
    fit = fit_gee(named, correlation="unstructured")
    assert_same(fit, fit_gee(frame, correlation="unstructured"))
    assert fit.terms[3].name == "alpha(week0,week1)"
    with pytest.raises(wb.InputError, match="a number or a date"):
        fit_gee(named)


def test_predictions_follow_the_rows_of_the_table():
    frame = visits("poisson")
    frame.loc[frame.index[3], "x"] = np.nan
    fit = fit_gee(frame, "poisson")
    means = np.exp(fit.coef()[0] + frame[["x", "u"]] @ fit.coef()[1:] + frame["known"])
    assert fit.n_dropped == 1 and fit.predict().to_numpy() == approx(means.to_numpy(), nan_ok=True)
    pd.testing.assert_series_equal(fit.predict(frame[["x", "u", "known"]]), means, check_names=False)


def test_a_correlation_at_its_edge_is_noted():
    frame = visits("gaussian").assign(y=lambda f: f["id"] % 7.0)
    frame = frame[frame.groupby("id")["y"].transform("size") == 5]
    fit = fit_gee(frame, correlation="exchangeable", formula="y ~ 1")
    assert fit.coef("correlation") == approx([0.999]) and "edge" in fit.notes[0]


def test_unstructured_copes_with_a_variance_that_grows():
    pigs = reference_data("dietox.csv")
    fit = wb.gee("Weight ~ Time + Cu", pigs, subject="Pig", time="Time", correlation="unstructured")
    assert fit.converged and "its own variance" in fit.notes[0]
    assert np.linalg.eigvalsh(dense.as_alpha("unstructured", fit.coef("correlation")))[0] > 0


def test_a_fit_that_does_not_settle_warns_and_has_no_errors(monkeypatch):
    monkeypatch.setattr(import_module("workbench.estimators.gee.solve"), "_MAX_ITERATIONS", 1)
    with pytest.warns(wb.ConvergenceWarning, match="did not settle"):
        fit = fit_gee(visits("poisson"), "poisson")
    assert not fit.converged and np.isnan(fit.se).all()


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [("binomial", 2, "between 0 and 1"), ("poisson", -1, "zero or more"), ("gamma", 0, "above zero")],
)
def test_a_response_out_of_range_is_named_with_its_row(family, value, message):
    frame = visits(family)
    frame.loc[frame.index[11], "y"] = value
    with pytest.raises(wb.InputError, match=f"{message}.*response y is {value} in row 12"):
        fit_gee(frame, family)


@pytest.mark.parametrize("correlation", CORRELATIONS)
@pytest.mark.parametrize(
    ("family", "change", "culprit"),
    [
        ("binomial", {"y": lambda f: (f["x"] > 0) * 1}, "x"),
        ("binomial", {"u": lambda f: (f["id"] < 9) * f["y"]}, "u"),
        ("binomial", {"u": lambda f: (f.index == f["y"].idxmax()) * 1}, "u"),
        ("poisson", {"u": lambda f: (f["id"] < 9) * (f["y"] == 0) * 1}, "u"),
    ],
)
def test_separation_names_the_term(family, change, culprit, correlation):
    with pytest.raises(wb.InputError, match=f"Separation: {culprit} can predict"):
        fit_gee(visits(family).assign(**change), family, correlation)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"t": lambda f: f["t"] // 2}, {}, "two rows at time"),
        ({"t": lambda f: f["t"] // 2}, {"correlation": "unstructured"}, "two rows at time"),
        ({"t": lambda f: f["x"]}, {"correlation": "unstructured"}, "distinct times"),
        ({"id": lambda f: f.index}, {"correlation": "exchangeable"}, "one row"),
        ({"y": lambda f: f["x"] + f["known"]}, {}, "exactly"),
        ({"u": lambda f: 2 * f["x"]}, {}, "u is collinear with x"),
        ({"u": lambda f: (f["id"] == 3) * 1}, {"errors": "mancl_derouen"}, "Subject 3 alone"),
        ({"y": lambda f: np.exp(30 * f["y"])}, {"family": "gamma"}, "too skewed"),
        ({}, {"time": None}, "time="),
        ({}, {"family": "binomal"}, "binomial"),
        ({}, {"correlation": "ar2"}, "ar1"),
        ({}, {"errors": "robust"}, "sandwich"),
    ],
)
def test_bad_input_is_explained(change, options, message):
    with pytest.raises(wb.InputError, match=message):
        wb.gee(FORMULA, visits("gaussian").assign(**change), **{**COLUMNS, "correlation": "ar1", **options})


@pytest.mark.parametrize("correlation", CORRELATIONS[1:])
def test_the_picture_shows_the_working_correlation_by_lag(correlation):
    fit = fit_gee(visits("gaussian"), correlation=correlation)
    matrix = dense.working(correlation, dense.as_alpha(correlation, fit.estimate[3:]), np.arange(dense.TIMES))
    lags, working = fit.plot().subfigs[-1].axes[-1].get_lines()[-1].get_data()
    assert list(lags) == [1, 2, 3, 4, 5] and list(working)[-1] == approx(matrix[0, -1])


def test_an_alpha_that_swings_near_the_edge_of_its_range_settles():
    table, _ = wb.simulate("cluster_trial", seed=329, m=10, size=20, size_cv=1, effect=0.7)
    fit = wb.gee("y ~ treated", table, subject="cluster", correlation="exchangeable")
    by_cluster = fit.residuals().groupby(table["cluster"])
    squares = (fit.residuals() ** 2).sum()
    mean_product = ((by_cluster.sum() ** 2).sum() - squares) / (by_cluster.size() @ (by_cluster.size() - 1))
    assert fit.converged and fit.estimate[2] == approx(mean_product / (squares / len(table)), rel=1e-5)
