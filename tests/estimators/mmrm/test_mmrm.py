import json
from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import workbench as wb
from tests.support import ROOT, expected, reference_data
from workbench.estimators.mmrm import likelihood
from workbench.estimators.mmrm.arms import DenseArm
from workbench.estimators.mmrm.patterns import pool
from workbench.estimators.mmrm.structures import CovarianceName, structure_of

FORMULA = "y ~ base + arm * factor(visit)"
STRUCTURES = get_args(CovarianceName)
PEERS = json.loads((ROOT / "tests" / "fixtures" / "small_sample_peers.json").read_text())


def trial(m=60, visits=4, gaps=0.0, dropout=0.3, seed=1):
    table = wb.simulate(
        "longitudinal_trial", seed=seed, m=m, visits=visits, covariance="ar1", dropout=dropout
    )[0]
    return table[np.random.default_rng(seed).random(len(table)) >= gaps]


def fit_of(table, formula=FORMULA, **options):
    return wb.mmrm(formula, table, subject="id", time="visit", **options)


def assert_same(one, other, rtol=1e-5):
    assert_allclose((one.estimate - other.estimate) / other.se, 0, atol=10 * rtol)
    assert_allclose(one.se, other.se, rtol=rtol)
    assert_allclose(one.df, other.df, rtol=10 * rtol)
    assert one.loglik == pytest.approx(other.loglik, abs=1e-7)


@pytest.mark.parametrize("case", expected("mmrm", "comparators.json"))
def test_other_softwares_answers(case):
    fit, p = wb.mmrm(case["formula"], reference_data(case["data"]), **case["options"]), len(case["mean"])
    assert fit.converged and not fit.notes
    assert_allclose((fit.coef() - case["mean"]) / case["mean_se"], 0, atol=1e-5)
    assert_allclose(fit.se[:p], case["mean_se"], rtol=1e-5)
    assert_allclose(fit.table()["df"][:p], case["mean_df"], rtol=1e-5)
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-6)


@pytest.mark.parametrize("case", PEERS["mmrm"], ids=lambda case: "-".join(map(str, case["options"].values())))
def test_arms_sandwiches_and_joint_tests_are_those_of_r(case):
    fev = wb.example("fev").head(240)
    fit = wb.mmrm(
        "FEV1 ~ FEV1_BL + ARMCD + factor(VISITN)", fev, subject="USUBJID", time="VISITN", **case["options"]
    )
    test = fit.wald("factor(VISITN)")
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-4)
    assert_allclose(fit.se[:6], case["se"], rtol=1e-3)
    assert_allclose(fit.df[:6], case["df"], rtol=1e-3)
    assert_allclose([test.statistic, test.denominator_df], case["joint"], rtol=1e-3)


def dense_sigma(covariance, theta, size):
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    if covariance == "unstructured":
        sigma = np.empty((size, size))
        sigma[np.triu_indices(size)] = sigma.T[np.triu_indices(size)] = theta
        return sigma
    if covariance == "heterogeneous_ar1":
        return np.sqrt(np.outer(theta[:-1], theta[:-1])) * theta[-1] ** lags
    if covariance == "toeplitz":
        return theta[0] * np.append(1, theta[1:])[lags]
    return theta[0] * theta[1] ** (lags if covariance == "ar1" else lags > 0)


