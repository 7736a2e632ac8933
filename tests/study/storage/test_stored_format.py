"""A result folder of each released format opens whole."""

import shutil

import pytest
from pandas.testing import assert_frame_equal

import workbench as wb
from tests.studies import TOY, run_here, shards
from tests.support import ROOT


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(ROOT / "tests" / "fixtures" / "results_v1", tmp_path / "results")


def test_format_1_opens_whole(folder):
    results = wb.load_results(folder)
    assert results.factors == ["dgp", "n_i"] and set(results.summary["n_i"]) == {3, "2-5"}
    assert len(results.fits) == 16 and set(results.fits["status"]) == {"ok", "error"}
    assert list(results.comparison["verdict"]) == ["agrees"]
    estimates = results.estimates.query("method == 'means' and n_i == 3")["estimate"]
    assert results.select("bias", method="means", n_i=3)["value"].item() == pytest.approx(
        estimates.mean() - 1
    )
    assert len(results.scores) == len(results.estimates) == (results.fits["status"] == "ok").sum()


def test_format_1_is_redrawn_without_its_code(folder, cli):
    code, out, _ = cli("report", folder)
    assert code == 0 and "1 cells agree" in out
    assert "too large" in (folder / "report.html").read_text()


def test_a_run_in_a_folder_of_format_1_computes_afresh_and_keeps_its_shards(folder, capsys):
    old = {path: path.read_bytes() for path in shards(folder)}
    code = [str(ROOT / "tests" / "toy_study.py")]
    study = {**TOY, "code": code, "sweep": {"dgp": "toy", "n_i": [3]}, "methods": ["means"], "replicates": 4}
    before = wb.load_results(folder).estimates.query("method == 'means' and n_i == 3")["estimate"]
    assert list(run_here(study, folder).estimates["estimate"]) == pytest.approx(list(before), rel=1e-12)
    assert "are of other settings or code" in capsys.readouterr().err
    assert all(path.read_bytes() == content for path, content in old.items())


def test_format_2_opens_whole_and_is_redrawn(tmp_path, cli):
    folder = shutil.copytree(ROOT / "tests" / "fixtures" / "results_v2", tmp_path / "results")
    results = wb.load_results(folder)
    assert results.provenance["format_version"] == 2 and results.factors == ["dgp", "n_i", "nu"]
    assert results.fits["status"].value_counts().to_dict() == {"ok": 11, "error": 1}
    assert list(results.fits["warnings"]).count("UserWarning: a large first response") == 6
    estimates = results.estimates.query("method == 'student' and nu == 5")["estimate"]
    assert results.select("bias", method="student", nu=5)["value"].item() == pytest.approx(
        estimates.mean() - 1
    )
    assert len(results.scores) == len(results.estimates) == 11
    assert cli("report", folder)[0] == 0


def test_format_3_opens_whole_once_its_parts_are_merged(tmp_path, cli):
    parts = shutil.copytree(ROOT / "tests" / "fixtures" / "results_v3", tmp_path / "parts")
    assert "Missing: part 2/2 (4 of 8 fits)" in cli("status", parts / "first")[1]
    assert cli("merge", parts / "first", parts / "second")[0] == 0
    finished = wb.load_results(parts / "finished")
    assert finished.provenance["format_version"] == 3 and len(finished.fits) == len(finished.scores) == 8
    assert_frame_equal(wb.load_results(parts / "first").summary, finished.summary)
