import numpy as np
import pandas as pd
import pytest
from scipy.stats import linregress

import workbench as wb
from tests.support import ROOT, expected, reference_path
from workbench.locations import bundled
from workbench.study.code.loading import load_code
from workbench.study.measures.ngme import referral_roc, signal_accuracy


def code(name):
    return load_code(bundled("experiments"), [f"ngme/{name}.py"])[0]


def test_nowcasts_are_scored_against_the_signal_and_its_slope():
    prediction = {"estimate": [0, 1, 2, 3], "lower": [-1, 0, 1, 2], "upper": [1, 2, 3, 8]}
    fit = {"prediction": pd.DataFrame({**prediction, "probability": [0.9, 0.4, 0.4, 0.1]}), "slope_below": -1}
    truth = {"signal": np.array([0, 1, 4, 4]), "slope": np.array([-2, -2, 0, 0])}
    assert signal_accuracy(fit, truth) == {"mae": 0.75, "mse": 1.25, "coverage": 0.75, "width": 3}
    roc = referral_roc(fit, truth)
    assert (roc["auc"], roc["true_positives.0.5"], roc["false_positives.0.25"]) == (3.5 / 4, 0.5, 0.5)
    assert referral_roc(fit, {"slope": np.zeros(4)}) == {}


def test_least_squares_has_the_textbook_errors():
    x, y = np.random.default_rng(1).normal(size=(2, 30))
    fit = code("fixed_effects").least_squares(wb.Panel(y=y, x=np.c_[np.ones(30), x], offsets=[0, 10, 30]))
    line = linregress(x, y)
    assert fit["x2"] == pytest.approx((line.slope, line.stderr))


def test_recovery_judges_scales_and_not_variances():
    truth = dict.fromkeys(
        ["process.kappa", "process.variance", "noise.variance", "noise.nu", "process.nu"], 2
    )
    near = code("fixed_effects").recovered(dict.fromkeys(truth, 2.3), truth)
    assert [name for name in near if near[name]] == ["process scale", "sigma", "process nu"]


def test_only_the_process_model_gives_intervals_that_cover(tmp_path):
    study = {"methods": ["linear", "normal"], "sweep": {"dgp": ["cystic_fibrosis_nig"], "m": [60]}}
    results = wb.run_study("ngme_fixed_effects", replicates=15, out=tmp_path, jobs=1, **study)
    coverage = results.select("coverage").groupby("method")["value"].mean()
    assert coverage["linear"] < 0.35 and 0.8 < coverage["normal"] < 0.98
    assert len(results.comparison) == 2 * 10 * 3
    assert "stand-in" in (tmp_path / "tables" / "table6_nig_data.md").read_text()


def test_nig_nowcasts_of_nig_data_are_narrower_and_more_accurate():
    panel, truth = wb.simulate("renal", m=40, seed=2)
    nowcast = code("prediction").renal_nowcast
    normal, nig = (signal_accuracy(nowcast(panel, 1, 0.95, laws, 200), truth) for laws in ("normal", "nig"))
    assert nig["mae"] < normal["mae"] and nig["width"] < normal["width"] and nig["coverage"] > 0.88


@pytest.fixture
def register():
    """A user's file, and the Panel that it should become."""
    panel, _ = wb.simulate("cystic_fibrosis", m=30, all_cohorts=True)
    table = panel.to_frame().rename(columns={"y": "fev1"})
    cohort = 1968 + sum((year - 1968) * table[f"cohort{year}"] for year in (1948, 1958, 1978, 1988, 1998))
    kept = table[["id", "fev1", "diabetes", "pseudomonas", "sufficiency"]]
    return kept.assign(age=table["age"] + 5, cohort=cohort), panel


def test_the_lung_study_lays_out_the_fit_of_the_users_file(register, tmp_path):
    table, panel = register
    table.sample(frac=1, random_state=1).to_csv(file := tmp_path / "register.csv", index=False)
    options = {"scale": "smoke", "methods": ["sample", "normal"], "jobs": 1}
    results = wb.run_study("ngme_cystic_fibrosis", data=str(file), out=tmp_path, **options)
    fit = wb.ngme(panel, process="matern")
    estimates = results.select("estimate")["value"].dropna().to_numpy()
    assert estimates == pytest.approx([panel.n_subjects, panel.n_obs, *fit.estimate], rel=1e-3)
    text = (tmp_path / "tables" / "table3_fixed_effects.md").read_text()
    assert f"{fit.coef()[0]:.2f}" in text and "Age by cohort 1998" in text and "simulated" not in text
    figures = {path.stem for path in (tmp_path / "figures").glob("*.png")}
    assert figures == {"figure4_data", "figure5_residuals", "figure6_laws"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cohort": 1970}, "cohort is 1970 in row 1"),
        ({"diabetes": "yes"}, "diabetes is yes"),
        ({"age": "x"}, "age"),
    ],
)
def test_a_miscoded_register_is_refused(register, tmp_path, change, message):
    register[0].assign(**change).to_csv(file := tmp_path / "register.csv", index=False)
    with pytest.raises(wb.InputError, match=message):
        code("cystic_fibrosis").lung_register(None, str(file))


