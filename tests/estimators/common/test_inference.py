"""Marginal means, predictions and likelihood ratios, against emmeans and lme4."""

import pandas as pd
import pytest

import workbench as wb

SLEEP = wb.example("sleepstudy")
SLOPES = "Reaction ~ Days + (Days | Subject)"


def test_marginal_means_and_differences_are_those_of_emmeans():
    fit = wb.lmm("FEV1 ~ log(FEV1_BL) + SEX + ARMCD * factor(VISITN) + (1 | USUBJID)", wb.example("fev"))
    means = fit.marginal_means("ARMCD", by="VISITN").iloc[[0, 1, 7]]
    assert means[["ARMCD", "VISITN"]].to_numpy().tolist() == [["PBO", 1], ["TRT", 1], ["TRT", 4]]
    assert list(means["estimate"]) == pytest.approx([32.7419471, 37.2057793, 53.1051109], rel=1e-6)
    assert list(means["se"]) == pytest.approx([0.811441379, 0.828011679, 0.821292614], rel=1e-5)
    differences = fit.marginal_differences("ARMCD", by="VISITN")
    assert list(differences["estimate"]) == pytest.approx([4.463832, 4.419261, 3.471494, 4.958707], rel=1e-5)
    assert list(differences["se"]) == pytest.approx([1.157452, 1.133875, 1.183618, 1.156004], rel=1e-5)
    flipped = fit.marginal_differences("ARMCD", by="VISITN", reference="TRT", at={"VISITN": 4})
    assert list(flipped["estimate"]) == pytest.approx([-4.958707], rel=1e-5)


def test_under_a_link_the_means_are_also_on_the_scale_of_the_response():
    seizures = wb.example("epilepsy").assign(weeks=2.0)
    fit = wb.gee("y ~ trt + offset(log(weeks))", seizures, subject="subject", family="poisson")
    assert list(fit.marginal_means("trt")["response"]) == pytest.approx(
        list(seizures.groupby("trt")["y"].mean())
    )


def test_predictions_are_those_of_lme4():
    fit = wb.lmm(SLOPES, SLEEP)
    assert list(fit.fitted()[[0, 179]]) == pytest.approx([254.220894, 369.525900], rel=1e-5)
    new = pd.DataFrame({"Days": 12, "Subject": ["308", "x"]})
    assert list(fit.predict(new)) == pytest.approx([488.734407, 377.012536], rel=1e-5)
    assert list(fit.predict(new, population=True)) == list(fit.predict(new[["Days"]]))


def test_an_added_random_effect_is_tested_against_a_mixture():
    smaller = wb.lmm("Reaction ~ Days + (1 | Subject)", SLEEP.sample(frac=1, random_state=0))
    test = smaller.likelihood_ratio(wb.lmm(SLOPES, SLEEP))
    assert (test.statistic, test.df) == (pytest.approx(42.1392985), (1, 2))


@pytest.mark.parametrize(
    ("formula", "data", "reml", "message"),
    [
        ("Reaction ~ 1 + (Days | Subject)", SLEEP, True, "REML likelihoods"),
        ("Reaction ~ 1 + (Days | Subject)", SLEEP[1:], False, "179 rows"),
        ("log(Reaction) ~ 1 + (Days | Subject)", SLEEP, False, "differ in their data"),
        ("Reaction ~ Days + (0 + sqrt(Days) | Subject)", SLEEP, False, "not nested"),
        (SLOPES, SLEEP, False, "equally many"),
    ],
)
def test_fits_that_cannot_be_compared_are_refused(formula, data, reml, message):
    with pytest.raises(wb.InputError, match=message):
        wb.lmm(SLOPES, SLEEP, reml=reml).likelihood_ratio(wb.lmm(formula, data, reml=reml))
