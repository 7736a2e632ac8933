"""Imputation against rbmi, a dense twin and the exact posterior, and on the tables that users have."""

import json
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import workbench as wb
from tests.estimators.impute import dense_impute
from tests.support import expected, reference_data

STRATEGIES = ["mar", "jump_to_reference", "copy_reference", "copy_increments"]
FORMULA = "y ~ base * factor(visit) + factor(arm) * factor(visit)"
OPTIONS = {"subject": "id", "time": "visit", "arm": "arm", "reference": 0, "adjust": "~ base"}
MULTIPLE = {"method": "multiple", "imputations": 8}
both_methods = pytest.mark.parametrize("method", [{}, MULTIPLE], ids=["conditional_mean", "multiple"])


def trial(m=45, arms=2):
    """With dropout, gaps, a gap before dropout, and subjects who have no response."""
    table = _simulated(m, arms).copy()
    table.loc[table["id"].isin([3, 4, 8, 14]) & (table["visit"] == 2), "y"] = np.nan
    table.loc[(table["id"] == 2) & (table["visit"] != 2), "y"] = np.nan
    table.loc[table["id"].isin([6, 11]), "y"] = np.nan
    return table


@cache
def _simulated(m, arms):
    return wb.simulate("longitudinal_trial", m=m, arms=arms, visits=3, effect=1.5, dropout=0.25)[0]


def impute(table, formula=FORMULA, **options):
    return wb.impute(formula, table, **{**OPTIONS, "strategy": "jump_to_reference", **options})


def assert_same(fit, other, unit=1.0):
    assert fit.estimate / unit == pytest.approx(other.estimate, rel=1e-5, abs=1e-7)
    assert fit.se / abs(unit) == pytest.approx(other.se, rel=1e-4)


@pytest.mark.parametrize("case", expected("impute", "imputation.json"))
def test_rbmi_agrees(case):
    fit = wb.impute(case["formula"], reference_data(case["data"]), **case["options"])
    assert np.abs((fit.coef() - case["mean"]) / case["mean_se"]).max() < 2e-4
    assert fit.se == pytest.approx(case["mean_se"], rel=2e-4)


@pytest.mark.parametrize(
    "strategy, m, arms", [*((name, 36, 3) for name in STRATEGIES), (STRATEGIES[1], 80, 2)]
)
def test_the_dense_twin_agrees(strategy, m, arms):
    """Of 80 subjects, those with all visits are pooled into a few."""
    table = trial(m, arms)
    fit = impute(table, strategy=strategy, delta=0.7)
    estimate, covariance = dense_impute.jackknife(FORMULA, table, strategy, 0.7)
    assert fit.estimate == pytest.approx(estimate, abs=1e-8)
    assert fit.covariance == pytest.approx(covariance, abs=1e-5)
    (completed,) = fit.completed()
    pd.testing.assert_frame_equal(
        completed[table.columns], dense_impute.complete(FORMULA, table, strategy, 0.7)
    )
    assert completed["y_imputed"].equals(table["y"].isna()) and fit.n_imputed == table["y"].isna().sum()


def test_imputations_follow_the_exact_predictive_law():
    """With dropout at the second of two visits, that law is a t about the completers' regression."""
    table, _ = wb.simulate("longitudinal_trial", m=24, visits=2, dropout=0.5, mechanism="mar")
    fit = impute(table, strategy="mar", method="multiple", imputations=20_000)
    first, second = table["y"].to_numpy().reshape(-1, 2).T
    x = np.column_stack([np.ones(24), table["base"][::2], table["arm"][::2], first])
    seen = ~np.isnan(second)
    beta, rss, *_ = np.linalg.lstsq(x[seen], second[seen])
    df = seen.sum() - 3  # Jeffreys' prior spends none on the first visit
    leverages = (x @ np.linalg.inv(x[seen].T @ x[seen]) * x).sum(axis=1)
    standardised = (fit._method.responses[:, :, 1] - x @ beta) / np.sqrt(rss / df * (1 + leverages))
    assert min(stats.kstest(draws, stats.t(df).cdf).pvalue for draws in standardised.T[~seen]) > 1e-4
    assert standardised[:, ~seen].var() == pytest.approx(df / (df - 2), rel=0.04)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_imputations_centre_on_the_conditional_mean(strategy):
    many = impute(trial(120), strategy=strategy, delta=1, method="multiple", imputations=1000)
    one = impute(trial(120), strategy=strategy, delta=1)
    assert np.abs((many.estimate - one.estimate) / many.se).max() < 0.06


