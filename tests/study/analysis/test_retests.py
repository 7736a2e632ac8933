import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import ndtr, ndtri

import workbench as wb
from workbench.study.analysis.retests import StoredTests, size_adjusted_power

N = 200


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Three tests of the same statistic: one exact, one with too small an SE, and one with limits alone."""
    rng, parts = np.random.default_rng(1), []
    for n, effect in [(10, 0), (10, 0.7), (40, 0), (40, 0.7), (90, 0.7)]:
        b = effect + rng.normal(size=N) / np.sqrt(n)
        cell = pd.DataFrame({"n": n, "effect": effect, "truth": effect, "replicate": range(N), "b": b})
        parts += [
            cell.assign(method="exact", se=n**-0.5),
            cell.assign(method="liberal", se=0.5 * n**-0.5),
            cell.assign(method="limits", lower=b - 1, upper=b + 1),
        ]
    roles = {name: name for name in ("truth", "replicate", "method", "se", "lower", "upper")}
    options = {"by": ["n", "effect"], "measures": ["rejection_rate"], "out": tmp_path_factory.mktemp("tests")}
    return wb.import_results(pd.concat(parts), estimate="b", **roles, **options, plots=[])


def test_rates_at_other_levels_come_from_the_p_values_and_count_the_tests_without_one(results):
    rates = results.rejection_rates([0.01, 0.05])
    at_five = rates[(rates["alpha"] == 0.05) & (rates["method"] != "limits")]
    stored = results.select("rejection_rate", method=["exact", "liberal"])
    assert at_five[["value", "mcse"]].to_numpy() == approx(stored[["value", "mcse"]].to_numpy())
    b = results.estimates.query("n == 10 and effect > 0 and method == 'exact'")["estimate"]
    row = rates.query("n == 10 and effect > 0 and method == 'exact' and alpha == 0.01").iloc[0]
    assert row["value"] == np.mean(b.abs() * np.sqrt(10) > ndtri(0.995))
    without = rates[rates["method"] == "limits"]
    assert without["value"].isna().all() and set(without["unused"]) == {f"{N} had no p-value"}


def test_adjusted_power_takes_its_critical_value_from_the_matching_null_cell(results):
    power = results.size_adjusted_power({"effect": 0}).set_index(["n", "method"])
    sizes = results.estimates.query("n == 10 and method == 'exact'").groupby("effect")["estimate"]
    critical = np.sort(sizes.get_group(0).abs())[-11]  # ten of the 200 lie beyond it
    assert power.loc[(10, "exact"), "value"] == np.mean(sizes.get_group(0.7).abs() > critical)
    assert power.loc[(10, "liberal"), "value"] == power.loc[(10, "exact"), "value"]
    assert power.loc[(90, "exact"), "unused"] == f"{N} had no partner under the null"
    assert results.size_adjusted_power({"effect": 0}, alpha=0.001)["value"].isna().all()


def adjusted(under_null, under_alternative):
    tests = [
        StoredTests({"effect": effect}, "z", "b", np.sort(p_values), len(p_values), 0, bool(effect))
        for effect, p_values in enumerate([under_null, under_alternative])
    ]
    return size_adjusted_power(tests, {"effect": 0}, 0.05).iloc[0]


def test_its_monte_carlo_se_is_its_spread_over_studies_which_the_binomial_one_is_not():
    rng = np.random.default_rng(2)
    rows = pd.DataFrame([adjusted(rng.random(1000), ndtr(rng.normal(-2, 1, 1000))) for _ in range(200)])
    power, spread = ndtr(2 + ndtri(0.05)), rows["value"].std()
    assert rows["value"].mean() == approx(power, abs=0.01)
    assert rows["mcse"].mean() == approx(spread, rel=0.15)
    assert np.sqrt(power * (1 - power) / 1000) < 0.6 * spread


def test_tied_p_values_do_not_raise_the_size():
    tied = np.repeat([0.01, 0.04, 0.5], [3, 10, 87])
    assert adjusted(tied, tied)["value"] == 0.03


@pytest.mark.parametrize(
    ("null", "alpha", "message"),
    [
        ({"efect": 0}, None, "efect"),
        ({"effect": 3}, None, "No cell has effect=3"),
        ({"effect": 0.7}, None, "whose null hypothesis is true"),
        (0, None, "null must hold"),
        ({"effect": 0}, 5, "alpha must lie"),
    ],
)
def test_bad_requests_are_named(results, null, alpha, message):
    with pytest.raises(wb.InputError, match=message):
        results.size_adjusted_power(null, alpha)
