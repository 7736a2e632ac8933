import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import workbench as wb
from tests.support import ROOT, reference_data
from workbench.data.checks import require_distinct_times, require_full_rank
from workbench.data.formulas.formula import as_panel

MODEL = "Weight ~ Time + Cu + (1 + Time | Pig)"
# For each right-hand side, R's crossprod(model.matrix(...), Weight) on dietox.csv.
FROM_R = json.loads((ROOT / "tests" / "fixtures" / "model_matrices.json").read_text())


@pytest.fixture
def pigs():
    return reference_data("dietox.csv")


def assert_same(first, second):
    for name in ("y", "x", "z", "w", "offsets"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=1e-12)


@pytest.mark.parametrize("terms", FROM_R)
def test_columns_are_those_of_r_in_its_order(pigs, terms):
    panel = wb.make_panel(f"Weight ~ {terms}", pigs.assign(**{"log.t": np.log(pigs.Time)}), subject="Pig")
    np.testing.assert_allclose(panel.y @ panel.x, FROM_R[terms], rtol=1e-9)


def test_each_part_has_its_own_terms(pigs):
    panel = wb.make_panel("log(Weight) ~ (0 + Time | Pig) + Cu:Time + Time", pigs, variance="~ 1")
    assert panel.x_names == ("Intercept", "Time", "Cu[T.Cu035]:Time", "Cu[T.Cu175]:Time")
    assert (panel.z_names, panel.w_names) == (("Time",), ("Intercept",))
    np.testing.assert_array_equal(panel.y, np.log(pigs.Weight))
    assert wb.make_panel("Weight ~ (Time | Pig)", pigs).x_names == ("Intercept",)


@pytest.mark.parametrize(
    ("name", "written"),
    [("log.egfr",) * 2, ("âge à", "a\u0302ge à"), ("dose (mg)", "`dose (mg)`"), ("2nd", "Q('2nd')")]
    + [(name, name) for name in ("class", "lambda", "C", "log", "week 1", "年齢", "np", "_0", "index", "T")]
    + [("a|b~c", "`a|b~c`"), ("patient's", "`patient's`"), ("in", "`in`")],
)
def test_any_name_works_alone_and_inside_a_call(pigs, name, written):
    formula = "Weight ~ {0} + I({0}^2) + log({0}) + (1 + {0} | Pig)"
    panel = wb.make_panel(formula.format(written), pigs.rename(columns={"Time": name}))
    assert_same(panel, wb.make_panel(formula.format("Time"), pigs))
    assert panel.x_names[1] == name


@pytest.mark.parametrize(
    "label", [str, float, lambda pig: (pig, "a"), lambda pig: pig if pig % 2 else str(pig)]
)
def test_rows_come_in_any_order_and_subjects_by_first_appearance(pigs, label):
    shuffled = pigs.assign(Pig=pigs.Pig.map(label)).sample(frac=1, random_state=1)
    panel = wb.make_panel(MODEL, shuffled, time="Time")
    assert list(panel.subjects) == list(dict.fromkeys(shuffled.Pig))
    assert list(np.repeat(panel.subjects, panel.counts)) == list(shuffled.Pig.iloc[panel.rows])
    np.testing.assert_array_equal(panel.y, shuffled.Weight.iloc[panel.rows])
    assert (np.diff(panel.time)[np.diff(panel.subject_index) == 0] > 0).all()


