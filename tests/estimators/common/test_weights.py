"""Sampling weights, and the note on weights that cannot be counts."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import workbench as wb
from tests.estimators.gee import dense_gee as dense

OPTIONS = {"subject": "id", "family": "poisson", "sampling_weights": "w"}


def sampled():
    frame = dense.visits("poisson", m=40)
    return frame.assign(w=np.random.default_rng(2).uniform(0.2, 5, len(frame)))


def gee_with(correlation):
    return lambda *args, **options: wb.gee(*args, time="t", correlation=correlation, **options)


every_fit = pytest.mark.parametrize("fit", [wb.glm, *map(gee_with, dense.CORRELATIONS)])


@pytest.mark.parametrize("correlation", dense.CORRELATIONS)
def test_sampling_weights_scale_rows_by_their_roots(correlation):
    frame = sampled()
    fit = gee_with(correlation)(dense.FORMULA, frame, **OPTIONS)
    alpha = dense.as_alpha(correlation, fit.estimate[3:])
    weights = [own["w"].to_numpy() for _, own in frame.sort_values("t").groupby("id")]
    information = np.zeros((3, 3))
    scores = []
    for subject, w in zip(dense.subjects(frame), weights, strict=True):
        r, d, variance = dense.moments("poisson", subject, fit.coef())
        sd = np.sqrt(variance / w)
        solved = np.linalg.solve(np.outer(sd, sd) * dense.working(correlation, alpha, subject[3]), d).T
        information += solved @ d
        scores.append(solved @ r)
    influences = np.linalg.solve(information, np.transpose(scores))
    assert influences.sum(axis=1) == approx(0, abs=1e-7)
    assert fit.covariance[:3, :3] == approx(influences @ influences.T)
    assert any("vary within subjects" in note for note in fit.notes) == (correlation != "independence")


@every_fit
@pytest.mark.parametrize("errors", ["sandwich", "bell_mccaffrey"])
def test_only_the_ratios_of_sampling_weights_matter_and_zero_leaves_a_row_out(fit, errors):
    frame = sampled()
    kept = (frame["id"] > 2) & (frame["x"] < 1.5)
    options = {**OPTIONS, "errors": errors, "df": "satterthwaite"}
    first = fit(dense.FORMULA, frame[kept], **options)
    second = fit(dense.FORMULA, frame.assign(w=frame["w"] * kept * 1e-9), **options)
    assert second.estimate == approx(first.estimate, abs=1e-7) and second.se[:3] == approx(first.se[:3])
    assert second.df == approx(first.df) and second.loglik is None
    assert f"{kept.sum()}" in second.summary()


@every_fit
def test_sampling_weights_of_subjects_give_the_estimates_of_copies(fit):
    frame = sampled().assign(w=lambda f: 1 + f["id"] % 3)
    weighted = fit(dense.FORMULA, frame, **OPTIONS)
    copied = fit(dense.FORMULA, frame, subject="id", family="poisson", weights="w", errors="sandwich")
    assert weighted.estimate == approx(copied.estimate, abs=1e-6) and (weighted.se > copied.se)[:3].all()
    assert not any("weights" in note for note in (*weighted.notes, *copied.notes))


@pytest.mark.parametrize("fit", [wb.gee, wb.glm])
@pytest.mark.parametrize(
    ("weights", "options", "message"),
    [
        (-1.0, {}, "sampling weight of row . is -1|sampling weight of row .. is -1"),
        (0.0, {}, "zero for all"),
        (1.0, {"errors": "model"}, "would be wrong"),
    ],
)
def test_bad_sampling_weights_are_refused(fit, weights, options, message):
    with pytest.raises(wb.InputError, match=message):
        fit(dense.FORMULA, sampled().assign(w=weights), **OPTIONS, **options)


def test_other_models_refuse_weights_by_row():
    with pytest.raises(wb.InputError, match="gee and glm do"):
        wb.lmm(wb.make_panel("y ~ x + (1 | id)", sampled(), sampling_weights="w"))
    with pytest.raises(wb.InputError, match="sampling_weights"):
        wb.gee("y ~ x", sampled(), subject="id", weights="w")


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        ("gee", "y ~ x", {"subject": "id"}),
        ("glm", "y ~ x", {}),
        ("mmrm", "y ~ x", {"subject": "id", "time": "t", "covariance": "ar1"}),
        ("lmm", "y ~ x + (1 | id)", {}),
        ("wiser", "y ~ x + (1 | id)", {}),
        ("location_scale", "y ~ x + (1 | id)", {}),
        ("glmm", "y ~ x + (1 | id)", {"family": "poisson"}),
    ],
)
def test_weights_that_are_no_counts_get_a_note(model, formula, options):
    for fraction in (0.0, 0.5):
        frame = sampled().assign(w=lambda f, fraction=fraction: 1 + fraction * (f["id"] % 2))
        fit = getattr(wb, model)(formula, frame, weights="w", **options)
        assert sum("sampling_weights" in note for note in fit.notes) == bool(fraction)


@pytest.mark.parametrize("fit", [wb.gee, wb.glm])
@pytest.mark.parametrize(("errors", "power"), [("sandwich", 0), ("mancl_derouen", -1)])
def test_degrees_of_freedom_do_not_take_sampling_weights_for_precisions(fit, errors, power):
    """The dense twin is clubSandwich's formula for a weighted `lm`, whose errors have equal variances."""
    frame = dense.visits("gaussian", m=12).assign(w=lambda f: 1.0 + (f["id"] % 4) ** 2)
    x = np.column_stack([np.ones(len(frame)), frame["x"]])
    coefficients = np.linalg.solve(x.T * frame["w"].to_numpy() @ x, x.T * frame["w"].to_numpy())
    residuals = np.eye(len(frame)) - x @ coefficients
    influences = np.array(
        [
            coefficients[1, rows]
            @ np.linalg.matrix_power(residuals[np.ix_(rows, rows)], power)
            @ residuals[rows]
            for rows in frame.groupby("id").indices.values()
        ]
    )
    covariance = influences @ influences.T
    expected = covariance.trace() ** 2 / (covariance**2).sum()

    options = {"subject": "id", "sampling_weights": "w", "errors": errors, "df": "satterthwaite"}
    assert fit("y ~ x", frame, **options).df[1] == approx(expected)
    counts = frame.assign(copies=frame["id"] % 3)
    copied = pd.concat(
        [counts[counts["copies"] > k].assign(id=lambda f, k=k: f["id"] + 99 * k) for k in (0, 1)]
    )
    assert fit("y ~ x", counts, weights="copies", **options).df[1] == approx(
        fit("y ~ x", copied, **options).df[1]
    )
