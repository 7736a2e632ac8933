import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from scipy.special import expit, logit, logsumexp, ndtr, softmax

import workbench as wb
from workbench.estimators.gee.problem import prepare
from workbench.estimators.grouped_gee.likelihood import Copula, misfits
from workbench.estimators.grouped_gee.mixture_likelihood import SeriesLikelihood

FAMILIES = ["gaussian", "binomial", "poisson", "gamma"]
COLUMNS = {"subject": "id", "time": "t"}
TIMES = np.array([0, 1, 2, 4, 5, 6])


def cohort(family, m=60, seed=1, slopes=(-1.2, 1.2), alpha=0.4):
    """Two groups that overlap, with an exchangeable copula, and some rows missing."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(m), len(TIMES))
    x = rng.normal(size=len(subject))
    eta = 0.5 + np.array(slopes)[subject % 2] * x * (1.5 if family == "binomial" else 0.4)
    z = np.sqrt(1 - alpha) * rng.normal(size=len(x)) + np.sqrt(alpha) * rng.normal(size=m)[subject]
    y = {
        "gaussian": lambda: 50 + 7 * (eta + z),
        "binomial": lambda: 1.0 * (ndtr(z) < expit(eta)),
        "poisson": lambda: stats.nbinom.ppf(ndtr(z), 3, 3 / (3 + np.exp(eta))),
        "gamma": lambda: stats.gamma.ppf(ndtr(z), 2) * np.exp(eta) / 2,
    }[family]()
    return pd.DataFrame({"id": subject, "t": np.tile(TIMES, m), "x": x, "y": y}).sample(
        frac=0.9, random_state=seed
    )


def mixture(frame, family="gaussian", formula="y ~ x", **options):
    options = {"correlation": "exchangeable", "groups": 2, "assignment": "mixture", **options}
    return wb.grouped_gee(formula, frame, **COLUMNS, family=family, **options)


def dense_log_joint(frame, family, correlation, parameters):
    """(m, 2) for the parameters: four coefficients, alpha, the second group's share, and the dispersion."""
    alpha, share, dispersion = parameters[4:]
    rows = frame.sort_values(["id", "t"])
    eta = parameters[:4].reshape(2, 2) @ np.array([np.ones(len(rows)), rows["x"]])
    if family == "gaussian":
        law = stats.norm(eta, np.sqrt(dispersion))
    else:
        law = stats.gamma(1 / dispersion, scale=np.exp(eta) * dispersion)
    below = law.cdf(rows["y"])
    z = np.where(below < 0.5, stats.norm.ppf(below), stats.norm.isf(law.sf(rows["y"])))
    margins = law.logpdf(rows["y"]) + z**2 / 2
    times, found = rows["t"].to_numpy(), []
    for own in rows.groupby("id").indices.values():
        lags = np.abs(times[own] - times[own, None])
        matrix = alpha ** (lags if correlation == "ar1" else lags > 0)
        squares = (z[:, own] @ np.linalg.inv(matrix) * z[:, own]).sum(axis=1)
        found.append(margins[:, own].sum(axis=1) - (squares + np.linalg.slogdet(matrix)[1]) / 2)
    return np.array(found) + np.log([1 - share, share])


def slopes_of(function, at, step):
    return np.array([function(at + move) - function(at - move) for move in step * np.eye(len(at))]) / (
        2 * step
    )


