"""Data that choose the layout of rows by themselves."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import workbench as wb
from tests.estimators.gee import dense_gee as dense
from workbench.bench.shapes import lopsided, with_covariates, with_factor
from workbench.estimators.gee.problem import prepare
from workbench.estimators.gee.rows import RowLayout


def assert_dense_twin_agrees(panel, family, correlation):
    assert isinstance(prepare(panel, family, correlation, grouped=False).layout, RowLayout)
    fit, p = wb.gee(panel, family=family, correlation=correlation), panel.x.shape[1]
    columns = panel.y, panel.x, np.zeros(panel.n_obs), panel.time
    data = list(zip(*(np.split(each, panel.offsets[1:-1]) for each in columns), strict=True))
    alpha = dense.as_alpha(correlation, fit.estimate[p:])
    step, covariance = dense.equations(family, correlation, data, fit.coef(), alpha)
    assert fit.converged and step == approx(0, abs=1e-6)
    assert fit.covariance[:p, :p] == approx(covariance, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("correlation", dense.CORRELATIONS)
@pytest.mark.parametrize(("make", "family"), [(with_covariates, "binomial"), (with_factor, "gaussian")])
def test_a_wide_design_of_several_chunks(make, family, correlation):
    assert_dense_twin_agrees(make(30, 9000, family), family, correlation)


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
def test_one_long_series(correlation):
    assert_dense_twin_agrees(lopsided(1200, "binomial"), "binomial", correlation)


def test_a_long_series_is_not_padded():
    panel = lopsided(50_000)
    wb.gee(panel, correlation="exchangeable")
    tracemalloc.start()
    wb.gee(panel, correlation="exchangeable")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * panel.nbytes


def test_a_badly_scaled_wide_design_loses_no_accuracy():
    panel = with_covariates(30, 2000)
    x = panel.x.copy()
    x[:, 1], x[:, 3] = 1e9 + 100 * x[:, 1], x[:, 2] + 1e-5 * x[:, 3]
    fit, moved = (wb.gee(each, correlation="ar1") for each in (panel, replace(panel, x=x)))
    assert moved.estimate[[1, 3, 9]] == approx(fit.estimate[[1, 3, 9]] * [1e-2, 1e5, 1])
    assert moved.se[[1, 3, 9]] == approx(fit.se[[1, 3, 9]] * [1e-2, 1e5, 1])


@pytest.mark.parametrize("estimator", [wb.gee, wb.lmm])
@pytest.mark.parametrize(
    ("column", "message"),
    [(lambda x: x[:, 2] - x[:, 5], "is collinear with x3, x6"), (lambda x: 0, "is constant")],
)
def test_a_dependent_column_among_many_is_named(estimator, column, message):
    panel = with_covariates(30, 2000)
    x = panel.x.copy()
    x[:, 20] = column(x)
    with pytest.raises(wb.InputError, match=f"x21 {message}"):
        estimator(replace(panel, x=x))


def test_a_level_without_events_among_many_is_named():
    panel = with_factor(30, 3000, "binomial")
    with pytest.raises(wb.InputError, match="Separation: x8 can"):
        wb.gee(replace(panel, y=panel.y * (1 - panel.x[:, 7])), family="binomial", correlation="exchangeable")
