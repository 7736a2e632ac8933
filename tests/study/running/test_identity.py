"""A replicate has an identity, and nothing is lost or mixed."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import psutil
import pytest
from pandas.testing import assert_frame_equal

import workbench as wb
from tests.studies import COMMAND, edit, is_alive, shards, stored, wait_for, write_study
from workbench.study.running.isolation import name_code, seed_sequence


def assert_same(summary, expected):
    assert_frame_equal(summary.reset_index(drop=True), expected.reset_index(drop=True), check_exact=True)


def test_two_jobs_give_what_one_does(tmp_path, toy_results):
    assert_same(wb.run_study(write_study(tmp_path), jobs=2).summary, toy_results.summary)


@pytest.mark.usefixtures("no_workers")
def test_ten_replicates_extended_to_twenty_give_what_twenty_do(tmp_path, toy_results):
    study = write_study(tmp_path)
    first = wb.run_study(study, replicates=10)
    assert set(first.summary["n_used"]) == {10}
    assert_same(wb.run_study(study).summary, toy_results.summary)
    assert len(stored(first.folder)) == 80
    assert_same(wb.run_study(study, replicates=10).summary, first.summary)
    assert len(stored(first.folder)) == 80


@pytest.mark.usefixtures("no_workers")
def test_other_cells_and_methods_change_no_number(tmp_path, toy_results):
    results = wb.run_study(write_study(tmp_path), "sweep.m=[20,5]", "methods=[jittered,naive]")
    same = "m == 20 and method == 'jittered'"
    assert_same(results.summary.query(same), toy_results.summary.query(same))


def test_a_killed_run_resumes_and_leaves_no_worker(tmp_path, toy_results):
    study = write_study(tmp_path, method={"jittered": {"pause": 0.06}})
    process = subprocess.Popen([*COMMAND, "run", str(study)])
    try:
        wait_for(lambda: len(shards(study / "out")) >= 1, process)
        workers = psutil.Process(process.pid).children(recursive=True)
    finally:
        process.kill()
        process.wait()
    assert 0 < len(stored(study / "out")) < 80
    assert workers
    wait_for(lambda: not any(map(is_alive, workers)))
    with pytest.raises(wb.InputError, match="resumes"):
        wb.load_results(study / "out")
    assert_same(wb.run_study(study).summary, toy_results.summary)
    assert len(stored(study / "out")) == 80


def test_two_runs_on_one_folder_do_the_work_once(tmp_path, toy_results):
    study = write_study(tmp_path, method={"jittered": {"pause": 0.03}})
    other = subprocess.Popen([*COMMAND, "run", str(study)])
    wait_for((study / "out" / "provenance.json").exists, other)
    summary = wb.run_study(study).summary
    assert other.wait() == 0
    assert_same(summary, toy_results.summary)
    assert len(stored(study / "out")) == 80


@pytest.fixture
def finished(tmp_path, toy_results):
    """A study in another place, with the toy study's results."""
    shutil.copytree(toy_results.folder, write_study(tmp_path) / "out")
    return tmp_path


def fits_by_method(study):
    return stored(study / "out")["method"].value_counts().to_dict()


@pytest.mark.usefixtures("no_workers")
def test_editing_a_method_recomputes_it_alone_and_deletes_nothing(finished, toy_results):
    edit(finished / "study.py", "panel.y + rng", "panel.y + 3 * rng")
    summary = wb.run_study(finished).summary
    assert fits_by_method(finished) == {"means": 40, "jittered": 80}
    assert set(summary["n_used"]) == {20}
    changed = (summary["value"] != toy_results.summary["value"]).groupby(summary["method"]).any()
    assert changed.to_dict() == {"means": False, "jittered": True}

    edit(finished / "study.py", "panel.y + 3 * rng", "panel.y + rng")
    assert_same(wb.run_study(finished).summary, toy_results.summary)
    assert fits_by_method(finished) == {"means": 40, "jittered": 80}


@pytest.mark.usefixtures("no_workers")
def test_comments_and_docstrings_recompute_nothing(finished):
    edit(finished / "study.py", '"""The mean of the', '# A comment.\n\n    """Still the mean of the')
    wb.run_study(finished)
    assert fits_by_method(finished) == {"means": 40, "jittered": 40}


@pytest.mark.usefixtures("no_workers")
def test_another_seed_is_not_pooled(finished, toy_results):
    results = wb.run_study(finished, seed=2)
    assert set(results.summary["n_used"]) == {20}
    assert not set(results.estimates["estimate"]) & set(toy_results.estimates["estimate"])


@pytest.mark.usefixtures("no_workers")
def test_a_damaged_shard_is_kept_and_its_rows_are_recomputed(finished, toy_results):
    damaged = shards(finished / "out")[0]
    damaged.write_bytes(b"half a file")
    with pytest.warns(UserWarning, match="not a readable shard"):
        assert_same(wb.run_study(finished).summary, toy_results.summary)
    assert damaged.read_bytes() == b"half a file"


def test_a_folder_of_other_files_is_not_overwritten(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(wb.InputError, match="no study wrote"):
        wb.run_study(write_study(tmp_path / "study"), out=tmp_path)
    assert (tmp_path / "summary.csv").read_text() == "mine"


def test_the_folder_holds_what_is_documented(toy_results):
    columns = ["dgp", "m", "method", "parameter", "measure", "value", "mcse", "n_used", "n_failed"]
    assert list(pd.read_csv(toy_results.folder / "summary.csv"))[:9] == columns
    assert {"format_version", "seed", "commit", "versions", "cpu", "cpu_seconds"} <= set(
        toy_results.provenance
    )
    endings = {path.suffix for path in toy_results.folder.rglob("*.*") if path.name != ".lock"}
    assert endings == {".yaml", ".json", ".parquet", ".csv", ".md", ".tex", ".html", ".py"}


@pytest.mark.parametrize("seed", [0, 1, 2**32, 2**130 + 5])
@pytest.mark.parametrize("cell", [0, 7, 2**79 + 3])
@pytest.mark.parametrize("names", [(), ("lmm",), ("", "shared")])
def test_a_stream_is_numpys_spawned_sequence(seed, cell, names):
    for replicate in (0, 1, 2**32 + 1):
        ours = seed_sequence(seed, cell, replicate, *names)
        numpys = np.random.SeedSequence(seed, spawn_key=(cell, replicate, *map(name_code, names)))
        for one, other in [(ours, numpys), *zip(ours.spawn(2), numpys.spawn(2), strict=True)]:
            assert one.generate_state(8).tolist() == other.generate_state(8).tolist()