def test_the_renal_study_reads_lmenssps_layout_and_matches_its_fit():
    panel, _ = code("renal").renal_cohort(None, str(reference_path("renal_sim.csv")))
    (case,) = (each.values[0] for each in expected("ngme") if each.values[0]["data"] == "renal_sim.csv")
    found = code("renal").renal_model(panel, seed=1, simulations=0)
    assert [found[name][0] for name in panel.x_names] == pytest.approx(case["mean"], rel=1e-3)


def test_without_a_file_the_renal_study_says_that_it_is_simulated(tmp_path):
    results = wb.run_study("ngme_renal", scale="smoke", methods=["sample", "normal"], out=tmp_path, jobs=1)
    assert results.comparison.empty and (results.fits["status"] == "ok").all()
    assert all("Simulated" in path.read_text() for path in (tmp_path / "tables").iterdir())
    figures = {path.stem for path in (tmp_path / "figures").glob("*.png")}
    assert figures == {"figure7_data", "figure8_laws", "figure9_referral"}


def test_the_renal_study_reads_the_authors_r_file_as_it_is():
    file = ROOT / "tests" / "fixtures" / "renal_layout.rda"
    rows, table = code("renal").renal_cohort(None, str(file))[0].to_frame(), wb.read_table(file)
    assert np.exp(rows["y"].to_numpy()) == pytest.approx([80, 71.5, 64, 45, 52, 38])
    ours, theirs = ["female", "baseline_age", "follow_up", "past_knot"], ["sex", "bage", "fu", "pwl"]
    assert rows[ours].to_numpy() == pytest.approx(table[theirs].to_numpy())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"egfr": [50, 0]}, "egfr is 0 in row 2"),
        ({"egfr": 50, "sex": [1, 2]}, "sex is 2"),
        ({}, "needs a column egfr"),
    ],
)
def test_a_miscoded_renal_file_is_refused(tmp_path, change, message):
    table = pd.DataFrame({"id": [1, 2], "sex": 0, "bage": 60, "fu": 0, **change})
    table.to_csv(file := tmp_path / "renal.csv", index=False)
    with pytest.raises(wb.InputError, match=message):
        code("renal").renal_cohort(None, str(file))


def test_follow_up_ends_before_the_first_impossible_value():
    y = np.array([5, 0, 5, 11, 5, 4, 6.0])
    panel = wb.Panel(y=y, x=np.ones((7, 1)), time=np.arange(7.0), offsets=[0, 3, 5, 7])
    shorter, truth = code("case_study").while_within(panel, {"signal": y, "slope": -y}, 1, 10)
    assert list(shorter.time) == [0, 5, 6] and list(shorter.counts) == [1, 2]
    assert list(shorter.y) == list(truth["signal"]) == [5, 4, 6]


@pytest.mark.parametrize(
    ("module", "dgp", "low", "high"),
    [("cystic_fibrosis", "lung_register", 10, 160), ("renal", "renal_cohort", np.log(2), np.log(250))],
)
def test_plausible_cohorts_hold_no_impossible_value(module, dgp, low, high):
    draw = getattr(code(module), dgp)
    free, bounded = (draw(np.random.default_rng(1), m=400, plausible=each)[0] for each in (False, True))
    assert free.y.min() < low <= bounded.y.min() and bounded.y.max() <= high
    assert bounded.n_obs > 0.8 * free.n_obs


def test_the_two_operators_share_a_covariance_but_only_one_looks_ahead():
    shocks = np.zeros(1501)
    shocks[750] = 1
    time, one_sided, symmetric = code("paths").paths(shocks, kappa=2).to_numpy().T
    lag = time - time[750]
    assert one_sided == pytest.approx(np.exp(-2 * lag) * (lag >= 0), abs=1e-9)
    assert symmetric == pytest.approx(symmetric[::-1], abs=1e-9)
    assert symmetric @ np.roll(symmetric, 25) == pytest.approx(one_sided @ np.roll(one_sided, 25))
