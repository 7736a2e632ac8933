"""ngme by stochastic gradient: recovery, convergence, limits, predictions and envelopes."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, norminvgauss

import workbench as wb
from tests.estimators.ngme import dense_ngme as dense
from tests.estimators.ngme.dense_ngme import FORMULA, NORMAL, PROCESSES
from workbench.estimators.ngme import posterior
from workbench.estimators.ngme.diagnostics import simulate_response
from workbench.estimators.ngme.mesh import build_mesh
from workbench.estimators.ngme.parameters import LAWS
from workbench.estimators.ngme.predict import mixture_quantile
from workbench.estimators.ngme.sampler_search import grouped_subsample
from workbench.estimators.ngme.scaling import Scaling

NIG = {"effects_law": "nig", "process_law": "nig", "noise_law": "nig"}


def simulated(model, m=150, n_i=20, seed=1, **settings):
    return wb.simulate("nig_process", seed, m=m, n_i=n_i, **{**NORMAL, **model}, **settings)


def errors(fit, truth):
    """In SEs, on the scale on which intervals are made."""
    true = np.array([truth[term.key] for term in fit.terms])
    positive = np.array([term.positive for term in fit.terms])
    miss = fit.estimate - true
    miss[positive] = fit.estimate[positive] * np.log(fit.estimate[positive] / true[positive])
    return miss / fit.se


@cache
def all_nig():
    model = {"process": "matern", **NIG}
    settings = {"effects_nu": 0.7, "process_nu": 0.3, "noise_nu": 0.7, "noise_mu": 0.2}
    panel, truth = simulated(model, **settings)
    return wb.ngme(panel, **model), truth, simulated(model, 400, 6, seed=2, **settings)


@pytest.mark.parametrize("process", PROCESSES)
def test_with_normal_laws_the_sampler_reaches_the_exact_fit(process):
    panel, _ = simulated({"process": process}, m=80)
    exact, fit = wb.ngme(panel, process=process), wb.ngme(panel, process=process, exact=False)
    assert fit.converged and fit.loglik is None and fit.mesh > 0
    assert_allclose((fit.estimate - exact.estimate) / exact.se, 0, atol=0.2)
    assert_allclose(fit.se, exact.se, rtol=0.1)


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        *(({"process": each, "process_law": "nig"}, {"process_mu": 0.3}) for each in PROCESSES),
        ({"process": "matern", "process_law": "gal"}, {"process_mu": 0.3, "m": 80}),
        ({"process": "exponential", "process_law": "gal"}, {"m": 80}),
        ({"process": "exponential", "process_law": "cauchy"}, {"m": 60}),
        ({"process": "integrated_random_walk", "process_law": "cauchy"}, {"m": 60}),
        *(
            ({"process": None, "effects_law": law, "noise_law": law, "noise_mixing": mixing}, settings)
            for law, nu in {"nig": 1.0, "t": 4.0}.items()
            for mixing, variance in {"row": 1.0, "subject": (1.0, 0.2, 0.5)}.items()
            for settings in [
                {"m": 300, "n_i": 10, "effects_variance": variance}
                | {"effects_nu": nu, "noise_nu": nu, "effects_mu": 0.4, "noise_mu": -0.2}
            ]
        ),
    ],
    ids=lambda each: "-".join(map(str, each.values())),
)
def test_each_law_and_operator_recovers_its_parameters(model, settings):
    panel, truth = simulated(model, **settings)
    fit = wb.ngme(panel, **model, tolerance=0.3)
    assert fit.converged and not fit.notes
    assert_allclose(errors(fit, truth), 0, atol=3.5)
    positive = [term.positive for term in fit.terms]
    assert (fit.se[positive] < fit.estimate[positive]).all()


def test_another_seed_moves_estimates_by_their_monte_carlo_error():
    fit, truth, _ = all_nig()
    assert fit.converged and np.abs(errors(fit, truth)).max() < 3.5
    assert (fit.monte_carlo_se < 0.25 * fit.se).all()
    again = wb.ngme(fit.panel, process="matern", **NIG, seed=2, subsample=0.4)
    z = (again.estimate - fit.estimate) / np.hypot(again.monte_carlo_se, fit.monte_carlo_se)
    assert 0.3 < np.sqrt(np.mean(z**2)) < 2.5
    assert_allclose(again.se[:3], fit.se[:3], rtol=0.1)
    assert_allclose(again.se[-7:], fit.se[-7:], rtol=0.3)
    assert set(fit.trace.index.get_level_values("chain")) == {0, 1, 2, 3, 4}


def test_standard_errors_match_the_curvature_of_an_exact_likelihood():
    """Independent NIG noise has a density in closed form."""
    panel, _ = simulated(
        {"process": None, "noise_law": "nig"}, effects_variance=0.0, noise_nu=0.8, noise_mu=0.3
    )
    fit = wb.ngme(replace(panel, z=np.empty((0, 0)), z_names=()), noise_law="nig", tolerance=0.1)

    def loglik(values):
        (variance, mu, nu), residual = values[-3:], panel.y - panel.x @ values[:-3]
        scale = np.sqrt(nu * variance)
        tilt = mu * scale / variance
        return norminvgauss.logpdf(residual, np.hypot(nu, tilt), tilt, -mu, scale).sum()

    steps = np.diag(fit.se) / 100
    gradient = np.array([loglik(fit.estimate + a) - loglik(fit.estimate - a) for a in steps]) * 50
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    curvature = [
        [sum(-s * t * loglik(fit.estimate + s * a + t * b) for s, t in signs) for a in steps] for b in steps
    ]
    covariance = np.linalg.inv(2500 * np.array(curvature))  # in units of our SEs
    assert_allclose(covariance @ gradient, 0, atol=0.35)
    assert_allclose(np.sqrt(covariance.diagonal()), 1, atol=0.12)


def test_threads_and_units_change_nothing():
    model = {"process": "matern", "process_law": "nig"}
    panel, _ = simulated(model, m=60, process_nu=0.2)
    fit = wb.ngme(panel, **model, tolerance=0.5, jobs=1)
    assert (wb.ngme(panel, **model, tolerance=0.5, jobs=2).estimate == fit.estimate).all()
    again = wb.ngme(replace(panel, y=1e3 * panel.y, time=100 * panel.time), **model, tolerance=0.5)
    factors = {"variance": 1e6, "var(Intercept)": 1e6, "kappa": 0.01, "nu": 0.01, "mu": 0.1}
    rescaled = again.estimate / [factors.get(term.name, 1e3) for term in fit.terms]
    assert_allclose((rescaled - fit.estimate) / fit.se, 0, atol=0.01)


def test_too_few_sweeps_are_not_called_converged():
    with pytest.warns(wb.ConvergenceWarning, match=r"process\.nu.*max_sweeps"):
        assert not wb.ngme(all_nig()[0].panel, process="matern", **NIG, max_sweeps=20).converged


def test_a_normal_part_is_reported_as_its_limit():
    panel, _ = simulated({"process": "matern", "noise_law": "nig"}, noise_nu=0.5)
    fit = wb.ngme(panel, process="matern", process_law="nig", noise_law="nig")
    assert fit.converged and fit.laws == {"random": "normal", "process": "normal", "noise": "nig"}
    assert list(fit.coef("process")[-2:]) == [0, np.inf] and "process.nu" in fit.notes[0]

    panel, _ = simulated({"process": None})
    for mixing in ("row", "subject"):
        fit = wb.ngme(panel, noise_law="t", noise_mixing=mixing)
        assert fit.converged and fit.loglik == wb.ngme(panel).loglik and fit.coef("noise")[-1] == np.inf
    outlier = replace(panel, y=panel.y + 4 * (np.arange(panel.n_obs) == 7))
    assert wb.ngme(outlier, noise_law="t", tolerance=0.5).laws["noise"] == "t"


def test_a_cauchy_process_is_reported_as_the_limit_of_nig():
    panel, truth = simulated({"process": "exponential", "process_law": "cauchy"}, m=600, n_i=10)
    fit = wb.ngme(panel, process="exponential", process_law="nig", chains=2, tolerance=1.0)
    found = dense.values(fit)
    assert fit.converged and fit.laws["process"] == "cauchy" and found["process.nu"] == 0
    assert found["process.variance"] == pytest.approx(truth["process.variance"], rel=0.4)


def test_a_subsample_has_full_rank_and_unbiased_weights():
    panel, _ = simulated({"process": None}, m=40, n_i=3)
    rare = np.isin(panel.subject_index, [5, 17, 30])
    panel = replace(panel, x=np.column_stack([panel.x, rare]), x_names=())
    data, rng, totals = Scaling.of(panel).scale(panel), np.random.default_rng(1), np.zeros(40)
    for _ in range(1000):
        chosen, weights = grouped_subsample(rng, data, 0.25)
        assert {5, 17, 30} & set(chosen) and 8 <= len(chosen) <= 12
        totals[chosen] += weights / 1000
    assert_allclose(totals, 1, atol=0.25)


@pytest.mark.parametrize("kind", ["smoothing", "nowcasting", "forecasting"])
def test_predictions_of_new_subjects_are_calibrated(kind):
    fit, _, (panel, truth) = all_nig()
    found = fit.predict(panel, kind=kind, level=0.9, slope_below=0.7, draws=60)
    assert np.mean((found["lower"] < truth["signal"]) & (truth["signal"] < found["upper"])) == pytest.approx(
        0.9, abs=0.04
    )
    for _, rows in found.assign(below=truth["slope"] < 0.7).groupby(
        found["probability"] > found["probability"].median()
    ):
        assert rows["below"].mean() == pytest.approx(rows["probability"].mean(), abs=0.06)


@pytest.mark.parametrize("kind", ["smoothing", "nowcasting", "forecasting"])
@pytest.mark.parametrize("process", [None, *PROCESSES])
def test_sampled_predictions_approach_exact_ones(process, kind):
    frame = dense.visits(process)
    exact = wb.ngme(FORMULA, frame, time="t", process=process)
    parameters = exact._fitted.parameters
    nearly = replace(parameters.parts[2], law=LAWS["nig"], nu=1e9)
    fit = replace(
        exact, _fitted=replace(exact._fitted, parameters=parameters.with_part(2, nearly), shared_noise=True)
    )
    rows = frame[frame["id"] <= 6].assign(y=lambda rows: rows["y"].where(rows.index % 4 > 0))
    options = {"kind": kind, "slope_below": None if process == "exponential" else 0.5, "draws": 2}
    wanted, found = exact.predict(rows, **options), fit.predict(rows, **options)
    for column in ("estimate", "lower", "upper"):
        assert_allclose((found[column] - wanted[column]) / wanted["se"], 0, atol=0.15)
    if options["slope_below"]:
        assert_allclose(found["probability"], wanted["probability"], atol=0.04)
    alone = rows[:1].assign(id=999)
    assert_allclose(fit.predict(alone, **options)["se"], exact.predict(alone, **options)["se"], rtol=0.05)


def with_nig_noise(exact, nu):
    parameters = exact._fitted.parameters
    noise = replace(parameters.parts[2], law=LAWS["nig"], nu=nu)
    return replace(exact, _fitted=replace(exact._fitted, parameters=parameters.with_part(2, noise)))


def one_long_series(n=150):
    rng = np.random.default_rng(3)
    t = np.cumsum(rng.exponential(0.1, n) * (rng.random(n) > 0.1))
    y = np.where(rng.random(n) < 0.1, np.nan, np.sin(t) + rng.normal(size=n))
    return pd.DataFrame({"id": 0, "t": t, "x": rng.normal(size=n), "y": y})


@pytest.mark.parametrize("kind", ["nowcasting", "forecasting"])
@pytest.mark.parametrize("process", [None, *PROCESSES])
def test_cutting_a_long_history_loses_nothing_under_normal_laws(process, kind, monkeypatch):
    fit = with_nig_noise(wb.ngme(FORMULA, dense.visits(process), time="t", process=process), 1e12)
    rows = pd.concat(
        [one_long_series(), one_long_series(20).assign(id=-1), one_long_series(135).assign(id=99)]
    )
    options = {"kind": kind, "slope_below": None if process == "exponential" else 0.5, "draws": 2}
    cut = fit.predict(rows, **options)
    monkeypatch.setattr(posterior, "_MAX_UNCUT_CASES", 1000)
    whole = fit.predict(rows, **options)
    for column in ("estimate", "lower", "upper"):
        assert_allclose((cut[column] - whole[column]) / whole["se"], 0, atol=0.01)
    assert not cut["estimate"].equals(whole["estimate"])


def test_a_cut_history_forgets_neither_an_outlier_nor_the_level():
    fit = with_nig_noise(wb.ngme(FORMULA, dense.visits(None), time="t"), 0.3)
    rows = one_long_series()
    rows["y"] = 3 + rows["x"] + np.random.default_rng(4).standard_t(4, len(rows)) / 3
    rows.loc[10, "y"] = 500.0
    last = fit.predict(rows, kind="nowcasting", draws=100).iloc[-1]
    whole = fit.predict(rows, draws=400).iloc[-1]
    assert abs(last["estimate"] - whole["estimate"]) < 0.3 * whole["se"]
    assert last["se"] == pytest.approx(whole["se"], rel=0.1)


def test_a_nowcast_ignores_the_future():
    fit, _, (panel, _) = all_nig()
    one = panel.take([0])
    changed = replace(one, y=one.y + 3 * (np.arange(6) >= 3))
    for kind, same in {"forecasting": 4, "nowcasting": 3, "smoothing": 0}.items():
        before, after = (fit.predict(each, kind=kind, draws=300) for each in (one, changed))
        assert_allclose(after["estimate"][:same], before["estimate"][:same], atol=0.2)
        assert abs(after["estimate"][5] - before["estimate"][5]) > 0.5


def test_quantiles_of_a_mixture_with_far_modes():
    rng = np.random.default_rng(1)
    means, sds = rng.standard_cauchy((50, 200)), rng.lognormal(-1, 1, (50, 200))
    for probability in (0.025, 0.6):
        found = mixture_quantile(means, sds, probability, means.mean(axis=0), means.std(axis=0))
        assert_allclose(norm.cdf(found, means, sds).mean(axis=0), probability, atol=1e-3)


def test_envelopes_reject_the_wrong_law_only():
    def outside(table):
        return set(
            table["component"][(table["observed"] < table["lower"]) | (table["observed"] > table["upper"])]
        )

    fit = all_nig()[0]
    assert {"process", "noise"} <= outside(wb.ngme(fit.panel, process="matern").qq(19))
    assert not outside(fit.qq(19))


@pytest.mark.parametrize("process", PROCESSES)
def test_an_envelope_s_simulations_have_the_fitted_covariance(process):
    frame = dense.visits(process)
    fit = wb.ngme(FORMULA, frame, time="t", process=process)
    fitted, rows, rng = fit._fitted, frame[frame["id"] == 1], np.random.default_rng(1)
    data = fitted.units.scale(fit.panel.take([0] * 4000))
    mesh = build_mesh(data.time, data.offsets, fitted.operator, fitted.spacing, fitted.parameters.kappa)
    y = fitted.units.spread * simulate_response(rng, fitted.chain(rng, data, mesh, 0)).reshape(4000, -1)
    white = np.linalg.solve(np.linalg.cholesky(dense.covariance(process, dense.values(fit), rows)), y.T)
    assert_allclose(np.cov(white), np.eye(len(rows)), atol=0.1)