@pytest.mark.parametrize(("family", "correlation"), [("gaussian", "exchangeable"), ("gamma", "ar1")])
def test_the_fit_is_the_maximum_of_the_dense_likelihood_and_has_its_sandwich(family, correlation):
    frame = cohort(family, m=30)
    fit = mixture(frame, family, correlation=correlation)
    kept = [0, 1, 2, 3, 4, 6]  # the first share follows from the second
    at = np.append(fit.estimate[kept], fit.dispersion)

    def logliks(parameters):
        return logsumexp(dense_log_joint(frame, family, correlation, parameters), axis=1)

    scores = slopes_of(logliks, at, 1e-4)
    hessian = slopes_of(lambda near: slopes_of(logliks, near, 1e-4).sum(axis=1), at, 1e-4)
    influences = np.linalg.solve(hessian, scores)[:6]
    assert fit.loglik == approx(logliks(at).sum(), abs=1e-8)
    assert np.linalg.eigvalsh(hessian).max() < 0
    assert influences.sum(axis=1) / fit.se[kept] == approx(0, abs=1e-3)
    assert fit.covariance[np.ix_(kept, kept)] == approx(influences @ influences.T, rel=5e-3, abs=1e-6)
    probabilities = softmax(dense_log_joint(frame, family, correlation, at), axis=1)
    assert fit.membership().sort_index().to_numpy() == approx(probabilities)


@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1"])
@pytest.mark.parametrize("family", FAMILIES)
def test_each_series_has_the_slopes_of_its_likelihood(family, correlation):
    problem = prepare(wb.make_panel("y ~ x", cohort(family, m=12), **COLUMNS), family, correlation)
    likelihood = SeriesLikelihood(family, correlation, problem.blocks)

    def components(at):
        return likelihood.components(at[None, :2], at[2:3], np.exp(at[3]))

    at = np.array([0.2, -0.3, 0.6, -0.7])
    found = components(at)
    slopes = np.vstack([found.by_coefficients[0], found.by_alpha, found.by_log_dispersion])
    assert slopes == approx(slopes_of(lambda near: components(near).logliks[0], at, 1e-5), abs=1e-5)
    if family in ("binomial", "poisson"):  # the copula that is tested against the normal integral
        alpha = np.full((1, 1, 1), at[2])
        misfit = misfits(Copula(family), problem.blocks, at[None, :2], correlation, alpha, np.exp(at[3]))
        assert found.logliks == approx(-misfit.T / 2)


def test_one_gaussian_group_is_the_mixed_model_and_one_group_of_counts_the_negative_binomial_glm():
    frame = cohort("gaussian")
    fit, mixed = mixture(frame, groups=1), wb.lmm("y ~ x + (1 | id)", frame, reml=False)
    assert fit.loglik == approx(mixed.loglik) and fit.coef() == approx(mixed.coef(), rel=1e-5)
    assert fit.estimate[2] * fit.dispersion == approx(mixed.estimate[2], rel=1e-4)
    counts = cohort("poisson")
    fit = mixture(counts, "poisson", groups=1, correlation="independence")
    assert fit.loglik == approx(wb.glm("y ~ x", counts, family="negative_binomial").loglik)


@pytest.mark.parametrize("family", FAMILIES)
def test_it_finds_the_truth_and_places_new_subjects_as_it_placed_its_own(family):
    frame = cohort(family, m=200)
    fit = mixture(frame, family)
    table = fit.table()
    slope = {"gaussian": 7 * 0.48, "binomial": 1.8}.get(family, 0.48)
    slopes = table[table["term"] == "x"].sort_values("estimate")
    assert (np.abs(slopes["estimate"] - [-slope, slope]) < 3 * slopes["se"]).all()
    assert abs(fit.estimate[4] - 0.4) < 3 * fit.se[4] and not fit.notes
    assert fit.estimate[5:] == approx(fit.membership().mean(), abs=1e-5)
    assert table["p_value"][5:].isna().all()
    some = frame[frame["id"] < 9]
    new = fit.membership(some)
    assert new.to_numpy() == approx(fit.membership().loc[new.index].to_numpy())
    assert fit.assign(some).equals(fit.groups[new.index]) and new.idxmax(axis=1).equals(fit.assign(some))
    assert len(json.loads(fit.to_json())["details"]["membership"]) == 200


def test_a_stranger_gets_the_mean_over_the_shares():
    fit = mixture(cohort("gaussian"))
    expected = fit.estimate[5:] @ fit.coefficients.sum(axis=1)
    assert fit.predict(pd.DataFrame({"x": [1.0]})).item() == approx(expected)


