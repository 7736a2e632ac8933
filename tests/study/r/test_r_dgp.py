import inspect
import pickle

import numpy as np
import pandas as pd
import pytest

import workbench as wb
from workbench.study.code.fingerprint import Fingerprinter
from workbench.study.r.script import RWarning
from workbench.study.r.session import RError, missing_r

pytestmark = pytest.mark.skipif(bool(missing_r()), reason=str(missing_r()))

SCRIPT = """
# Two arms.
generate <- function(n = 10, sd.y = 1, lambda = 2 * n, fault = "none") {
  if (fault == "error") log(-1:1 + "a")
  if (fault == "warning") warning("mind this")
  if (fault == "bare") return(data.frame(y = 1))
  arm <- factor(rep_len(c("placebo", "active"), n), levels = c("placebo", "active", "unused"))
  data <- data.frame(
    id = seq_len(n), arm = arm, y = rnorm(n, 0, sd.y), third = 1 / 3, site = c("é", NA),
    seen = c(TRUE, FALSE), gap = as.difftime(rep(2, n), units = "weeks"),
    grade = ordered(c("low", "high"), c("low", "high")), day = as.Date("2024-02-28") + rep_len(c(1, NA), n),
    count = c(NA, 3L), at = as.POSIXct("2024-07-01 12:00", tz = "Europe/Oslo")
  )
  data$z <- scale(data$y)
  if (fault == "matrix") data$x <- diag(n)
  truth <- list(`(Intercept)` = 0, lambda = lambda, big = n * 1000000000L, sigma = diag(1:2))
  list(data = data, truth = truth)
}
"""


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    path = tmp_path_factory.mktemp("r") / "two_arms.R"
    path.write_text(SCRIPT, encoding="utf-8")
    return path


@pytest.fixture(scope="module")
def dgp(script):
    return wb.r_dgp(script)


def test_columns_keep_their_types(dgp):
    data, truth = wb.simulate(dgp, n=4)
    assert data["arm"].cat.categories.tolist() == ["placebo", "active", "unused"]
    assert data["grade"].min() == "low"
    first = data.iloc[0].drop(["y", "z", "count"]).tolist()
    noon = pd.Timestamp("2024-07-01 12:00", tz="Europe/Oslo")
    leap_day = pd.Timestamp("2024-02-29")
    assert first == [1, "placebo", 1 / 3, "é", True, pd.Timedelta(days=14), "low", leap_day, noon]
    assert data.isna().sum().loc[lambda counts: counts > 0].to_dict() == {"site": 2, "day": 2, "count": 2}
    assert (data["id"].dtype, data["seen"].dtype) == (np.int64, bool)
    assert truth.pop("sigma").tolist() == [[1, 0], [0, 2]]
    assert truth == {"Intercept": 0, "lambda": 8, "big": 4e9}


def test_the_seed_and_the_named_settings_decide_the_data(dgp):
    def draw(seed, **settings):
        return wb.simulate(dgp, seed, n=2000, **settings)[0]["y"]

    assert draw(1, **{"sd.y": 2}).tolist() == (2 * draw(1)).tolist()
    assert abs(draw(1).corr(draw(2))) < 0.1
    assert draw(1).std() == pytest.approx(1, abs=0.06)


def test_its_settings_can_be_sent_to_a_worker(dgp):
    sent = pickle.loads(pickle.dumps(inspect.signature(dgp)))
    assert (sent.parameters["sd.y"].default, str(sent.parameters["lambda"].default)) == (1, "2 * n")


def test_faults_are_named(dgp, tmp_path):
    with pytest.raises(wb.InputError, match=r"sd\.y"):
        wb.simulate(dgp, sd=1)
    with pytest.warns(RWarning, match="mind this"):
        wb.simulate(dgp, fault="warning")
    faults = {
        "error": r'non-numeric .* \(in -1:1 \+ "a"\)',
        "bare": "must return list.*not a data.frame of y",
        "matrix": r"data\$x has",
    }
    for fault, message in faults.items():
        with pytest.raises(RError, match=message):
            wb.simulate(dgp, fault=fault)
    (tmp_path / "empty.R").write_text("draw <- function() 1")
    with pytest.raises(wb.InputError, match="DGP empty failed to load.*called generate"):
        wb.simulate(wb.r_dgp(tmp_path / "empty.R"))


def test_an_edit_changes_the_fingerprint_and_use_does_not(dgp, script, tmp_path):
    wb.simulate(dgp)
    (tmp_path / script.name).write_text(SCRIPT.replace("n, 0,", "n, 1,"), encoding="utf-8")
    assert Fingerprinter()(dgp) == Fingerprinter()(wb.r_dgp(script))
    assert Fingerprinter()(dgp) != Fingerprinter()(wb.r_dgp(tmp_path / script.name))


def test_a_study_draws_the_same_data_whether_a_default_is_given_or_not(dgp, tmp_path):
    def mean(data):
        return {"Intercept": data["y"].mean()}

    study = {"sweep": {"dgp": [dgp, "spelt_out"]}, "dgp": {"spelt_out": {"use": dgp, "n": 10, "sd.y": 1.0}}}
    results = wb.run_study(study, methods=[mean], replicates=7, jobs=1, plots=[], out=tmp_path)
    by_dgp = results.estimates.pivot(index="replicate", columns="dgp", values="estimate")
    assert by_dgp["two_arms"].tolist() == by_dgp["spelt_out"].tolist()
    assert by_dgp["two_arms"].nunique() == 7


def test_a_method_in_r_gets_the_order_and_the_contrasts_that_the_dgp_set(tmp_path):
    (tmp_path / "coded.R").write_text("""
    generate <- function() {
      data <- expand.grid(a = factor(0:1), b = factor(0:2), c = factor(0:1), dose = ordered(1:3))
      contrasts(data$a) <- c(-0.5, 0.5)
      contrasts(data$b) <- "contr.sum"
      contrasts(data$c) <- cbind(high = c(-1, 1))
      data$y <- rnorm(nrow(data))
      list(data = data, truth = coef(lm(y ~ a * b + c + dose, data)))
    }""")
    (tmp_path / "refit.R").write_text("fit <- function(data) coef(lm(y ~ a * b + c + dose, data))")
    data, truth = wb.simulate(wb.r_dgp(tmp_path / "coded.R"))
    estimates = wb.r_method(tmp_path / "refit.R")(data)
    assert {"a1", "chigh", "dose.L"} < truth.keys()
    assert {name: estimates[name] for name in truth} == pytest.approx(truth)
