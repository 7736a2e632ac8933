"""ngme with all laws normal: the fit, its predictions, and the checks of its input."""

import json
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import workbench as wb
from tests.estimators.ngme import dense_ngme as dense
from tests.estimators.ngme.dense_ngme import FORMULA, PROCESSES
from tests.support import EXAMPLES, expected, reference_data
from workbench.estimators.ngme import kalman_likelihood
from workbench.estimators.ngme.kalman_likelihood import KalmanLikelihood, derivatives

KINDS = ["smoothing", "nowcasting", "forecasting"]


@cache
def fitted(process):
    frame = dense.visits(process)
    return frame, wb.ngme(FORMULA, frame, time="t", process=process)


@pytest.mark.parametrize("case", expected("ngme"))
def test_other_software_agrees(case):
    fit = wb.ngme(case["formula"], reference_data(case["data"]), **case["options"])
    found = dense.values(fit)
    assert fit.converged and fit.loglik == pytest.approx(case["loglik"], abs=1e-6)
    assert_allclose((fit.coef() - case["mean"]) / case["mean_se"], 0, atol=1e-5)
    assert_allclose(fit.se[: len(case["mean"])], case["mean_se"], rtol=1e-5)
    assert_allclose(fit.coef("random"), case["random_cov"][0], rtol=1e-5)
    assert bool(fit.notes) == (case["random_cov"] == [[0]])
    for key, name in {"process.variance": "process_variance", "noise.variance": "noise_variance"}.items():
        assert found[key] == pytest.approx(case[name], rel=1e-5)
    assert found.get("process.kappa", 0) == pytest.approx(case.get("kappa", 0), rel=1e-5)


@pytest.mark.parametrize("process", [None, *PROCESSES])
def test_the_fit_is_the_top_of_the_dense_likelihood(process):
    frame, fit = fitted(process)
    subjects, keys = [rows for _, rows in frame.groupby("id")], list(dense.values(fit))
    assert fit.converged and fit.loglik == pytest.approx(dense.loglik(process, dense.values(fit), subjects))
    # A step of a twentieth of an SE along a column of the covariance loses 1/800, on either side.
    for step in fit.covariance[[1, -2, -1]] / fit.se[[1, -2, -1], None] / 20:
        for moved in (fit.estimate + step, fit.estimate - step):
            loss = fit.loglik - dense.loglik(process, dict(zip(keys, moved, strict=True)), subjects)
            assert loss == pytest.approx(1 / 800, rel=0.15)


@pytest.mark.parametrize("process", [None, "matern"])
def test_the_closed_forms_for_many_effects_are_the_numerical_derivatives(process, monkeypatch):
    fit = wb.ngme("y ~ t + (1 + t + x | id)", dense.visits("matern"), time="t", process=process)
    likelihood = KalmanLikelihood(fit._fitted.units.scale(fit.panel), fit._fitted.operator)
    point = np.random.default_rng(1).uniform(0.3, 1.2, 8 if process else 6)
    _, gradient, hessian = derivatives(likelihood, np.zeros(2), point)
    monkeypatch.setattr(kalman_likelihood, "_MAX_DIFFERENCED_EFFECTS", 3)
    wanted = derivatives(likelihood, np.zeros(2), point)
    assert fit.converged
    assert_allclose(gradient, wanted[1], atol=1e-4)
    assert_allclose(hessian, wanted[2], atol=1e-3 * np.abs(hessian).max())  # one-sided differences


def test_without_a_process_it_is_the_linear_mixed_or_the_linear_model():
    sleep, formula = reference_data("sleepstudy.csv"), "Reaction ~ Days + (1 + Days | Subject)"
    fit, lmm = wb.ngme(formula, sleep), wb.lmm(formula, sleep)
    assert fit.terms == lmm.terms and fit.loglik == pytest.approx(lmm.loglik)
    assert_allclose(fit.estimate, lmm.estimate, rtol=1e-4)
    plain = wb.ngme("Reaction ~ Days", sleep, subject="Subject")
    line, (squares,), *_ = np.polyfit(sleep["Days"], sleep["Reaction"], 1, full=True)
    assert_allclose(plain.estimate, [*line[::-1], squares / len(sleep)])
    assert_allclose(plain.predict()["estimate"], np.polyval(line, sleep["Days"]))


