"""Every row of the summary accounts for all of its replicates."""

import shutil
import warnings

import numpy as np
import pytest

import workbench as wb
from tests.support import ROOT
from workbench.study.analysis.denominators import parse_unused


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    @wb.register_dgp
    def uniform(rng, mu: float = 0.0):
        return mu + rng.random() - 0.5, {"mu": mu}

    @wb.register_method
    def patchy(u, truth):
        if (u := u - truth["mu"]) > 0.3:
            return np.inf
        if u < 0:
            warnings.warn("no SE today", stacklevel=1)
        return u, np.nan if u < 0 else 0.2

    @wb.register_method
    def scaled_down(u, by: float = 1.0):
        return u * by

    study = {
        "sweep": {"dgp": uniform},
        "scenarios": [{"mu": 0}, {"mu": 1}],
        "methods": [patchy, scaled_down],
        "method": {"scaled_down": {"sweep": {"by": [0.5, 1]}}},
        "reference": {"method": "scaled_down", "by": 1},
        "measures": ["bias", "coverage", "rejection_rate"],
    }
    return wb.run_study(study, replicates=40, jobs=1, plots=[], out=tmp_path_factory.mktemp("patchy"))


def assert_accounted_for(summary):
    assert list(summary["n_attempted"] - summary["n_used"]) == [
        parse_unused(text).total() for text in summary["unused"]
    ]


def test_each_cause_is_counted(results):
    u = results.estimates.query("mu == 0 and by == 1")["estimate"]
    infinite, no_se = (u > 0.3).sum(), (u < 0).sum()
    row = results.select("coverage", mu=0, by=None).squeeze()
    assert row["unused"] == f"{infinite} raised an error; {no_se} had no interval"
    assert list(row[["n_attempted", "n_failed", "n_warned", "nominal"]]) == [40, infinite, no_se, 0.95]
    assert set(results.select("coverage", method="scaled_down")["unused"]) == {"40 had no interval"}
    assert_accounted_for(results.summary)


def test_only_a_size_has_a_nominal_value(results):
    assert list(results.select("rejection_rate", method="patchy")["nominal"].fillna(0)) == [0.05, 0]


def test_a_swept_option_is_paired_within_its_scenario(results):
    assert results.options == ["by"]
    for mu in (0, 1):
        gaps = -0.5 * results.estimates.query("mu == @mu and by == 1")["estimate"]
        row = results.select("bias_difference", mu=mu, method="scaled_down").squeeze()
        assert list(row[["by", "value", "mcse"]]) == pytest.approx([0.5, gaps.mean(), gaps.sem()])


def test_format_1_gains_the_columns(tmp_path):
    old = wb.load_results(shutil.copytree(ROOT / "tests" / "fixtures" / "results_v1", tmp_path / "old"))
    assert set(old.summary["n_attempted"]) == {4} and "1 failed" in set(old.summary["unused"])
    assert list(old.estimates["rejected"]) == list(old.estimates["p_value"] < 0.05)
    assert_accounted_for(old.summary)
    assert_accounted_for(old.comparison)
