"""A verdict is honest."""

import shutil

import numpy as np
import pandas as pd
import pytest

import workbench as wb
from tests.studies import write_study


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
    assert (row["verdict"], row["note"], row["published"]) == ("agrees", "", 0.1)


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
