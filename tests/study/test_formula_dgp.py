"""`formula_dgp`, and `resimulate` from the fits with several factors, structured noise or no effects."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import workbench as wb

DIARY = pd.DataFrame(product([1, 2], [1, 2], [1, 2, 4]), columns=["person", "day", "beep"]).eval(
    "arm = person - 1"
)
MEAN = {"Intercept": 0.5, "arm": 0.3}
LEVELS = {"random.var(Intercept|person)": 0.4, "random.var(Intercept|day:person)": 0.2}
NESTED = "y ~ arm + (1 | person/day)"


def test_three_levels_with_serial_and_unequal_noise_have_their_exact_law():
    noise = {"noise.var(0)": 1.0, "noise.var(1)": 3.0, "correlation.rho": 0.6}
    options = {"correlation": "ar1", "time": "beep", "variance_by": "arm"}
    dgp = wb.formula_dgp(NESTED, DIARY, MEAN | LEVELS | noise, **options)
    n = 10_000
    panel, truth = wb.simulate(dgp, n_person=2 * n, n_day=3)
    assert truth == MEAN | LEVELS | noise
    rows = panel.to_frame().sort_values(["person", "day", "time"])
    lags = np.abs(np.subtract.outer([1, 2, 4], [1, 2, 4]))
    for arm, variance in enumerate([1, 3]):
        errors = rows.loc[rows["arm"] == arm, "y"].to_numpy().reshape(n, 9) - 0.5 - 0.3 * arm
        exact = 0.4 + np.kron(np.eye(3), 0.2 + variance * 0.6**lags)
        whitened = np.linalg.solve(np.linalg.cholesky(exact), errors.T)
        assert_allclose(whitened.mean(axis=1), 0, atol=4 / n**0.5)
        assert_allclose(np.cov(whitened), np.eye(9), atol=4 * (2 / n) ** 0.5)


def test_counts_with_an_offset_have_their_exact_law():
    design = {"arm": [0, 1], "years": [2.0, 2.0]}
    parameters = MEAN | {"noise.theta": 1.5}
    dgp = wb.formula_dgp("y ~ arm + offset(log(years))", design, parameters, family="negative_binomial")
    panel, _ = wb.simulate(dgp, m=40_000)
    for arm in (0, 1):
        law = stats.nbinom(1.5, 1.5 / (1.5 + 2 * np.exp(0.5 + 0.3 * arm)))
        observed = np.bincount(panel.y[panel.x[:, 1] == arm].clip(max=15).astype(int))
        assert stats.chisquare(observed, 20_000 * np.append(law.pmf(range(15)), law.sf(14))).pvalue > 0.001


@pytest.mark.parametrize("response", ["cbind(y, n - y)", "cbind(s, f)"])
def test_the_trials_are_the_designs(response):
    design = {"arm": [0, 1], "n": [5, 9], "s": [2, 0], "f": [3, 9]}
    dgp = wb.formula_dgp(f"{response} ~ arm", design, MEAN, family="binomial", link="probit")
    panel, _ = wb.simulate(dgp, m=20_000)
    assert (panel.trials == 5 + 4 * panel.x[:, 1]).all()
    assert panel.y[panel.trials == 9].mean() / 9 == pytest.approx(stats.norm.cdf(0.8), abs=4 * 0.4 / 300)


SERIAL = {"correlation": "ar1", "variance_by": "arm"}
CROSSED = {"random.var(Intercept|person)": 0.4, "random.var(Intercept|day)": 0.2}


@pytest.mark.parametrize(
    ("model", "formula", "parameters", "options", "sizes"),
    [
        (
            "lmm",
            NESTED,
            LEVELS | {"noise.var(0)": 1, "noise.var(1)": 2, "correlation.rho": 0.5},
            SERIAL,
            {"n_person": 300, "n_day": 4},
        ),
        (
            "glmm",
            "y ~ arm + (1 | person) + (1 | day)",
            CROSSED | {"noise.theta": 3},
            {"family": "negative_binomial"},
            {"n_person": 40, "n_day": 30},
        ),
        ("glm", "y ~ arm", {"noise.theta": 3}, {"family": "negative_binomial"}, {"m": 3000}),
        ("glm", "y ~ arm", {"noise.variance": 3}, {}, {"m": 3000}),
    ],
)
def test_a_fit_finds_the_parameters_and_is_resimulated(model, formula, parameters, options, sizes):
    time = {"time": "beep"} if "correlation" in options else {}
    dgp = wb.formula_dgp(formula, DIARY, MEAN | parameters, **options, **time)
    for seed in (1, 2):
        panel, truth = wb.simulate(dgp, seed, **sizes)
        fit = getattr(wb, model)(panel, **options)
        assert set(fit.params.index) == set(truth)
        intervals = fit.table(level=0.9995)  # those of variances allow for their skewness
        true_values = [truth[key] for key in fit.params.index]
        assert (intervals["lower"] < true_values).all() and (intervals["upper"] > true_values).all()
        dgp = wb.resimulate(fit)


def test_a_glm_of_clustered_rows_says_that_they_are_drawn_independently():
    fit = wb.glm("Reaction ~ Days", wb.example("sleepstudy"), subject="Subject", errors="sandwich")
    with pytest.warns(UserWarning, match="independent"):
        wb.resimulate(fit)


def test_sample_size_finds_the_number_of_items(tmp_path):
    """With a between-item effect and balance, the test is the t test of the items' means."""
    design = {"subject": [1, 1, 2, 2], "item": [1, 2, 1, 2], "x": [0, 1, 0, 1]}
    variances = {"random.var(Intercept|subject)": 1, "random.var(Intercept|item)": 0.9, "noise.variance": 0.4}
    dgp = wb.formula_dgp("y ~ x + (1 | subject) + (1 | item)", design, {"Intercept": 0, "x": 1.9} | variances)
    study = {
        "sweep": {"dgp": dgp, "n_subject": 4},
        "methods": ["lmm"],
        "method": {"lmm": {"reml": True, "df": "satterthwaite"}},
        "estimands": {"x": "x"},
    }
    options = {"target_mcse": 0.02, "jobs": 1, "plots": [], "out": str(tmp_path)}
    found = wb.sample_size(study, vary="n_item", between=(6, 30), step=2, **options)
    n = found.curve["n_item"]
    exact = stats.nct.sf(stats.t.isf(0.025, n - 2), n - 2, 1.9 * np.sqrt(n / 4))
    assert (abs(found.curve["power"] - exact) <= 3.5 * np.sqrt(0.25 / found.curve["replicates"])).all()
    assert found.lower <= 12 <= found.upper  # the exact powers at 10 and 12 are 0.75 and 0.84


