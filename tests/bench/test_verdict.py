from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import workbench as wb
from workbench.bench.answers import answer_of, discrepancy
from workbench.bench.digests import changed_columns, column_digests
from workbench.bench.verdict import CaseMeasurement, GateRules, judge, judge_case

NOISE = np.exp(np.random.default_rng(1).normal(0, 0.05, (2, 31)))


def reading(times, **changes):
    plain = CaseMeasurement([1.0, np.nan], 1e-6, 4, 10**7, seconds=list(times), yardsticks=list(times))
    return replace(plain, **changes)


def faults(now, before, paired=True, **rules):
    return set(judge_case("case", now, before, paired, GateRules(**rules)).faults)


@pytest.mark.parametrize("paired", [True, False])
@pytest.mark.parametrize(("factor", "found"), [(0.5, set()), (1, set()), (1.06, set()), (1.25, {"time"})])
def test_a_slowdown_must_pass_the_threshold(paired, factor, found):
    assert faults(reading(factor * NOISE[0]), reading(NOISE[1]), paired) == found


@pytest.mark.parametrize("paired", [True, False])
def test_a_large_ratio_that_is_noise_fails_the_rank_test(paired):
    verdict = judge(reading([2, 0.4, 2.1, 0.3, 1.9, 0.45, 2.2]), reading(np.ones(7)), paired, GateRules())
    assert verdict.ratio > 1.5 and not verdict.faults


def test_pairing_sees_through_a_drifting_machine():
    drift = np.geomspace(1, 30, 31)
    now, before = reading(1.25 * drift * NOISE[0]), reading(drift * NOISE[1])
    assert faults(now, before, paired=True) == {"time"}
    assert faults(now, before, paired=False) == set()


@pytest.mark.parametrize(
    ("change", "found"),
    [
        ({"answer": [1 + 1e-8, np.nan]}, set()),
        ({"answer": [1 + 1e-5, np.nan]}, {"answers"}),
        ({"answer": [1.0, 2.0]}, {"answers"}),
        ({"answer": [1.0]}, {"answers"}),
        ({"iterations": 3}, {"iterations"}),
        ({"peak_bytes": 1.2e7}, set()),
        ({"peak_bytes": 1.3e7}, {"memory"}),
    ],
)
def test_a_faster_result_can_still_fail(change, found):
    now, before = reading(NOISE[0] / 2, **change), reading(NOISE[1])
    assert faults(now, before) == found
    assert faults(now, before, checks=("time",)) == set()


def test_an_error_fails_whatever_is_checked_and_so_does_a_case_that_is_not_compared():
    assert faults(CaseMeasurement(error="no"), reading(NOISE[1]), checks=("time",)) == {"error"}
    for now, before in [
        (reading(NOISE[0]), None),
        (None, reading(NOISE[0])),
        (reading(NOISE[0]), CaseMeasurement(error="no")),
    ]:
        assert faults(now, before) == {"not compared"} and faults(now, before, accepted=("c*",)) == set()
        assert (faults(now, before, accepts_new=True) == set()) == (before is None)


@pytest.mark.parametrize("rules", [{"checks": ("tim",)}, {"threshold": 0.1}, {"threshold": np.nan}])
def test_bad_rules(rules):
    with pytest.raises(wb.InputError):
        GateRules(**rules)


def test_a_large_number_hides_no_change_in_a_small_one_and_zero_may_round():
    assert discrepancy([1e9, 1, 2, 3], [1e9, 1.1, 2, 3]) > 0.05
    assert discrepancy([1e-17, 1, 2], [-1e-17, 1, 2]) < 1e-12


def test_the_digest_of_a_long_array_notices_values_and_order():
    values = np.random.default_rng(1).normal(size=10_000)
    edited = values.copy()
    edited[17] += 0.1
    assert len(answer_of(values)) < 10
    for other in (edited, values[::-1], values[:-1]):
        assert discrepancy(answer_of(other), answer_of(values)) > 1e-5


def test_the_answer_of_a_dict_holds_its_numbers_in_any_order_of_keys():
    assert answer_of({"x": (1.5, 0.1), "notes": "text", "converged": True}).tolist() == [1, 1.5, 0.1]


@pytest.mark.parametrize(
    "returned",
    [
        lambda b: {"b": wb.Estimate(b, 0.5, df=9)},
        lambda b: pd.Series({"b": (b, 0.5)}),
        lambda b: SimpleNamespace(slope=b),
        lambda b: type("Mine", (), {"__init__": lambda self: setattr(self, "slope", b)})(),
        lambda b: type("Results", (), {"params": np.array([b])})(),
    ],
)
def test_a_flipped_sign_shows_in_whatever_a_method_returns(returned):
    assert discrepancy(answer_of(returned(1.0)), answer_of(returned(-1.0))) > 1


def trial(**changes):
    rng = np.random.default_rng(1)
    columns = {
        "cost": rng.normal(size=200) * 1e9,
        "dose": rng.random(200) * 1e-9,
        "event": rng.random(200) < 0.3,
    }
    columns |= {"arm": rng.choice(["a", "b"], 200), "day": pd.date_range("2020-01-01", periods=200)}
    return pd.DataFrame(columns).assign(**changes)


@pytest.mark.parametrize(
    ("column", "change"),
    [
        ("dose", lambda table: table["dose"] * 1.001),
        ("event", lambda table: ~table["event"]),
        ("arm", lambda table: table["arm"].to_numpy()[::-1]),
        ("day", lambda table: table["day"] + pd.Timedelta(days=1)),
        ("added", 1),
    ],
)
@pytest.mark.parametrize("container", [lambda table: table, lambda table: dict(table.items())])
def test_each_column_is_compared_on_its_own_scale_whatever_it_holds(column, change, container):
    before, now = column_digests(container(trial())), column_digests(container(trial(**{column: change})))
    assert changed_columns(now, before, 1e-6) == [column]
    rounded = trial(dose=lambda table: table["dose"] * (1 + 1e-12))
    assert not changed_columns(column_digests(container(rounded)), before, 1e-6)


@pytest.mark.parametrize("width", [3, 100])
def test_a_small_column_of_a_matrix_and_a_text_count(width):
    matrix = np.random.default_rng(1).normal(size=(50, width)) * np.geomspace(1e-9, 1e9, width)
    before = column_digests((matrix, {"choice": "ar1", "notes": "took 0.1 s"}))
    assert not changed_columns(column_digests((matrix, {"choice": "ar1", "notes": "took 2 s"})), before, 1e-6)
    matrix[:, 0] *= 1.01
    assert len(changed_columns(column_digests((matrix, {"choice": "none"})), before, 1e-6)) == 2