def test_sorting_holds_beyond_65536_subjects():
    rng = np.random.default_rng(1)
    table = {"id": rng.permutation(140_000) // 2, "y": rng.normal(size=140_000)}
    panel = wb.make_panel("y ~ (1 | id)", table)
    np.testing.assert_array_equal(table["id"][panel.rows], np.repeat(panel.subjects, 2))


def test_incomplete_rows_are_dropped_once_for_all_parts(pigs):
    pigs = pigs.assign(unused=np.nan, w=np.cos(pigs.Time), Pig=pigs.Pig.astype("Int64"))
    for row, name in [(0, "Weight"), (0, "Time"), (20, "Cu"), (30, "w"), (40, "Pig")]:
        pigs.loc[row, name] = None
    pigs.loc[0, "Cu"] = "only in a dropped row"
    panel = wb.make_panel(MODEL, pigs, variance="~ scale(w)")
    assert (panel.n_dropped, panel.n_obs) == (4, 857)
    assert_same(panel, wb.make_panel(MODEL, pigs.drop(index=[0, 20, 30, 40]), variance="~ scale(w)"))


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).with_columns(pl.col("Cu").cast(pl.Categorical)).lazy(),
        pa.Table.from_pandas,
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.set_index(["Pig", "Time"]),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype(object),
        lambda frame: frame.astype({"Weight": str, "Cu": "category", "Pig": "category"}),
        lambda frame: frame.rename(columns=str.upper),
    ],
)
def test_every_kind_of_table_gives_the_same_panel(pigs, convert):
    pigs = pigs[::-1].reset_index(drop=True)
    pigs.loc[3, "Weight"] = pigs.loc[5, "Cu"] = pigs.loc[7, "Pig"] = None
    assert_same(wb.make_panel(MODEL, convert(pigs)), wb.make_panel(MODEL, pigs))


def test_long_ids_with_a_gap_stay_apart():
    table = pl.DataFrame({"id": [2**60, 2**60 + 1, None], "y": [1.0, 2.0, 3.0]})
    assert wb.make_panel("y ~ (1 | id)", table).n_subjects == 2


def test_a_panel_shares_no_memory_with_its_table(pigs):
    assert not np.shares_memory(wb.make_panel(MODEL, pigs).y, pigs.Weight.to_numpy())


def test_weights_offsets_and_yes_or_no(pigs):
    pigs = pigs.assign(k=pigs.Pig % 3, heavy=np.where(pigs.Weight > 60, "Yes", "no "))
    panel = wb.make_panel("heavy ~ Cu + offset(log(Time))", pigs, subject="Pig", weights="k")
    np.testing.assert_array_equal(panel.y, pigs.Weight > 60)
    np.testing.assert_array_equal(panel.weights, panel.subjects % 3)
    np.testing.assert_allclose(panel.linear_offset, np.log(pigs.Time))


@pytest.mark.parametrize(
    "spell",
    [
        lambda day: day,
        lambda day: day.dt.date,
        lambda day: day.astype(str),
        lambda day: day.dt.tz_localize("UTC"),
    ],
)
def test_dates_count_days_from_the_earliest(pigs, spell):
    day = pd.Timestamp("2024-02-25") + pd.to_timedelta(pigs.Time, "D")
    pigs = pigs.assign(day=spell(day), born=spell(day - pd.to_timedelta(pigs.Pig % 7, "D")))
    panel = wb.make_panel("Weight ~ day + (1 | Pig)", pigs, time="day")
    np.testing.assert_array_equal(panel.time, pigs.Time - 1)
    assert panel.design.panel(pigs[5:6], response=False).x[0, 1] == 5
    np.testing.assert_array_equal(
        wb.make_panel("Weight ~ I(day - born) + (1 | Pig)", pigs).x[:, 1], pigs.Pig % 7
    )


def test_the_time_column_may_also_be_a_factor(pigs):
    panel = wb.make_panel("Weight ~ Time", pigs.astype({"Time": "category"}), subject="Pig", time="Time")
    assert panel.x.shape == (861, 12)
    np.testing.assert_array_equal(panel.time, pigs.Time)


def test_summaries_and_splines_carry_over_to_new_rows(pigs):
    panel = wb.make_panel("Weight ~ ns(Time, 3) + (0 + I(Time - mean(Time)) | Pig)", pigs)
    new = panel.design.panel({"Time": [12, 15, 18]}, response=False)
    np.testing.assert_allclose(new.x[0], panel.x[11], atol=1e-12)
    np.testing.assert_allclose(new.x[1], (new.x[0] + new.x[2]) / 2)
    np.testing.assert_allclose(new.z[:, 0] + pigs.Time.mean(), [12, 15, 18])


