"""Empty cells, responses with two levels, rows with no trials, and visits with labels of both kinds."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import workbench as wb

CHILDREN = wb.example("orthodont").assign(visit=lambda table: "v" + (table["age"] // 2 - 3).astype(str))


def mmrm(mean, table):
    return wb.mmrm(f"distance ~ {mean}", table, subject="Subject", time="visit")


@pytest.mark.parametrize(
    "mean", ["visit + visit:given", "visit * given", "0 + visit:given", "visit + visit:dose"]
)
def test_arms_may_share_their_baseline_mean(mean):
    is_given = (CHILDREN["Sex"] == "Male") & (CHILDREN["age"] > 8)
    table = CHILDREN.assign(given=np.where(is_given, "drug", "control"), dose=is_given.astype(int))
    by_hand = table.assign(cell=table["visit"] + table["given"])
    expected = mmrm("cell", by_hand).contrast({"cell[T.v4drug]": 1, "cell[T.v4control]": -1})
    fit = mmrm(mean, table)
    assert len(fit.coef()) == 7 and fit.notes[0].startswith("Left out of the mean")
    differences = fit.marginal_differences("dose" if "dose" in mean else "given", by="visit")
    assert (
        list(differences["estimable"]) == [False, True, True, True] and differences.iloc[0].isna().sum() == 7
    )
    assert list(differences.loc[3, expected.index]) == approx(list(expected), rel=1e-5)


def test_a_row_in_an_empty_cell_has_no_prediction():
    fit = mmrm("Sex * visit", CHILDREN.query("Sex == 'Male' or age > 8"))  # the reference cell is empty
    assert "changes what the other coefficients mean" in fit.notes[0]
    with pytest.warns(UserWarning, match="no cell like that of row 1,"):
        predicted = fit.predict({"Sex": ["Female", "Male"], "visit": ["v1", "v1"]}, interval="confidence")
    assert predicted.iloc[0].isna().all() and predicted["mean"][1] == approx(22.875)
    assert list(fit.marginal_means("Sex")["estimable"]) == [False, True]
    assert list(fit.anova()["df"]) == [1, 3, 2]


def test_an_interaction_may_lose_its_only_column():
    fit = wb.glm("distance ~ Sex * visit", CHILDREN.query("age < 12 and (Sex == 'Male' or age > 8)"))
    assert list(fit.anova()["df"]) == [1, 1, 0]
    with pytest.raises(wb.InputError, match="no coefficient"):
        fit.wald("Sex:visit")


def test_a_collinear_main_effect_is_still_refused():
    with pytest.raises(wb.InputError, match="age is collinear"):
        mmrm("visit * Sex + age", CHILDREN)


@pytest.mark.parametrize("levels", [None, ["well", "ill"], ["unused", "ill", "well"]])
def test_a_response_with_two_levels_models_the_second(levels):
    ohio = wb.example("ohio")
    state = np.where(ohio["resp"] == 1, "ill", "well")
    table = ohio.assign(state=state if levels is None else pd.Categorical(state, levels))
    fit = wb.glm("state ~ smoke", table, family="binomial")
    second = (levels or ["well"])[-1]
    sign = 1 if second == "ill" else -1
    assert fit.coef() == approx(sign * wb.glm("resp ~ smoke", ohio, family="binomial").coef())
    assert f"is 1 where state is {second!r}" in fit.notes[0]


def test_a_row_with_no_trials_is_left_out_and_named():
    herds = wb.example("cbpp")
    empty = pd.DataFrame({"herd": [1, 99], "period": [5, 1], "incidence": 0, "size": 0}, index=[100, 101])
    formula = "cbind(incidence, size - incidence) ~ factor(period)"
    fit, whole = (
        wb.gee(formula, table, subject="herd", family="binomial")
        for table in (pd.concat([herds, empty]), herds)
    )
    assert fit.estimate == approx(whole.estimate) and (fit.n_subjects, fit.n_dropped) == (15, 2)
    assert "row 57, 58" in fit.notes[0] and list(fit.fitted().index[fit.fitted().isna()]) == [100, 101]


def test_a_categorical_time_keeps_its_order_whatever_its_labels():
    grades = CHILDREN["age"].map({8: "K", 10: "1", 12: "2", 14: "3"})
    table = CHILDREN.assign(grade=pd.Categorical(grades, ["K", "1", "2", "3"]))
    fit = wb.mmrm("distance ~ grade", table, subject="Subject", time="grade", covariance="ar1")
    assert list(fit.visit_cov) == ["K", "1", "2", "3"]
    assert fit.loglik == approx(
        wb.mmrm("distance ~ visit", table, subject="Subject", time="age", covariance="ar1").loglik
    )
    with pytest.raises(wb.InputError, match="'K' in row 1 .* as a Categorical"):
        wb.mmrm("distance ~ 1", CHILDREN.assign(grade=grades), subject="Subject", time="grade")