def test_rubins_rules_and_the_degrees_of_freedom():
    fit = impute(trial(arms=3), **MULTIPLE)
    estimates, errors = np.moveaxis([dense_impute.ancova(table) for table in fit.completed()], 1, 0)
    added = (1 + 1 / 8) * estimates.var(axis=0, ddof=1).ravel()
    total = (errors**2).mean(axis=0).ravel() + added
    old = 7 / (added / total) ** 2
    observed = 41 * 42 / 44 * (1 - added / total)
    assert fit.estimate == pytest.approx(estimates.mean(axis=0).ravel())
    assert fit.se**2 == pytest.approx(total)
    assert fit.df == pytest.approx(old * observed / (old + observed))
    assert fit.params.index[3] == "factor(visit)[1]:factor(arm)[T.2]"
    assert 2 < fit.wald(list(fit.params.index[[2, 5]])).denominator_df < 41


def test_a_seed_fixes_the_imputations():
    first, again, other = (impute(trial(), **MULTIPLE, seed=seed).estimate for seed in (5, 5, 6))
    assert (first == again).all() and (first != other).all()


@both_methods
def test_the_layout_of_the_table_changes_nothing(method):
    table = trial()
    table["t"] = table["t"] ** 2
    formula = "y ~ base + base:t + arm * factor(visit)"
    fit = impute(table, formula, **method)
    is_missed = table["y"].isna()
    without_rows = table[~is_missed | (table["visit"] == 1)]
    blank = table.assign(
        **{name: table[name].mask(is_missed & (table["visit"] > 1)) for name in ("base", "arm", "t")}
    )
    no_visit = without_rows.assign(visit=table["visit"].mask(table["id"] == 6))
    for other in (
        table.sample(frac=1, random_state=1),
        without_rows,
        blank,
        no_visit,
        pl.from_pandas(without_rows),
        without_rows.set_index(["id", "visit"]),
        without_rows.rename(columns=str.upper),
    ):
        found = impute(other, formula, **method)
        assert_same(found, fit)
        completed = found.completed()[-1].rename(columns=str.lower).sort_values(["id", "visit"])
        columns = [*table.columns, "y_imputed"]
        assert completed[columns].to_numpy(float) == pytest.approx(
            fit.completed()[-1].to_numpy(float), abs=1e-6
        )


@both_methods
def test_labels_and_units_change_nothing(method):
    table = trial()
    other = table.assign(
        id=table["id"].map("s{:03}".format),
        arm=table["arm"].map({0: "placebo", 1: "drug"}),
        visit=table["visit"].map({1: "Week 2", 2: "Week 8", 3: "Week 12"}),
        base=1e4 * table["base"] + 1e8,
        y=1e-5 * table["y"] + 3,
    )
    fit = impute(other, reference="placebo", delta={"drug": 1e-5}, **method)
    assert fit.params.index[-1] == "factor(visit)[Week 12]:arm[T.drug]"
    same = impute(table, delta=1, **method)
    if method:  # the coefficients are drawn along other axes
        assert np.abs((1e5 * fit.estimate - same.estimate) / same.se).max() < 1
    else:
        assert_same(fit, same, unit=1e-5)


def test_delta_shifts_the_dropouts_of_the_arms_that_it_names():
    table = trial()
    plain, shifted = (impute(table, delta=delta).completed()[0]["y"] for delta in (0, {0: -2}))
    has_left = table.groupby("id")["y"].bfill().isna()
    assert (shifted - plain).to_numpy() == pytest.approx(-2.0 * (has_left & (table["arm"] == 0)))


def test_a_completed_table_keeps_the_index_and_copies_only_what_is_constant():
    table = trial().assign(site=lambda rows: rows["id"] % 3).sample(frac=1, random_state=2)
    table["remark"] = np.where(table["visit"] == 1, "seen at home", None)
    fit = impute(table)
    table["site"] += 1  # the fit holds the table as it was
    (completed,) = fit.completed()
    assert completed.index.equals(table.index) and completed["id"].equals(table["id"])
    assert (completed["site"] == table["id"] % 3).all()

    table["remark"] = table["remark"].where(table["id"] < 20)
    (completed,) = impute(table.dropna(subset="y")).completed()
    assert (completed["site"] == completed["id"] % 3 + 1).all()
    assert completed.loc[completed["visit"] > 1, "remark"].isna().all()


def last_visit(table):
    estimate, se = dense_impute.ancova(table)[:, 0, -1]
    return {"effect": wb.Estimate(estimate, se, df=table["id"].nunique() - 3)}


def by_mmrm(table):
    return wb.mmrm(FORMULA, table, subject="id", time="visit")


