"""Fits side by side, and other tables for a paper."""

import numpy as np
import pytest
from pytest import approx

import workbench as wb

CHILDREN = wb.example("orthodont")


def lmm(mean="age", table=CHILDREN, response="distance", **options):
    return wb.lmm(f"{response} ~ {mean} + (1 | Subject)", table, **options)


def test_the_table_has_every_parameter_and_the_criteria(tmp_path):
    fits = {"age": lmm(), "age & sex": lmm("age + Sex", CHILDREN.sample(frac=1, random_state=0))}
    comparison = wb.compare(fits, "Growth.")
    cells = comparison.cells.set_index("term")
    assert list(cells.index[:5]) == [
        "Intercept",
        "age",
        "Sex[T.Male]",
        "random.var(Intercept)",
        "noise.variance",
    ]
    assert list(cells.loc["Sex[T.Male]"]) == ["", "2.321 (0.733)"]
    assert list(cells.loc["AIC"]) == ["451.4", "444.9"]
    assert list(comparison.ranking().index) == ["age & sex", "age"]
    assert r"age \& sex" in comparison.to_latex() and "| AIC " in comparison.to_markdown(tmp_path / "fits.md")
    assert (tmp_path / "fits.md").read_text().startswith("Growth.")
    assert wb.compare(fits, level=0.95).cells.iloc[2, 2] == "2.321 [0.885, 3.757]"


def test_one_model_by_two_functions_gets_one_set_of_criteria():
    mmrm = wb.mmrm("distance ~ age", CHILDREN, subject="Subject", time="age", covariance="exchangeable")
    ranking = wb.compare([lmm(reml=True), mmrm]).ranking()
    assert list(ranking.iloc[0]) == approx(list(ranking.iloc[1]), abs=1e-5)
    assert wb.compare([mmrm]).ranking()["aic"].iloc[0] == mmrm.aic


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"reml": True}, "one by REML"),
        ({"reml": True}, {"reml": True, "mean": "Sex"}, "fixed effects that differ"),
        ({"reml": True}, {"reml": True, "mean": "I(2 * age)"}, "coded differently"),
        ({}, {"table": CHILDREN[1:]}, "108 and 107 rows"),
        ({}, {"response": "log(distance)"}, "differ in their responses"),
        ({}, {"table": CHILDREN.assign(w=2), "weights": "w"}, "responses or weights"),
    ],
)
def test_likelihoods_that_cannot_be_compared_are_not_shown_or_ranked(first, second, message):
    comparison = wb.compare([lmm(**first), lmm(**second)])
    assert "AIC" not in set(comparison.cells["term"]) and message in comparison.notes[-1]
    with pytest.raises(wb.InputError, match=message):
        comparison.ranking()


def test_a_probability_is_not_ranked_against_a_density_or_a_gee():
    table = CHILDREN.assign(distance=np.rint(CHILDREN["distance"]))
    others = {
        "a probability and a density": wb.glm("distance ~ age", table, family="poisson"),
        "has no likelihood": wb.gee("distance ~ age", table, subject="Subject"),
    }
    for message, other in others.items():
        with pytest.raises(wb.InputError, match=message):
            wb.compare([lmm(table=table), other]).ranking()


def test_a_paper_table_rounds_by_the_standard_error():
    differences = lmm("Sex * age").marginal_differences("Sex", by="age", at={"age": [14]})
    assert str(wb.paper_table(differences, "Boys less girls.", "At 14.")).splitlines() == [
        "Boys less girls.",
        "",
        "age  Sex   reference  estimate     SE  lower  upper  statistic  p-value",
        " 14  Male  Female        3.236  0.816  1.636  4.835       3.96  <0.0001",
        "",
        "At 14.",
    ]


def test_binary_responses_with_equally_many_ones_are_told_apart():
    number = np.arange(len(CHILDREN))
    table = CHILDREN.assign(a=number % 2, b=number // 2 % 2, u=np.sin(number), v=np.cos(number))
    table.loc[0, "u"] = table.loc[6, "v"] = np.nan

    def ranking(first, second, other_table=table):
        fits = [wb.glm(first, table, family="binomial"), wb.glm(second, other_table, family="binomial")]
        return wb.compare(fits).ranking()

    for formulas in [("a ~ u", "a ~ v"), ("a ~ Sex", "b ~ Sex")]:
        with pytest.raises(wb.InputError, match="differ in their rows or their response"):
            ranking(*formulas)
    shuffled = table.sample(frac=1, random_state=0)
    for same in [shuffled, shuffled.reset_index(drop=True), table.dropna(subset="u").reset_index(drop=True)]:
        assert len(ranking("a ~ u", "a ~ u + Sex", same)) == 2
    assert len(ranking("a ~ u", "a ~ u + Sex", shuffled.set_index(["Subject", "age"]))) == 2


def test_a_pivoted_table_gets_one_row_of_headings():
    wide = lmm("Sex * age").marginal_means("Sex", by="age").pivot(index="age", columns="Sex")
    assert list(wb.paper_table(wide).cells.columns[:3]) == ["age", "estimate Female", "estimate Male"]
