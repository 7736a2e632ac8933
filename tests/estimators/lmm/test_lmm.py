import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import workbench as wb
from tests.support import expected, reference_data
from workbench.data import size_limits

SLOPES = "Reaction ~ Days + (1 + Days | Subject)"


@pytest.fixture(scope="module")
def sleep():
    """sleepstudy, unbalanced, so that nothing has a closed form."""
    return reference_data("sleepstudy.csv").sample(130, random_state=1)


def ragged(seed, m=25, q=3, sds=(1.5, 1.2, 1.0)):
    """Subjects of 1 to 7 rows, so that Z often lacks full rank."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(m), rng.integers(1, 8, m))
    n = len(subject)
    x = np.column_stack((np.ones(n), rng.normal(size=n), rng.normal(size=m)[subject]))
    z = np.column_stack((np.ones(n), rng.normal(size=(n, q - 1))))
    y = x.sum(axis=1) + (z * (rng.normal(size=(m, q)) * sds[:q])[subject]).sum(axis=1) + rng.normal(size=n)
    return wb.Panel.from_arrays(subject, y, x, z=z)


def dense(panel, cov, variance, reml):
    """The log-likelihood at GLS, β, its covariance, and the matrix (V⁻¹ or P) of the information."""
    same = panel.subject_index[:, None] == panel.subject_index
    v = same * (panel.z @ cov @ panel.z.T) + variance * np.eye(panel.n_obs)
    precision, x = np.linalg.inv(v), panel.x
    beta_cov = np.linalg.inv(x.T @ precision @ x)
    beta = beta_cov @ x.T @ precision @ panel.y
    r = panel.y - x @ beta
    deviance = np.linalg.slogdet(2 * np.pi * v)[1] + r @ precision @ r
    if reml:
        deviance -= np.linalg.slogdet(2 * np.pi * beta_cov)[1]
        precision = precision - precision @ x @ beta_cov @ x.T @ precision
    return -deviance / 2, beta, beta_cov, precision


@pytest.mark.parametrize("case", expected("lmm"))
def test_other_softwares_answers(case):
    fit = wb.lmm(case["formula"], reference_data(case["data"]), **case["options"])
    assert fit.converged
    assert_allclose((fit.coef() - case["mean"]) / case["mean_se"], 0, atol=1e-5)
    assert_allclose(fit.se[: len(case["mean"])], case["mean_se"], rtol=1e-5)
    assert_allclose(fit.random_cov, case["random_cov"], rtol=1e-5)
    assert fit.noise_variance == pytest.approx(case["noise_variance"], rel=1e-6)
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-6)


@pytest.mark.parametrize("reml", [False, True])
def test_dense_twin(reml):
    panel = ragged(3, m=40)
    fit = wb.lmm(panel, reml=reml)
    assert not fit.singular
    loglik, beta, beta_cov, precision = dense(panel, fit.random_cov, fit.noise_variance, reml)
    assert fit.loglik == pytest.approx(loglik, abs=1e-8)
    assert_allclose(fit.coef(), beta, atol=1e-6)
    assert_allclose(fit.covariance[:3, :3], beta_cov, atol=1e-10)

    same, z = panel.subject_index[:, None] == panel.subject_index, panel.z
    halves = [
        same * np.outer(z[:, a], z[:, b]) / (1 + (a == b)) for a, b in zip(*np.triu_indices(3), strict=True)
    ]
    turned = [*(precision @ (half + half.T) for half in halves), precision]
    information = np.array([[(a * b.T).sum() / 2 for a in turned] for b in turned])
    assert_allclose(fit.covariance[3:, 3:], np.linalg.inv(information), atol=1e-9)
    r = panel.y - panel.x @ beta
    u = dense(panel, fit.random_cov, fit.noise_variance, False)[3] @ r
    assert_allclose([(r @ each @ u - np.trace(each)) / 2 for each in turned], 0, atol=1e-4)


def test_predicted_effects_are_the_conditional_means():
    panel = ragged(3, m=40)
    fit = wb.lmm(panel)
    for i in range(panel.n_subjects):
        one, cov = panel.take([i]), fit.random_cov
        gain = cov @ one.z.T @ np.linalg.inv(one.z @ cov @ one.z.T + fit.noise_variance * np.eye(one.n_obs))
        assert_allclose(fit.random_effects.loc[i], gain @ (one.y - one.x @ fit.coef()), atol=1e-9)
        assert_allclose(fit.effect_sds[i] ** 2, np.diag(cov - gain @ one.z @ cov), atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_no_optimiser_does_better_on_the_boundary(seed):
    panel, reml = ragged(seed, m=12, sds=(1.0, 0.0, 0.0)), bool(seed % 2)
    fit = wb.lmm(panel, reml=reml)

    def loss(point):
        root = np.zeros((3, 3))
        root[np.tril_indices(3)] = point[:6]
        return -dense(panel, root @ root.T, np.exp(point[6]), reml)[0]

    assert fit.converged and fit.singular
    assert np.linalg.eigvalsh(fit.random_cov)[0] > -1e-12
    assert fit.loglik > -minimize(loss, [0.5, 0, 0.5, 0, 0, 0.5, 0]).fun - 1e-7
    assert_allclose(fit.coef(), dense(panel, fit.random_cov, fit.noise_variance, reml)[1], atol=1e-6)


def test_a_zero_variance_is_exact_and_says_so():
    fit = wb.lmm("Yield ~ 1 + (1 | Batch)", reference_data("dyestuff2.csv"))
    assert fit.singular and fit.random_cov[0, 0] == 0 and "singular" in fit.notes[0]
    assert np.isfinite(fit.se[[0, 2]]).all() and np.isnan(fit.se[1])


def test_criteria():
    fit = wb.lmm(SLOPES, reference_data("sleepstudy.csv"))
    assert (fit.aic, fit.bic) == pytest.approx((1763.939, 1783.097), abs=1e-3)  # lme4's


def test_row_order_and_labels_change_nothing(sleep):
    other = sleep.sample(frac=1, random_state=2).assign(Subject=lambda table: "s" + table.Subject.astype(str))
    assert_allclose(wb.lmm(SLOPES, other).estimate, wb.lmm(SLOPES, sleep).estimate, rtol=1e-9)


@pytest.mark.parametrize("reml", [False, True])
def test_weights_are_copies_of_subjects(reml):
    panel = ragged(5, q=2)
    copies = np.random.default_rng(1).integers(0, 4, panel.n_subjects)
    weighted = wb.lmm(replace(panel, weights=copies), reml=reml)
    repeated = wb.lmm(panel.take(np.repeat(np.arange(panel.n_subjects), copies)), reml=reml)
    assert_allclose(weighted.estimate, repeated.estimate, rtol=1e-6)
    assert_allclose(weighted.se, repeated.se, rtol=1e-6)
    assert (weighted.loglik, weighted.bic) == pytest.approx((repeated.loglik, repeated.bic))


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units(sleep, unit):
    plain, scaled = wb.lmm(SLOPES, sleep), wb.lmm(SLOPES, sleep.assign(Days=sleep.Days * unit))
    factors = unit ** np.array([0, 1, 0, 1, 2, 0])
    assert_allclose(scaled.estimate * factors, plain.estimate, rtol=1e-8)
    assert_allclose(scaled.se * factors, plain.se, rtol=1e-8)


def test_huge_origins_lose_nothing(sleep):
    sleep = sleep.assign(Reaction=sleep.Reaction.round())  # so that adding 1e12 is exact
    plain = wb.lmm(SLOPES, sleep)
    far = wb.lmm(SLOPES, sleep.assign(Days=sleep.Days + 5e6, Reaction=sleep.Reaction + 1e12))
    assert far.loglik == pytest.approx(plain.loglik, abs=1e-8)
    assert_allclose(far.estimate[[1, 4, 5]], plain.estimate[[1, 4, 5]], rtol=1e-8)
    assert_allclose(far.se[[1, 4, 5]], plain.se[[1, 4, 5]], rtol=1e-8)


def test_huge_origins_without_an_intercept(sleep):
    sleep, formula = sleep.assign(arm=sleep.Subject % 2), "Reaction ~ 0 + factor(arm) + Days + (1 | Subject)"
    far = wb.lmm(formula, sleep.assign(Days=sleep.Days + 1e6, Reaction=sleep.Reaction + 1e9))
    assert_allclose(far.estimate[2:], wb.lmm(formula, sleep).estimate[2:], rtol=1e-6)


def test_tiny_noise_beside_large_effects():
    rng = np.random.default_rng(1)
    y = 1e4 * rng.normal(size=(30, 1)) + rng.normal(size=(30, 4))
    fit = wb.lmm("y ~ 1 + (1 | id)", {"y": y.ravel(), "id": np.arange(120) // 4}, reml=True)
    within = y.var(axis=1, ddof=1).mean()
    assert_allclose(fit.estimate[1:], [y.mean(axis=1).var(ddof=1) - within / 4, within], rtol=1e-6)


def test_no_fixed_effects():
    panel = replace(ragged(1, q=1), x=np.empty((0, 0)), x_names=())
    fit = wb.lmm(panel)
    assert fit.loglik == pytest.approx(dense(panel, fit.random_cov, fit.noise_variance, False)[0])


def test_unidentified_variances_get_no_standard_errors(sleep):
    fit = wb.lmm("Reaction ~ Days + (1 + arm | Subject)", sleep.assign(arm=sleep.Subject % 2))
    assert fit.converged and np.isnan(fit.se[2:]).all() and "cannot tell" in fit.notes[-1]


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("Reaction ~ Days + (1 | row)", {"row": np.arange(130)}, "one row"),
        ("fixed ~ Days + (1 | Subject)", {"fixed": lambda table: table.Subject * 1.5}, "no noise"),
        ("exact ~ Days + (1 | Subject)", {"exact": lambda table: 0.1 * table.Days + 3}, "no noise"),
    ],
)
def test_bad_input(sleep, formula, change, message):
    with pytest.raises(wb.InputError, match=message):
        wb.lmm(formula, sleep.assign(**change))


def test_a_level_that_only_weightless_subjects_have_is_refused(sleep):
    table = sleep.assign(rare=sleep.Subject == 308, w=(sleep.Subject != 308) * 1.0)
    with pytest.raises(wb.InputError, match="rare"):
        wb.lmm("Reaction ~ rare + (1 | Subject)", table, weights="w")


@pytest.mark.parametrize(("design", "part"), [("x", "mean"), ("z", "random-effects"), ("w", "variance")])
@pytest.mark.parametrize("last", [lambda v: 3 * v - 1, lambda v: 1e6 + 1e-9 * np.cos(v), np.zeros_like])
def test_a_ready_panel_with_a_redundant_column_is_refused(design, part, last):
    panel = ragged(1)
    columns = np.column_stack((np.ones(panel.n_obs), panel.y**2, last(panel.y**2)))
    with pytest.raises(wb.InputError, match=f"In the {part} model, {design}3 is"):
        wb.lmm(replace(panel, **{design: columns, f"{design}_names": ()}))


def test_effects_that_were_never_read_survive_pickling(sleep):
    fit = wb.lmm(SLOPES, sleep)
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.to_json() == fit.to_json() and (copy.effect_sds == fit.effect_sds).all()
    assert not fit.effects.flags.writeable


def test_a_fit_that_shows_its_progress_takes_the_same_steps(monkeypatch):
    panel = ragged(1, m=12, sds=(1.0, 0.0, 0.0))
    quiet = wb.lmm(panel, reml=True, df="satterthwaite")
    monkeypatch.setattr(size_limits, "_SLOW_WORK", 0)
    shown = wb.lmm(panel, reml=True, df="satterthwaite")
    assert shown.iterations == quiet.iterations > 12 and shown.singular
    assert_allclose([shown.estimate, shown.se, shown.df], [quiet.estimate, quiet.se, quiet.df], rtol=1e-8)


def test_more_subjects_than_one_block_holds():
    panel = ragged(3, m=40)
    copies = wb.lmm(panel.take(np.tile(np.arange(40), 30)), reml=True, df="satterthwaite")
    weighted = wb.lmm(replace(panel, weights=np.full(40, 30)), reml=True, df="satterthwaite")
    assert_allclose(
        [copies.estimate, copies.se, copies.df], [weighted.estimate, weighted.se, weighted.df], rtol=1e-8
    )
    assert_allclose(copies.effects[-40:], weighted.effects, atol=1e-8)


def test_exports_and_plot(sleep):
    fit = wb.lmm(SLOPES, sleep)
    assert isinstance(fit.random_effects, pd.DataFrame) and '"random_effects"' in fit.to_json()
    assert {axes.get_ylabel() for axes in fit.plot().axes} >= {"Intercept", "Days"}


@pytest.mark.parametrize("reml", [False, True])
def test_dense_twin_on_a_wide_design(reml):
    panel, rng = ragged(3, m=60, q=2), np.random.default_rng(1)
    levels = rng.permutation(panel.n_obs)[:, None] % 30 == np.arange(1, 30)
    panel = replace(panel, x=np.column_stack((panel.x, levels)), x_names=())
    fit = wb.lmm(panel, reml=reml)
    loglik, beta, beta_cov, _ = dense(panel, fit.random_cov, fit.noise_variance, reml)
    assert fit.converged and fit.loglik == pytest.approx(loglik, abs=1e-8)
    assert_allclose(fit.coef(), beta, atol=1e-6)
    assert_allclose(fit.covariance[:32, :32], beta_cov, atol=1e-10)
    for move in 1e-3 * np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]]):
        up, down = (dense(panel, fit.random_cov + s * move, fit.noise_variance, reml)[0] for s in (1, -1))
        assert abs(up - down) < 1e-7
