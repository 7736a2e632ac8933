import numpy as np
import pandas as pd
import pytest
from pytest import approx

import workbench as wb
from workbench.estimators.resampling.subsets import choose_subset_size

FORMULA, QUICK = "y ~ x + (1 | id)", {"subsets": 4, "resamples": 60}


def cohort(m, seed=1, slope=1.0):
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(m), 5)
    x = rng.normal(size=5 * m)
    y = (slope + rng.normal(size=m)[subject] / 2) * x + rng.normal(size=m)[subject] + rng.normal(size=5 * m)
    return pd.DataFrame({"id": subject, "x": x, "y": y})


def test_blb_on_small_data_is_the_bootstrap():
    frame = cohort(130)
    little, whole = wb.blb(FORMULA, frame), wb.bootstrap(FORMULA, frame)
    assert little.subset_size == 130 and little.notes == whole.notes == ()
    assert little.se == approx(whole.se, rel=0.1)


@pytest.mark.parametrize(("m", "size"), [(1000, 1000), (20_000, 2000), (1_000_000, 3981)])
def test_the_default_subset_is_the_papers_only_for_many_subjects(m, size):
    source, _ = wb.simulate("lmm_normal", m=m, n_i=3, p=1, on_demand=True)
    assert choose_subset_size(None, source) == size


def test_the_default_subset_gives_a_skewed_variance_the_bootstraps_error():
    frame = cohort(4000)
    frame["y"] += np.random.default_rng(2).exponential(3, 4000)[frame["id"]]
    little, whole = wb.blb(FORMULA, frame, **QUICK), wb.bootstrap(FORMULA, frame, resamples=400)
    assert little.se == approx(whole.se, rel=0.15)


def test_long_series_get_a_smaller_subset_and_a_note(monkeypatch):
    monkeypatch.setattr("workbench.estimators.resampling.subsets._MAX_SUBSET_VALUES", 0)
    fit = wb.blb(FORMULA, cohort(1000), **QUICK)
    assert fit.subset_size == 63 and "raise subset_size to 1000" in fit.notes[-1]


def test_small_subsets_and_few_subjects_are_noted():
    assert "Raise subset_size" in wb.blb(FORMULA, cohort(130), subset_size=19, **QUICK).notes[0]
    assert wb.blb(FORMULA, cohort(2000), **QUICK).notes == ()
    assert "only 12 subjects" in wb.bootstrap(FORMULA, cohort(12), resamples=20).notes[0]
    assert "mancl_derouen" in wb.blb(FORMULA, cohort(25), estimator="wiser", subsets=1, resamples=9).notes[0]


def test_subsets_that_disagree_are_noted():
    frame = cohort(1000)
    frame.loc[frame["id"] < 3, "y"] += 40
    assert "disagree widely" in wb.blb(FORMULA, frame, subset_size=63, subsets=20, resamples=20).notes[0]


@pytest.mark.parametrize(("slope", "unlike"), [(1.0, False), (1.5, True)])
def test_sites_that_differ_are_noted(tmp_path, slope, unlike):
    files = [tmp_path / "a.json", tmp_path / "b.json"]
    for file, frame in zip(files, [cohort(1500), cohort(1000, 2, slope)], strict=True):
        wb.blb(FORMULA, frame, save_site=file, **QUICK)
    assert ("The sites differ in x" in " ".join(wb.combine_sites(files).notes)) == unlike


@pytest.mark.parametrize("method", [wb.bootstrap, wb.blb])
def test_uncorrelated_effects_work_with_lmm_and_are_refused_by_wiser(method):
    formula, frame = "y ~ x + (1 + x || id)", cohort(300)
    fit, plain = method(formula, frame, resamples=20), wb.lmm(formula, frame)
    assert fit.terms == plain.terms and fit.estimate == approx(plain.estimate, rel=1e-4)
    with pytest.raises(wb.InputError, match="uncorrelated"):
        method(formula, frame, estimator="wiser")
