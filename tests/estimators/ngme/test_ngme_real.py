"""ngme on real data that once misled it: local maxima, gross outliers, bounds and flat ridges."""

import numpy as np
import pytest

import workbench as wb
from tests.support import reference_data
from workbench.estimators.ngme.kalman_fit import minimise
from workbench.estimators.ngme.kalman_likelihood import KalmanLikelihood

INTERCEPT = "y ~ t + (1 | id)"


def data(name, outlier=1):
    """`outlier` multiplies one response, as a lost decimal point does."""
    frame = reference_data(f"{name}.csv")
    return frame.assign(y=frame["y"] * np.where(frame.index == 17, outlier, 1))


@pytest.mark.parametrize(
    ("name", "mean", "loglik"),
    [("spruce", "t + g", -63.173), ("dialyzer", "t + g", -435.592), ("loblolly", "t", -164.215)],
)
def test_a_random_walk_reaches_the_top_of_the_dense_likelihood(name, mean, loglik):
    fit = wb.ngme(f"y ~ {mean} + (1 | id)", data(name), time="t", process="integrated_random_walk")
    assert fit.converged and fit.loglik == pytest.approx(loglik, abs=0.001)


@pytest.mark.parametrize("name", ["dialyzer", "loblolly", "soybean", "sitka"])
@pytest.mark.parametrize(
    ("process", "origin"),
    [("exponential", 0), ("matern", 0), ("integrated_random_walk", 0), ("integrated_random_walk", 2000)],
)
def test_no_restart_and_no_nested_model_does_better(name, process, origin):
    frame, rng, nested = data(name), np.random.default_rng(1), -np.inf
    frame["t"] += origin
    for formula in ("y ~ t", INTERCEPT, "y ~ t + (1 + t | id)"):
        fit = wb.ngme(formula, frame, subject="id", time="t", process=process)
        assert (
            fit.converged and fit.loglik > max(nested, wb.ngme(formula, frame, subject="id").loglik) - 0.001
        )
        units, nested = fit._fitted.units, fit.loglik
        likelihood = KalmanLikelihood(units.scale(fit.panel), fit._fitted.operator)
        for _ in range(2):
            logs = [rng.uniform(-15, 5)] if "walk" in process else rng.uniform([-3, -1], [8, 4])
            restart = minimise(
                likelihood, np.append(rng.normal(0, rng.lognormal(), likelihood.n_roots), logs)
            )
            assert -restart.loss - len(frame) * np.log(units.spread) < fit.loglik + 0.01


@pytest.mark.parametrize(
    ("name", "formula", "law", "symmetric"),
    [
        ("oxboys", INTERCEPT, "t", []),
        ("oxboys", INTERCEPT, "nig", []),
        ("oxboys", "y ~ t + (1 + t | id)", "nig", []),
        ("sitka", INTERCEPT, "t", []),
        ("sitka", INTERCEPT, "nig", ["noise"]),  # the outlier would reverse a free skewness
    ],
)
def test_a_gross_outlier_moves_no_slope_by_a_standard_error(name, formula, law, symmetric):
    model = {"noise_law": law, "symmetric": symmetric, "tolerance": 0.4}
    clean, spoilt = (wb.ngme(formula, data(name, each), **model) for each in (1, 100))
    assert clean.converged and spoilt.converged
    assert abs(spoilt.params["t"] - clean.params["t"]) < clean.se[1]


def test_the_sampler_finds_the_exact_fit_despite_a_gross_outlier():
    exact, fit = (
        wb.ngme(INTERCEPT, data("oxboys", 100), noise_law="t", exact=each, tolerance=0.4)
        for each in (True, False)
    )
    assert exact.params["t"] == pytest.approx(6.12, abs=0.005)  # by independent quadrature
    assert fit.converged and fit.loglik > exact.loglik - 0.3


@pytest.mark.parametrize("exact", [True, False])
def test_heavy_tails_that_the_model_lacks_add_no_information(exact):
    fit = wb.ngme(INTERCEPT, data("pbc_protime"), effects_law="nig", exact=exact)
    assert fit.se[-1] == pytest.approx(0.052, rel=0.04)  # by independent quadrature


def test_a_bound_on_skewness_is_named_and_gives_no_interval():
    exact, fit = (
        wb.ngme(INTERCEPT, data("pbc_bili"), effects_law="nig", exact=each) for each in (True, False)
    )
    assert exact.params["random.var(Intercept)"] < 0.01 and exact.loglik > fit.loglik + 4
    for each in (exact, fit):
        table = each.table().set_index("component")
        assert each.converged and "bound on skewness" in each.notes[0]
        assert 'symmetric=["effects"]' in each.notes[0]
        assert table.loc["random", ["se", "lower", "upper", "p_value"]].isna().all(axis=None)
        assert table.loc[["mean", "noise"], "se"].notna().all()


def test_a_flat_ridge_is_followed_to_its_top():
    """Long runs put κ at 1.23, with an SE of 0.27. The search starts from about half of that."""
    model = {"time": "t", "process": "exponential", "process_law": "nig", "tolerance": 0.3}
    fit = wb.ngme("y ~ t + g + (1 | id)", data("pbc_albumin"), **model)
    k = list(fit.params.index).index("process.kappa")
    assert fit.converged and abs(fit.estimate[k] - 1.23) < 3 * fit.monte_carlo_se[k] < fit.se[k]


def test_few_subjects_get_a_note():
    assert "only 14 subjects" in wb.ngme(INTERCEPT, data("loblolly")).notes[-1]
