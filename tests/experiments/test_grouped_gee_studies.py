import numpy as np
import pandas as pd
from pytest import approx

import workbench as wb


def test_the_prediction_study_compares_all_methods_but_the_tree(tmp_path):
    options = {"scale": "smoke", "sweep": {"scenario": ["S1"]}, "out": tmp_path, "jobs": 1}
    compared = wb.run_study("ggee_prediction", **options).comparison.set_index("method")
    assert len(compared) == 6 and not compared["n_failed"].any()
    assert list(compared.index[compared["verdict"] == "not comparable"]) == ["mixed_model_tree"]
    assert compared.loc["ggee_ex", "value"] < compared.loc["random_coefficients", "value"]
    assert r"\[12.6\]" in (tmp_path / "tables" / "table4_prediction.md").read_text()


def test_the_health_study_lays_out_the_fit_of_the_users_file(tmp_path):
    rng, person, wave = np.random.default_rng(1), np.repeat(np.arange(300), 8), np.tile(np.arange(8), 300)
    codes = {"gender": 2, "race": 3, "education": 5}
    table = pd.DataFrame({name: rng.integers(1, top + 1, 300)[person] for name, top in codes.items()})
    table = table.assign(id=person, t=wave + 1, age=rng.integers(50, 60, 300)[person] + 2 * wave)
    table["srhs"] = rng.integers(1, 4, 2400) + person % 2
    table.to_csv(tmp_path / "health.csv", index=False)
    options = {"scale": "smoke", "data": str(tmp_path / "health.csv"), "out": tmp_path / "out", "jobs": 1}
    results = wb.run_study("ggee_health", **options)
    found = results.select("estimate", method="kmeans_start").set_index("parameter")["value"]
    sizes, shares = found.filter(regex="size").to_numpy(), found.filter(regex=r"healthy\.1").to_numpy()
    assert sizes.sum() == 300 and sizes @ shares == approx((table["srhs"][wave == 0] <= 2).sum())
    assert "Simulated" not in (tmp_path / "out" / "tables" / "table5_coefficients.md").read_text()
    assert (tmp_path / "out" / "figures" / "figure1_groups.pdf").exists()