def test_the_other_options_work_with_it():
    frame = cohort("gaussian", m=100, slopes=(-2, 2))
    plain = mixture(frame)
    chosen = mixture(frame, groups=[1, 2, 3], criterion="bic", start="mixture", random_starts=2)
    assert chosen.estimate == approx(plain.estimate, rel=1e-4)
    by_group = mixture(frame, correlation_by_group=True)
    assert [term.key for term in by_group.terms[4:6]] == [f"group{g}.correlation.alpha" for g in (1, 2)]
    assert 0 < by_group.loglik - plain.loglik < 4 and np.isfinite(by_group.se).all()
    resampled = mixture(frame, errors="bootstrap", resamples=30)
    assert resampled.se == approx(plain.se, rel=0.4)
    shifted = mixture(frame.assign(y=frame["y"] + frame["t"]), formula="y ~ x + offset(t)")
    assert shifted.estimate == approx(plain.estimate, rel=1e-4) and shifted.loglik == approx(plain.loglik)
    assert mixture(frame, formula="y ~ x + t").likelihood_ratio(plain).df == (2,)


def test_what_has_no_likelihood_or_no_test_is_refused_by_name():
    frame = cohort("poisson")
    with pytest.raises(wb.InputError, match="'mixture' does not take correlation='unstructured'"):
        mixture(frame, correlation="unstructured")
    with pytest.raises(wb.InputError, match="'mixture' a poisson response must be a whole number"):
        mixture(frame.assign(y=frame["y"] / 2), "poisson")
    with pytest.raises(wb.InputError, match="Only a fit with assignment='mixture'"):
        mixture(frame, assignment="residuals").membership()
    with pytest.raises(wb.InputError, match="two numbers of groups"):
        mixture(frame).likelihood_ratio(mixture(frame, groups=1))
    with pytest.raises(wb.InputError, match="same family and correlation"):
        mixture(frame).likelihood_ratio(mixture(frame, correlation="independence"))


@pytest.mark.parametrize("assignment", ["residuals", "mixture"])
def test_a_group_of_one_subject_is_named(assignment):
    frame = cohort("gaussian")
    frame.loc[frame["id"] == 7, "y"] += 500
    fit = mixture(frame, assignment=assignment)
    lone = fit.groups[7]
    assert f"There is only one subject in group {lone}," in " ".join(fit.notes)
    assert np.isnan(fit.se[:4]).tolist() == [lone == 1] * 2 + [lone == 2] * 2


def test_edges_and_separation_are_noted():
    frame = cohort("gaussian", alpha=0.0)
    frame["y"] -= 0.5 * frame.groupby("id")["y"].transform("mean")
    fit = mixture(frame)
    assert fit.converged and fit.estimate[4] == 0 and np.isnan(fit.se[4]) and np.isfinite(fit.se[:4]).all()
    assert "edge of its range" in " ".join(fit.notes)
    binary = cohort("binomial")
    binary["y"] = binary["y"].where(binary["id"] % 2 == 0, binary["x"] > 0).astype(float)
    fit = mixture(binary, "binomial")
    assert fit.converged and "weak penalty" in " ".join(fit.notes) and np.isfinite(fit.se).all()


def test_the_shares_of_two_groups_have_intervals_that_mirror_each_other():
    table = mixture(cohort("gaussian", m=30)).table(level=0.999)
    first, second = table[table["term"] == "share"].itertuples()
    assert 0 < first.lower < first.estimate < first.upper < 1
    assert (first.lower, first.upper) == approx((1 - second.upper, 1 - second.lower))
    half_width = stats.norm.isf(0.0005) * first.se / (first.estimate * second.estimate)
    assert logit(first.upper) - logit(first.estimate) == approx(half_width)


def test_large_counts_have_the_errors_of_a_gamma_response():
    frame = cohort("gamma", m=30)
    counts = frame.assign(y=np.rint(1e5 * frame["y"]))
    assert mixture(counts, "poisson").se == approx(mixture(counts, "gamma").se, rel=0.01)
