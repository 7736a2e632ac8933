"""The helpers that several papers' experiments share."""

import numpy as np
import pytest

import workbench as wb
from tests.support import ROOT
from workbench.display.pivot import decimals
from workbench.study.analysis import denominators
from workbench.study.code.loading import load_code


def tools(name):
    return load_code(ROOT / "experiments", [f"paper_tools/{name}.py"])[0]


def test_columns_are_found_in_a_header_of_capitals(tmp_path):
    file = tmp_path / "visits.csv"
    file.write_text("ID,AGE,EGFR,SITE\n1,60,80,a\n2,70,50,b\n")
    read_columns = tools("files").read_columns
    assert list(read_columns(str(file), ["id", "age"], optional=["egfr", "bmi"])) == ["id", "age", "egfr"]
    with pytest.raises(wb.InputError, match="needs a column 'sex'"):
        read_columns(str(file), ["id", "sex"])


def test_the_papers_tables_round_as_the_reports_do():
    decimals_for = tools("tables").decimals_for
    for errors in 10 ** np.random.default_rng(1).uniform(-7, 1, (50, 5)):
        assert decimals_for(errors) == decimals([], errors)


def test_the_causes_of_an_absent_parameter_are_those_of_the_summary():
    assert tools("tables")._NOT_IN_MODEL.split("|") == [denominators.NOT_RETURNED, denominators.UNPAIRED]