def dense(panel, covariance, theta, reml):
    """The log-likelihood at GLS, β and its covariance, from the covariance of all rows."""
    visit, x = panel.time.astype(int) - 1, panel.x
    same = panel.subject_index[:, None] == panel.subject_index
    v = same * dense_sigma(covariance, theta, visit.max() + 1)[np.ix_(visit, visit)]
    solved = np.linalg.solve(v, x)
    beta_cov = np.linalg.inv(x.T @ solved)
    r = panel.y - x @ (beta := beta_cov @ solved.T @ panel.y)
    deviance = np.linalg.slogdet(2 * np.pi * v)[1] + r @ np.linalg.solve(v, r)
    return -(deviance - reml * np.linalg.slogdet(2 * np.pi * beta_cov)[1]) / 2, beta, beta_cov


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    ("covariance", "m", "visits"),
    [*((name, 30, 3) for name in STRUCTURES), ("ar1", 6, 18), ("exchangeable", 12, 18)],
)
def test_dense_twin(covariance, m, visits, reml):
    fit = fit_of(trial(m, visits, gaps=0.15), "y ~ base + arm * t", covariance=covariance, reml=reml)
    theta, steps = fit.estimate[5:], 1e-3 * np.diag(fit.se[5:])

    def at(shift):
        return dense(fit.panel, covariance, theta + shift, reml)

    loglik, beta, beta_cov = at(0)
    assert fit.loglik == pytest.approx(loglik, abs=1e-9)
    assert_allclose(fit.coef(), beta, atol=1e-10)
    assert_allclose(fit.covariance[:5, :5], beta_cov, atol=1e-10)
    assert_allclose([(at(a)[0] - at(-a)[0]) / 2e-3 for a in steps], 0, atol=1e-4)
    hessian = [[at(a + b)[0] - at(a - b)[0] - at(b - a)[0] + at(-a - b)[0] for a in steps] for b in steps]
    theta_cov = np.linalg.inv(np.array(hessian) / -4)  # in steps
    assert_allclose(steps @ theta_cov @ steps, fit.covariance[5:, 5:], rtol=1e-3, atol=1e-6)
    slopes = np.array([(at(a)[2] - at(-a)[2]).diagonal() / 2 for a in steps])
    assert_allclose(
        fit.df[:5], 2 * beta_cov.diagonal() ** 2 / (slopes.T @ theta_cov @ slopes).diagonal(), 1e-3
    )


@pytest.mark.parametrize("df", ["satterthwaite", "kenward_roger"])
def test_complete_data_give_the_two_sample_t_test(df):
    table = trial(14, dropout=0)
    last = table[table.visit == 4]
    exact = stats.ttest_ind(last.y[last.arm == 1], last.y[last.arm == 0])
    found = fit_of(table, "y ~ arm * factor(visit)", df=df).marginal_differences("arm", by="visit").iloc[-1]
    assert_allclose(
        found[["statistic", "df", "p_value"]].astype(float), [exact.statistic, 12, exact.pvalue], 1e-4
    )


def test_a_covariance_for_each_arm_gives_welchs_test():
    table = trial(21, dropout=0).eval("y = y * (1 + 2 * arm)")
    last = table[table.visit == 4]
    exact = stats.ttest_ind(last.y[last.arm == 1], last.y[last.arm == 0], equal_var=False)
    fit = fit_of(table, "y ~ arm * factor(visit)", covariance_by="arm")
    found = fit.contrast({"arm": 1, "arm:factor(visit)[T.4]": 1})
    assert_allclose([found["statistic"], found["df"]], [exact.statistic, exact.df], rtol=1e-4)
    assert fit.visit_cov.loc["1"].loc["4", "4"] == pytest.approx(last.y[last.arm == 1].var(), rel=1e-4)
    assert fit.params["noise.var(4)[1]"] == fit.visit_cov.iloc[-1, -1]