@pytest.mark.parametrize("process", ["matern", "integrated_random_walk"])
def test_row_order_labels_and_units_change_nothing(process):
    frame, fit = fitted(process)
    other = frame.sample(frac=1, random_state=1)
    other = other.assign(
        id="p" + other["id"].astype(str), y=1e6 * other["y"], t=365 * other["t"], x=other["x"] + 2000
    )
    again = wb.ngme(FORMULA, other, time="t", process=process)
    assert again.loglik + len(frame) * np.log(1e6) == pytest.approx(fit.loglik)
    assert_allclose(again.coef()[1:] * [365, 1] / 1e6, fit.coef()[1:], rtol=1e-5)
    assert_allclose(again.predict()["estimate"] / 1e6, fit.predict()["estimate"][other.index], atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("process", [None, *PROCESSES])
def test_predictions_are_dense_kriging(process, kind):
    frame, fit = fitted(process)
    rows = frame[frame["id"] <= 4].sample(frac=1, random_state=1).reset_index(drop=True)
    rows.loc[rows.index[rows["id"] != 3][:4], "y"] = np.nan
    assert rows.duplicated(["id", "t"]).any()
    wanted, smooth = dense.kriging(process, dense.values(fit), rows, kind), process != "exponential"
    found = fit.predict(rows, kind=kind, level=0.9, slope_below=0.5 if smooth else None)
    assert_allclose(found[["subject", "time", "observed"]], rows[["id", "t", "y"]])
    assert_allclose(found[["estimate", "se"]], wanted[["estimate", "se"]], atol=1e-8)
    assert_allclose(found["lower"], norm.ppf(0.05, wanted["estimate"], wanted["se"]), atol=1e-8)
    if smooth:
        assert_allclose(found["slope"], wanted["slope"], atol=1e-5)
        assert_allclose(found["probability"], norm.cdf(0.5, wanted["slope"], wanted["slope_se"]), atol=1e-3)


def test_a_known_subject_keeps_its_responses_and_a_new_one_has_none():
    frame, fit = fitted("matern")
    asked = pd.DataFrame({"id": [2, 999, 2], "t": [9.0, 1.0, 0.75], "x": 0.3})
    wanted = dense.kriging(
        "matern",
        dense.values(fit),
        pd.concat([asked, frame[frame["id"] == 2]], ignore_index=True),
        "smoothing",
    )
    assert_allclose(fit.predict(asked)[["estimate", "se"]], wanted[["estimate", "se"]][:3])
    assert_allclose(fit.predict(asked.assign(y=np.nan))["estimate"], wanted["estimate"][:3])


def test_the_slope_follows_every_term_in_the_time():
    frame = fitted("matern")[0].assign(late=lambda rows: rows["t"] ** 2)
    fit = wb.ngme("y ~ t + I(t**2) + (1 | id)", frame, time="t", process="matern")
    ready = wb.ngme("y ~ t + late + (1 | id)", frame, time="t", process="matern")
    slope = fit.predict(slope_below=0.0)["slope"]
    given = ready.coef()[1] + 2 * ready.coef()[2] * frame["t"]
    assert_allclose(ready.predict(slope_below=0.0, mean_slope=given)["slope"], slope, atol=1e-5)
    one = fit.predict(fit.panel.take([4]), slope_below=0.0)
    assert_allclose(one["slope"], slope[frame["id"] == 5], atol=1e-9)

    dated = frame.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(100 * frame["t"], unit="D"))
    by_day = wb.ngme("y ~ t + I(t**2) + (1 | id)", dated, time="t", process="matern")
    assert_allclose(100 * by_day.predict(slope_below=0.0)["slope"], slope, atol=1e-3)


def test_a_result_is_frozen_and_can_be_pickled():
    frame, fit = fitted("matern")
    assert fit.trace.empty and fit.mesh is None and not fit.monte_carlo_se.any()
    assert pickle.loads(pickle.dumps(fit)).predict().equals(fit.predict())
    assert not fit.estimate.flags.writeable


def test_the_command_line(cli):
    arguments = "fit", "ngme", EXAMPLES / "milk.csv", "protein ~ Time + Diet + (1 | id)", "--time", "Time"
    code, out, _ = cli(*arguments, "--process", "exponential", "--json")
    assert code == 0 and json.loads(out)["loglik"] == pytest.approx(-35.0697676)
    code, _, err = cli(*arguments, "--process-law", "nig")
    assert code == 2 and "--process 'matern'" in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"process": "mattern"}, "Did you mean 'matern'"),
        ({"noise_law": "gal"}, "Unknown noise_law"),
        ({"process_law": "t"}, "Unknown process_law"),
        ({"process": None, "process_law": "nig"}, "needs a process"),
        ({"time": None}, "time="),
        ({"time": "id"}, "two times"),
        ({"process": "integrated_random_walk", "time": "x"}, "starts at time 0"),
        ({"formula": "y ~ t", "subject": "id", "effects_law": "t"}, "needs random effects"),
        ({"formula": "y ~ t"}, "subject"),
        ({"formula": "I(2 * t) ~ t + (1 | id)"}, "exactly"),
        ({"mesh": 0}, "mesh must be"),
        ({"mesh": 1e-12, "noise_law": "nig"}, "larger mesh"),
        ({"subsample": 20}, "at most 1"),
        ({"tolerance": float("nan")}, "tolerance must be"),
        ({"chains": 1}, "at least 2"),
        ({"seed": None}, "seed must be"),
    ],
)
def test_bad_input_is_named(options, message):
    options = {"formula": FORMULA, "time": "t", "process": "matern", **options}
    with pytest.raises(wb.InputError, match=message):
        wb.ngme(data=fitted("matern")[0], **options)


def test_bad_requests_are_named():
    frame, fit = fitted("matern")
    bare = wb.ngme(replace(fit.panel, design=None))
    by_visit = wb.ngme("y ~ factor(t) + (1 | id)", frame.assign(t=frame["t"] // 1), time="t")
    for call, message in [
        (lambda: fit.predict(kind="filtering"), "Unknown kind"),
        (lambda: fit.predict(level=95), "level"),
        (lambda: fit.predict(frame.drop(columns="t")), "Unknown column 't'"),
        (lambda: fit.predict(slope_below="low"), "must be a number"),
        (lambda: fit.predict(slope_below=0, mean_slope=[1, 2]), "one for each"),
        (lambda: fit.predict(by_visit.panel), "columns"),
        (lambda: fit.qq(5), "at least 19"),
        (lambda: fitted("exponential")[1].predict(slope_below=0), "no slope"),
        (lambda: by_visit.predict(slope_below=0), "mean_slope"),
        (lambda: bare.predict(frame), "a Panel too"),
        (lambda: wb.ngme(FORMULA, frame).predict(kind="nowcasting"), "time="),
        (lambda: wb.ngme(replace(fit.panel, weights=np.ones(fit.n_subjects))), "no weights"),
    ]:
        with pytest.raises(wb.InputError, match=message):
            call()
