"""What a formula means, where R's model matrix alone cannot say: names, labels, warnings and new rows."""

import numpy as np
import pandas as pd
import pytest

import workbench as wb
from tests.data.formulas.random_formulas import table
from workbench.data.files.cells import Label

TABLE = table()
WEEKS = pd.Index([Label("Baseline", 0), Label("Week 2", 2), Label("Week 12", 12)], dtype=object)
TABLE["week"] = pd.Categorical.from_codes(TABLE["n"] % 3, WEEKS)
CODES = np.array([0, 2, 12])[TABLE["n"] % 3]
pytestmark = pytest.mark.filterwarnings("error")


def panel(terms, data=TABLE, **options):
    return wb.make_panel(f"y ~ {terms}", data, subject="id", **options)


def last(terms, data=TABLE):
    return panel(terms, data).x[:, -1]


@pytest.mark.parametrize(
    "name", ["Treatment", "Sum", "pi", "T", "Inf", "NA", "None", "np.e", "contr.sum", "or", "c"]
)
def test_a_column_wins_over_a_built_in_name(name):
    data = TABLE[["y", "id", "f"]].assign(**{name: TABLE["b"]})
    found = panel(f"{name} + I(2 * {name}^2) + C(f, contr.sum) + C(f, Sum):{name}", data)
    np.testing.assert_allclose(found.x[:, 1:3], np.c_[TABLE["b"], 2 * TABLE["b"] ** 2])


def test_a_truth_keeps_its_plain_name_where_it_is_one_column():
    assert panel("flag * I(a > 0)").x_names == ("Intercept", "flag", "I(a > 0)", "flag:I(a > 0)")
    assert panel("0 + flag").x_names == ("flag[FALSE]", "flag[TRUE]")


def test_a_labelled_column_is_a_factor_that_keeps_its_codes():
    assert panel("week").x_names == ("Intercept", "week[T.Week 2]", "week[T.Week 12]")
    for terms in ("as.numeric(week)", "I(week + 0)", "ifelse(week > 0, week, 0)"):
        np.testing.assert_array_equal(last(terms), CODES)
    for terms in ("I(week == 2)", "I(week == 'Week 2')", "I(week %in% 2)", "I(week > 0 & week < 'Week 12')"):
        np.testing.assert_array_equal(last(terms), CODES == 2)
    both = panel("week + a:as.numeric(week)", time="week")
    assert both.x.shape[1] == 4 and set(both.time) == {0, 2, 12}
    np.testing.assert_array_equal(wb.make_panel("week ~ a", TABLE, subject="id").y, CODES)


def test_new_rows_may_give_a_label_or_its_code():
    design = panel("week + a + I(week == 2):a").design
    given = (pd.Categorical([WEEKS[1]], WEEKS), ["Week 2"], [2])
    rows = [design.panel({"week": each, "a": [3]}, response=False).x for each in given]
    assert np.array(rows).tolist() == [[[1, 1, 0, 3, 3]]] * 3


@pytest.mark.parametrize(
    "terms",
    [
        "factor(f, labels = c('x', 'y', 'z'))",
        "relevel(f, 'mid')",
        "C(f, contr.treatment('lo'))",
        "I(f == 'hi')",
        "I(a - np.mean(a))",
        "I(a - max(a, 0))",
        "cut(b, quantile(b), include.lowest = TRUE)",
        "as.numeric(factor(f))",
        "I(day > '2024-02-15')",
        "scale(a) + scale(b):scale(a)",
    ],
)
def test_one_new_row_gets_the_columns_that_it_had_in_the_table(terms):
    fitted = panel(terms)
    for row in range(6):
        np.testing.assert_allclose(
            fitted.design.panel(TABLE[row : row + 1], response=False).x[0], fitted.x[row]
        )


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(f == 'Lo')", "Unknown level of 'f' 'Lo'. Did you mean 'lo'"),
        ("I(f %in% c('lo', 'top'))", "Unknown level of 'f' 'top'"),
        ("ifelse(f == 1, 0, a)", "Unknown level of 'f' '1'"),
        ("I(week == 1)", r"Week 2 \(2\)"),
        ("I(f > 'hi')", "no order"),
        ("I(t == c(1, 2))", "%in%"),
        ("I(log(a) > 0)", "undefined in row"),
        ("I(a > 'high')", "not a number"),
        ("np.minimum(a, b, c)", "wrong number of arguments"),
        ("sqrt(a, b)", r"takes the arguments \(x\)"),
        ("mean(a, 0.1) + b", "takes the arguments"),
        ("poly(a, b)", "degree must be one number"),
        ("factor(f, ordered = TRUE)", "takes the arguments"),
        ("ifelse(is.na(a), 0, a)", "dropped first"),
        ("I(a - a[1])", "Indexing"),
        ("a - offset(b)", "cannot be subtracted"),
    ],
)
def test_what_would_mislead_is_refused(terms, message):
    before = TABLE.copy()
    with pytest.raises(wb.InputError, match=message):
        panel(terms)
    pd.testing.assert_frame_equal(TABLE, before)


def test_readings_that_differ_from_r_warn():
    with pytest.warns(UserWarning, match="number of levels"), pytest.raises(wb.InputError, match="level"):
        panel("C(f, contr.treatment(3))")
    with pytest.warns(UserWarning, match="position, 1"):
        assert "relevel(factor(t), ref=2)[T.2]" not in panel("relevel(factor(t), ref=2)").x_names
    with pytest.warns(UserWarning, match="R would give their positions"):
        np.testing.assert_array_equal(last("as.numeric(t)", TABLE.astype({"t": "category"})), TABLE["t"])
    np.testing.assert_array_equal(last("as.numeric(as.character(factor(t)))"), TABLE["t"])


@pytest.mark.parametrize(
    ("column", "slip", "usual"), [("f", "Mid", "mid"), ("f", "m id.", "mid"), ("id", "p3", "P3")]
)
def test_a_label_that_is_nearly_another_draws_a_warning(column, slip, usual):
    data = TABLE.assign(id="P" + TABLE["id"].astype(str))
    data.loc[12, column] = slip
    with pytest.warns(UserWarning, match=f"{slip!r} and {usual!r}"):
        panel("f", data)


def test_a_subject_that_is_a_summary_draws_a_warning():
    with pytest.warns(UserWarning, match="subject called 'Subtotal'"):
        panel("a", TABLE.assign(id=TABLE["id"].astype(str).mask(TABLE.index == 50, "Subtotal")))


def test_blocks_of_random_effects_counts_and_visits():
    def made(formula, **options):
        return wb.make_panel(formula, TABLE, **options)

    assert made("y ~ a + (a + b || id)").z_blocks == (1, 1, 1)
    assert made("y ~ (1 | id) + a + (0 + a + b | id)").z_blocks == (1, 2)
    np.testing.assert_array_equal(made("cbind(t, 9 - t) ~ a + (1 | id)").trials, 9)
    assert (
        wb.make_panel("y ~ (1 | id)", TABLE.assign(v="day " + TABLE["n"].astype(str)), time="v").visits[-1]
        == "day 10"
    )
    for formula, message in {
        "y ~ (f || id)": "ambiguous",
        "y ~ (1 | id) + (a | id)": "repeats an earlier",
        "cbind(t, 2 - t) ~ (1 | id)": "Row 3 has 3 successes and -1 failures",
    }.items():
        with pytest.raises(wb.InputError, match=message):
            made(formula)
