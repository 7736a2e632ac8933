"""The study methods and measures for groups."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import workbench as wb
from workbench.study.measures import grouped_gee as measures
from workbench.study.methods import grouped_gee as methods
from workbench.study.methods.gee import gee
from workbench.study.planning.config import load_source
from workbench.study.planning.plan import make_plan
from workbench.study.running.replicate import Replicate

PANEL, TRUTH = wb.simulate("correlated_binary", m=90, n_i=15, correlation="ar1", scenario="S1")
SETTINGS = {"correlation": "ar1"}


def test_the_measures_match_labels_before_they_score():
    truth = {"groups": [1, 1, 2, 2, 3, 3], "coefficients": np.arange(9.0).reshape(3, 3)}
    errors = np.array([[3, 0, 0], [0, 1, 0], [0, 1, -2]])
    coefficients = (truth["coefficients"] + errors)[[2, 0, 1]]
    intervals = np.array([coefficients - 1.5, coefficients + 1.5])
    fit = {"groups": [2, 2, 3, 1, 1, 1], "coefficients": coefficients, "intervals": intervals}
    assert measures.classification_error(fit, truth) == approx(1 / 6)
    assert measures.squared_error_loss(fit, truth, PANEL) == approx({"all": 5, "slopes": 2})
    assert measures.group_coverage(fit, truth) == approx(7 / 9)
    assert [name for name, chosen in measures.selection_frequency(fit).items() if chosen] == ["G=3"]


def test_a_wrong_number_of_groups_has_a_classification_error_but_no_loss():
    truth = {"groups": [1, 1, 2, 2, 3, 3], "coefficients": np.zeros((3, 3))}
    fit = {"groups": [1] * 6, "coefficients": np.zeros((1, 3))}
    assert measures.classification_error(fit, truth) == approx(4 / 6)
    assert measures.squared_error_loss(fit, truth, PANEL) is None
    assert measures.selection_frequency(fit)["other"]


def test_prediction_rmse_is_over_subjects():
    truth = {"new_x": np.array([[0.1], [0.9]]), "new_mean": np.array([0.2, 0.2])}
    assert measures.prediction_rmse({"predict": np.ravel}, truth) == approx(0.5)
    assert measures.prediction_rmse({}, truth) is None


def test_the_method_is_the_estimator_with_its_groups_numbered_as_the_truth_is():
    entries = methods.grouped_gee(
        PANEL, seed=1, level=0.95, truth=TRUTH, settings=SETTINGS, shared=None, correlation="matching"
    )
    fit = wb.grouped_gee(PANEL, family="binomial", correlation="ar1", groups=3)
    assert entries["coefficients"] == approx(TRUTH["coefficients"], abs=0.8)
    assert entries["group2.x2"][0] == entries["coefficients"][1, 2]
    for measure in (measures.classification_error, measures.group_coverage, measures.prediction_rmse):
        assert measure(entries, TRUTH) == approx(measure(fit, TRUTH))


@pytest.mark.parametrize("option", [{"random_starts": 2}, {"correlation_by_group": True}, {"splits": 2}])
def test_the_number_of_groups_is_chosen_under_the_methods_own_options(option):
    def shared(function, **options):
        asked.update(options)
        return function(PANEL, **options)

    asked, given = {}, {"level": 0.95, "truth": TRUTH, "settings": SETTINGS, "shared": shared}
    methods.grouped_gee(PANEL, seed=1, groups=(2, 3), criterion="bic", **given, **option)
    assert option.items() <= asked.items()


def test_grouped_gee_and_the_mixture_share_one_choice_of_groups():
    options = {name: {"groups": [2, 3]} for name in ("grouped_gee", "latent_class_mixture")}
    study = {"sweep": {"dgp": "correlated_binary", "m": 60}, "methods": list(options), "method": options}
    replicate = Replicate(make_plan(load_source(study | {"measures": ["runtime"]})).spec, 0, 1)
    for name in options:
        replicate.fit(name)
    assert len(replicate._shared) == 1


def test_known_groups_is_a_gee_in_each_true_group():
    entries = methods.known_groups(PANEL, level=0.9, truth=TRUTH, settings=SETTINGS)
    fit = gee(PANEL.take(np.flatnonzero(TRUTH["groups"] == 2)), correlation="ar1")
    row = fit.table(0.9).loc[1, ["estimate", "se", "lower", "upper"]]
    assert fit.family == "binomial" and entries["group2.x1"] == approx(tuple(row))
    with pytest.raises(wb.InputError, match="truth has `groups`"):
        methods.known_groups(PANEL, level=0.9, truth={}, settings=SETTINGS)


def far_apart(ids):
    """Two groups 20 SDs apart, with missed visits, and each subject's group as 0 or 1."""
    rng = np.random.default_rng(1)
    groups = rng.integers(2, size=len(ids))
    table = pd.DataFrame({"id": np.repeat(ids, 6), "t": np.tile(np.arange(6), len(ids))})
    table["y"] = 20 * groups.repeat(6) + rng.normal(size=len(table))
    return table[rng.random(len(table)) < 0.8], groups


def errors_of_groups(table, groups):
    truth = {"groups": groups}
    fit = wb.grouped_gee("y ~ t", table, subject="id", groups=2)
    oracle = methods.known_groups(
        table, formula="y ~ t", level=0.95, truth=truth, settings={}, correlation="independence"
    )
    assert np.ptp(oracle["coefficients"][:, 0]) == approx(20, abs=1)
    return [measures.classification_error(found, truth) for found in (fit, {"groups": fit.groups}, oracle)]


def test_true_groups_are_matched_by_id_whatever_their_labels_and_the_order_of_the_rows():
    ids = np.arange(1, 31)
    table, groups = far_apart(ids)
    by_id = pd.Series(groups, ids)[::-1]
    for true in (groups, groups + 1, by_id, by_id.rename(str).map({0: "low", 1: "high"}), by_id.to_dict()):
        assert errors_of_groups(table.sort_values("t", kind="stable"), true) == [0, 0, 0]


def test_true_groups_whose_subjects_are_in_doubt_are_refused():
    ids = np.random.default_rng(1).permutation(30)
    with pytest.raises(wb.InputError, match=r"not clear whose.*pd.Series\(groups, index=ids\)"):
        errors_of_groups(*far_apart(ids))
    table, groups = far_apart(ids)
    with pytest.raises(wb.InputError, match="are not among those of the truth's groups"):
        errors_of_groups(table, pd.Series(groups, ids + 1))
