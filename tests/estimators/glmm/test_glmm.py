import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import workbench as wb
from tests.estimators.glmm import dense_glmm as dense
from tests.estimators.glmm.dense_glmm import LAWS, formula, visits
from tests.support import ROOT, expected, reference_data
from workbench.estimators.common import optimiser
from workbench.estimators.glmm.problem import Problem

FIXTURES = ROOT / "tests" / "fixtures"
PEERS = [case for case in json.loads((FIXTURES / "link_peers.json").read_text()) if case["model"] == "glmm"]
GLMER = json.loads((FIXTURES / "gee_peers.json").read_text())["glmer"]
BINARY = "y ~ x + arm + (1 | id)"


def tame(family, link, **others):
    """Data whose probabilities stay below 1 under any link."""
    low = {"level": -2.8, "sds": (0.4, 0.3), "trials": 40} if (family, link) == LAWS[3] else {}
    return visits(family, link, **{"sds": (0.8, 0.6), **low, **others})


def assert_same(first, second):
    assert first.estimate == approx(second.estimate, abs=1e-4)
    assert first.se == approx(second.se, rel=1e-3) and first.loglik == approx(second.loglik, abs=1e-6)


@pytest.mark.parametrize("case", [*expected("glmm", "comparators.json"), *PEERS])
def test_lme4_and_glmmtmb_agree(case):
    fit = wb.glmm(case["formula"], reference_data(case["data"]), **case["options"])
    assert fit.converged and not fit.singular
    assert (fit.coef() - case["mean"]) / case["mean_se"] == approx(0, abs=1e-3)
    assert fit.se[: len(case["mean"])] == approx(case["mean_se"], rel=1e-3)
    assert fit.random_cov.ravel() == approx(np.ravel(case["random_cov"]), rel=1e-3)
    if "loglik" in case:
        assert fit.loglik == approx(case["loglik"], abs=1e-4)


@pytest.mark.parametrize("case", GLMER, ids=["intercept", "three_effects"])
def test_glmer_has_the_same_random_effects(case):
    fit = wb.glmm(case["formula"], reference_data("grouped_binary.csv"))
    assert fit.converged and fit.loglik == approx(case["loglik"], abs=1e-4)
    assert fit.random_cov.ravel() == approx(np.ravel(case["random_cov"]), rel=1e-3)
    assert fit.effects[0] == approx(np.ravel(case["first_modes"]), abs=1e-3)


@pytest.mark.parametrize(("family", "link"), LAWS)
def test_the_dense_twin_has_the_same_laplace_approximation(family, link):
    fit = wb.glmm(formula(family, "1 + t | id"), tame(family, link), family=family, link=link)
    joints = dense.log_joints(fit.panel, family, link, fit.coef(), fit.random_cov)
    values, modes, covariances = map(np.array, zip(*(dense.laplace(each, 2) for each in joints), strict=True))
    assert fit.converged and fit.loglik == approx(values.sum(), abs=1e-4)
    assert fit.effects == approx(modes, abs=1e-5)
    assert fit.effect_sds**2 == approx(covariances.diagonal(axis1=1, axis2=2), rel=1e-4)


@pytest.mark.parametrize(("family", "link"), [LAWS[1], LAWS[4]])
def test_many_nodes_give_the_exact_integral(family, link):
    fit = wb.glmm(formula(family), visits(family, link, m=12), family=family, link=link, nodes=40)
    joints = dense.log_joints(fit.panel, family, link, fit.coef(), fit.random_cov)
    assert fit.loglik == approx(sum(map(dense.exact, joints)), abs=1e-7)


@pytest.mark.parametrize(("random", "nodes"), [("1 + t + x | id", 1), ("0 + t | id", 2), ("1 | id", 5)])
@pytest.mark.parametrize(("family", "link"), LAWS)
def test_the_gradient_is_that_of_the_approximation(family, link, random, nodes):
    problem = Problem(wb.make_panel(formula(family, random), tame(family, link)), family, link)
    at = np.random.default_rng(1).normal(0, 0.15, problem.p + len(problem.directions)) + 0.1
    at[0] = -3
    steps = 1e-4 * np.eye(len(at))
    values = np.array([[problem.evaluate(at + s * h, None, nodes).value for s in (1, -1)] for h in steps])
    assert problem.evaluate(at, None, nodes).gradient == approx(values @ [1, -1] / 2e-4, rel=1e-5, abs=1e-4)


