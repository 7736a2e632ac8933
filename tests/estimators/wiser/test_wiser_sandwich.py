from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import workbench as wb
from tests.estimators.wiser import dense_wiser as dense

SMALL_SAMPLE = {"errors": "mancl_derouen", "df": "satterthwaite"}


def cohort(m=40, **columns):
    rng, subject = np.random.default_rng(3), np.repeat(np.arange(m), 6)
    x = rng.normal(size=len(subject))
    y = x + 2 * rng.normal(size=m)[subject] + np.exp(x / 4) * rng.normal(size=len(subject))
    return {"id": subject, "x": x, "y": y, **{name: make(subject) for name, make in columns.items()}}


@pytest.fixture(scope="module")
def panel():
    return wb.make_panel("y ~ x + (1 | id)", cohort(), variance="~ x")


@pytest.mark.parametrize("rounds", [None, 0, 2])
def test_the_correction_leaves_each_subject_out_of_the_bread(panel, rounds):
    fit, subjects = wb.wiser(panel, rounds=rounds, **SMALL_SAMPLE), dense.subjects_of(panel)
    working = wb.wiser(panel, rounds=1 if rounds else None).estimate[2:]
    precisions = [np.eye(6) if rounds == 0 else np.linalg.inv(dense.covariance(s, working)) for s in subjects]
    point = fit.estimate[:2], fit.estimate[2:]
    own = [dense.equations([s], [p], *point) for s, p in zip(subjects, precisions, strict=True)]
    bread = sum(each for _, each in own)
    influences = np.array([np.linalg.solve(bread - each, score[0]) for score, each in own])
    assert fit.covariance == approx(influences.T @ influences, rel=2e-3, abs=1e-6)
    squares = influences**2
    assert fit.df == approx(np.minimum(2 * squares.sum(0) ** 2 / (40 * squares.var(0)), 39), rel=2e-3)


@pytest.mark.parametrize("rounds", [None, 2])
def test_degrees_of_freedom_alone_keep_the_sandwich_and_reach_every_interval(panel, rounds):
    plain, fit = wb.wiser(panel, rounds=rounds), wb.wiser(panel, rounds=rounds, df="satterthwaite")
    assert fit.estimate == approx(plain.estimate) and fit.se == approx(plain.se, rel=1e-4)
    row = fit.table().iloc[3]
    assert row["upper"] - row["estimate"] == approx(stats.t.ppf(0.975, row["df"]) * row["se"])
    assert fit.wald("within.x").p_value == approx(row["p_value"])
    limit = fit.contrast({"within.Intercept": 1, "within.x": 2})["upper"]
    assert fit.predict({"x": [2.0]})["within_upper"].item() == approx(np.exp(limit))


def test_weights_count_as_copies(panel):
    weights = np.arange(40) % 3
    weighted = wb.wiser(replace(panel, weights=weights), **SMALL_SAMPLE)
    copied = wb.wiser(panel.take(np.repeat(np.arange(40), weights)), **SMALL_SAMPLE)
    assert weighted.se == approx(copied.se, rel=1e-4) and weighted.df == approx(copied.df, rel=1e-3)


def test_too_little_data_is_named_with_its_remedy():
    rare = cohort(200, rare=lambda subject: 1 * (subject == 7))
    (note,) = wb.wiser("y ~ x + (1 | id)", rare, variance="~ rare").notes
    assert "within.rare (about 1)" in note
    with pytest.raises(wb.InputError, match="Subject 7 alone"):
        wb.wiser("y ~ rare + (1 | id)", rare, errors="mancl_derouen")
    assert "mancl_derouen" in wb.wiser("y ~ x + (1 | id)", cohort(20)).notes[0]
    assert wb.wiser("y ~ x + (1 | id)", cohort(20), **SMALL_SAMPLE).notes == ()


def test_what_wiser_lacks_is_refused_by_name():
    with pytest.raises(wb.InputError, match="uncorrelated"):
        wb.wiser("y ~ x + (1 + x || id)", cohort())
    with pytest.raises(wb.InputError, match="mancl_derouen"):
        wb.wiser("y ~ x + (1 | id)", cohort(), errors="jackknife")
