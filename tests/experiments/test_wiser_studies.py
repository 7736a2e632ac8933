import numpy as np
import pytest

import workbench as wb
from workbench.dgp.accord import ACCORD, accord_table
from workbench.study.measures.wiser import component_mse, failed_or_mse_above_1


def test_the_errors_leave_out_the_intercept_of_tau_and_count_covariances_twice():
    errors = {"Intercept": 1, "x2": 3, "within.Intercept": 9, "within.w2": 2}
    errors |= {"random.var(a)": 1, "random.cov(a,b)": 2, "random.var(b)": 3, "scale.variance": 9}
    truth = dict.fromkeys(errors, 0.0)
    assert component_mse(errors, truth) == {"beta": 5, "tau": 4, "sigma_gamma": 4.5}
    assert failed_or_mse_above_1(errors, truth) == {"tau": 1}


def test_the_accuracy_study_compares_only_the_papers_procedure(tmp_path):
    results = wb.run_study("wiser_accuracy", scale="smoke", out=tmp_path, jobs=1)
    compared = results.comparison
    assert len(compared) == 8 * 14 and set(compared["method"]) == {"wiser_two_rounds"}
    assert set(compared.loc[compared["measure"] == "mean_seconds", "verdict"]) == {"not comparable"}
    for name in ("tables/mse.tex", "tables/coverage_heavy_tailed.md", "figures/figure3_mse.pdf"):
        assert (tmp_path / name).stat().st_size > 500


def test_a_case_study_lays_out_the_fit_of_the_users_file(tmp_path):
    table = accord_table(np.random.default_rng(1), 800)
    table.to_csv(tmp_path / "accord.csv", index=False)
    results = wb.run_study("wiser_accord", data=str(tmp_path / "accord.csv"), out=tmp_path / "out", jobs=1)
    fit = wb.wiser(ACCORD.formula, table, variance=ACCORD.variance, rounds=2)
    assert results.select("estimate")["value"].to_numpy() == pytest.approx(fit.estimate)
    text = (tmp_path / "out" / "tables" / "table4.md").read_text()
    assert f"{fit.coef('within')[-1]:.4f}" in text and "Simulated" not in text


def test_simulated_results_never_replace_those_of_a_file(tmp_path):
    accord_table(np.random.default_rng(1), 300).to_csv(file := tmp_path / "accord.csv", index=False)
    options = {"out": tmp_path / "out", "jobs": 1}
    real = wb.run_study("wiser_accord", data=str(file), **options)
    with pytest.raises(wb.InputError, match="holds results from the file .*accord.csv"):
        wb.run_study("wiser_accord", fresh=True, **options)
    assert wb.load_results(real.folder).summary.equals(real.summary)
