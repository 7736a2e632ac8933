"""Scenarios, and sweeps of a method's options."""

from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

import workbench as wb
from workbench.study.planning.config import load_source
from workbench.study.planning.plan import make_plan

ROWS = [{"m": 20, "effect": 0}, {"m": 80, "effect": 0.5}]
STUDY = {"sweep": {"dgp": "shifted"}, "methods": ["shrunk"], "measures": ["bias"], "replicates": 4}
STUDY |= {"jobs": 1, "plots": []}
SWEPT = {"shrunk": {"sweep": {"by": [0, 0.5]}}, "plain": {"use": "shrunk", "by": 0}}


@wb.register_dgp
def shifted(rng, m=10, effect: float = 0.0, n_i: int | tuple[int, int] = 1, heavy: bool = False):
    return effect + rng.normal(size=m), {"mu": effect}


@wb.register_method
def shrunk(y, rng, by: float = 0.0, m: int = 1):
    return {"mu": (1 - by) * (y.mean() + rng.normal())}


def plan(**changes):
    return make_plan(load_source(STUDY | changes))


def keys(**changes):
    return [unit.key for unit in plan(**changes).units]


@pytest.mark.parametrize(
    "text",
    [
        "m,effect\n20,0\n80,0.5\n",
        '"","m","effect"\r\n"1",20,0\r\n"2",80,5e-1\r\n\r\n',
        "\ufeffm;effect\n20;\n80;0,5",
        "m\teffect\n20\tNA\n80\t.5\n",
    ],
)
def test_a_file_a_table_a_list_and_a_sweep_give_the_same_data(tmp_path, text):
    (file := tmp_path / "my scenarios.csv").write_text(text, encoding="utf-8")
    swept = keys(sweep={"dgp": "shifted", "m": [20, 80], "effect": [0, 0.5]})
    for scenarios in (ROWS, pd.DataFrame(ROWS), file):
        assert keys(scenarios=scenarios) == [swept[0], swept[3]]
    assert load_source(STUDY, [f"scenarios={file}"]).config == load_source(STUDY | {"scenarios": file}).config


def test_scenarios_from_other_software_give_the_same_data(tmp_path):
    table = pd.DataFrame(rows := [{"m": 20, "effect": 0.1}, {"m": 80, "effect": 0.7}])
    table.astype({"effect": "float32"}).to_stata(tmp_path / "a.dta", write_index=False)
    table.to_csv(tmp_path / "b.txt", sep="\t", encoding="utf-16")
    table.to_csv(tmp_path / "c.csv")
    (tmp_path / "d.csv").write_text("sep=;\n" + table.to_csv(sep=";", decimal=","))
    for scenarios in (*tmp_path.iterdir(), pd.read_csv(tmp_path / "c.csv"), pa.table(table)):
        assert keys(scenarios=scenarios) == keys(scenarios=rows)


def test_scenarios_are_crossed_with_the_sweep_and_show_what_they_leave_out():
    table = pd.DataFrame({"scenario": ["small", "usual"], "m": [5, None], "n_i": [(2, 4), 3]})
    cells = plan(scenarios=table, sweep={"dgp": "shifted", "heavy": [False, True]}).spec.cells
    assert [list(cell.factors.values())[1:] for cell in cells] == [
        ["small", 5, "2-4", False],
        ["small", 5, "2-4", True],
        ["usual", 10, 3, False],
        ["usual", 10, 3, True],
    ]
    assert type(cells[0].settings["m"]) is int


