from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import workbench as wb
from tests.support import reference_data, reference_path

SLEEP = "Reaction ~ Days + (1 + Days | Subject)"


@pytest.fixture(scope="module")
def sleep():
    return wb.lmm(SLEEP, reference_data("sleepstudy.csv"))


@pytest.mark.parametrize("estimator", ["lmm", "wiser", "location_scale"])
def test_a_large_resimulation_gives_back_the_parameters(estimator):
    panel, _ = wb.simulate("normal_normal_lognormal", m=100, n_i=(4, 12))
    fit = getattr(wb, estimator)(panel)
    wb.resimulate(fit, slope="x2", spread="random.var(z2)")
    drawn, truth = wb.simulate("resimulated", m=3000, slope=0, spread=2)
    changed = {"x2": 0, "random.var(z2)": 2}
    wanted = [changed.get(term.key, value) for term, value in zip(fit.terms, fit.estimate, strict=True)]
    again = getattr(wb, estimator)(drawn)
    assert_allclose((again.estimate - wanted) / again.se, 0, atol=3.5)
    assert truth.items() >= changed.items()
    if estimator == "location_scale":
        marginal = wb.wiser(drawn).table().query("component == 'within'").iloc[0]
        assert marginal["estimate"] == pytest.approx(truth["within.Intercept"], abs=3.5 * marginal["se"])


def test_an_ngme_fit_is_resimulated_with_its_process():
    options = {"process": "exponential", "seed": 1}
    fit = wb.ngme("protein ~ Time + (1 | id)", reference_data("milk.csv"), time="Time", **options)
    wb.resimulate(fit, between="random.var(Intercept)")
    drawn, truth = wb.simulate("resimulated", m=400, between=0.05)
    again = wb.ngme(drawn, **options)
    assert_allclose((again.estimate - [truth[term.key] for term in again.terms]) / again.se, 0, atol=3.5)


def test_the_cohort_repeats_the_fitted_subjects_in_proportion():
    panel, _ = wb.simulate("normal_normal_lognormal", m=30, n_i=(4, 9))
    wb.resimulate(wb.lmm(panel))
    same, _ = wb.simulate("resimulated")
    assert (same.x == panel.x).all() and (same.y != panel.y).all()
    short, _ = wb.simulate("resimulated", n_i=5)
    assert (short.counts == panel.counts.clip(max=5)).all()
    assert (short.z[short.offsets[:-1] + 3] == panel.z[panel.offsets[:-1] + 3]).all()

    weights = np.arange(30) % 3
    wb.resimulate(wb.lmm(replace(panel, weights=weights)))
    weighted, _ = wb.simulate("resimulated", m=60)
    uses = (weighted.x[weighted.offsets[:-1], 1] == panel.x[panel.offsets[:-1], 1, None]).sum(axis=1)
    assert (uses == 2 * weights).all() and weighted.weights is None
    assert len(set(weighted.subjects)) == 60


def test_a_power_study_matches_theory_and_follows_its_fit(tmp_path, sleep):
    code = f"""
import workbench as wb
data = wb.read_table({str(reference_path("sleepstudy.csv"))!r})
wb.resimulate(wb.lmm({SLEEP!r}, data, reml=False), slope="Days")
"""
    (tmp_path / "study.py").write_text(code)
    (tmp_path / "study.yaml").write_text(
        "code: [study.py]\nsweep: {dgp: resimulated, m: 72, slope: [0, 1.5]}\nmethods: [lmm]\nplots: []\n"
        "estimands: {Days: Days}\nmeasures: [rejection_rate]"
    )
    options = {"jobs": 1, "out": str(tmp_path / "out")}
    results = wb.run_study(tmp_path, replicates=200, **options)
    shift = np.array([0, 1.5]) / (sleep.se[1] / 2)  # four times the subjects halve the standard error
    power = norm.cdf(shift - 1.96) + norm.cdf(-shift - 1.96)
    assert (abs(results.summary["value"] - power) < 3 * np.sqrt(power * (1 - power) / 200)).all()

    (tmp_path / "study.py").write_text(code.replace("reml=False", "reml=True"))
    refitted = wb.run_study(tmp_path, replicates=2, **options).estimates
    before, after = (
        set(rows.query("parameter == 'Days'")["estimate"]) for rows in (results.estimates, refitted)
    )
    assert len(after) == 4 and not before & after


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"slop": 1}, "Did you mean 'slope'"),
        ({"slope": "steep"}, "must be float"),
        ({"slope": float("inf")}, "not finite"),
        ({"between": -1}, "impossible covariance"),
        ({"noise": -1}, "must be positive"),
        ({"n_i": 11}, "at most 10"),
        ({"m": 1}, "at least 2"),
        ({"m": 10**12}, "memory"),
    ],
)
def test_bad_settings_are_named(sleep, settings, message):
    wb.resimulate(sleep, slope="Days", between="random.var(Days)", noise="noise.variance")
    with pytest.raises(wb.InputError, match=message):
        wb.simulate("resimulated", **settings)


def test_bad_fits_and_effects_are_named(sleep):
    with pytest.raises(wb.InputError, match="Did you mean 'Days'"):
        wb.resimulate(sleep, slope="days")
    with pytest.raises(wb.InputError, match="cannot name an effect"):
        wb.resimulate(sleep, m="Days")
    with pytest.raises(wb.InputError, match="GEE models the mean alone"):
        wb.resimulate(wb.gee("Reaction ~ Days", reference_data("sleepstudy.csv"), subject="Subject"))