def test_new_rows_get_the_levels_and_transforms_of_the_first(pigs):
    panel = wb.make_panel("Weight ~ poly(Time, 2) * Cu + (1 | Pig)", pigs, variance="~ scale(Time)")
    design = pickle.loads(pickle.dumps(panel.design))
    new = design.panel(pigs.loc[[400, 3], ["Time", "Cu"]], response=False)
    np.testing.assert_allclose(new.x, panel.x[[400, 3]])
    np.testing.assert_allclose(new.w, panel.w[[400, 3]])
    assert design.learnt_from_rows == ["poly(Time, 2)", "scale(Time)"]
    with pytest.raises(wb.InputError, match="Row 1: Unknown level of Cu 'Cu36'. Did you mean 'Cu035'"):
        design.panel({"Time": [1], "Cu": ["Cu36"]}, response=False)


def cell(name, value, row=16):
    return lambda table: table.assign(**{name: table[name].astype(object).mask(table.index == row, value)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (cell("Weight", np.inf), "'Weight' is infinite in row 17"),
        (cell("Time", "late"), "'Time' has 'late' in row 17"),
        (cell("Weight", "no"), "'Weight' has 'no' in row 17"),
        (lambda table: table.assign(Time=table.Time.astype(str)), r"factor\(Time\).*as.numeric\(Time\)"),
        (
            lambda table: table.assign(Time=table.index.astype(str) + " days"),
            "text with 861 different values",
        ),
        (lambda table: table.assign(Time=3), "Time is constant"),
        (lambda table: table.assign(Cu="Cu000"), "Cu is constant"),
        (lambda table: table.assign(Time=table.Cu == "Cu035"), r"Cu\[T.Cu035\] is collinear with Time"),
        (lambda table: table.assign(Time=np.nan), "'Time' is missing in 861 of 861 rows"),
        (lambda table: table.assign(Pig=1), "Too few subjects"),
        (lambda table: table.assign(Pig=[[1]] * len(table)), "lists"),
        (lambda table: table.assign(Weight=table.Cu), r"I\(Weight == 'Cu000'\)"),
        (lambda table: table.assign(Weight=1), "response Weight is constant"),
        (lambda table: table.rename(columns={"Time": "time"}), "Did you mean 'time'"),
        (lambda table: table.rename(columns={"Evit": "Cu"}), "2 columns called 'Cu'"),
        (lambda table: table[:0], "no rows"),
        (lambda table: table.to_numpy(), "not a ndarray"),
        (lambda table: None, "no data"),
    ],
)
def test_bad_tables_are_refused_with_the_cause(pigs, change, message):
    with pytest.raises(wb.InputError, match=message):
        as_panel(MODEL, change(pigs))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Weight ~ Tme + (1 | Pig)", {}, "Did you mean 'Time'"),
        ("Weight ~ lg(Time) + (1 | Pig)", {}, "Did you mean 'log'"),
        ("Weight ~ log(Time - 1) + (1 | Pig)", {}, "infinite in row 1"),
        ("Weight ~ sqrt(5 - Time) + (1 | Pig)", {}, "undefined in row 6"),
        ("Weight ~ log(Cu) + (1 | Pig)", {}, "'Cu' holds labels"),
        ("Weight ~ relevel(Cu, 'Cu1') + (1 | Pig)", {}, "Unknown level of 'Cu' 'Cu1'"),
        ("Weight ~ Time + I(2 * Time + 1) + (1 | Pig)", {}, "collinear with Time"),
        ("Weight ~ Weight + (1 | Pig)", {}, "also a predictor"),
        ("Weight ~ Time", {}, "needs random effects"),
        ("Weight ~ Time", {"subject": "Pig"}, "needs random effects"),
        ("Weight ~ (1 | Pig)", {"random": False}, "no random effects"),
        ("Weight ~ (1 | Pig)", {"subject": "Cu"}, "subject is 'Pig'"),
        ("Weight ~ (1 | Pig)", {"weights": "Time"}, "varies within subject 4601"),
        ("Weight ~ (1 | Pig)", {"weights": [1, 2]}, "name of a column"),
        ("Weight ~ (1 | Pig)", {"variance": "Weight ~ Time"}, "only predictors"),
        ("Weight ~ (1 | Pig)", {"variance": "~ 0"}, "no term"),
        ("Weight ~ offset(Time) + (1 | Pig)", {}, "takes no offset"),
        ("Weight ~ (1 | Pig) + (1 | Cu)", {}, "one grouping factor, but .* 'Pig' and 'Cu'"),
        ("Weight ~ (Time || Pig)", {}, "uncorrelated random effects"),
        ("Weight ~ (1 | Cu + Pig)", {}, "crossed factors a term each"),
        ("Weight ~ Time | Pig", {}, "in brackets"),
        ("Weight ~ (1 | Pig", {}, "partner"),
        ("Weight ~ . + (1 | Pig)", {}, "Name each predictor"),
        ("Weight ~ 2 * Time + (1 | Pig)", {}, r"inside I\(\)"),
        ("Weight ~ Time^2 + (1 | Pig)", {}, r"I\(Time\^2\)"),
        ("Weight ~ 0 + (1 | Pig)", {}, "no fixed effect"),
        ("Time + (1 | Pig)", {}, "no response"),
        (None, {}, "must be text"),
    ],
)
def test_bad_formulas_are_refused_with_the_cause(pigs, formula, options, message):
    with pytest.raises(wb.InputError, match=message):
        as_panel(formula, pigs, **options)


