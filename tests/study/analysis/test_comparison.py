"""A verdict is honest."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import workbench as wb
from tests.studies import write_study
from workbench.study.analysis import comparison
from workbench.study.analysis.comparison import by_chance, pooled_z
from workbench.study.analysis.published import match_to_study
from workbench.study.measures import statistics
from workbench.study.planning.config import load_source

WEAK = "Half the published value would also have passed."


@pytest.fixture
def compare(tmp_path, toy_results):
    """The comparison of the toy's bias at m = 10 with one published row."""
    shutil.copytree(toy_results.folder, tmp_path / "out")

    def run(published, *overrides, **config):
        row = {"m": 10, "method": "means", "parameter": "Intercept", "measure": "bias", **published}
        pd.DataFrame([row]).to_csv(tmp_path / "published.csv", index=False)
        study = write_study(tmp_path, published="published.csv", **config)
        return wb.run_study(study, *overrides).comparison.squeeze()

    return run


def test_z_joins_both_monte_carlo_errors_and_the_rounding(compare):
    row = compare({"value": "0.1", "mcse": 0.05})
    assert row["z"] == pytest.approx((row["value"] - 0.1) / np.sqrt(row["mcse"] ** 2 + 0.05**2 + 0.1**2 / 12))
    assert (row["verdict"], row["note"], row["published"]) == ("uninformative", WEAK, 0.1)


def test_without_their_error_ours_is_scaled_to_their_replicates(compare):
    row = compare({"value": "0.100000", "replicates": 5})
    assert row["z"] == pytest.approx((row["value"] - 0.1) / (row["mcse"] * np.sqrt(1 + 20 / 5)))


def test_a_cell_that_differs_has_a_cause_or_says_that_it_has_none(compare):
    row = compare({"value": "5.0"}, notes=[{"when": {"m": 20}, "note": "Of another cell."}])
    assert (row["verdict"], row["note"]) == ("differs", "The cause is unknown.")
    row = compare({"value": "5.0"}, notes=[{"when": {"measure": "bias"}, "note": "A misprint."}])
    assert (row["verdict"], row["note"]) == ("differs", "A misprint.")


def test_a_note_can_bar_a_comparison(compare):
    row = compare({"value": "0.0"}, notes=[{"when": {}, "note": "Another design.", "comparable": False}])
    assert (row["verdict"], row["note"]) == ("not comparable", "Another design.")


def test_an_override_of_the_design_is_not_compared(compare):
    row = compare({"value": "0.0"}, "dgp.toy.mu=2")
    assert row["verdict"] == "not comparable" and "dgp.toy" in row["note"]


def test_a_bad_published_file_is_refused_before_the_run(compare):
    with pytest.raises(wb.InputError, match="numbers in value"):
        compare({"value": "about 3"})


def test_a_report_judges_again_by_the_notes_of_today(compare, tmp_path, cli):
    compare({"value": "5.0"})
    shutil.rmtree(tmp_path / "out" / "replicates")
    study = write_study(tmp_path, published="published.csv", notes=[{"when": {}, "note": "A misprint."}])
    code, out, _ = cli("report", study)
    assert code == 0 and "1 differ" in out
    assert list(wb.load_results(tmp_path / "out").comparison["note"]) == ["A misprint."]


@wb.register_measure(summary={"own_share": "mean", "own_count": "count"})
def own_event(estimates):
    return estimates["Intercept"] > 0


def judge(measure, *cells, statistic=statistics.proportion):
    """Each cell is our scores, then the published value and its replicates."""
    keys = {"method": "lmm", "parameter": "", "measure": measure}
    ours, theirs = [], []
    for m, (scores, value, replicates) in enumerate(cells):
        pooled = statistic(np.asarray(scores, float))
        ours.append({"m": m, **keys, "value": pooled.value, "mcse": pooled.mcse, "n_used": len(scores)})
        theirs.append({"m": str(m), **keys, "value": value, "replicates": str(replicates)})
    source = load_source({"sweep": {"dgp": "lmm_normal"}, "methods": "lmm", "measures": "own_event"})
    published = match_to_study(pd.DataFrame(theirs), source, ["dgp", "m"], "theirs.csv")
    return comparison.compare(source, pd.DataFrame(ours).assign(dgp="lmm_normal"), published)


def events(k, n):
    return np.arange(n) < k


@pytest.mark.parametrize(
    ("measure", "statistic", "value"),
    [
        ("coverage", statistics.proportion, "0.940"),
        ("own_share", statistics.mean, "0.940"),
        ("own_count", statistics.count, "940"),
    ],
)
def test_shares_and_counts_get_fishers_exact_test(measure, statistic, value):
    row = judge(measure, (events(99, 100), value, 1000), statistic=statistic).squeeze()
    tail = stats.fisher_exact([[99, 1], [940, 60]], alternative="greater").pvalue
    assert row["z"] == pytest.approx(stats.norm.isf(tail)) and row["verdict"] == "agrees"


def test_a_true_share_differs_no_more_often_than_the_level_allows():
    pairs = [(k, j) for k in range(82, 101) for j in range(915, 985, 3)]
    rows = judge("coverage", *((events(k, 100), f"{j / 1000:.3f}", 1000) for k, j in pairs))
    chances = np.array([stats.binom.pmf(k, 100, 0.95) * stats.binom.pmf(j, 1000, 0.95) for k, j in pairs])
    assert 0 < chances[rows["verdict"] == "differs"].sum() / chances.sum() < 0.0027


def test_a_mean_between_0_and_1_is_not_taken_for_a_share():
    row = judge("own_share", ([0.49, 0.51] * 50, "0.450", 100), statistic=statistics.mean).squeeze()
    assert row["verdict"] == "differs" and pd.isna(row["n_events"])


def test_a_total_of_other_scores_is_scaled_to_our_replicates():
    row = judge("own_count", ([2, 4] * 50, "3000", 1000), statistic=statistics.count).squeeze()
    assert (row["z"], row["verdict"]) == (0, "agrees")


@pytest.mark.parametrize(
    ("k", "value", "verdict"),
    [
        (1000, "1", "uninformative"),
        (0, "0.000", "uninformative"),
        (4, "0.005", "uninformative"),
        (52, "0.05", "agrees"),
        (900, "1", "differs"),
        (40, "0.005", "differs"),
        (950, "95", "differs"),
    ],
)
def test_a_share_that_could_hardly_differ_is_uninformative(k, value, verdict):
    assert judge("rejection_rate", (events(k, 1000), value, 1000)).squeeze()["verdict"] == verdict


def test_cells_that_each_pass_can_differ_together_unless_they_share_their_data():
    rows = judge("own_count", *[(events(6, 1000), "2", 1000)] * 20, statistic=statistics.count)
    assert "differs" not in set(rows["verdict"]) and by_chance(rows) == pytest.approx(20 * 0.0027, rel=1e-3)
    assert pooled_z(rows, ["m"]) == pytest.approx(stats.norm.isf(stats.binom.sf(119, 160, 0.5)), rel=0.01)
    assert pooled_z(rows, ["dgp"]) == pytest.approx(pooled_z(rows, ["m"]) / np.sqrt(20))

    rows = judge("bias", *[([0.9, 1.1] * 50, "0.980", 100)] * 9, statistic=statistics.mean)
    assert set(rows["verdict"]) == {"agrees"}
    assert (pooled_z(rows, ["m"]), pooled_z(rows, ["dgp"])) == pytest.approx((3 * rows["z"][0], rows["z"][0]))
