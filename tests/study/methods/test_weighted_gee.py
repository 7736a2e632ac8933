import numpy as np
import pytest
from pytest import approx

import workbench as wb
from workbench.study.methods.weighted_gee import weighted_gee

OPTIONS = {"formula": "y ~ base + factor(visit) + factor(visit):arm", "time": "visit"}


def trial(**settings):
    return wb.simulate("longitudinal_trial", seed=1, mechanism="mar", effect=0.5, **settings)[0]


@pytest.mark.parametrize(
    ("staying", "terms"), [(None, "y + base + factor(visit):arm"), ("~ y * arm + factor(visit)", "y * arm")]
)
def test_the_weights_are_those_of_a_logistic_model_of_staying(staying, terms):
    table = trial(m=200, dropout=0.4)
    at_risk = table.assign(stays=1 * table.groupby("id")["y"].shift(-1).notna()).query("visit < 4").dropna()
    chances = wb.glm(f"stays ~ factor(visit) + {terms}", at_risk, family="binomial").fitted()
    seen = (
        chances.reindex(table.index).groupby(table["id"]).cumprod().groupby(table["id"]).shift(fill_value=1)
    )
    by_hand = wb.gee(OPTIONS["formula"], table.assign(w=1 / seen), subject="id", sampling_weights="w")
    for data in (table, table.dropna().sample(frac=1, random_state=1)):
        fit = weighted_gee(data, staying=staying, **OPTIONS)
        assert fit.estimate == approx(by_hand.estimate) and fit.se == approx(by_hand.se)


def test_the_weights_remove_the_bias_of_dropout_at_random():
    table = trial(m=20_000, dropout=[0.2, 0.4])
    key = "factor(visit)[4]:arm"
    assert wb.gee(OPTIONS["formula"], table, subject="id").params[key] < 0.42
    assert weighted_gee(table, **OPTIONS).params[key] == approx(0.5, abs=0.06)


@pytest.mark.parametrize("dropout", [0, [0, 0.3]])
def test_an_arm_that_nobody_leaves_has_equal_weights(dropout):
    table = trial(m=100, dropout=dropout)
    fit = weighted_gee(table, staying="~ y + arm", **OPTIONS)
    in_control = table["arm"].to_numpy()[fit.panel.rows] == 0
    assert fit.panel.sampling_weights[in_control] == approx(1, abs=1e-6)


def test_a_return_after_a_missed_visit_is_refused():
    table = trial(m=20)
    table.loc[1, "y"] = np.nan
    with pytest.raises(wb.InputError, match="lacks the time 2"):
        weighted_gee(table, **OPTIONS)