def test_kenward_and_rogers_joint_test_is_hotellings():
    table = trial(12, dropout=0)
    wide = table.pivot(index="id", columns="visit", values="y").to_numpy()
    squared = 12 * wide.mean(axis=0) @ np.linalg.solve(np.cov(wide.T), wide.mean(axis=0))
    test = fit_of(table, "y ~ 0 + factor(visit)", df="kenward_roger").wald("factor(visit)")
    assert_allclose([test.statistic, test.denominator_df], [squared * 8 / (4 * 11), 8], rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"df": "kenward_roger", "covariance_by": "arm"},
        {"reml": False, "weights": "w"},
        {"errors": "sandwich"},
    ],
)
@pytest.mark.parametrize(("m", "visits", "sign"), [(200, 3, 1), (24, 20, -1)])
def test_the_recursion_for_ar1_takes_the_steps_of_the_dense_algebra(m, visits, sign, options, monkeypatch):
    table = trial(m, visits, gaps=0.3).assign(w=lambda d: d.id % 3 / 2, y=lambda d: d.y * sign**d.visit)
    fit = fit_of(table, "y ~ base + arm * t", covariance="ar1", **options)
    monkeypatch.setattr(likelihood, "Ar1Arm", lambda arm: DenseArm(arm, structure_of("ar1", visits)))
    twin = fit_of(table, "y ~ base + arm * t", covariance="ar1", **options)
    assert fit.converged and fit.iterations == twin.iterations
    assert_same(fit, twin, rtol=1e-9)


def test_pseudo_subjects_keep_the_cross_products_and_do_not_grow():
    sizes = []
    for m in (300, 3000):
        panel = wb.make_panel(FORMULA, trial(m, dropout=0), subject="id", time="visit")
        rows, weights = np.column_stack((panel.x, panel.y)), np.linspace(1, 2, m)
        flat = pool(rows, np.arange(4 * m).reshape(m, 4), weights).rows.reshape(-1, 40)
        assert_allclose(flat.T @ flat, rows.reshape(m, 40).T * weights @ rows.reshape(m, 40), atol=1e-9)
        sizes.append(len(flat))
    assert sizes == [7, 7]


@pytest.mark.parametrize("covariance", STRUCTURES)
def test_row_order_labels_and_units_change_nothing(covariance):
    table = trial(150, gaps=0.1)
    fit = fit_of(table, covariance=covariance)
    moved = table.sample(frac=1, random_state=1).assign(id=lambda d: "s" + (-d.id).astype(str))
    assert_same(fit_of(moved, covariance=covariance), fit)
    scaled = fit_of(table.eval("y = 1e-6 * y + 1").eval("base = 1e6 * base + 1e9"), covariance=covariance)
    assert_allclose(scaled.p_values()[1:], fit.p_values()[1:], rtol=1e-5)
    assert_allclose(scaled.visit_cov, 1e-12 * fit.visit_cov, rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"df": "kenward_roger"}, {"errors": "sandwich"}, {"errors": "mancl_derouen", "covariance_by": "arm"}],
)
def test_weights_count_as_copies(options):
    table = trial(gaps=0.1).assign(w=lambda d: d.id % 3)
    copies = pd.concat([table[table.w > k].assign(id=lambda d, k=k: d.id + 100 * k) for k in range(2)])
    assert_same(fit_of(table, weights="w", **options), fit_of(copies, **options))


def test_exchangeable_is_a_random_intercept():
    table = trial(gaps=0.1)
    fit = fit_of(table, covariance="exchangeable")
    mixed = wb.lmm(f"{FORMULA} + (1 | id)", table, reml=True, df="satterthwaite")
    assert fit.loglik == pytest.approx(mixed.loglik)
    assert_allclose(fit.df[:9], mixed.df[:9], rtol=1e-4)


@pytest.mark.parametrize(
    ("labels", "ordered", "note"),
    [
        (["Week 4", "Week 8", "Week 12", "Week 16"], False, None),
        (["Day -7", "Day 0", "Day 7", "Day 14"], False, None),
        (["Day 1", "Week 2", "Month 3", "End"], True, None),
        (["V4", "V3", "V2", "V1"], True, None),
        (["A", "B", "C", "D"], False, "taken in this order: A, B, C and D"),
        ([1, 2, 4, 8], False, "not equally spaced"),
    ],
)
def test_visits_may_be_labels(labels, ordered, note):
    table = trial(gaps=0.1)
    visit = np.array(labels)[table.visit - 1]
    named = table.assign(visit=pd.Categorical(visit, labels) if ordered else visit)
    fit, plain = (fit_of(each, "y ~ arm * t", covariance="ar1") for each in (named, table))
    assert_same(fit, plain)
    assert list(fit.visit_cov) == list(map(str, labels))
    assert note in fit.notes[0] if note else not fit.notes