@both_methods
def test_pooling_the_ancova_gives_the_fit_itself(method):
    fit = impute(trial(), **method)
    by_hand = fit.pool(last_visit)
    by_table = fit.pool(lambda table: by_mmrm(table).marginal_differences("arm", by="visit"))
    for pooled in (by_hand, by_table):
        columns = ["estimate", "se", "lower", "p_value"]
        assert pooled.table()[columns].iloc[-1].tolist() == pytest.approx(
            fit.table()[columns].iloc[-1].tolist(), rel=1e-4
        )
        assert not pooled.notes
    pooled = fit.pool(by_mmrm)
    weights = {"factor(arm)[T.1]": 1, "factor(visit)[T.3]:factor(arm)[T.1]": 1}
    assert pooled.contrast(weights)["se"] == pytest.approx(fit.se[-1], rel=1e-4)
    assert ("noise.var(1)" in pooled.params) == bool(method)


def test_an_analysis_that_is_not_linear_is_noted_under_conditional_means():
    pooled = impute(trial()).pool(
        lambda table: {"mean": table["y"].mean(), "responders": (table["y"] > 1).mean()}
    )
    assert "conditional means bias responders." in pooled.notes[0]


@pytest.mark.parametrize(
    "analysis, message",
    [
        (lambda table: table["y"].mean(), "need the standard errors"),
        (lambda table: stats.ttest_1samp(table["y"], 0), "returned a TtestResult"),
        (lambda table: None, "returned a NoneType"),
        (lambda table: table, "no estimate"),
        (lambda table: {"a": (np.nan, 1)}, "returned nan for a"),
        (lambda table: {str(table["y"].mean()): (0, 1)}, "same parameters"),
        ("y ~ arm", "takes a function"),
    ],
)
def test_an_analysis_that_cannot_be_pooled_is_refused(analysis, message):
    with pytest.raises(wb.InputError, match=message):
        impute(trial(), **MULTIPLE).pool(analysis)


def changed(**columns):
    return trial().assign(**columns)


