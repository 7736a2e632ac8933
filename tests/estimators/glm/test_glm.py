"""Other software's answers, and the robust errors, are in ../common/test_sandwich.py."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import workbench as wb
from tests.estimators.gee.dense_gee import FORMULA, visits
from tests.support import reference_data

FAMILIES = ["gaussian", "binomial", "poisson", "gamma", "negative_binomial"]


def data_for(family):
    return visits("poisson" if family == "negative_binomial" else family)


def test_least_squares_has_the_exact_t_test():
    frame = visits("gaussian", m=4)
    fit = wb.glm("y ~ x", frame[["y", "x"]])
    line = stats.linregress(frame["x"], frame["y"])
    assert (fit.params["x"], fit.se[1], fit.p_values()[1]) == approx((line.slope, line.stderr, line.pvalue))
    assert fit.notes == () and "subjects" not in fit.facts()


def test_the_negative_binomial_has_the_theta_and_likelihood_of_its_law():
    ticks = reference_data("grouseticks.csv")
    fit = wb.glm("TICKS ~ factor(YEAR) + cHEIGHT", ticks, family="negative_binomial")

    def loglik(theta):
        return stats.nbinom.logpmf(ticks["TICKS"], theta, theta / (theta + fit.fitted())).sum()

    theta = fit.params["noise.theta"]
    below, at, above = (loglik(theta + step) for step in (-1e-4, 0, 1e-4))
    assert fit.loglik == approx(at) and above - below == approx(0, abs=1e-7)
    assert fit.se[-1] == approx(1e-4 / np.sqrt(2 * at - above - below), rel=1e-4)
    poisson = wb.glm("TICKS ~ factor(YEAR) + cHEIGHT", ticks, family="poisson")
    assert poisson.likelihood_ratio(fit).df == (0, 1) and "negative_binomial" in poisson.notes[0]


def test_counts_without_overdispersion_give_the_poisson_fit():
    frame = visits("binomial")
    fit = wb.glm("y ~ x", frame, family="negative_binomial")
    poisson = wb.glm("y ~ x", frame, family="poisson")
    assert fit.params["noise.theta"] == np.inf and "infinite" in fit.notes[0]
    assert fit.se[:2] == approx(poisson.se) and fit.loglik == approx(poisson.loglik)


@pytest.mark.parametrize("family", FAMILIES)
def test_weights_are_copies_and_order_and_units_do_not_matter(family):
    frame = data_for(family).assign(w=lambda f: f["t"] % 3)
    weighted = wb.glm(
        FORMULA, frame.assign(x=1e6 * frame["x"], u=frame["u"] + 1e5), family=family, weights="w"
    )
    copied = wb.glm(FORMULA, frame.loc[frame.index.repeat(frame["w"])][::-1], family=family)
    units = np.array([1e6, 1, 1])[: len(copied.terms) - 1]
    assert weighted.estimate[1:] * units == approx(copied.estimate[1:], rel=1e-6)
    assert weighted.se[1:] * units == approx(copied.se[1:], rel=1e-5, nan_ok=True)
    assert (weighted.loglik, weighted.bic) == approx((copied.loglik, copied.bic))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_resimulated_response_has_the_fitted_law(family):
    fit = wb.glm(FORMULA, data_for(family), family=family)
    panel, _ = wb.simulate(wb.resimulate(fit, name="from_glm").__name__, m=40_000)
    again = wb.glm(panel, family=family)
    assert (np.abs(again.coef() - fit.coef()) < 4 * again.se[:3]).all()
    assert again.estimate[3:] == approx(fit.estimate[3:], rel=0.15)


@pytest.mark.parametrize(("reml", "statistic"), [(False, 106.2144), (True, 107.1986)])
def test_a_random_intercept_of_lmm_is_tested_against_it(reml, statistic):
    sleep = wb.example("sleepstudy").sample(
        frac=1, random_state=1
    )  # the statistics are lme4's and lmerTest's
    mixed = wb.lmm("Reaction ~ Days + (1 | Subject)", sleep, reml=reml)
    test = mixed.likelihood_ratio(wb.glm("Reaction ~ Days", sleep))
    assert test.statistic == approx(statistic, abs=1e-3) and test.df == (0, 1)
    assert wb.glm("Reaction ~ Days", sleep, subject="Subject").likelihood_ratio(mixed)[0] == approx(
        statistic, abs=1e-3
    )


def test_a_random_intercept_of_glmm_is_tested_against_it():
    herds = wb.example("cbpp").sample(frac=1, random_state=1)
    formula = "cbind(incidence, size - incidence) ~ factor(period)"
    mixed = wb.glmm(f"{formula} + (1 | herd)", herds)
    test = mixed.likelihood_ratio(wb.glm(formula, herds, family="binomial"))
    assert test.statistic == approx(14.005, abs=2e-3) and test.df == (0, 1)  # lme4's
    refused = {
        "differ in link": wb.glm(formula, herds, family="binomial", link="probit"),
        "differ in their data": wb.glm(formula, herds[1:], family="binomial"),
        "not nested": wb.glm(formula.replace("factor(period)", "size"), herds, family="binomial"),
    }
    for message, other in refused.items():
        with pytest.raises(wb.InputError, match=message):
            mixed.likelihood_ratio(other)


def test_a_subject_that_the_errors_do_not_use_gets_a_note():
    assert "independent" in wb.glm(FORMULA, visits("gaussian"), subject="id").notes[0]


def test_an_outlying_covariate_that_agrees_with_the_fit_changes_nothing():
    frame = visits("binomial")
    far = pd.concat([frame, frame[:1].assign(x=500.0, y=1)])
    assert wb.glm(FORMULA, far, family="binomial").coef() == approx(
        wb.glm(FORMULA, frame, family="binomial").coef()
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + (1 | id)", {}, "no random effects"),
        ("y ~ x + I(2 * x)", {}, "collinear"),
        ("I(2 * x) ~ x", {}, "exactly"),
        ("x ~ u", {"family": "poisson"}, "must be a count"),
        ("I(1 * (x > 0)) ~ u + x", {"family": "binomial"}, "Separation: x"),
        ("I(y * (t > 0)) ~ x + I(t > 0)", {"family": "binomial", "link": "probit"}, "Separation"),
        ("I(y * (t > 0)) ~ x + I(t > 0)", {"family": "negative_binomial"}, "Separation"),
        ("I(y * (t > 0)) ~ I(t > 0)", {"family": "binomial", "link": "identity"}, "reach 0 or 1"),
        ("I(1 * (x > 0)) ~ x", {"family": "binomial", "link": "log"}, "reach 1"),
        ("y ~ x", {"family": "normal"}, "Unknown family"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(wb.InputError, match=message):
        wb.glm(formula, visits("binomial"), **options)


def test_gee_refuses_a_risk_of_zero_under_the_identity_link():
    with pytest.raises(wb.InputError, match="reach 0 or 1"):
        wb.gee(
            "I(y * (t > 0)) ~ I(t > 0)", visits("binomial"), subject="id", family="binomial", link="identity"
        )


def test_a_likelihood_ratio_of_clustered_rows_says_that_it_ignores_robust_errors():
    sleep = wb.example("sleepstudy")
    small, large = (
        wb.glm(f"Reaction ~ {x}", sleep, subject="Subject", errors="sandwich") for x in (1, "Days")
    )
    with pytest.warns(UserWarning, match="rows as independent"):
        large.likelihood_ratio(small)
