"""Tests of terms, and marginal means: against lmerTest and emmeans, and by their invariances."""

import json
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import workbench as wb
from tests.estimators.common import random_designs
from workbench.estimators.common.multiplicity import adjusted

SAMPLE = json.loads(random_designs.SAMPLE.read_text())
TABLE = random_designs.design(5)[0]  # 4 arms and 3 visits, with no empty cell
# R's own errors: it rounds the df of Tukey's law and of the multivariate t, and simulates the latter.
TOLERANCES = {"tukey": 1e-3, "dunnett": 5e-3}


def lmm(mean, table=TABLE, response="y"):
    return wb.lmm(f"{response} ~ {mean} + (1 | id)", table, reml=True, df="satterthwaite")


def assert_same(first, second, rel=1e-6):
    assert first.select_dtypes("number").to_numpy() == approx(
        second.select_dtypes("number").to_numpy(), rel=rel
    )


@pytest.mark.parametrize("seed", SAMPLE)
def test_lmertest_and_emmeans_agree(seed):
    errors = random_designs.errors(int(seed), SAMPLE[seed])
    assert not {key: error for key, error in errors.items() if not error < TOLERANCES.get(key[0], 1e-4)}


@pytest.mark.parametrize("type", [2, 3])
def test_anova_does_not_depend_on_the_coding(type):
    plain = lmm("arm * visit + x").anova(type)
    assert list(plain.index) == ["arm", "visit", "x", "arm:visit"]
    assert_same(lmm("C(arm, contr.poly) * C(visit, contr.SAS) + x").anova(type), plain)
    assert_same(lmm("arm * visit + x", TABLE.assign(x=1e6 * TABLE["x"] + 1e7)).anova(type), plain, 1e-5)
    relevelled = lmm("relevel(arm, ref='a2') * visit + x").anova(type)
    assert_same(relevelled[["statistic", "df"]], plain[["statistic", "df"]])


def test_a_term_with_another_nested_in_it_is_averaged_over_that_one():
    """lmerTest tests the first arm alone here."""
    assert_same(lmm("visit / arm").anova().loc[["visit"]], lmm("visit * arm").anova().loc[["visit"]])


def test_anova_warns_of_a_zero_outside_the_data_and_refuses_a_model_that_depends_on_its_coding():
    with pytest.warns(UserWarning, match="test of arm is made where age is 0"):
        lmm("arm * age").anova()
    with warnings.catch_warnings(action="error"):
        lmm("arm * center(age)").anova()
    with pytest.raises(wb.InputError, match="would change with the coding"):
        lmm("x:visit + arm:visit").anova()


def test_wald_finds_a_term_however_it_is_spelled_or_its_levels_are_named():
    fit = lmm("visit + arm + arm:visit + poly(x, 2)")
    odd = lmm("visit + arm + arm:visit + poly(x, 2)", TABLE.replace({"a3": "a3 1:2]", "v2": "v2[:"}))
    for name, label in {"arm : visit": "visit:arm", "poly(x,2)": "poly(x, 2)"}.items():
        assert odd.wald(name) == approx(tuple(fit.anova().loc[label]))
    with pytest.warns(UserWarning, match="visit is part of visit:arm"):
        assert fit.wald("visit") == fit.wald(["visit[T.v1]", "visit[T.v2]"])
    with warnings.catch_warnings(action="error"):
        assert fit.wald(["visit", "arm:visit"]).df == 8


def test_a_fit_with_no_formula_still_finds_a_factor_by_its_names():
    panel = wb.make_panel("y ~ arm * x + (1 | id)", TABLE.replace({"a3": "a3 1:2"}))
    bare = wb.Panel(y=panel.y, x=panel.x, z=panel.z, offsets=panel.offsets, x_names=panel.x_names)
    assert wb.lmm(bare).wald("arm").df == wb.lmm(bare).wald("arm:x").df == 3
    with pytest.raises(wb.InputError, match="coefficients of a formula"):
        wb.lmm(bare).anova()


