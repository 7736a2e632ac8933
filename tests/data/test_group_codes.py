"""Levels are numbered by first appearance, and one table leaves nothing behind for the next."""

import numpy as np
import pandas as pd
import pytest

import workbench as wb

FORMULA = "y ~ period + (1 | cluster) + (1 | cluster:period)"


def trial(ids):
    rng = np.random.default_rng(1)
    cluster, period, _ = np.indices((len(ids), 3, 2)).reshape(3, -1)
    columns = {"y": rng.standard_normal(len(period)), "cluster": np.array(ids)[cluster], "period": period}
    return pd.DataFrame(columns).sample(frac=1, random_state=1)


@pytest.mark.parametrize(
    "ids", [[3, 1, 2, 0], [-7, 5, -1, 0], [10**12, 1, 5, 10**6], [2**63 - 1, -(2**63), 0, 1]]
)
def test_whole_numbers_of_any_range_are_numbered_by_first_appearance(ids):
    table = trial(ids)
    panel = wb.make_panel(FORMULA, table)
    assert panel.subjects.tolist() == table["cluster"].unique().tolist()
    assert [factor.n_levels for factor in panel.factors] == [4, 12]
    for factor in panel.factors:
        for name, labels in factor.labels.items():
            assert labels[factor.codes].tolist() == table[name].iloc[panel.rows].tolist()


def test_the_next_table_has_its_own_types_levels_and_missing_values():
    table = trial([1, 2, 3, 4])
    assert wb.make_panel(FORMULA, table).x_names == ("Intercept", "period")

    table["period"] = pd.Categorical.from_codes(table["period"], ["a", "b", "c"])
    assert wb.make_panel(FORMULA, table).x_names == ("Intercept", "period[T.b]", "period[T.c]")

    table.loc[table["period"] == "a", "period"] = np.nan
    panel = wb.make_panel(FORMULA, table)
    assert panel.x_names == ("Intercept", "period[T.c]")
    assert panel.n_dropped == 8
    assert [factor.n_levels for factor in panel.factors] == [4, 8]