def test_the_covariance_inverts_the_curvature_in_the_reported_parameters():
    fit = wb.glmm(formula("poisson", "1 + t | id"), tame("poisson", "log", level=1.0), family="poisson")
    problem = Problem(fit.panel, "poisson", "log")

    def loglik(estimate):
        inverse = np.linalg.inv(problem.to_effects)
        values, axes = np.linalg.eigh(inverse @ estimate[[3, 4, 4, 5]].reshape(2, 2) @ inverse.T)
        beta = np.linalg.solve(problem.to_coefficients, estimate[:3])
        return problem.loglik(problem.evaluate(problem.with_root(beta, axes * values**0.5 @ axes.T), None, 1))

    for step in np.random.default_rng(1).normal(size=(5, 6)) * fit.se / 100:
        drop = 2 * fit.loglik - loglik(fit.estimate + step) - loglik(fit.estimate - step)
        assert drop == approx(step @ np.linalg.solve(fit.covariance, step), rel=1e-3)


def test_row_order_labels_and_units_change_nothing():
    frame, model = tame("binomial", "logit"), "cbind(y, n - y) ~ x + t + (1 + t | id)"
    other = frame.sample(frac=1, random_state=2).assign(
        id=lambda f: "s" + (-f["id"]).astype(str), x=lambda f: f["x"] * 1e-9, t=lambda f: 1e6 + 100 * f["t"]
    )
    fit, moved = wb.glmm(model, frame), wb.glmm(model, other)
    assert moved.loglik == approx(fit.loglik, abs=1e-6) and moved.notes == fit.notes == ()
    assert moved.estimate[[1, 2, 5]] == approx(fit.estimate[[1, 2, 5]] * [1e9, 1e-2, 1e-4], rel=1e-4)
    assert moved.se[[1, 2, 5]] == approx(fit.se[[1, 2, 5]] * [1e9, 1e-2, 1e-4], rel=1e-4)
    assert moved.fitted().sort_index().to_numpy() == approx(fit.fitted().sort_index().to_numpy(), abs=1e-5)


@pytest.mark.parametrize(("random", "nodes"), [("1 + t || id", 1), ("1 | id", 7)])
def test_weights_are_copies_of_subjects(random, nodes):
    panel = wb.make_panel(formula("poisson", random), tame("poisson", "log", level=1.0))
    weights = np.random.default_rng(1).integers(4, size=panel.n_subjects)
    options = {"family": "poisson", "nodes": nodes, "df": "satterthwaite"}
    weighted = wb.glmm(replace(panel, weights=weights), **options)
    copied = wb.glmm(panel.take(np.repeat(np.arange(panel.n_subjects), weights)), **options)
    assert_same(weighted, copied)
    assert weighted.df == approx(copied.df, rel=1e-4) and weighted.bic == approx(copied.bic)
    assert np.repeat(weighted.effects, weights, axis=0) == approx(copied.effects, abs=1e-4)


def test_trials_are_rows_of_zeros_and_ones():
    frame = visits().reset_index(drop=True)
    long = frame.loc[frame.index.repeat(frame["n"])]
    long = long.assign(y=(long.groupby(level=0).cumcount() < long["y"]) * 1)
    counted, binary = wb.glmm(formula("binomial"), frame), wb.glmm(BINARY + " + offset(known)", long)
    assert counted.estimate == approx(binary.estimate, abs=1e-5) and counted.se == approx(binary.se, rel=1e-4)


@pytest.mark.parametrize("level", [12.0, 20.0])
def test_large_counts_give_the_t_test_of_the_subjects_own_rates(level):
    frame = visits("poisson", m=10, level=level)
    fit = wb.glmm(formula("poisson"), frame, family="poisson", df="satterthwaite")
    totals = frame.assign(exposure=np.exp(0.3 * frame["x"] + frame["known"])).groupby("id").sum()
    rates = np.log(totals["y"] / totals["exposure"])
    test, found = (
        stats.ttest_ind(rates[totals["arm"] > 0], rates[totals["arm"] == 0]),
        fit.contrast({"arm": 1}),
    )
    assert fit.converged and fit.notes == () and abs(fit.params["x"] - 0.3) < 4 * fit.se[1]
    assert [found["statistic"], found["df"]] == approx([test.statistic, 8], rel=1e-3)


def test_rare_events_are_no_separation():
    frame = visits(m=3000, level=-6.5, trials=1)
    fit = wb.glmm(BINARY, frame, nodes=15)
    assert (
        frame["y"].mean() < 0.004
        and fit.converged
        and (abs(fit.coef() - [-6.5, 0.3, 0.4]) < 3 * fit.se[:3]).all()
    )