def test_a_design_too_large_for_memory_is_refused_with_its_size():
    table = {"id": np.arange(600_000) // 2, "y": np.arange(600_000.0)}
    with pytest.raises(wb.InputError, match="600,000 rows by 300,000 columns needs about [0-9,]+ GB"):
        wb.make_panel("y ~ factor(id) + (1 | id)", table)


def test_a_ready_panel_passes_through(pigs):
    panel = wb.make_panel(MODEL, pigs)
    assert as_panel(panel) is panel
    assert as_panel(panel, variance="~ 1").w_names == ("Intercept",)
    with pytest.raises(wb.InputError, match="Give variance= to make_panel"):
        as_panel(panel, variance="~ Time")


def test_rank_depends_on_neither_units_nor_origin_nor_rare_rows():
    steps = np.arange(10_000.0)
    matrix = np.column_stack([steps**0, 1.7e9 + steps % 7, 1e-30 * np.sin(steps), steps == 9_001])
    require_full_rank(matrix, "abcd")
    with pytest.raises(wb.InputError, match="e is collinear with c, d"):
        require_full_rank(np.column_stack([matrix, 1e30 * matrix[:, 2] + matrix[:, 3] + 5]), "abcde")


def test_tied_times_are_reported_with_their_rows(pigs):
    with pytest.raises(wb.InputError, match=r"Subject 4601 has two rows at time 3 \(rows 3 and 862\)"):
        require_distinct_times(wb.make_panel(MODEL, pd.concat([pigs, pigs[2:3]]), time="Time"))


@pytest.mark.parametrize(
    "quoted, bare",
    [
        ("relevel(factor(Time), ref='3')", "relevel(factor(Time), ref=3)"),
        ("factor(Time %% 2, levels=c('1', '0'))", "factor(Time %% 2, levels=c(1, 0))"),
    ],
)
def test_a_numeric_level_may_be_quoted_as_in_r(quoted, bare, pigs):
    assert_same(*(wb.make_panel(f"Weight ~ {term} + (1 | Pig)", pigs) for term in (quoted, bare)))
