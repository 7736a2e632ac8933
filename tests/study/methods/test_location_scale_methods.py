from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import workbench as wb
from workbench.study.methods.location_scale import location_scale, residual_sd


def test_the_heuristic_matches_its_dense_twin():
    panel, _ = wb.simulate("age_dependent_spread", m=60, n_i=(1, 8))
    residual = panel.y - panel.x @ np.linalg.lstsq(panel.x, panel.y)[0]
    sd = pd.Series(residual).groupby(panel.subject_index).std().dropna()
    means = pd.DataFrame(panel.w).groupby(panel.subject_index).mean().loc[sd.index].to_numpy()
    slopes, squares, *_ = np.linalg.lstsq(means, sd)
    se = np.sqrt(squares / (len(sd) - 5) * np.linalg.inv(means.T @ means).diagonal())
    answer = residual_sd(panel)
    assert len(sd) < 60
    assert list(answer) == [f"within.{name}" for name in panel.w_names]
    assert_allclose(list(answer.values()), np.column_stack([slopes, se]))


def test_the_heuristic_refuses_what_it_cannot_estimate():
    panel, _ = wb.simulate("age_dependent_spread", m=20, n_i=4)
    with pytest.raises(wb.InputError, match="two or more visits"):
        residual_sd(panel.take(range(5)))
    with pytest.raises(wb.InputError, match="visit is constant"):
        residual_sd(replace(panel, w=np.c_[np.ones(80), np.arange(80) % 4], w_names=("Intercept", "visit")))


def test_the_heuristic_study_draws_its_stated_law():
    panel, truth = wb.simulate("age_dependent_spread", m=3000, n_i=10)
    frame = panel.to_frame()
    assert (frame.groupby("id")[["sex", "age"]].nunique() == 1).all(axis=None)
    assert_allclose(frame.groupby(frame["age"] < 0)["c"].std(), [2, 0.5], rtol=0.03)
    assert_allclose(frame[["sex", "age", "u", "v"]].std(), [0.5, 1, 1, 1], rtol=0.04)
    fit = location_scale(panel)
    assert_allclose((fit.estimate - [truth[term.key] for term in fit.terms]) / fit.se, 0, atol=3.5)
    # Only the heuristic sees an effect of age, which has none.
    estimate, se = residual_sd(panel)["within.age"]
    assert truth["within.age"] == 0 and estimate / se > 3


def test_the_method_reports_the_marginal_intercept_beside_the_models_own():
    panel, _ = wb.simulate("normal_normal_lognormal", m=100)
    own, reported = wb.location_scale(panel), location_scale(panel)
    keys = [term.key for term in own.terms]
    intercept, contrast = keys.index("within.Intercept"), np.zeros(len(keys))
    contrast[[intercept, keys.index("scale.variance")]] = 1, 0.5
    assert reported.estimate[intercept] == pytest.approx(contrast @ own.estimate)
    assert reported.se[intercept] ** 2 == pytest.approx(contrast @ own.covariance @ contrast)
    assert (reported.estimate[-1], reported.se[-1]) == (own.estimate[intercept], own.se[intercept])


def test_table_1_shows_the_median_replicate(tmp_path):
    results = wb.run_study("wiser_vs_mle", scale="smoke", jobs=1, out=str(tmp_path))
    normal = results.estimates.query("dgp == 'normal_normal_lognormal'")
    slopes = normal.query("method == 'wiser' and parameter in ['tau2', 'tau3', 'tau4', 'tau5']")
    errors = ((slopes["estimate"] - slopes["truth"]) ** 2).groupby(slopes["replicate"]).mean()
    median = normal[normal["replicate"] == (errors == errors.median()).idxmax()].set_index(
        ["method", "parameter"]
    )
    row = next(
        line for line in (tmp_path / "tables" / "table1.md").read_text().splitlines() if "| τ₁" in line
    )
    for key in [("wiser", "tau1_marginal"), ("model3", "tau1")]:
        assert "{estimate:z.3f} ({se:.3f})".format(**median.loc[key]) in row