def test_a_scenario_may_name_its_dgp():
    rows = [{"dgp": "shifted", "effect": 1}, {"dgp": "lmm_normal", "m": 30}]
    cells = plan(sweep={}, scenarios=rows).spec.cells
    assert [cell.factors for cell in cells] == [
        {"dgp": "shifted", "effect": 1, "m": 10},
        {"dgp": "lmm_normal", "effect": "none", "m": 30},
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scenarios": []}, "scenarios is empty"),
        ({"scenarios": [[20, 0]]}, "Scenario 1 must hold settings"),
        ({"scenarios": {"m": [20, 80], "effect": [0, 0.5]}}, "a list of rows"),
        ({"scenarios": [{"m": 10}, {}]}, "Scenarios 1 and 2 have the same settings"),
        ({"scenarios": [{"efect": 1}]}, "Did you mean 'effect'"),
        ({"scenarios": ROWS, "sweep": {"dgp": "shifted", "m": 5}}, "m is set in both"),
        ({"scenarios": ROWS, "sweep": {}}, "Scenario 1 has no DGP"),
        ({"scenarios": "nowhere.csv"}, "Cannot read the scenarios in .*nowhere.csv"),
        ({"method": {"shrunk": {"sweep": [0, 1]}}}, "must hold options and their values"),
        ({"method": {"shrunk": {"sweep": {"bye": [0]}}}}, "Did you mean 'by'"),
        ({"method": {"shrunk": {"sweep": {"by": [0, 0.0]}}}}, "lists 0.0 twice"),
        ({"method": {"shrunk": {"by": 1, "sweep": {"by": [0]}}}}, "both fixes and sweeps by"),
        ({"sweep": {"dgp": "shifted", "by": [0, 1]}}, "method.shrunk.sweep.by"),
        ({"method": SWEPT, "methods": list(SWEPT), "reference": "shrunk"}, "method: shrunk, by: 0"),
        ({"method": SWEPT, "reference": {"method": "shrunk", "by": 3}}, "Unknown by of shrunk 3"),
    ],
)
def test_a_bad_design_is_named(changes, message):
    with pytest.raises(wb.InputError, match=message):
        plan(**changes)


def test_each_value_of_an_option_has_a_key_and_a_reference():
    made = plan(method=SWEPT, methods=list(SWEPT), reference={"method": "shrunk", "by": 0})
    assert [(unit.method, unit.factors["by"]) for unit in made.units] == [
        ("shrunk", 0),
        ("shrunk", 0.5),
        ("plain", None),
    ]
    assert [made.reference(unit) for unit in made.units] == [made.units[0]] * 3
    assert keys(method={"shrunk": {"by": 0.5}}) == [made.units[1].key]


def test_an_option_with_the_name_of_a_setting_gets_a_column_of_its_own():
    assert plan(scenarios=ROWS, method={"shrunk": {"sweep": {"m": [1, 2]}}}).options == ["method_m"]


def test_a_design_runs_grows_and_reopens_without_its_file(tmp_path):
    pd.DataFrame(ROWS).to_csv(file := tmp_path / "rows.csv", index=False)
    run = partial(wb.run_study, STUDY, scenarios=file, out=tmp_path / "out")
    first = run(method={"shrunk": {"sweep": {"by": [0]}}})
    both = run(method={"shrunk": {"sweep": {"by": [0, 0.5]}}})
    assert list(both.summary.columns[:5]) == ["dgp", "m", "effect", "by", "method"]
    assert list(both.fits.query("by == 0").seconds) == list(first.fits.seconds)
    whole, half = (both.estimates.query(f"by == {by}").estimate for by in (0, 0.5))
    np.testing.assert_array_equal(half, whole / 2)
    file.unlink()
    assert_frame_equal(wb.load_results(tmp_path / "out").summary, both.summary)


def test_a_partial_stands_for_the_name_that_it_was_given():
    half = wb.register_method(partial(shrunk, by=0.5), name="half")
    (unit,) = (made := plan(methods=[half])).units
    assert unit.method == "half" and made.spec.methods["half"].options["by"] == 0.5
    with pytest.raises(wb.InputError, match="Another version of shrunk .* name="):
        wb.register_method(partial(shrunk, by=0.2))
    with pytest.raises(wb.InputError, match="built-in method"):
        wb.register_method(partial(wb.lmm, reml=True), name="lmm")
