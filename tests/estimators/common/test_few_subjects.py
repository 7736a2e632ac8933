from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import workbench as wb
from workbench.estimators.common.few_subjects import _count_by_blas, few_subjects_notes
from workbench.kernels.leverage import effective_subjects


def table(m, visits=5, seed=0):
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(m), visits)
    columns = {"id": subject, "t": np.tile(np.arange(visits), m), "arm": subject % 2}
    noise = {name: rng.normal(size=len(subject)) for name in "xy"}
    return pd.DataFrame({**columns, "age": rng.normal(size=m)[subject], **noise})


def notes(frame, formula="y ~ t * arm + age + x", inference="sandwich", variance="~ 1"):
    panel = wb.make_panel(f"{formula} + (1 | id)", frame, variance=variance)
    return few_subjects_notes(panel, inference, "Use the cure.", variance=True)


@pytest.mark.parametrize("count", [effective_subjects, _count_by_blas])
@pytest.mark.parametrize("by_row", [True, False])
def test_kernel_equals_its_dense_twin_on_duplicated_subjects(by_row, count):
    panel = wb.make_panel("y ~ t * arm + age + x + (1 | id)", table(30).sample(frac=0.7, random_state=1))
    weights = np.arange(panel.n_subjects) % 3
    copies = panel.take(np.repeat(np.arange(panel.n_subjects), weights))
    scale = np.ones(copies.n_obs) if by_row else np.repeat(copies.counts, copies.counts) ** -0.5
    shares = np.add.reduceat(np.linalg.pinv(copies.x * scale[:, None]).T ** 2, copies.offsets[:-1])
    found = count(panel.x.T, panel.offsets, weights * 1.0, panel.n_obs, by_row)
    np.testing.assert_allclose(found, shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0), rtol=1e-9)


@pytest.mark.parametrize("m", [100, 1000, 20_000])
@pytest.mark.parametrize("inference", ["sandwich", "model", "corrected"])
def test_healthy_data_get_no_note_in_any_units(m, inference):
    frame = table(m)
    assert notes(frame, inference=inference, variance="~ age + x") == ()
    assert notes(frame.assign(x=1e9 + 100 * frame.x), inference=inference) == ()


@pytest.mark.parametrize("m", [200, 20_000])
@pytest.mark.parametrize("inference", ["sandwich", "model", "corrected"])
def test_a_rare_covariate_is_named_in_the_mean_and_the_variance(m, inference):
    frame = table(m).eval("rare = 1 * (id == 77)")
    (note,) = notes(frame, "y ~ x + rare", inference, "~ rare")
    assert "determine rare (about 1), within.rare (about 1), so" in note and "cure" not in note


def test_a_rare_reference_level_and_a_lost_decimal_point_are_found():
    frame = table(5000)
    (note,) = notes(frame.assign(site=np.where(frame.id < 8, "a", "b")), "y ~ x + site")
    assert "site[T.b] (about 8)" in note and "Use the cure." in note
    frame.loc[12_345, "x"] = 1000
    assert "determine x (about 1), so" in notes(frame)[0]


def test_few_subjects_in_all_depend_on_the_kind_of_interval_and_count_weights():
    def said(m, inference):
        return " ".join(notes(table(m), "y ~ t * arm", inference))

    assert "only 15 subjects" in said(15, "sandwich") and said(15, "sandwich").endswith("Use the cure.")
    assert "only 10 subjects" in said(10, "model")
    assert said(18, "model") == said(6, "corrected") == said(30, "sandwich") == ""
    panel = wb.make_panel("y ~ t + (1 | id)", table(10))
    assert few_subjects_notes(replace(panel, weights=np.full(10, 20.0)), "sandwich") == ()