@pytest.mark.parametrize(
    "table, options, message",
    [
        (trial, {"reference": None}, "by reference=. It is 0 or 1"),
        (trial, {"reference": 2}, "Unknown reference level of arm 2"),
        (trial, {"arm": None}, "with arm="),
        (trial, {"arm": "group"}, "Unknown column 'group'"),
        (trial, {"strategy": "jump"}, "Unknown strategy"),
        (trial, {"imputations": 20}, 'give method="multiple"'),
        (trial, {"method": "multiple", "imputations": 1}, "at least 2"),
        (trial, {"delta": {5: 1}}, "Unknown arm in delta"),
        (trial, {"delta": [1, 2]}, "delta takes a number"),
        (trial, {"adjust": "y ~ base"}, "right side"),
        (trial, {"adjust": "~ base + arm"}, "Take arm out"),
        (trial, {"adjust": "~ 0 + base"}, "keeps its intercept"),
        (trial, {"adjust": "~ t"}, "t varies within subject 1"),
        (trial, {"formula": "y ~ factor(visit)"}, "must have the arm"),
        (
            lambda: changed(dose=lambda d: d["arm"] * d["t"]),
            {"formula": "y ~ arm + dose"},
            "dose follows the arm",
        ),
        (lambda: changed(arm=lambda d: d["arm"].mask(d.index == 0, 1)), {}, "arm varies within subject 1"),
        (
            lambda: changed(base=lambda d: d["base"].mask(d["id"] == 5)),
            {},
            "Row 13 has a response but no base",
        ),
        (
            lambda: changed(visit=lambda d: d["visit"].mask(d.index == 0)),
            {},
            "Row 1 has a response but no visit",
        ),
        (lambda: changed(base=lambda d: d["base"].mask(d["id"] == 6)), {}, "Subject 6 has no base"),
        (lambda: changed(w=lambda d: d["y"] ** 2), {"formula": "y ~ arm + w"}, "no w at visit = 3"),
        (
            lambda: changed(y=lambda d: d["y"].mask(d["visit"] == 2)),
            {},
            "No subject has y at the visit of row 2",
        ),
        (lambda: pd.concat([trial(), trial().iloc[[15]]]), {}, "Subject 6 has two rows at visit = 1"),
        (lambda: changed(visit=["start", "middle", "end"] * 45), {}, "needs the order of the visits"),
        (lambda: changed(rare=lambda d: d["id"] == 1), {"adjust": "~ rare"}, "Subject 1 alone .* of adjust"),
        (
            lambda: changed(rare=lambda d: d["id"] == 1),
            {"formula": "y ~ arm + rare"},
            "1 alone .* the formula",
        ),
        (
            lambda: changed(y=lambda d: d["y"].mask(d["visit"] == np.where(d["id"] > 22, 1, 3))),
            {},
            "no subject has both visit = 1 and 3. impute has no simpler",
        ),
        (
            lambda: changed(y=lambda d: d["y"].mask((d["visit"] == 3) & (d["arm"] == 1))),
            {},
            "such as an arm at a visit, has no response",
        ),
    ],
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises(wb.InputError, match=message):
        impute(table(), **options)


def test_a_jackknife_with_too_few_completers_says_so():
    table, _ = wb.simulate("longitudinal_trial", m=20, visits=3)
    table.loc[(table["id"] > 6) & (table["visit"] == 3), "y"] = np.nan
    with pytest.warns(wb.ConvergenceWarning, match="Without subject 1"):
        fit = impute(table)
    assert np.isnan(fit.se).all() and not fit.converged


def test_notes():
    assert not impute(trial()).notes
    assert "write factor(arm)" in impute(trial(arms=3), "y ~ arm * factor(visit)").notes[0]
    assert "only two values" in impute(changed(y=lambda d: np.sign(d["y"]))).notes[0]
    whole, _ = wb.simulate("longitudinal_trial", m=12, visits=2)
    strategy, delta, few = impute(whole, delta=1).notes
    assert "strategy has no effect" in strategy and "delta shifts" in delta and "only 12 subjects" in few


def test_the_fit_draws_and_exports_but_does_not_predict(tmp_path):
    fit = impute(trial(), delta=-1)
    fit.plot().savefig(tmp_path / "fit.png", dpi=40)
    assert json.loads(fit.to_json())["details"]["delta"] == {"0": 0, "1": -1}
    assert "jump to reference; delta -1 in arm 1; conditional means with the jackknife" in str(fit)
    for use in (fit.predict, fit.residuals, lambda: fit.marginal_means("arm"), lambda: wb.resimulate(fit)):
        with pytest.raises(wb.InputError):
            use()


def test_the_command(tmp_path, cli):
    trial().to_csv(tmp_path / "trial.csv", index=False)
    flags = "--subject id --time visit --arm arm --reference 0 --adjust base --delta -0.5 --json"
    code, out, _ = cli("fit", "impute", str(tmp_path / "trial.csv"), FORMULA, *flags.split())
    found = [row["estimate"] for row in json.loads(out)["table"]]
    assert code == 0 and found == pytest.approx(impute(trial(), strategy="mar", delta=-0.5).estimate)


def test_a_study_judges_each_arm_against_the_effect_of_its_strategy(tmp_path):
    settings = {"m": 60, "effect": [1, 2], "visits": 2, "dropout": 0.25, "strategy": "jump_to_reference"}
    options = {"formula": FORMULA, **OPTIONS, "strategy": "jump_to_reference", **MULTIPLE}
    study = {
        "sweep": {"dgp": ["longitudinal_trial"]},
        "dgp": {"longitudinal_trial": settings},
        "methods": ["impute"],
        "method": {"impute": options},
    }
    rows = wb.run_study(study, replicates=1, jobs=1, plots=[], out=str(tmp_path)).estimates
    assert sorted(rows["truth"]) == pytest.approx([0.5, 0.75, 1, 1.5])


def with_blank_rows():
    """A trial whose missed visits have only an ID and a visit, and the options that impute it."""
    table, _ = wb.simulate("longitudinal_trial", m=120, dropout=0.3)
    attended = table["y"].notna()
    table["site"] = (table["id"] % 5).where(attended)
    table["pulse"] = (table.index % 7 + 60.0).where(attended)
    return table, {"subject": "id", "time": "visit", "arm": "arm", "reference": 0}


def test_a_blank_row_is_completed_as_an_absent_one_and_a_pooled_fit_names_dropped_rows():
    table, options = with_blank_rows()
    fit = wb.impute("y ~ arm * factor(visit)", table, **options, method="multiple", imputations=2)
    completed = fit.completed()[0]
    assert (completed["site"] == completed["id"] % 5).all() and completed["pulse"].equals(table["pulse"])
    assert not fit.pool(lambda one: wb.glm("y ~ site", one)).notes
    (note,) = fit.pool(lambda one: wb.glm("y ~ pulse", one)).notes
    assert f"dropped {fit.n_imputed} of" in note


def test_a_dose_that_only_some_of_the_treated_have_is_refused():
    table, options = with_blank_rows()
    table["high"] = (table["arm"] == 1) & (table["id"] <= 50)
    with pytest.raises(wb.InputError, match="high follows the arm"):
        wb.impute("y ~ arm * factor(visit) + high", table, **options, strategy="jump_to_reference")


def test_a_changing_arm_and_an_adjusted_response_are_named_when_rows_are_absent():
    table, options = with_blank_rows()
    table = table.dropna()
    with pytest.raises(wb.InputError, match="Take the response out"):
        wb.impute("y ~ arm", table, **options, adjust="~ y")
    with pytest.raises(wb.InputError, match="arm varies within subject 1"):
        wb.impute("y ~ arm", table.assign(arm=table["arm"].mask(table.index == 0, 1)), **options)
