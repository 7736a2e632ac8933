"""Designs of other sizes, and the law of the effects of several grouping factors."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import workbench as wb
from workbench.data.resizing import ResizableDesign
from workbench.data.responses.normal import normal_response


def grid(**counts):
    """All combinations in a random order. `row` tells which row of the table a drawn row repeats."""
    table = pd.DataFrame(product(*(range(1, n + 1) for n in counts.values())), columns=list(counts))
    return table.assign(row=np.arange(len(table)), y=0.0).sample(frac=1, random_state=1)


def resized(formula, table, seed=1, time=None, **sizes):
    design = ResizableDesign.of(wb.make_panel(formula, table, time=time))
    panel = design.draw(np.random.default_rng(seed), design.default_sizes | sizes)
    frame = panel.to_frame()
    again = wb.make_panel(formula, frame)  # a method with its own formula must see the same groups
    for ours, theirs in zip(panel.factors, again.factors, strict=True):
        assert (
            ours.n_levels
            == theirs.n_levels
            == len(set(zip(ours.codes[again.rows], theirs.codes, strict=True)))
        )
    return frame.join(table.set_index("row").add_prefix("old_"), on="row")


@pytest.mark.parametrize(("n_subject", "n_item"), [(4, 6), (9, 15), (2, 4), (8, 3)])
def test_crossed_factors_stay_fully_crossed(n_subject, n_item):
    formula = "y ~ row + (1 | subject) + (1 | item) + (1 | subject:item)"
    frame = resized(formula, grid(subject=4, item=6, trial=2), n_subject=n_subject, n_item=n_item)
    assert np.array_equal(pd.crosstab(frame["subject"], frame["item"]), np.full((n_subject, n_item), 2))
    for column, fitted in {"subject": 4, "item": 6}.items():
        originals = frame.groupby(column)[f"old_{column}"]
        uses = np.bincount(originals.first() - 1, minlength=fitted)
        assert (originals.nunique() == 1).all() and np.ptp(uses) <= 1


@pytest.mark.parametrize("groups", ["(1 | school/room/pupil)", "(1 | p) + (1 | school) + (1 | r)"])
def test_a_nested_factor_is_counted_within_its_parent(groups):
    table = grid(school=3, room=3, pupil=4, t=3).query("school > 1 or room > 1")
    table = table.eval("r = 10 * school + room").eval("p = 10 * r + pupil")
    room, pupil = ("room", "pupil") if "/" in groups else ("r", "p")
    sizes = {"m": 7, f"n_{room}": 5, f"n_{pupil}": 2, "n_i": 2}
    frame = resized(f"y ~ row + {groups}", table, time="t", **sizes)
    assert frame.groupby("school")[room].nunique().tolist() == [5] * 7
    assert frame.groupby(["school", room])[pupil].nunique().tolist() == [2] * 35
    pupils = frame.groupby(["school", room, pupil])
    assert pupils["time"].agg(tuple).tolist() == [(1, 2)] * 70 and (pupils["old_p"].nunique() == 1).all()
    assert frame.groupby("id")["time"].is_monotonic_increasing.all()


def test_the_remainder_is_drawn_evenly():
    table = grid(person=1000, day=4)
    frame = resized("y ~ row + (1 | person/day)", table, n_day=5)
    assert_allclose(frame["old_day"].value_counts(), 1250, atol=4 * (1000 * 3 / 16) ** 0.5)


def test_a_predictor_keeps_its_values_and_its_levels():
    formula = "y ~ row + factor(period) + (1 | cluster/period)"
    table = grid(cluster=4, period=3, person=2)
    frame = resized(formula, table, n_cluster=9)
    assert (frame["period"] == frame["old_period"]).all() and frame["cluster"].nunique() == 9
    with pytest.raises(wb.InputError, match="period:cluster cannot be changed"):
        resized(formula, table, n_period=5)


def test_the_labels_of_subjects_and_items_are_not_kept():
    table = grid(subject=3, item=3).replace({"subject": {1: "Ann", 2: "Bo", 3: "Cy"}})
    design = ResizableDesign.of(wb.make_panel("y ~ (1 | subject) + (1 | item)", table))
    assert set(design.panel.to_frame()["subject"]) == {1, 2, 3}


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"m": 5, "n_subject": 5}, "only one"),
        ({"n_subject": 1}, "n_subject must be .* at least 2"),
        ({"n_item": 1}, "n_item must be .* at least 2"),
        ({"n_item": 10**12}, "memory"),
        ({"n_i": 3}, "innermost groups have at most 2"),
    ],
)
def test_bad_sizes_are_named(sizes, message):
    with pytest.raises(wb.InputError, match=message):
        resized("y ~ row + (1 | subject) + (1 | item)", grid(subject=3, item=3, trial=2), **sizes)


def test_several_factors_give_the_exact_covariance():
    table = grid(subject=2, item=3).eval("x = row / 2 - 1")
    panel = wb.make_panel("y ~ x + (1 + x | subject) + (1 + x || item)", table)
    parameters = {
        "Intercept": 1.0,
        "x": 2.0,
        "random.var(Intercept|subject)": 1.0,
        "random.cov(Intercept,x|subject)": -0.6,
        "random.var(x|subject)": 0.8,
        "random.var(Intercept|item)": 0.5,
        "random.var(x|item)": 0.7,
        "noise.variance": 0.3,
    }
    rng = np.random.default_rng(1)
    n = 6000
    draws = np.array([normal_response(rng, panel, parameters) for _ in range(n)])
    rows = table.iloc[panel.rows]
    exact = 0.3 * np.eye(6)
    for column, cov in {"subject": [[1, -0.6], [-0.6, 0.8]], "item": np.diag([0.5, 0.7])}.items():
        levels = rows[column].to_numpy()
        exact += (levels == levels[:, None]) * (panel.x @ cov @ panel.x.T)
    whitened = np.linalg.solve(np.linalg.cholesky(exact), (draws - panel.x @ [1, 2]).T)
    assert_allclose(whitened.mean(axis=1), 0, atol=4 / n**0.5)
    assert_allclose(np.cov(whitened), np.eye(6), atol=4 * (2 / n) ** 0.5)
