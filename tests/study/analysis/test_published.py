"""A cell is judged against its own published value, or against none."""

import pandas as pd
import pytest

import workbench as wb
from tests.studies import write_study
from workbench.study.analysis.published import read_published
from workbench.study.planning.config import load_source
from workbench.study.planning.plan import make_plan

HEADER = "method,parameter,measure,value"


@pytest.fixture
def read(tmp_path):
    """The published value of each of the toy's cells and methods, and what is said of the other rows."""

    def run(*lines, **config):
        (tmp_path / "theirs.csv").write_text("\n".join(lines), encoding="utf-8")
        plan = make_plan(load_source(write_study(tmp_path, published="theirs.csv", **config)))
        published = read_published(plan.source, plan.factors)
        names = {"parameter": "Intercept", "measure": "bias"}
        rows = [{**unit.factors, "method": unit.method, **names} for unit in plan.units]
        return [(published.row_for(row) or {}).get("value") for row in rows], published.left_out(
            pd.DataFrame(rows)
        )

    return run


def test_a_setting_that_is_not_swept_picks_its_own_row(read):
    rows = [f"n_i,{HEADER}", "3,means,Intercept,bias,0.3", "9,means,Intercept,bias,0.9"]
    values, said = read(*rows, methods=["means"])
    assert values == ["0.3", "0.3"]
    assert said == "Published values that match no cell: 1 of 2. This run has no n_i = 9."
    assert read(*rows, methods=["means"], dgp={"toy": {"n_i": 9}})[0] == ["0.9", "0.9"]
    assert read(*rows, methods=["means"], dgp={"toy": {"n_i": 5}})[0] == [None, None]


def test_rows_for_another_scale_are_no_mistake_but_those_for_none_are(read):
    design = {"sweep": {"dgp": "toy", "m": [20, 50]}, "scales": {"quick": {"sweep": {"m": [20]}}}}
    rows = [f"m,{HEADER}", "20,means,Intercept,bias,0.2", "50,means,Intercept,bias,0.5"]
    assert read(*rows, methods=["means"], **design) == (["0.2"], "")
    _, said = read(*rows, "70,means,Intercept,bias,0.7", methods=["means"], **design)
    assert said == "Published values that match no cell: 1 of 3. This run has no m = 70."


def test_variants_of_one_dgp_each_find_their_row(read):
    rows = [f"mu,{HEADER}", "1,means,Intercept,bias,0.1", "2.0,means,Intercept,bias,0.2"]
    design = {"sweep": {"dgp": ["toy", "high"]}, "dgp": {"high": {"use": "toy", "mu": 2}}}
    assert read(*rows, methods=["means"], **design) == (["0.1", "0.2"], "")


def test_an_option_binds_only_the_methods_that_have_it(read):
    rows = ["1,naive,Intercept,bias,0.1", "2,naive,Intercept,bias,0.2", "1,means,Intercept,bias,0.3"]
    config = {"sweep": {"dgp": "toy"}, "methods": ["naive", "means"], "method": {"naive": {"inflation": 2}}}
    assert read(f"inflation,{HEADER}", *rows, **config)[0] == ["0.2", "0.3"]


def test_a_swept_option_is_found_under_its_own_name_too(read):
    rows = [f",df,{HEADER}", "0,satterthwaite,lmm,Intercept,bias,0.1", "1,none,lmm,Intercept,bias,0.2"]
    method = {"lmm": {"sweep": {"df": [None, "satterthwaite", "kenward_roger"]}}}
    assert read(*rows, sweep={"dgp": "toy"}, methods=["lmm"], method=method) == (["0.2", "0.1", None], "")


def test_a_file_typed_by_hand_or_saved_by_a_spreadsheet_is_read(read):
    lines = [
        "\ufeffM, Method , Parameter, Measure, Value, MCSE,,",
        "20, Means , intercept, bias, 0.20, 0.1,,",
        ",,,",
    ]
    assert read(*lines, methods=["means"]) == ([None, "0.20"], "")


def test_names_and_columns_that_reach_no_verdict_are_named(read):
    rows = [f"{HEADER},se", "means,Intercept,bias,0.1,1", "maens,Intercept,bias,0.1,1", "means,mu,bias,0.1,1"]
    said = read(*rows)[1]
    assert "2 of 3" in said and "no method = maens." in said and "no parameter = mu." in said
    assert said.endswith("not used: se.")


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([HEADER, "means,Intercept,bias,0.1", "means,Intercept,bias,0.2"], "two values .* 0.1 and 0.2"),
        ([f"T,{HEADER}", "3,means,Intercept,bias,0.1", "9,means,Intercept,bias,0.2"], "differ in T"),
        ([HEADER, "means,Intercept,bias,0,1"], "Line 2"),
        ([HEADER, "means,Intercept,bias"], "one row has means"),
        ([f"{HEADER},value", "means,Intercept,bias,0.1,0.2"], "a name of its own"),
        (["methods;parameter;measure;value", "means;Intercept;bias;0"], "no column method"),
        ([",,"], "first row"),
    ],
)
def test_a_file_whose_meaning_is_not_plain_is_refused(read, lines, message):
    with pytest.raises(wb.InputError, match=message):
        read(*lines)


def test_decimal_commas_keep_their_digits_and_a_row_may_end_early(read):
    lines = ["m;method;parameter;measure;value;mcse", "10;means;Intercept;bias;0,950;NA"]
    assert read(
        *lines, "1.000;means;Intercept;bias;1,250", methods=["means"], sweep={"dgp": "toy", "m": [10, 1000]}
    ) == (["0.950", "1.250"], "")


def test_a_row_given_twice_is_harmless(read):
    assert read(HEADER, *["means,Intercept,bias,0.1"] * 2, methods=["means"]) == (["0.1", "0.1"], "")


def test_a_run_and_a_report_say_what_they_left_out(tmp_path, cli):
    (tmp_path / "theirs.csv").write_text(
        f"m,{HEADER}\n10,means,Intercept,bias,0.0\n30,means,Intercept,bias,0.0"
    )
    study = write_study(tmp_path, published="theirs.csv", replicates=3)
    for command in ("run", "report"):
        code, _, errors = cli(command, study)
        assert code == 0 and "This run has no m = 30." in errors
