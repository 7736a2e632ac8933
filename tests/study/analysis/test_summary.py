"""The summary against a plain recomputation from the stored estimates, and against the toy's exact law."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import workbench as wb
from tests.studies import stored, write_study
from workbench.study.measures.performance import BUILT_IN

N = 1000


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    study = write_study(
        tmp_path_factory.mktemp("summary"),
        sweep={"dgp": "toy", "m": 50},
        dgp={"toy": {"mu": 0.25}},
        methods=["means", "jittered", "naive"],
        estimands={"mu": "Intercept"},
        measures=[*BUILT_IN, "distance"],
        reference="means",
        level=0.9,
        replicates=N,
    )
    return wb.run_study(study)


def value(results, measure, method):
    return results.select(measure, method=method)[["value", "mcse"]].squeeze()


def test_each_measure_is_what_its_name_says(results):
    fits = results.estimates.query("method == 'naive'")
    error, seconds = fits["estimate"] - 0.25, results.fits.query("method == 'naive'")["seconds"]
    expected = {
        "estimate": fits["estimate"].mean(),
        "bias": error.mean(),
        "relative_bias": error.mean() / 0.25,
        "empirical_se": error.std(),
        "model_se": np.sqrt((fits["se"] ** 2).mean()),
        "mean_se": fits["se"].mean(),
        "mse": (error**2).mean(),
        "median_mse": (error**2).median(),
        "coverage": (error.abs() < 1.6448536 * fits["se"]).mean(),
        "width": 2 * 1.6448536 * fits["se"].mean(),
        "rejection_rate": (fits["estimate"].abs() > 1.6448536 * fits["se"]).mean(),
        "distance": error.abs().mean(),
        "median_distance": error.abs().median(),
        "mean_seconds": seconds.mean(),
        "median_seconds": seconds.median(),
    }
    assert {name: value(results, name, "naive")["value"] for name in expected} == pytest.approx(expected)
    assert results.summary["mcse"].notna().all()


@pytest.mark.parametrize(
    ("measure", "method", "exact"),
    [
        ("bias", "means", 0),
        ("empirical_se", "means", np.sqrt((1 + 1 / 3) / 50)),
        ("mse_difference", "jittered", 1 / 150),
        ("relative_efficiency", "jittered", (1 + 1 / 3) / (1 + 2 / 3)),
    ],
)
def test_the_exact_answer_is_within_the_error_bar(results, measure, method, exact):
    found, mcse = value(results, measure, method)
    assert abs(found - exact) < 4 * mcse


def test_differences_are_paired_by_replicate(results):
    wide = results.estimates.pivot(index="replicate", columns="method", values="estimate")
    gaps = wide["jittered"] - wide["means"]
    assert list(value(results, "bias_difference", "jittered")) == pytest.approx([gaps.mean(), gaps.sem()])
    assert gaps.sem() < 0.6 * value(results, "bias", "means")["mcse"]


@pytest.mark.usefixtures("no_workers")
def test_target_mcse_adds_whole_batches_where_they_are_needed(tmp_path):
    study = write_study(tmp_path, sweep={"dgp": "toy", "m": [10, 400]}, methods=["means"])
    results = wb.run_study(study, target_mcse=0.04, target_measure="bias")
    small, large = results.select("bias")["n_used"]
    assert (results.select("bias")["mcse"] <= 0.04).all()
    assert large == 20 and small > 20 and small % 20 == 0
    assert results.estimates.query("m == 10")["estimate"][: small - 20].sem() > 0.04
    assert_frame_equal(
        wb.run_study(study, replicates=small).select("bias", m=10), results.select("bias", m=10)
    )


@pytest.mark.usefixtures("no_workers")
def test_limits_cut_cells_and_the_table_shows_the_count(tmp_path):
    limits = [
        {"when": {"m": 20}, "replicates": 5},
        {"when": {"m": 20, "method": "jittered"}, "replicates": 0},
    ]
    results = wb.run_study(write_study(tmp_path, limits=limits))
    assert len(stored(results.folder)) == 45
    assert list(results.pivot("bias", "m", "method")["replicates"]) == ["20", "5"]


def test_a_study_runs_from_functions_defined_on_the_spot(tmp_path):
    shift = 10

    @wb.register_dgp
    def local_dgp(rng, m=5):
        return wb.Panel.from_arrays(range(m), rng.random(m), np.ones(m)), {"centre": 0.5}

    @wb.register_method
    def local_method(panel):
        return {"centre": panel.y.mean() + shift}

    study = {"sweep": {"dgp": local_dgp}, "methods": [local_method], "measures": ["bias"], "plots": []}
    results = wb.run_study(study, replicates=30, jobs=1, out=tmp_path)
    assert results.summary["value"].item() == pytest.approx(10, abs=0.1)
