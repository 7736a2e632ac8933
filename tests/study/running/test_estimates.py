"""Each form that a method may return, and which test decides."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import workbench as wb
from tests.support import reference_data
from workbench.data.terms import Term
from workbench.study.planning.plan import reading_rules
from workbench.study.records import ESTIMATE_COLUMNS, ReadingRules
from workbench.study.running.estimates import UnreadError, read_estimates

X = np.array([0.3, 1.9, 0.8, 1.4, -0.2])
MEAN, SE = X.mean(), stats.sem(X)


def read(returned, truth=None, measures=None, **config):
    config = {"level": 0.95, "estimands": None, "measures": measures or ["bias"], **config}
    names, table = read_estimates(returned, {"mu": 0} if truth is None else truth, reading_rules(config, {}))
    return pd.DataFrame(table, names, ESTIMATE_COLUMNS)


@pytest.mark.parametrize(
    "returned",
    [
        {"mu": (1, 0.5)},
        {"mu": np.array([1, 0.5]), "groups": np.array([1, 2]), "label": "a"},
        {"mu": (np.array([1.0]), np.float32(0.5))},
        {"mu": {"se": 0.5, "estimate": 1}},
        {"mu": namedtuple("Pair", "se estimate")(0.5, 1)},
        {"mu": pd.Series({"se": 0.5, "estimate": 1})},
        {"estimate": 1, "se": 0.5, "converged": True},
        namedtuple("Pair", "mu stderr")(1, 0.5),
        namedtuple("Pair", "variance error")(1, 0.5),
        (1, 0.5),
        np.array([1, 0.5]),
        wb.Estimate(1, 0.5),
        pd.Series({"mu": (1, 0.5)}),
        pd.DataFrame({"se": [0.5], "estimate": [1]}, ["mu"]),
        (pd.Series({"mu": 1}), pd.Series({"mu": 0.5})),
    ],
)
def test_plain_forms_are_read(returned):
    assert read(returned)[["truth", "estimate", "se"]].T.to_dict("list") == {"mu": [0, 1, 0.5]}


@pytest.mark.parametrize("returned", [1, np.float64(1), np.array(1.0), pd.Series({"mu": 1})])
def test_an_estimate_alone_has_no_interval_or_test(returned):
    assert read(returned).loc["mu"].dropna().to_dict() == {"truth": 0, "estimate": 1}


@pytest.mark.parametrize(
    "returned",
    [
        {"mu": (1, -1, 3)},
        {"mu": (1, 0.2, -1, 3, 0.5)},
        {"mu": None},
        {"mu": "1"},
        {"mu": True},
        {"mu": np.ones((2, 2))},
        {"mu": {"estimate": 1, "stderr": 2}},
        {"mu": namedtuple("Pair", "b p_value")(1, 0.2)},
        {"mu": namedtuple("Pair", "b pval")(1, 0.2)},
        {"mu": namedtuple("Pair", "b variance")(1, 0.2)},
        {"mu": namedtuple("Pair", "std_error coef")(0.2, 1)},
        {"mu": namedtuple("Row", "b se t p")(1, 0.5, 2, 0.04)},
        stats.ttest_1samp(X + 1, 0).confidence_interval(),
        {"Mu": 1},
        {},
        None,
        True,
        object(),
        pd.Series([1, 0.5]),
        pd.DataFrame({"b": [1]}),
    ],
)
def test_anything_else_shows_the_accepted_forms(returned):
    with pytest.raises(UnreadError, match=r"\(estimate, se\).*wb.Estimate"):
        read(returned)


def test_a_value_without_a_name_needs_one_parameter_to_belong_to():
    truth = {"mu": 0, "sigma": 1}
    assert list(read(2.0, truth, estimands={"s": "sigma"}).index) == ["sigma"]
    assert list(read(wb.Estimate(p_value=0.2), truth, measures=["rejection_rate"]).index) == ["test"]
    for returned, estimands in ((2.0, None), ((2.0, 1.0), {"mu": "mu"})):
        with pytest.raises(UnreadError, match="which of mu, sigma"):
            read(returned, truth, estimands=estimands)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (np.inf, "infinite"),
        (np.nan, "NaN"),
        (np.ma.masked, "NaN"),
        ((1, -1), "negative"),
        ((1, 1, 2, 0), "above the upper"),
    ],
)
def test_impossible_numbers_fail(entry, message):
    with pytest.raises(ValueError, match=message):
        read({"mu": entry})


def test_entries_for_a_measure_of_the_fit_are_left_alone():
    returned = {"mu": 1.0, "ci": (-3.0, -1.0), "bic": np.inf, "groups": np.array([1, 2])}
    assert read_estimates(returned, {"mu": 0}, ReadingRules(scores_fits=True))[0] == ("mu", "bic")
    assert read_estimates(object(), {"mu": 0}, ReadingRules(scores_fits=True))[0] == ()


def test_in_a_fit_only_a_tail_parameter_may_be_infinite():
    def fit(term):
        numbers = {"estimate": np.array([np.inf]), "covariance": np.full((1, 1), np.nan)}
        return wb.Fit(title="", terms=(term,), converged=True, n_obs=1, n_subjects=1, **numbers)

    assert read(fit(Term("noise", "nu")))["estimate"].item() == np.inf
    with pytest.raises(ValueError, match="mu is infinite"):
        read(fit(Term("mean", "mu")))


def test_own_p_value_then_own_limits_then_t_then_z():
    def rejected(**given):
        return read(wb.Estimate(2.2, 1, **given))["rejected"].item()

    assert rejected() == 1
    assert rejected(df=5) == 0
    assert rejected(df=5, lower=0.1, upper=4) == 1
    assert rejected(df=5, lower=0.1, upper=4, p_value=0.06) == 0
    assert np.isnan(rejected(p_value=np.nan)) and np.isnan(rejected(lower=np.nan, upper=np.nan))


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("null", [0, 0.5, {"mean": 2}])
def test_t_tests_are_scipys(alternative, null):
    row = read(
        wb.Estimate(MEAN, SE, df=4), alternative=alternative, null_value=null, estimands={"mean": "mu"}
    )
    test = stats.ttest_1samp(X, 2 if isinstance(null, dict) else null, alternative=alternative)
    limits = stats.ttest_1samp(X, 0).confidence_interval()
    assert list(row.loc["mu", ["p_value", "lower", "upper"]]) == pytest.approx([test.pvalue, *limits])


def test_scipys_result_is_a_p_value_and_not_a_pair():
    test = stats.ttest_1samp(X, 0)
    for returned in (test, {"mu": test}):
        assert read(returned).loc["mu"].dropna().to_dict() == {
            "truth": 0,
            "p_value": test.pvalue,
            "rejected": 0,
        }


def test_only_one_sided_limits_decide_a_one_sided_test():
    assert read(wb.Estimate(1, lower=0.1), alternative="greater")["rejected"].item() == 1
    assert read(wb.Estimate(1, lower=0.1), alternative="greater", null_value=0.2)["rejected"].item() == 0
    assert np.isnan(read({"mu": (1, 0.3, 0.1, 1.9)}, alternative="greater")["rejected"].item())


def test_a_fit_rejects_where_its_interval_ends():
    fit = wb.lmm("Reaction ~ Days + (1 | Subject)", reference_data("sleepstudy.csv"))
    for name in ("Days", "noise.variance"):
        limit = read(fit, level=0.9).loc[name, "lower"]
        assert read(fit, null_value=limit).loc[name, "p_value"] == pytest.approx(0.1)
        assert read(fit, null_value=limit, alternative="greater").loc[name, "p_value"] == pytest.approx(0.05)
    assert np.isnan(read(fit).loc["noise.variance", "rejected"])


@pytest.mark.parametrize(
    "config",
    [{"alternative": "more"}, {"null_value": "a"}, {"null_value": {"b": 1}, "estimands": {"a": "mu"}}],
)
def test_a_bad_hypothesis_is_refused(config):
    with pytest.raises(wb.InputError):
        read(1.0, **config)


def test_a_masked_se_is_no_se():
    for entry in ((1, np.ma.masked), np.ma.array([1, 0.5], mask=[False, True])):
        assert read({"mu": entry}).loc["mu"].dropna().to_dict() == {"truth": 0, "estimate": 1}


def test_a_named_tuple_of_parameters_is_not_an_estimate_and_its_se():
    line = namedtuple("Line", "intercept mu")(3, 1)
    assert read(line).loc["mu"].dropna().to_dict() == {"truth": 0, "estimate": 1}


def test_a_p_value_beside_the_parameters_is_not_passed_over_in_silence():
    with pytest.warns(UserWarning, match="p_value stands beside"):
        read({"mu": (1, 0.1), "p_value": 0.5})