def test_a_variance_of_zero_is_reported_and_leaves_the_glm():
    frame = visits("poisson", level=1.0).assign(y=lambda f: np.rint(np.exp(1 + 0.3 * f["x"])))
    fit, glm = (
        wb.glmm(BINARY, frame, family="poisson"),
        wb.gee("y ~ x + arm", frame, subject="id", family="poisson"),
    )
    assert fit.converged and fit.singular and "singular" in fit.notes[0]
    assert fit.random_cov == 0 and not fit.effects.any() and np.isnan(fit.se[3])
    information = fit.panel.x.T * np.exp(fit.panel.x @ glm.coef()) @ fit.panel.x
    assert fit.coef() == approx(glm.coef(), abs=1e-5)
    assert fit.covariance[:3, :3] == approx(np.linalg.inv(information), rel=1e-4)


def test_one_of_two_uncorrelated_variances_may_be_zero():
    frame = visits("poisson").assign(y=lambda f: 2 + f["id"] % 7)
    fit, smaller = (wb.glmm(f"y ~ x + ({z})", frame, family="poisson") for z in ("1 + t || id", "1 | id"))
    assert fit.singular and fit.params["random.var(t)"] == 0 and len(fit.terms) == 4
    assert fit.estimate[:3] == approx(smaller.estimate, abs=1e-5)


def test_variances_that_the_data_cannot_tell_apart_have_no_errors():
    fit = wb.glmm(formula("binomial", "1 + arm | id"), visits())
    assert fit.converged and "cannot tell" in " ".join(fit.notes)
    assert np.isfinite(fit.se[:3]).all() and np.isnan(fit.se[3:]).all()


@pytest.mark.parametrize(
    ("family", "link", "change", "culprit"),
    [
        ("binomial", "logit", {"y": lambda f: (f["x"] > 0) * 1}, "x"),
        ("binomial", "probit", {"y": lambda f: f["y"] * f["arm"]}, "arm"),
        ("binomial", "cloglog", {"y": lambda f: f["y"] | f["arm"]}, "arm"),
        ("binomial", "logit", {"arm": lambda f: (f.index == f["y"].idxmax()) * 1}, "arm"),
        ("poisson", "log", {"y": lambda f: f["y"] * (1 - f["arm"])}, "arm"),
    ],
)
def test_separation_names_the_term(family, link, change, culprit):
    with pytest.warns(wb.ConvergenceWarning, match=f"Separation: {culprit} can predict"):
        fit = wb.glmm(BINARY, visits(family, trials=1).assign(**change), family=family, link=link)
    assert not fit.converged and np.isnan(fit.contrast({culprit: 1})["se"])
    assert np.isfinite(fit.se[1]) == (culprit != "x")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y": lambda f: (f["id"] % 3 == 0) * 1}, {}, "Separation by subject"),
        ({"y": lambda f: f["y"] | (f["x"] > -0.5)}, {"link": "log"}, "probabilities reach 1"),
    ],
)
def test_other_fits_without_a_maximum_say_why(change, options, message):
    with pytest.warns(wb.ConvergenceWarning, match=message):
        fit = wb.glmm(BINARY, visits(trials=1).assign(**change), **options)
    assert np.isnan(fit.se).all()


def test_a_search_that_is_cut_short_warns(monkeypatch):
    monkeypatch.setattr(optimiser, "MAX_STEPS", 2)
    with pytest.warns(wb.ConvergenceWarning, match="found no maximum"):
        wb.glmm(formula("binomial"), visits())


def test_the_search_leaves_a_variance_of_zero_that_is_no_maximum():
    problem = Problem(wb.make_panel(formula("binomial"), visits()), "binomial", "logit")
    start = problem.evaluate(np.zeros(4), None, 1)
    maximum = optimiser.maximise(lambda at, near: problem.evaluate(at, near, 1), start, np.eye(4))
    assert maximum.converged and problem.loglik(maximum.point) == approx(wb.glmm(problem.panel).loglik)


@pytest.mark.parametrize(
    ("model", "data", "options", "note", "remedy"),
    [
        ("resp ~ age + smoke + (1 | id)", "ohio", {}, "Use nodes=25", {"nodes": 25}),
        (
            "cbind(incidence, size - incidence) ~ period + (1 | herd)",
            "cbpp",
            {},
            "15 subjects",
            {"df": "satterthwaite"},
        ),
        ("resp ~ age + smoke + (1 + age | id)", "ohio", {}, "may be far off", None),
        ("y ~ trt + (1 | subject)", "epilepsy", {"family": "poisson"}, "times as much", None),
    ],
)
def test_a_doubtful_fit_carries_a_note_until_it_is_remedied(model, data, options, note, remedy):
    assert note in " ".join(wb.glmm(model, wb.example(data), **options).notes)
    assert remedy is None or wb.glmm(model, wb.example(data), **remedy).notes == ()


