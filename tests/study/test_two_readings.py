"""Input with two plain readings keeps the reading of the releases, and gets a warning."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest

import workbench as wb
from tests.studies import run_here
from workbench.report.draw import draw_report
from workbench.study.planning.yaml_values import parse_yaml


def around_one(rng, nominal: float = 1.0):
    return rng.normal(1, nominal, 10), {"beta": 1.0}


def mean_and_sigma(y):
    return namedtuple("Result", "beta sigma")(y.mean(), 0.25)


STUDY = {"sweep": {"dgp": [around_one]}, "methods": [mean_and_sigma], "measures": ["bias", "coverage"]}


def test_open_labels_are_read_by_position(tmp_path):
    results = run_here(STUDY, tmp_path)
    assert list(results.estimates["se"]) == [0.25] * 6
    assert results.fits["warnings"].str.contains("read by position").all()


def test_a_factor_may_be_called_nominal(tmp_path):
    sweep = {"dgp": [around_one], "nominal": [1, 2]}
    run_here(STUDY | {"sweep": sweep, "plots": ["lollipop", "curve"]}, tmp_path)
    results = wb.load_results(tmp_path)
    coverage = results.select("coverage")
    assert list(coverage["nominal"]) == [1, 2]
    assert list(coverage["nominal.1"]) == [0.95, 0.95]
    draw_report(results)


def test_a_measure_called_bias_gives_way(tmp_path):
    def bias(fit):
        return 100.0

    results = run_here(STUDY | {"measures": [bias]}, tmp_path)
    assert results.summary["value"].item() == pytest.approx(results.estimates["estimate"].mean() - 1)
    assert "Your own measure called bias is not run" in str(results.provenance["cautions"])


def test_a_seed_keeps_its_octal_value():
    with pytest.warns(UserWarning, match="Write seed: 668"):
        assert parse_yaml("seed: 01234", "the config") == {"seed": 668}


@pytest.mark.parametrize(
    "columns",
    [{"SE": 0.1, "Se": 0.9}, {"Parameter": list("abab")}, {"Parameter": np.nan}, {"Truth": 1, "Lower": 0.0}],
)
def test_a_column_that_only_looks_like_a_role_is_left_out(columns, tmp_path):
    table = pd.DataFrame({"estimate": [0.0, 1, 2, 3], "Method": "ours", **columns})
    results = wb.import_results(table, truth=0.5, out=tmp_path, plots=[])
    assert results.select("bias", method="ours")["value"].item() == 1
    assert list(columns)[-1] in str(results.provenance["cautions"])