@pytest.mark.parametrize("covariance", ["ar1", "heterogeneous_ar1"])
def test_a_correlation_that_is_seen_only_at_even_lags_has_a_note_on_its_sign(covariance):
    table = trial(200, dropout=0)
    is_alternate = table.visit % 2 == table.id // 2 % 2
    options = {"formula": "y ~ arm * t", "covariance": covariance}
    (note,) = fit_of(table[is_alternate], **options).notes
    assert "sign of rho, because" in note
    assert not fit_of(table[is_alternate | (table.id < 40)], **options).notes
    (note,) = fit_of(table[is_alternate | (table.arm == 0)], **options, covariance_by="arm").notes
    assert "sign of rho in arm 1," in note


def test_a_prediction_needs_only_the_columns_of_the_mean():
    fit = fit_of(trial(), "y ~ base", covariance_by="arm")
    assert fit.predict({"base": [2.0]}).iloc[0] == pytest.approx(fit.coef() @ [1, 2])


def test_a_ready_panel_may_name_its_arm():
    table = trial()
    panel = wb.make_panel(FORMULA, table, subject="id", time="visit")
    assert_same(wb.mmrm(panel, covariance_by="arm"), fit_of(table, covariance_by="arm"))
    with pytest.raises(wb.InputError, match="no column 'sex'"):
        wb.mmrm(panel, covariance_by="sex")
    with pytest.raises(wb.InputError, match="collinear"):
        wb.mmrm(replace(panel, x=panel.x[:, [0, 1, 1]], x_names=()))


FULL = trial(dropout=0)
APART = FULL[FULL.visit != np.where(FULL.id % 4 < 2, 1, 4)]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (APART, {}, 'no subject has both visit = 1 and 4.*simpler structure.*"ar1"'),
        (APART, {"covariance": "toeplitz"}, "no subject has both visit = 1 and 4"),
        (FULL.query("visit < 4 or id <= 2"), {}, "exactly at visit = 4.*simpler structure"),
        (FULL.query("visit < 4 or id <= 2"), {"covariance": "toeplitz"}, "few residuals at visit = 1 and 4"),
        (FULL.query("visit < 4 or id <= 3"), {"covariance_by": "arm"}, "in arm 1.*visit = 4.*all arms"),
        (FULL[:12], {"formula": "y ~ 1"}, "visit = 1, 2, 3 and 4 need more than 3 subjects"),
        (trial(70, 61, dropout=0), {"formula": "y ~ 1"}, "1,891 parameters"),
        (FULL, {"df": FULL}, "df= chooses the degrees of freedom"),
        (FULL.eval("y = 2 * base"), {}, "fits the response exactly"),
        (pd.concat([FULL, FULL[5:6]]), {}, r"Subject 2 has two rows at visit = 2 \(rows 6 and 241\)"),
        (FULL, {"covariance_by": "visit"}, "varies within subject 1"),
        (FULL, {"df": "kenward_roger", "reml": False}, "needs REML"),
        (FULL, {"df": "kenward_roger", "errors": "sandwich"}, "errors of its own"),
        (FULL, {"formula": "y ~ arm + us(visit | id)"}, r"Take us\(...\) out"),
        (FULL.assign(visit=np.arange(240)), {"formula": "y ~ arm"}, "240 different values"),
    ],
)
def test_refusals_name_the_cause(table, options, message):
    with pytest.raises(wb.InputError, match=message):
        fit_of(table, **options)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (FULL.query("visit < 4 or id <= 4"), "visit = 1, 2, 3 and 4.*In the 4 subjects.*simpler structure"),
        (FULL.assign(y=FULL.y.where(FULL.visit < 4, FULL.y.shift())), "visit = 3 and 4: it becomes singular"),
        (
            FULL.assign(y=FULL.y.where(FULL.visit > 1, FULL.base)),
            "visit = 1: the variance there goes to zero",
        ),
    ],
)
def test_a_likelihood_without_a_maximum_names_the_visits(table, message):
    with pytest.warns(wb.ConvergenceWarning, match=message):
        fit = fit_of(table)
    assert not fit.converged and np.isnan(fit.se).all()