WHITE = MEAN | LEVELS | {"noise.variance": 1}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": WHITE | {"Arm": 1}}, "Did you mean 'arm'"),
        ({"parameters": MEAN}, r"too: 'random.var\(Intercept\|person\)', .*'noise.variance'"),
        ({"parameters": [1, 2]}, "must be a dict"),
        ({"parameters": WHITE | {"arm": "1"}}, "arm must be a finite number"),
        ({"parameters": WHITE | {"noise.variance": 0}}, "must be positive"),
        ({"parameters": WHITE | {"random.var(Intercept|person)": -1}}, "impossible covariance"),
        ({"family": "poisson"}, "Unknown parameter 'noise.variance'"),
        ({"family": "poisson", "variance_by": "arm"}, "for a gaussian response"),
        ({"link": "log"}, "no log link"),
        ({"time": "beep"}, "together"),
        ({"formula": "y ~ arm", "time": "beep", "correlation": "ar1"}, "within a group"),
        ({"formula": "y ~ arm + offset(beep) + (1 | person)"}, "no offset"),
        ({"formula": "y ~ age + (1 | person)"}, "Unknown column 'age'"),
        ({"formula": "cbind(s, beep) ~ arm", "family": "binomial"}, "column n of trials"),
        ({"design": DIARY.assign(arm=DIARY["arm"].mask(DIARY.index == 4))}, "Row 5 of the design"),
        ({"n_day": "arm"}, "cannot name an effect"),
        ({"famly": "poisson"}, "Unknown parameter 'poisson'"),
        ({"effect": 0.5}, "no option here"),
        ({"effect": "arm", "again": "arm"}, "both set arm"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(wb.InputError, match=message):
        wb.formula_dgp(**{"formula": NESTED, "design": DIARY, "parameters": WHITE} | changes)
