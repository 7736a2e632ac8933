"""Residuals, intervals of predictions and the ICC: against R, and against dense formulas."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import workbench as wb

SLEEP = wb.example("sleepstudy")
HERDS = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
Z = 1.959963984540054


def test_residuals_are_those_of_lme4_nlme_and_geepack():
    def first(fit, kind):
        return list(fit.residuals(kind)[:3])

    assert first(wb.glmm(HERDS, wb.example("cbpp")), "pearson") == approx(
        [-1.33986, 1.07510, 2.87960], abs=1e-3
    )
    slopes = wb.lmm("Reaction ~ Days + (Days | Subject)", SLEEP)
    assert first(slopes, "scaled") == approx([-0.182124, -0.588428, -1.660911], abs=1e-4)
    ar1 = wb.lmm("Reaction ~ Days + (1 | Subject)", SLEEP, correlation="ar1", time="Days")
    assert first(ar1, "scaled") == approx([-0.932231, -0.482319, -1.099942], abs=1e-3)
    mmrm = wb.mmrm("distance ~ age * Sex", wb.example("orthodont"), subject="Subject", time="age")
    assert first(mmrm, "pearson") == approx([1.521239, 0.434606, 1.293061], abs=1e-4)
    assert first(mmrm, "scaled") == approx([1.521239, -0.522252, 0.594316], abs=1e-4)
    gee = wb.gee("y ~ trt", wb.example("epilepsy"), subject="subject", family="poisson")
    assert first(gee, "pearson")[:2] == approx([-1.2222883, -1.9050629])
    assert first(gee, "scaled")[0] == approx(-1.2222883 / np.sqrt(18.59942))


def test_least_squares_has_the_prediction_intervals_of_lm():
    predicted = wb.glm("Reaction ~ Days", SLEEP).predict({"Days": [0, 12]}, interval="prediction")
    assert list(predicted.iloc[1]) == approx([377.01254, 280.83008, 473.19499])


def visits(seed, n):
    """Pupils within schools, crossed with raters. Later seeds also have levels that the first lacks."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {"pupil": rng.integers(24 + 8 * seed, size=n), "rater": rng.integers(6 + seed, size=n)}
    )
    table = table.assign(school=table["pupil"] // 4, t=rng.normal(size=n), arm=rng.choice(["a", "b"], n))
    effects = sum(rng.normal(size=40)[table[name]] for name in ("pupil", "rater", "school"))
    slopes = rng.normal(size=40)[table["pupil"]] * table["t"]
    return table.assign(y=effects + slopes + rng.normal(size=n) * np.where(table["arm"] == "a", 0.5, 1))


@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("(1 + t | pupil)", {}),
        ("(1 | school) + (1 + t | pupil)", {}),
        ("(1 | pupil) + (1 | rater)", {}),
        ("(1 + t | pupil)", {"variance_by": "arm"}),
    ],
)
def test_intervals_are_those_of_universal_kriging(random, options):
    old, new = visits(0, 150), visits(1, 30)
    fit = wb.lmm(f"y ~ t + {random}", old, reml=True, **options)
    both = pd.concat([old, new], ignore_index=True)
    x = np.column_stack([np.ones(180), both["t"]])
    signal = np.zeros((180, 180))
    of_new_levels = np.zeros(30)
    covs = fit.random_cov if isinstance(fit.random_cov, dict) else {"pupil": fit.random_cov}
    for name, cov in covs.items():
        z = x[:, : len(cov)]
        part = z @ cov @ z.T * np.equal.outer(*[both[name].to_numpy()] * 2)
        signal += part
        of_new_levels += part.diagonal()[150:] * ~new[name].isin(old[name]).to_numpy()
    noise = both["arm"].map(fit.noise_variance).to_numpy() if options else np.full(180, fit.noise_variance)
    weights = np.linalg.solve(signal[:150, :150] + np.diag(noise[:150]), signal[:150, 150:]).T
    d = x[150:] - weights @ x[:150]
    of_beta = fit.covariance[:2, :2]
    variances = np.diag(signal[150:, 150:] - weights @ signal[:150, 150:] + d @ of_beta @ d.T)
    means = d @ fit.coef() + weights @ old["y"]
    assert of_new_levels.any() and not of_new_levels.all()

    def assert_limits(predicted, means, variances):
        expected = means[:, None] + Z * np.outer(np.sqrt(variances), [0, -1, 1])
        assert predicted.to_numpy() == approx(expected, abs=1e-5)

    assert_limits(fit.predict(new, interval="prediction"), means, variances + noise[150:])
    assert_limits(fit.predict(new, interval="confidence"), means, variances - of_new_levels)
    totals = np.diag(signal + x @ of_beta @ x.T) + noise
    assert_limits(fit.predict(new[["t", "arm"]], interval="prediction"), x[150:] @ fit.coef(), totals[150:])
    assert_limits(
        fit.predict(new, interval="prediction", population=True), x[150:] @ fit.coef(), totals[150:]
    )
    shares = np.sum(list(fit.icc.values()) if len(covs) > 1 else fit.icc)
    assert shares == approx(signal.diagonal()[:150].sum() / (signal.diagonal() + noise)[:150].sum())


def test_a_glmm_has_limits_like_those_of_the_lmm_that_it_approaches():
    table = visits(0, 150)
    table["count"] = np.rint(
        1e4 * np.exp(0.01 * np.random.default_rng(1).normal(size=150) + 0.01 * table["school"])
    )
    counts = wb.glmm("count ~ t + (1 | pupil)", table, family="poisson").predict(interval="confidence")
    logs = wb.lmm("log(count) ~ t + (1 | pupil)", table).predict(interval="confidence")
    assert list(np.log(counts["upper"] / counts["lower"])) == approx(
        list(logs["upper"] - logs["lower"]), rel=0.2
    )


def test_intervals_that_a_model_cannot_give_are_refused():
    ar1 = wb.lmm("Reaction ~ Days + (1 | Subject)", SLEEP, correlation="ar1", time="Days")
    with pytest.raises(wb.InputError, match="population=True"):
        ar1.predict(interval="prediction")
    row = ar1.predict({"Days": [0]}, interval="prediction").iloc[0]
    assert row["upper"] - row["mean"] == approx(
        Z * np.sqrt(ar1.se[0] ** 2 + ar1.random_cov[0, 0] + ar1.noise_variance)
    )
    with pytest.raises(wb.InputError, match="Only lmm and a gaussian glm"):
        wb.glmm(HERDS, wb.example("cbpp")).predict(interval="prediction")
    with pytest.raises(wb.InputError, match="Unknown interval"):
        ar1.predict(interval=True)


def test_the_icc():
    fit = wb.lmm("Reaction ~ Days + (1 | Subject)", SLEEP, reml=True)
    assert fit.icc == approx(1378.18 / (1378.18 + 960.46), abs=1e-5) and "ICC: 0.5893" in str(fit)
    assert wb.glmm(HERDS, wb.example("cbpp")).icc == approx(0.412511 / (0.412511 + np.pi**2 / 3), abs=1e-4)