def test_few_subjects_get_a_note():
    assert 'df="satterthwaite"' in fit_of(FULL[:48], df=None).notes[0]
    assert 'errors="mancl_derouen"' in fit_of(FULL[:48], errors="sandwich").notes[0]
    assert "determine rare" in fit_of(FULL.assign(rare=FULL.id == 3), f"{FORMULA} + rare").notes[0]


def test_a_covariance_too_large_for_the_subjects_gets_a_note_where_the_mean_depends_on_it():
    table = trial(m=12, visits=6, dropout=0)
    assert "21 covariance parameters" in fit_of(table, "y ~ base + arm + visit").notes[-1]
    assert "simpler covariance." in fit_of(table, "y ~ base + arm + visit", df="kenward_roger").notes[-1]
    assert not fit_of(table, "y ~ arm + visit", covariance="exchangeable").notes
    assert not fit_of(table, "y ~ arm * factor(visit)").notes  # least squares, whatever the covariance


def test_structures_are_compared_only_if_they_nest():
    fits = {name: fit_of(FULL, covariance=name) for name in STRUCTURES}
    assert fits["unstructured"].likelihood_ratio(fits["ar1"]).df == (8,)
    assert fit_of(FULL, covariance="ar1", covariance_by="arm").likelihood_ratio(fits["ar1"]).df == (2,)
    with pytest.raises(wb.InputError, match="toeplitz is no special case of heterogeneous_ar1"):
        fits["heterogeneous_ar1"].likelihood_ratio(fits["toeplitz"])


def test_resimulated_data_follow_the_fit():
    table = trial(gaps=0.1).eval("y = y * (1 + arm)")
    fit = fit_of(table, covariance_by="arm")
    panel, truth = wb.simulate(wb.resimulate(fit, "like_the_trial", effect="arm"), m=20_000, effect=3.0)
    again = wb.mmrm(panel, covariance_by="arm")
    assert truth == {**fit.params, "arm": 3.0}
    assert np.abs((again.params - pd.Series(truth))[again.params.index] / again.se).max() < 4


def test_the_plot_and_the_json_show_each_arm():
    fit = fit_of(FULL, covariance_by="arm")
    images = [image.get_array() for axes in fit.plot().get_axes() for image in axes.images]
    details = json.loads(fit.to_json())["details"]
    assert details["arms"] == ["0", "1"] and len(images) == 2
    sigma = np.array(details["visit_cov"][1])
    assert images[1][0, 1] == pytest.approx(sigma[0, 1] / np.sqrt(sigma[0, 0] * sigma[1, 1]))


def test_the_command(cli, tmp_path):
    FULL.to_csv(path := tmp_path / "trial.csv", index=False)
    code, out, _ = cli(
        "fit", "mmrm", path, FORMULA, "--subject", "id", "--time", "visit", "--df", "kenward_roger"
    )
    assert code == 0 and "Kenward-Roger" in out


def test_maximum_likelihood_with_few_subjects_has_the_note_of_lmm():
    table = wb.example("sleepstudy").query("Days < 4").head(32)
    fit = wb.mmrm("Reaction ~ Days", table, subject="Subject", time="Days", covariance="ar1", reml=False)
    mixed = wb.lmm("Reaction ~ Days + (1 | Subject)", table, df="satterthwaite")
    assert fit.notes == mixed.notes
    assert "only 8 subjects" in fit.notes[0]
