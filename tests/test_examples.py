"""The tutorial and the worked examples run, and the docs show the examples as they are."""

import re
import shlex

import pytest
from scipy import stats

import workbench as wb
from tests.studies import stored
from tests.support import ROOT
from workbench.study.plugins import METHODS

EXAMPLES = ROOT / "examples"


def blocks(page):
    text = (ROOT / "docs" / "studies" / page).read_text(encoding="utf-8")
    return re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def test_the_tutorial_word_for_word(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    for language, code in blocks("tutorial.md"):
        if language == "python":
            with open("my_study/study.py", "a") as file:
                file.write(code)
        for line in code.splitlines() if language == "sh" else []:
            status, _, err = cli(*shlex.split(line)[1:])
            assert status == 0, f"{line}\n{err}"
    assert sum(len(code.splitlines()) for _, code in blocks("tutorial.md")) < 30
    results = wb.load_results("results/my_study/quick")
    coverage = results.select("coverage").groupby("method")
    assert coverage["value"].max()["pooled"] < 0.9 < coverage["value"].min()["subject_means"]
    assert coverage["mcse"].max().max() <= 0.02
    assert results.select("bias_difference", method="subject_means")["value"].abs().max() < 1e-8
    assert not stored(results.folder).duplicated(["cell", "method", "replicate"]).any()
    assert "subject_means" in (results.folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["dropout_trial", "stepped_wedge", "diary", "crossed_items", "welch"])
def test_an_example_is_short_and_the_docs_show_it_whole(name):
    files = [file.read_text(encoding="utf-8") for file in (EXAMPLES / name).glob("study.*")]
    assert 0 < sum(len(text.splitlines()) for text in files) <= 60
    assert set(files) <= {code for _, code in blocks("examples.md")}


def smoke(name, tmp_path):
    results = wb.run_study(EXAMPLES / name, scale="smoke", jobs=1, plots=[], out=str(tmp_path))
    assert (results.summary["n_used"] == 3).all()
    return results


def test_the_trial_compares_seven_analyses_of_one_effect(tmp_path):
    effects = smoke("dropout_trial", tmp_path).estimates.query("parameter == 'effect'")
    assert effects.groupby("method").size().to_dict() == dict.fromkeys(
        ["complete_cases", "locf", "gee", "weighted_gee", "lmm", "mmrm", "impute"], 9
    )
    assert (effects["truth"] == 0.5).all() and ((effects["estimate"] - 0.5).abs() < 4 * effects["se"]).all()


@pytest.mark.parametrize(
    ("name", "fuller"), [("stepped_wedge", "cluster_period"), ("crossed_items", "slopes")]
)
def test_the_fuller_random_effects_give_larger_errors(name, fuller, tmp_path):
    effects = smoke(name, tmp_path).estimates.query("parameter in ['treatment', 'priming']")
    assert (effects["truth"] == effects["effect"]).all()
    mean_errors = effects.groupby("method")["se"].mean()
    assert len(mean_errors) == 2 and mean_errors.idxmax() == fuller


def test_the_three_t_tests_are_scipys(tmp_path):
    results = smoke("welch", tmp_path)
    assert set(results.summary["trim"].dropna()) == {0.1, 0.2, 0.3}
    assert "Yuen, trim = 0.2" in (tmp_path / "tables" / "rejections.md").read_text(encoding="utf-8")
    table, _ = wb.simulate("two_groups", n1=13, n2=21, sd2=2, shift=1)
    a, b = table["y"][13:], table["y"][:13]
    for trim, pooled in [(0, True), (0, False), (0.2, False)]:
        ours = METHODS["t_test"].function(table, trim, pooled)["difference"]
        theirs = stats.ttest_ind(a, b, equal_var=pooled, trim=trim)
        assert (ours.estimate / ours.se, ours.df) == pytest.approx((theirs.statistic, theirs.df))


def test_the_diary_model_with_serial_correlation_is_the_more_precise(tmp_path):
    errors = smoke("diary", tmp_path).estimates.query("parameter == 'stress'").groupby("method")["se"].mean()
    assert errors["days_and_ar1"] < errors["persons"]
