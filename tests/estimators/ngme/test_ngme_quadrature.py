"""ngme with no process and one effect, against sums over dense grids; and the sampler against both."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import workbench as wb
from tests.estimators.ngme import dense_ngme as dense
from workbench.estimators.ngme.predict import normal_scores, sampled_scores

U, LOG_V = np.linspace(-14, 14, 401), np.arange(-6, 8, 0.25)
LAWS = [("normal", "t"), ("nig", "normal"), ("t", "nig")]


@cache
def simulated(effects, noise, mixing="row", m=60, seed=1):
    shapes = {"effects_nu": 4.0 if effects == "t" else 0.7, "noise_nu": 4.0 if noise == "t" else 0.7}
    model = {"effects_law": effects, "noise_law": noise, "noise_mixing": mixing, "process": None}
    settings = {"m": m, "n_i": 5, "process_law": "normal", "effects_mu": 0.2, "noise_mu": -0.2, **shapes}
    return wb.simulate("nig_process", seed, **model, **settings)[0], model


@cache
def fitted(*laws):
    panel, model = simulated(*laws)
    return wb.ngme(panel, **model)


@pytest.mark.parametrize(
    "laws", [*LAWS, ("normal", "nig", "subject"), ("normal", "t", "subject")], ids="-".join
)
def test_the_log_likelihood_is_the_dense_integral(laws):
    fit = fitted(*laws)
    assert fit.converged and (fit.laws["random"], fit.laws["noise"]) == laws[:2]
    assert fit.loglik == pytest.approx(dense.integrated_loglik(fit, dense.values(fit), U, LOG_V), abs=0.005)


@pytest.mark.parametrize("laws", LAWS[:2], ids="-".join)
def test_the_fit_is_the_top_of_the_dense_likelihood(laws):
    fit = fitted(*laws)
    keys, top = list(dense.values(fit)), dense.integrated_loglik(fit, dense.values(fit), U, LOG_V)
    assert not fit.monte_carlo_se.any()
    # A step of a twentieth of an SE along a column of the covariance loses 1/800, on either side.
    for step in fit.covariance[[1, -2, -1]] / fit.se[[1, -2, -1], None] / 20:
        for moved in (fit.estimate + step, fit.estimate - step):
            loss = top - dense.integrated_loglik(fit, dict(zip(keys, moved, strict=True)), U, LOG_V)
            assert loss == pytest.approx(1 / 800, rel=0.2)


def test_the_sampler_errs_by_its_monte_carlo_error_over_eight_seeds():
    exact, (panel, model) = fitted("normal", "t"), simulated("normal", "t")
    fits = [wb.ngme(panel, **model, exact=False, tolerance=0.3, seed=seed) for seed in range(1, 9)]
    assert all(fit.converged and -0.3 < fit.loglik - exact.loglik < 1e-4 for fit in fits)
    error = np.sqrt(np.mean([(fit.estimate - exact.estimate) ** 2 for fit in fits], axis=0))
    reported = np.sqrt(np.mean([fit.monte_carlo_se**2 for fit in fits], axis=0))
    assert (error < 2 * reported).all() and (error > reported / 3).all()
    ratios = np.mean([fit.se for fit in fits], axis=0) / exact.se
    assert_allclose(ratios[:-2], 1, atol=0.05)
    assert_allclose(ratios[-2:], 1, atol=0.25)  # these data barely determine μ and ν


def test_row_order_labels_and_units_change_nothing():
    fit = fitted("normal", "t")
    frame = fit.panel.to_frame().sample(frac=1, random_state=1)
    frame = frame.assign(id="p" + frame["id"].astype(str), y=1e5 * frame["y"] - 7, t=frame["t"] + 2000)
    again = wb.ngme("y ~ t + x + (1 | id)", frame, noise_law="t")
    assert again.loglik + len(frame) * np.log(1e5) == pytest.approx(fit.loglik, abs=1e-4)
    assert_allclose(again.coef()[1:] / 1e5, fit.coef()[1:], rtol=1e-3)


def test_effects_and_predictions_are_the_dense_posterior():
    fit = fitted("t", "nig")
    found, residual = fit.predict(level=0.9), fit.panel.y - fit.panel.x @ fit.coef()
    for subject in range(5):
        posterior = dense.joint_density(fit, dense.values(fit), residual[5 * subject :][:5], U, LOG_V)
        posterior /= posterior.sum()
        mean, row = posterior @ U, found.iloc[5 * subject]
        sd, fixed = np.sqrt(posterior @ (U - mean) ** 2), row["observed"] - residual[5 * subject]
        assert_allclose(
            [fit.random_effects.iloc[subject, 0], fit.effect_sds[subject, 0]], [mean, sd], atol=1e-3
        )
        limits = np.interp([0.05, 0.95], np.cumsum(posterior) - posterior / 2, U)
        assert_allclose(
            row[["estimate", "lower", "upper"]].astype(float) - fixed, [mean, *limits], atol=0.1 * sd
        )


def test_sampled_effects_are_those_of_the_normal_model_near_it():
    exact = wb.ngme(dense.FORMULA, dense.visits("matern"), time="t", process="matern")
    parameters = exact._fitted.parameters
    nearly = replace(parameters.parts[2], law=fitted("t", "nig")._fitted.parameters.parts[2].law, nu=1e9)
    fit = replace(exact, _fitted=replace(exact._fitted, parameters=parameters.with_part(2, nearly)))
    assert_allclose((fit.random_effects - exact.random_effects) / exact.effect_sds, 0, atol=0.1)
    assert_allclose(fit.effect_sds, exact.effect_sds, rtol=0.03)
    assert_allclose(fit.forecast_scores(draws=200), exact.forecast_scores(), rtol=0.03)


def test_normal_forecast_scores_come_from_the_forecasts():
    fit = wb.ngme(dense.FORMULA, frame := dense.visits("matern"), time="t", process="matern")
    rows = fit.predict(kind="forecasting")[frame["t"] > frame.groupby("id")["t"].transform("min")]
    miss, sd = rows["observed"] - rows["estimate"], np.sqrt(rows["se"] ** 2 + fit.params["noise.variance"])
    x = np.linspace(0, 30, 3001)[:, None]
    crps = np.trapezoid(norm.sf(x, -miss, sd) ** 2 + norm.cdf(-x, -miss, sd) ** 2, x, axis=0)
    half = norm.ppf(0.9) * sd
    wanted = [len(rows), miss.abs().mean(), crps.mean(), (miss.abs() < half).mean(), 2 * half.mean()]
    assert_allclose(fit.forecast_scores(level=0.8), wanted, rtol=1e-4)


def test_sampled_scores_have_no_bias_even_from_few_draws():
    rng = np.random.default_rng(1)
    errors, sds = rng.normal(size=20_000), np.ones(20_000)
    found = sampled_scores(rng, np.tile(errors, (19, 1)), np.tile(sds, (19, 1)), 0.9).mean(axis=1)
    assert_allclose(found[1:3], normal_scores(errors, sds, 0.9).mean(axis=1)[1:3], rtol=0.01)


@pytest.mark.parametrize("laws", [("t", "nig", "row"), ("normal", "t", "subject")], ids="-".join)
def test_the_true_laws_forecast_new_subjects_best_and_cover(laws):
    (panel, model), (new, _) = simulated(*laws, m=200), simulated(*laws, m=600, seed=2)
    fits = {"true": wb.ngme(panel, **model), "normal": wb.ngme(panel)}
    scores = pd.DataFrame(
        {name: fit.forecast_scores(new, level=0.5, draws=200) for name, fit in fits.items()}
    )
    assert scores["true"]["crps"] < scores["normal"]["crps"] and (scores.loc["rows"] == 2400).all()
    assert abs(scores["true"]["coverage"] - 0.5) < 0.04 < scores["normal"]["coverage"] - 0.5


def test_bad_requests_for_scores_are_named():
    fit = fitted("normal", "t")
    with pytest.raises(wb.InputError, match="at least 39"):
        fit.forecast_scores(draws=10)
    with pytest.raises(wb.InputError, match="nothing to forecast"):
        fit.forecast_scores(replace(fit.panel, time=0 * fit.panel.time))
    with pytest.raises(wb.InputError, match="time="):
        wb.ngme(replace(fit.panel, time=None)).forecast_scores()
