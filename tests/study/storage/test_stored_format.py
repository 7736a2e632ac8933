"""A result folder of each released format opens whole."""

import shutil

import pytest

import workbench as wb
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