@pytest.mark.parametrize(
    "made", ["cut(age, c(0, 40, 60, 100))", "I(age > 50)", "ifelse(age > 50, 'old', 'young')"]
)
@pytest.mark.parametrize("weights", ["equal", "proportional"])
def test_a_factor_that_the_formula_makes_is_averaged_like_a_stored_one(made, weights):
    edges = [0, 40, 60, 100] if made.startswith("cut") else [0, 50, 100]
    stored = lmm("arm * band", TABLE.assign(band=pd.cut(TABLE["age"], edges).astype(str), arm=TABLE["b"]))
    fit = lmm(f"arm * {made}", TABLE.assign(arm=TABLE["b"]))
    assert_same(fit.marginal_means("arm", weights=weights), stored.marginal_means("arm", weights=weights))
    assert sorted(fit.marginal_means(made)["estimate"]) == approx(
        sorted(stored.marginal_means("band")["estimate"])
    )
    at_25 = fit.predict({"arm": [0, 1], "age": [25, 25]})
    assert list(fit.marginal_means("arm", at={"age": 25})["estimate"]) == approx(list(at_25))


@pytest.mark.parametrize("day", ["2024-02-01", np.datetime64("2024-02-01"), pd.to_datetime(["2024-02-01"])])
def test_a_date_is_read_as_a_date(day):
    fit = lmm(
        "arm * date", TABLE.assign(date=pd.Timestamp("2024-01-01") + pd.to_timedelta(31 * TABLE["t"], "D"))
    )
    means = fit.marginal_means("arm", by="date", at={"date": day})
    assert set(means["date"]) == {pd.Timestamp("2024-02-01")}
    assert list(means["estimate"]) == approx(
        list(lmm("arm * t").marginal_means("arm", at={"t": 1})["estimate"])
    )
    assert set(fit.marginal_differences("date", reference=day)["reference"]) == {pd.Timestamp("2024-02-01")}
    with pytest.raises(wb.InputError, match="t must be given numbers"):
        lmm("arm * t").marginal_means("arm", at={"t": day})


@pytest.mark.parametrize("term", ["as.numeric(t)", "log(t + 1)", "factor(t)"])
def test_value_labels_change_no_mean(term, tmp_path):
    labels = {"t": {0: "none", 1: "low", 2: "high"}}
    TABLE.to_stata(tmp_path / "trial.dta", value_labels=labels, write_index=False)
    assert_same(
        *(lmm(f"arm + {term}", data).marginal_means("arm") for data in (tmp_path / "trial.dta", TABLE))
    )


def test_memory_does_not_grow_with_the_number_of_factors():
    flags = pd.DataFrame(np.random.default_rng(0).integers(2, size=(len(TABLE), 40)), TABLE.index).add_prefix(
        "c"
    )
    fit = lmm(" + ".join(["arm", *flags]), TABLE.join(flags))
    tracemalloc.start()
    means = fit.marginal_means("arm")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6
    assert means["estimate"][0] == approx(fit.params["Intercept"] + fit.params[flags.columns].sum() / 2)


def test_slopes_are_derivatives():
    fit = lmm("arm * x + I(x^2)")
    slopes = fit.marginal_means("arm", by="x", at={"x": [0, 2]}, slope="x")
    assert slopes["estimate"][4] == approx(fit.params["x"] + 4 * fit.params["I(x^2)"], abs=1e-5)
    differences = fit.marginal_differences("arm", slope="x")
    assert list(differences["estimate"]) == approx(list(fit.params.filter(like="]:x")))
    spline = lmm("bs(x, 4)").marginal_means("x", at={"x": [TABLE["x"].min(), TABLE["x"].max()]}, slope="x")
    assert spline["se"].notna().all()


def test_odds_ratios_and_back_transformed_means_are_those_of_emmeans():
    herds = wb.glmm("cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", wb.example("cbpp"))
    ratios = herds.marginal_differences("period")[["ratio", "ratio_lower", "ratio_upper"]]
    assert list(ratios.iloc[2]) == approx([0.206, 0.0891, 0.476], abs=1e-3)
    row = herds.table(exponentiate=True).iloc[3]
    assert list(row[["estimate", "lower", "upper", "se"]]) == approx([*ratios.iloc[2], 0.088], abs=5e-4)
    assert herds.table(exponentiate=True).iloc[4].equals(herds.table().iloc[4])  # a variance

    children = wb.example("orthodont")
    fit = wb.lmm("log(distance + 1) ~ Sex * factor(age) + (1 | Subject)", children, reml=True)
    means = fit.marginal_means("Sex")[["response", "response_lower", "response_upper"]]
    assert list(means.iloc[0]) == approx([22.527777, 21.465517, 23.640264], rel=1e-6)
    assert "ratio" not in fit.marginal_differences("Sex")
    ratios = [
        wb.lmm(f"{response} ~ Sex + (1 | Subject)", children).marginal_differences("Sex")["ratio"][0]
        for response in ("log(distance)", "log10(distance)", "log(distance, 3)")
    ]
    assert ratios == approx(
        [np.exp(np.log(children["distance"]).groupby(children["Sex"]).mean().diff().iloc[1])] * 3
    )


