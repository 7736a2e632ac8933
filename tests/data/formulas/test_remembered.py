"""What one table leaves in a cache never changes the Panel, the notes or the refusal of another."""

import random
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa

import workbench as wb
from workbench.data.files.cells import Label
from workbench.data.formulas import user_tables

MEANS = (
    *("x + t", "g * t", "0 + g:h + x", "factor(t) * h", "center(x) + scale(t)", "poly(x, 2) * g"),
    *("bs(x, df = 4)", "cut(x, c(-9, 0, 9)) + g", "C(g, contr.sum) + I(x > 0)", "factor(g) + np.tanh(x)"),
)
EFFECTS = ("(1 | id)", "(1 + x | id)", "(1 + x || id)", "(1 | id) + (1 | id:h)")
LABELS = (
    *([0, 1, 2], [2.5, -1.0, 0.0], [True, False], ["a", "b", "c"], ["c", "b"], ["a", "A", "b"]),
    *(["1", "2", "3"], ["week 2", "week 10", " "], ["no", "yes"], ["a", "Mean", "NA"], [1, "1", "b"]),
    *([Label("a", 1), Label("b", 2)], [Label("a", 7), Label("b", 3)], pd.date_range("2024-01-01", periods=3)),
)


def stored_somehow(values, draw):
    """The values in one of the types that tables use, perhaps with a missing one."""
    values = list(values)
    if draw.random() < 0.15:
        values[draw.randrange(len(values))] = None
    is_mixed = len(set(map(type, values)) - {type(None), str, int, float, bool}) or {1, "1"} <= set(values)
    storage = draw.choice(["usual", "usual", "usual", "object", "category", "nullable", "arrow"])
    if storage == "category":
        levels = [value for value in dict.fromkeys(values) if value is not None]
        draw.shuffle(levels)
        categories = pd.Index(levels, dtype=object if is_mixed else None)
        return pd.Series(pd.Categorical(values, categories, ordered=draw.random() < 0.5))
    if storage == "object" or is_mixed:
        return pd.Series(values, dtype=object)
    if storage == "arrow":
        return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values)))
    return pd.Series(values).convert_dtypes() if storage == "nullable" else pd.Series(values)


def random_case(seed):
    draw = random.Random(seed)
    ids = draw.choice(
        [range(8), range(900, 100, -100), [f"s{k}" for k in range(7)] + [draw.choice("SsX") + "1"]]
    )
    n_rows = 48
    columns = {
        "id": [ids[row // 6] for row in range(n_rows)],
        "t": draw.choice([[0, 1, 2, 3, 4, 5], [3.5, 1, 2, 0, 8, 9]]) * 8,
        "x": [draw.gauss(0, 1) for _ in range(n_rows)],
        "g": draw.choices(draw.choice(LABELS), k=n_rows),
        "h": draw.choices(draw.choice(LABELS), k=n_rows),
        "y": [draw.gauss(0, 1) for _ in range(n_rows)],
    }
    if draw.random() < 0.15:
        columns[draw.choice(["y", "id"])] = draw.choices(draw.choice(LABELS), k=n_rows)
    names = draw.sample(list(columns), len(columns))
    table = pd.DataFrame({name: stored_somehow(columns[name], draw) for name in names})
    if draw.random() < 0.3:
        table = table.sample(frac=1, random_state=seed)
    formula = f"y ~ {draw.choice(MEANS)} + {draw.choice(EFFECTS)}"
    return formula, table, draw.choice([None, "t", "h"])


def contents(panel):
    arrays = [panel.y, panel.x, panel.time, panel.offsets, panel.rows, panel.subjects]
    for factor in panel.factors:
        arrays += [factor.codes, factor.z, *factor.labels.values()]
    values = [None if array is None else (str(array.dtype), repr(array.tolist())) for array in arrays]
    names = [factor.z_names for factor in panel.factors]
    return values, names, panel.x_names, panel.visits, panel.n_dropped, panel.design.notes


def panels(formula, table, time):
    """The table's Panel, and that of some later rows; or the refusal."""
    try:
        panel = wb.make_panel(formula, table, time=time)
        return contents(panel), contents(panel.design.panel(table.iloc[::-3]))
    except wb.InputError as error:
        return str(error)


def outcome(case):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return panels(*case), [str(warning.message) for warning in caught]


def forget():
    for name, module in list(sys.modules.items()):
        if name.startswith("workbench.data.formulas"):
            for member in vars(module).values():
                if hasattr(member, "cache_clear"):
                    member.cache_clear()


def test_a_table_gives_the_same_whatever_came_before_it(monkeypatch):
    cases = [random_case(seed) for seed in range(120)]
    fresh = []
    with monkeypatch.context() as patch:
        patch.setattr(user_tables, "_COLUMN_ARRAY", None)  # as with a pandas that lacks it
        for case in cases:
            forget()
            fresh.append(outcome(case))
    assert sum(not isinstance(result, str) for result, _ in fresh) > 50
    assert sum(bool(warned) for _, warned in fresh) > 10

    assert [outcome(case) for case in cases] == fresh
    forget()
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda case: panels(*case), cases)) == [result for result, _ in fresh]


def test_editing_a_table_changes_the_next_panel_and_not_the_last():
    table = wb.example("fev").dropna().astype({"SEX": "category"})
    formula = "FEV1 ~ center(FEV1_BL) + SEX + ARMCD + (1 | USUBJID)"
    first = wb.make_panel(formula, table, time="VISITN")
    before = contents(first)

    table.loc[:, ["FEV1", "FEV1_BL", "VISITN"]] *= 2
    table.loc[table["ARMCD"] == "PBO", "ARMCD"] = "usual care"
    table.columns = ["USUBJID", "VISITN", "SEX", "ARMCD", "FEV1_BL", "FEV1"]
    second = wb.make_panel(formula, table, time="VISITN")
    assert contents(first) == before
    assert second.x_names[2:] == ("SEX[T.usual care]", "ARMCD[T.Male]")
    np.testing.assert_allclose(second.x[:, 1], 2 * first.x[:, 1])
    np.testing.assert_array_equal(second.y, 2 * first.y)


def test_a_function_is_looked_up_for_each_table(monkeypatch):
    table = wb.example("sleepstudy")
    for function in (np.sqrt, np.square):
        monkeypatch.setattr(np, "changing", function, raising=False)
        panel = wb.make_panel("Reaction ~ np.changing(Days) + (1 | Subject)", table)
        np.testing.assert_array_equal(panel.x[:, 1], function(table["Days"]))
