import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import workbench as wb

ROLES = {"estimate": "b", "truth": 0.5, "replicate": "dataset", "by": ["n"], "plots": []}


@pytest.fixture
def theirs():
    index = pd.MultiIndex.from_product(
        [[50, 20], range(0, 400, 2), ["cc", "mi"]], names=["n", "dataset", "method"]
    )
    rng = np.random.default_rng(1)
    b = 0.55 + 0.1 * rng.normal(size=400).repeat(2) + 0.03 * rng.normal(size=800)
    return pd.DataFrame({"b": b, "se": rng.uniform(0.08, 0.1, 800)}, index).reset_index()


def test_a_studys_own_estimates_give_its_summary_again(toy_results, tmp_path):
    measures = ["bias", "empirical_se", "coverage"]
    table = toy_results.estimates.sample(frac=1, random_state=1)
    results = wb.import_results(table, by=["dgp", "m"], measures=measures, plots=[], out=tmp_path)
    ours, again = (
        each.select(measures).sort_values(["m", "method", "measure"], ignore_index=True)
        for each in (toy_results, results)
    )
    assert_frame_equal(again, ours)


def test_the_measures_of_morris_white_and_crowther(theirs, tmp_path):
    measures = ["bias_eliminated_coverage", "relative_se_error"]
    rows = wb.import_results(theirs, **ROLES, measures=measures, out=tmp_path).select(
        measures, n=20, method="mi"
    )
    b, se = theirs.query("n == 20 and method == 'mi'")[["b", "se"]].to_numpy().T
    covered, ratio = np.mean(abs(b - b.mean()) < 1.959964 * se), np.sqrt(np.mean(se**2)) / b.std(ddof=1)
    normal_theory = ratio * np.sqrt(np.var(se**2, ddof=1) / (800 * np.mean(se**2) ** 2) + 1 / 398)
    assert list(rows["value"]) == pytest.approx([covered, ratio - 1])
    assert rows["mcse"].iloc[0] == pytest.approx(np.sqrt(covered * (1 - covered) / 200))
    assert rows["mcse"].iloc[1] == pytest.approx(normal_theory, rel=0.2)


def test_gaps_are_counted_and_pairs_go_by_the_replicates_name(theirs, tmp_path):
    theirs.loc[1, "b"], theirs.loc[3, "b"], theirs.loc[5, "se"] = np.nan, np.inf, np.nan
    theirs = theirs.drop(7).sample(frac=1, random_state=2)
    results = wb.import_results(theirs, **ROLES, reference="cc", out=tmp_path)
    row = results.select("coverage", n=50, method="mi").squeeze()
    assert list(row[["n_attempted", "n_used", "n_failed"]]) == [200, 196, 3]
    assert row["unused"] == "3 had no estimate; 1 had no interval"
    wide = (
        theirs.replace(np.inf, np.nan).query("n == 50").pivot(index="dataset", columns="method", values="b")
    )
    gaps, paired = wide["mi"] - wide["cc"], results.select("bias_difference", n=50).squeeze()
    assert [paired["value"], paired["mcse"]] == pytest.approx([gaps.mean(), gaps.sem()])
    assert list(results.fits.query("status != 'ok'")["replicate"]) == [0, 2, 6]


def test_each_method_keeps_its_own_test(tmp_path):
    table = {
        "method": ["z", "t", "own"],
        "b": 2.2,
        "se": 1,
        "df": [None, 5, 5],
        "p_value": [None, None, 0.01],
    }
    results = wb.import_results(table, estimate="b", measures="rejection_rate", plots=[], out=tmp_path)
    assert list(results.summary["value"]) == [1, 0, 1]


def test_the_command_reads_a_stata_file_and_the_folder_opens_again(theirs, tmp_path, cli):
    theirs.astype({"n": "float32", "dataset": float}).rename(columns={"n": "df"}).to_stata(
        tmp_path / "sims.dta"
    )
    flags = "--estimate b --truth 0.5 --replicate dataset --by df --reference cc --plots zip"
    code, out, _ = cli("import", tmp_path / "sims.dta", *flags.split(), "--out", tmp_path / "out")
    assert code == 0 and "800 fits, 0 failed" in out
    assert cli("report", tmp_path / "out")[:2] == (0, out)
    assert set(wb.load_results(tmp_path / "out").estimates["df"]) == {20, 50}
    assert (tmp_path / "out" / "figures" / "zip_b.png").exists()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: pd.concat([t, t[5:6]]), {}, "rows 6 and 801 both have n = 50, method = mi, dataset = 4"),
        (lambda t: t, {"by": []}, "duplicated.*by="),
        (lambda t: t, {"se": "stderr"}, "se= 'stderr'"),
        (lambda t: t.drop(columns="n"), {}, "by= 'n'"),
        (lambda t: t.drop(columns="se"), {"measures": ["coverage"]}, "coverage needs"),
        (lambda t: t, {"truth": None, "measures": ["bias"]}, "bias needs truth="),
        (lambda t: t.assign(b=t["b"].astype(object).mask(t.index == 2, "oops")), {}, "row 3 has 'oops'"),
        (lambda t: t.assign(se=-t["se"]), {}, "Row 1 .* negative"),
        (lambda t: t.assign(method=t["method"].mask(t.index == 1)), {}, "'method' is blank in row 2"),
        (lambda t: t, {"replicate": None, "reference": "cc"}, "replicate="),
        (lambda t: t, {"reference": "CC"}, "Did you mean 'cc'"),
        (lambda t: t.assign(lower=0, ucl=1), {}, "other limit with upper="),
        (lambda t: t[:0], {}, "no rows"),
    ],
)
def test_bad_input_is_named(theirs, tmp_path, change, options, message):
    with pytest.raises(wb.InputError, match=message):
        wb.import_results(change(theirs), **ROLES | options, out=tmp_path)


def test_a_studys_folder_is_not_overwritten(theirs, toy_results):
    with pytest.raises(wb.InputError, match="no import wrote"):
        wb.import_results(theirs, **ROLES, out=toy_results.folder)