@pytest.mark.parametrize(
    ("model", "change", "options", "message"),
    [
        (BINARY, {}, {}, "must be 0 or 1.*cbind"),
        (BINARY, {"y": lambda f: f["y"] / 7}, {"family": "poisson"}, "whole number.*offset"),
        (BINARY, {"y": lambda f: f["arm"], "id": lambda f: f.index}, {}, "one row"),
        (BINARY, {"arm": lambda f: 2 * f["x"]}, {"family": "poisson"}, "collinear"),
        (BINARY, {}, {"family": "poisson", "weights": "arm"}, "arm is constant"),
        (BINARY, {}, {"family": "gaussian"}, "binomial, poisson"),
        (BINARY, {}, {"family": "poisson", "link": "probit"}, "no probit link"),
        ("y ~ x", {}, {}, "random effects"),
        ("y ~ arm + (1 | arm)", {}, {"family": "poisson", "df": "satterthwaite"}, "no degrees of freedom"),
        (formula("binomial"), {}, {"family": "poisson"}, "cbind"),
        (formula("binomial"), {}, {"nodes": 0}, "at least 1"),
        (formula("binomial"), {}, {"nodes": 500}, "at most 100"),
        (formula("binomial"), {}, {"nodes": 5, "link": "log"}, "above 1"),
        (formula("binomial", "1 + t | id"), {}, {"nodes": 5}, "single random effect"),
        (formula("binomial"), {}, {"df": "kenward_roger"}, "satterthwaite"),
    ],
)
def test_bad_input_is_explained(model, change, options, message):
    with pytest.raises(wb.InputError, match=message):
        wb.glmm(model, visits().assign(**change), **options)


def test_fits_by_different_rules_have_no_likelihood_ratio():
    larger = wb.glmm(formula("binomial", "1 + t | id"), visits())
    with pytest.raises(wb.InputError, match="differ in nodes"):
        larger.likelihood_ratio(wb.glmm(formula("binomial"), visits(), nodes=9))


@pytest.mark.parametrize(("family", "link"), [LAWS[2], LAWS[4]])
def test_a_fit_recovers_what_it_resimulates(family, link):
    options = {"family": family, "link": link}
    fit = wb.glmm(
        formula(family, "1 + t || id"), tame(family, link, level=1.0 - 2 * (link != "log")), **options
    )
    panel, truth = wb.resimulate(pickle.loads(pickle.dumps(fit)))(np.random.default_rng(1), m=1000)
    again = wb.glmm(panel, **options)
    assert (abs(again.params - [truth[key] for key in again.params.index]) < 3.5 * again.se).all()


def test_the_picture_shows_each_subjects_share_and_effect():
    frame = visits()
    fit, totals = wb.glmm(formula("binomial"), frame), frame.groupby("id").sum()
    shares, effects = (axes.get_lines()[-1].get_ydata() for axes in fit.plot().subfigs[-1].axes)
    assert shares == approx(np.sort(totals["y"] / totals["n"])) and effects == approx(
        np.sort(fit.effects[:, 0])
    )


@pytest.mark.parametrize(("random", "nodes"), [("1 + t | id", 1), ("1 | id", 5)])
@pytest.mark.parametrize(("family", "link"), [LAWS[0], LAWS[4]])
@pytest.mark.parametrize("long", [1, 35])
def test_folding_long_series_changes_nothing(family, link, random, nodes, long, monkeypatch):
    frame = tame(family, link)
    frame["id"] = frame["id"].where(frame["id"] >= 20, frame["id"] % 2)
    panel = wb.make_panel(formula(family, random), frame)
    panel = replace(panel, weights=1.0 + np.arange(panel.n_subjects) % 3)
    plain = wb.glmm(panel, family=family, link=link, nodes=nodes)
    monkeypatch.setattr("workbench.estimators.glmm.layout._MIN_FOLDED", long)
    assert long <= panel.counts.max() and plain.converged
    folded = wb.glmm(panel, family=family, link=link, nodes=nodes)
    assert folded.estimate == approx(plain.estimate, abs=1e-6) and folded.loglik == approx(plain.loglik)
    assert folded.se == approx(plain.se, rel=1e-3, nan_ok=True)
    assert folded.effects == approx(plain.effects, abs=1e-6)
    assert folded.effect_sds == approx(plain.effect_sds, abs=1e-6)


def test_a_term_that_does_not_depend_on_the_variance_keeps_the_normal_law():
    frame = wb.example("epilepsy")
    fit = wb.glmm("y ~ trt + period + (1 | subject)", frame, family="poisson", df="satterthwaite")
    assert np.isfinite(fit.df[1]) and fit.df[2] == fit.contrast({"period": 1})["df"] == np.inf
