"""ngme with `symmetric`: each route finds the maximum with μ = 0, and counts no parameter for it."""

import json
from functools import cache

import pytest
from numpy.testing import assert_allclose

import workbench as wb
from tests.estimators.ngme import dense_ngme as dense
from tests.estimators.ngme.test_ngme_quadrature import LOG_V, U, fitted, simulated

SLEEP = "Reaction ~ Days + (1 | Subject)"


@cache
def symmetric_fit(effects, noise, part, **options):
    panel, model = simulated(effects, noise)
    return wb.ngme(panel, **model, symmetric=[part], **options)


@pytest.mark.parametrize("case", [("normal", "t", "noise"), ("nig", "normal", "effects")], ids="-".join)
def test_the_fit_is_the_top_of_the_dense_likelihood_without_skewness(case):
    fit = symmetric_fit(*case)
    keys = list(dense.values(fit))
    top = dense.integrated_loglik(fit, dense.values(fit), U, LOG_V)
    assert fit.converged and fit.loglik == pytest.approx(top, abs=0.005)
    assert [key for key in fitted(*case[:2]).params.index if not key.endswith(".mu")] == keys
    # A step of a twentieth of an SE along a column of the covariance loses 1/800, on either side.
    for step in fit.covariance[[1, -2, -1]] / fit.se[[1, -2, -1], None] / 20:
        for moved in (fit.estimate + step, fit.estimate - step):
            loss = top - dense.integrated_loglik(fit, dict(zip(keys, moved, strict=True)), U, LOG_V)
            assert loss == pytest.approx(1 / 800, rel=0.2)


def test_the_sampler_finds_the_exact_fit():
    exact = symmetric_fit("normal", "t", "noise")
    sampled = symmetric_fit("normal", "t", "noise", exact=False, tolerance=0.3)
    assert sampled.converged and sampled.terms == exact.terms
    assert -0.3 < sampled.loglik - exact.loglik < 1e-4


def test_a_process_and_two_effects_can_be_symmetric_beside_skewed_noise():
    model = {"process": "exponential", "effects_law": "nig", "process_law": "nig", "noise_law": "nig"}
    shapes = {"effects_variance": [1, 0, 0.2], "effects_nu": 0.5, "process_nu": 0.2, "noise_nu": 0.5}
    panel, _ = wb.simulate("nig_process", m=100, n_i=12, noise_mu=0.5, **model, **shapes)
    fit = wb.ngme(panel, **model, symmetric=["effects", "process"], tolerance=0.6)
    effects, process, _ = fit._fitted.parameters.parts
    assert fit.converged and set(fit.laws.values()) == {"nig"}
    assert not effects.skew.any() and not process.skew.any()
    assert [key for key in fit.params.index if ".mu" in key] == ["noise.mu"] and fit.params["noise.mu"] > 0.2


def test_skewness_counts_as_one_parameter():
    skewed, symmetric = fitted("normal", "t"), symmetric_fit("normal", "t", "noise")
    test = skewed.likelihood_ratio(symmetric)
    assert test.df == (1,) and test.statistic > 0
    counts = wb.compare({"skewed": skewed, "symmetric": symmetric}).ranking()["n_parameters"]
    assert counts.to_dict() == {"skewed": 7, "symmetric": 6}


def test_a_skewed_fit_is_not_nested_in_a_symmetric_one():
    sleep = wb.example("sleepstudy")
    larger = wb.ngme("Reaction ~ factor(Days) + (1 | Subject)", sleep, noise_law="t", symmetric="noise")
    with pytest.raises(wb.InputError, match="not nested"):
        larger.likelihood_ratio(wb.ngme(SLEEP, sleep, noise_law="t"))


def test_predictions_are_mirrored_with_the_responses():
    fit = symmetric_fit("normal", "t", "noise")
    frame = fit.panel.to_frame()
    again = wb.ngme("y ~ t + x + (1 | id)", frame, noise_law="t", symmetric="noise")
    mean = fit.panel.x @ again.coef()
    mirrored = again.predict(frame.assign(y=2 * mean - frame["y"]))
    assert_allclose(mirrored["estimate"] - mean, mean - again.predict()["estimate"], atol=0.02)


def test_the_command_saves_which_parts_are_symmetric(cli, tmp_path):
    wb.example("sleepstudy").to_csv(tmp_path / "sleep.csv", index=False)
    flags = ["--noise-law", "t", "--symmetric", "noise", "--json"]
    code, out, _ = cli("fit", "ngme", tmp_path / "sleep.csv", SLEEP, *flags)
    assert code == 0 and json.loads(out)["details"]["symmetric"] == ["noise"]
    assert "symmetric t noise" in out and '"mu"' not in out


def test_a_normal_part_gets_a_note():
    assert "noise_law=" in wb.ngme(SLEEP, wb.example("sleepstudy"), symmetric="noise").notes[0]


@pytest.mark.parametrize(
    ("symmetric", "message"),
    [(["nois"], "Did you mean 'noise'"), (True, "must list parts"), (["process"], "there is none")],
)
def test_a_part_that_is_not_there_is_refused(symmetric, message):
    with pytest.raises(wb.InputError, match=message):
        wb.ngme(SLEEP, wb.example("sleepstudy"), noise_law="t", symmetric=symmetric)