def test_a_parameter_with_no_se_leaves_other_contrasts_whole():
    fit = lmm("t", TABLE.assign(y=TABLE["y"] - TABLE.groupby("id")["y"].transform("mean")))
    table = fit.contrast({"slope": {"t": 1}, "between": {"random.var(Intercept)": 1}})
    assert table.loc["slope", "se"] == approx(fit.se[1]) and np.isnan(table.loc["between", "se"])


@pytest.mark.parametrize("df", [2.0, 7.5, 200.0, np.inf])
def test_tukeys_and_dunnetts_laws(df):
    statistics = np.linspace(0.5, 4.5, 10)
    p_values, levels = adjusted("tukey", statistics, np.full(10, df), np.eye(10), 0.95)
    assert p_values[::3] == approx(stats.studentized_range.sf(np.sqrt(2) * statistics[::3], 5, df), abs=1e-7)
    assert stats.studentized_range.sf(np.sqrt(2) * stats.t.isf((1 - levels[0]) / 2, df), 5, df) == approx(
        0.05
    )
    # Given their common SD, independent comparisons have Šidák's law.
    scales = np.ones(1) if df == np.inf else np.sqrt(stats.chi2.ppf((np.arange(4000) + 0.5) / 4000, df) / df)
    exact = 1 - ((2 * stats.norm.cdf(np.outer(statistics[::3], scales)) - 1) ** 4).mean(axis=1)
    assert adjusted("dunnett", statistics[::3], np.full(4, df), np.eye(4), 0.95)[0] == approx(exact, abs=2e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adjust": "tukey"}, 'pairs="all"'),
        ({"adjust": "dunnett", "pairs": "all"}, "against a reference"),
        ({"adjust": "Holm"}, "Did you mean 'holm'"),
        ({"weights": "cells"}, "Unknown weights"),
        ({"reference": "a9"}, "Unknown level of arm"),
        ({"at": {"site": "s0"}}, "Unknown column of the mean model"),
        ({"at": {"x": np.nan}}, "x must be given numbers"),
        ({"at": {"x": []}}, "one value or a list"),
        ({"at": ["x"]}, "takes a dict"),
        ({"by": "x"}, "Choose some"),
        ({"slope": "arm"}, "Unknown numeric predictor"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(wb.InputError, match=message):
        lmm("arm * x").marginal_differences("arm", **options)


def test_anova_warns_that_an_arm_coded_as_a_number_is_not_averaged():
    table = TABLE.assign(treated=(TABLE["arm"] == "a1").astype(int))
    with pytest.warns(UserWarning, match=r"test of visit is made only where treated is 0.*factor\(treated"):
        lmm("treated * visit", table).anova()
    with warnings.catch_warnings(action="error"):
        fit = lmm("factor(treated) * visit", table)
        fit.anova()
    with pytest.raises(wb.InputError, match="likelihood_ratio"):
        fit.anova(fit)


def test_type_2_is_the_same_for_binomial_counts_and_for_their_trials():
    rows = TABLE.dropna().assign(yes=lambda table: (np.arange(len(table)) % 5 < 2).astype(int))
    cells = rows.groupby(["arm", "visit"], observed=True)["yes"].agg(yes="sum", n="size").reset_index()
    by_row = wb.glm("yes ~ arm * visit", rows, family="binomial")
    by_cell = wb.glm("cbind(yes, n - yes) ~ arm * visit", cells, family="binomial")
    assert_same(by_cell.anova(2), by_row.anova(2), 1e-4)


@pytest.mark.parametrize("response", ["log10(distance)", "log2(distance)", "log(distance, 3)"])
def test_exponentiated_coefficients_are_ratios_in_any_base(response):
    children = wb.example("orthodont")
    natural = wb.glm("log(distance) ~ Sex", children).table(exponentiate=True)
    assert_same(wb.glm(f"{response} ~ Sex", children).table(exponentiate=True)[:2], natural[:2])


def test_exponentiating_what_gives_no_ratio_warns():
    children = wb.example("orthodont")
    with pytest.warns(UserWarning, match="probit link"):
        wb.glm("I(distance > 24) ~ Sex", children, family="binomial", link="probit").table(exponentiate=True)
    with pytest.warns(UserWarning, match="square root"):
        wb.glm("sqrt(distance) ~ Sex", children).table(exponentiate=True)
