import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, roots_hermitenorm

import workbench as wb
from tests.support import expected, reference_data, reference_path

SLEEP = "Reaction ~ Days + (1 + Days | Subject)"
MODELS = ("none", "independent", "correlated")


def simulated(q=2, seed=1, **settings):
    law = {"random_cov": (0.4 * np.eye(q) + 0.1).tolist(), "omega_cov": [0.15] * q}
    settings = {"beta": [1, 2], "tau": [0, 0.4], **law, **settings}
    return wb.simulate("normal_normal_lognormal", seed=seed, **settings)[0]


def unpack(panel, estimate):
    """β, τ and the joint covariance of (γ, s), from a fit's estimates."""
    p, l, q = panel.x.shape[1], panel.w.shape[1], panel.z.shape[1]
    beta, tau, random, scale = np.split(estimate, np.cumsum([p, l, q * (q + 1) // 2]))
    joint = np.zeros((q + 1, q + 1))
    joint[np.triu_indices(q)] = random
    joint[[q, *range(q)][: len(scale)], q] = scale
    return beta, tau, joint + np.triu(joint, 1).T


def subjects_of(panel):
    return map(slice, panel.offsets[:-1], panel.offsets[1:])


def brute_force(panel, estimate, nodes):
    """The log-likelihood, and posterior means and SDs, from a product rule over every random effect."""
    beta, tau, joint = unpack(panel, estimate)
    points, weights = roots_hermitenorm(nodes)
    grid = np.indices([nodes] * len(joint)).reshape(len(joint), -1)
    values, vectors = np.linalg.eigh(joint)
    effects = vectors * np.sqrt(values.clip(0)) @ points[grid]
    prior = np.log(weights / weights.sum())[grid].sum(axis=0)
    loglik, means, squares = 0, [], []
    for rows in subjects_of(panel):
        errors = (panel.y[rows] - panel.x[rows] @ beta)[:, None] - panel.z[rows] @ effects[:-1]
        log_variance = (panel.w[rows] @ tau)[:, None] + effects[-1]
        joint_density = (
            prior - (np.log(2 * np.pi) + log_variance + errors**2 / np.exp(log_variance)).sum(0) / 2
        )
        loglik += (marginal := logsumexp(joint_density))
        means.append(effects @ np.exp(joint_density - marginal))
        squares.append(effects**2 @ np.exp(joint_density - marginal))
    return loglik, np.array(means), np.sqrt(squares - np.square(means))


def dense(panel, estimate, step=0.25):
    """Each subject's log-likelihood, by the trapezoid rule over s with n_i x n_i covariances."""
    beta, tau, joint = unpack(panel, estimate)
    u, sd = np.arange(-7, 7, step), np.sqrt(joint[-1, -1])
    loading = joint[:-1, -1] / (sd or 1)
    given = joint[:-1, :-1] - np.outer(loading, loading)
    logliks = []
    for rows in subjects_of(panel):
        z, precision_root = panel.z[rows], np.exp(-panel.w[rows] @ tau / 2)
        z = z * precision_root[:, None]
        values, vectors = np.linalg.eigh(z @ given @ z.T)
        residual = (panel.y[rows] - panel.x[rows] @ beta) * precision_root
        errors = residual @ vectors - np.outer(u, z @ loading @ vectors)
        variances = values + np.exp(sd * u)[:, None]
        density = -(np.log(2 * np.pi * variances) + errors**2 / variances).sum(axis=1) / 2 - u**2 / 2
        scale = step / np.sqrt(2 * np.pi)
        logliks.append(np.logaddexp.reduce(density) + np.log(scale) + np.log(precision_root).sum())
    return np.array(logliks)


def assert_same(fit, other, tolerance=1e-4):
    assert fit.converged and other.converged
    assert_allclose(fit.estimate / fit.se, other.estimate / fit.se, atol=tolerance)
    assert_allclose(fit.se, other.se, rtol=10 * tolerance)
    assert_allclose(fit.loglik, other.loglik, atol=tolerance)


@pytest.mark.parametrize("case", expected("location_scale"))
def test_it_matches_glmmtmb(case):
    fit = wb.location_scale(case["formula"], reference_data(case["data"]), **case["options"])
    random = np.array(case["random_cov"])[np.triu_indices(len(case["random_cov"]))]
    assert fit.converged
    assert_allclose(fit.estimate / fit.se, [*case["mean"], *case["within"], *random] / fit.se, atol=1e-3)
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-4)


@pytest.mark.parametrize("random_scale", MODELS[1:])
@pytest.mark.parametrize(("q", "nodes"), [(1, 200), (2, 70)])
def test_likelihood_and_predictions_equal_an_integral_over_all_effects(random_scale, q, nodes):
    panel = simulated(q, m=25, n_i=(1, 6), tau=[1, 0.4], omega_variance=0.4)
    fit = wb.location_scale(panel, random_scale=random_scale)
    loglik, means, sds = brute_force(panel, fit.estimate, nodes)
    predicted = fit.subject_effects().to_numpy()[:, 1:-1]
    assert fit.coef("scale")[0] > 0.05
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    assert_allclose(predicted[:, ::2], means, atol=1e-3)
    assert_allclose(predicted[:, 1::2], sds, atol=1e-3)


@pytest.mark.parametrize("random_scale", MODELS)
def test_maximum_and_both_covariances_match_the_dense_twin(random_scale):
    panel = simulated(m=40, n_i=(4, 9))
    fit = wb.location_scale(panel, random_scale=random_scale)
    assert not fit.notes
    size, steps = 2e-3, 2e-3 * np.diag(fit.se)
    up, down = (np.array([dense(panel, fit.estimate + sign * step) for step in steps]) for sign in (1, -1))
    scores = (up - down) / (2 * size * fit.se[:, None])
    assert_allclose(scores.sum(axis=1) * fit.se, 0, atol=1e-3)

    # Along a column of the covariance's factor, the curvature is 1 if and only if it inverts the Hessian.
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=steps.shape))[0]
    top = dense(panel, fit.estimate).sum()
    for step in size * (np.linalg.cholesky(fit.covariance) @ mixing).T:
        fall = 2 * top - dense(panel, fit.estimate + step).sum() - dense(panel, fit.estimate - step).sum()
        assert fall / size**2 == pytest.approx(1, abs=2e-3)
    robust = wb.location_scale(panel, random_scale=random_scale, sandwich=True)
    assert_allclose(robust.se, np.linalg.norm(fit.covariance @ scores, axis=1), rtol=1e-3)


@pytest.mark.parametrize("q", [0, 1, 5])
def test_any_number_of_location_effects(q):
    panel = simulated(max(q, 1), m=60, n_i=12)
    if q:
        fit = wb.location_scale(panel)
    else:
        fit = wb.location_scale("y ~ x2", panel.to_frame(), variance="~ w2", subject="id")
    assert fit.converged
    assert len(fit.coef("scale")) == 1 + q
    assert fit.loglik == pytest.approx(dense(fit.panel, fit.estimate, 0.1).sum(), abs=1e-4)


def test_series_of_1_to_1000_visits_with_a_wide_random_scale():
    counts = [1] * 20 + [2] * 10 + [3, 5, 10, 30, 100] * 2 + [1000]
    frame = simulated(m=len(counts), n_i=1000, omega_variance=3.0).to_frame()
    frame = frame[frame.groupby("id").cumcount() < np.repeat(counts, 1000)]
    fit = wb.location_scale("y ~ x2 + (1 + z2 | id)", frame, variance="~ w2")
    assert fit.converged
    assert fit.loglik == pytest.approx(dense(fit.panel, fit.estimate, 0.01).sum(), abs=2e-4)


def test_a_random_scale_variance_of_zero():
    statistics = []
    for seed in range(8):
        panel = simulated(seed=seed, m=100, omega_variance=0, omega_cov=[0, 0])
        none, independent, correlated = (wb.location_scale(panel, random_scale=model) for model in MODELS)
        assert none.converged and independent.converged and correlated.converged
        assert none.loglik - 1e-7 < independent.loglik < correlated.loglik
        assert correlated.loglik == pytest.approx(dense(panel, correlated.estimate).sum(), abs=1e-4)
        statistics.append((test := independent.likelihood_ratio(none)).statistic)
        if test.statistic == 0:
            assert test.p_value == 1
            assert independent.coef("scale")[0] == 0 and np.isnan(independent.se[-1])
            assert "random scale is zero" in independent.notes[0]
            assert_allclose(independent.estimate[:-1], none.estimate, atol=1e-5)
            assert_allclose(independent.se[:-1], none.se, rtol=1e-3)
    assert min(statistics) == 0 < max(statistics)


def test_a_location_variance_of_zero():
    data = reference_data("dyestuff2.csv")
    fit = wb.location_scale("Yield ~ 1 + (1 | Batch)", data, random_scale="none")
    assert fit.converged and fit.coef("random")[0] == 0 and "The fit is singular" in fit.notes[0]
    assert fit.se[0] == pytest.approx(data["Yield"].std(ddof=0) / np.sqrt(len(data)), rel=1e-4)


def test_likelihood_ratio_tests_use_the_boundary_mixtures():
    panel = simulated(m=30, n_i=6, omega_variance=0.3)
    fits = [wb.location_scale(panel, random_scale=model) for model in MODELS]
    for simple, full, df in [(0, 1, (0, 1)), (0, 2, (2, 3)), (1, 2, (2,))]:
        statistic = 2 * (fits[full].loglik - fits[simple].loglik)
        p_value = np.mean([stats.chi2.sf(statistic, each) if each else 0 for each in df])
        test = fits[full].likelihood_ratio(fits[simple])
        assert test == fits[simple].likelihood_ratio(fits[full])
        assert (test.statistic, test.df, test.p_value) == (statistic, df, pytest.approx(p_value))
    with pytest.raises(wb.InputError, match="equally many"):
        fits[0].likelihood_ratio(fits[0])
    with pytest.raises(wb.InputError, match="not nested"):
        fits[0].likelihood_ratio(wb.location_scale(replace(panel, y=panel.y[::-1])))


def test_an_erratic_subject_is_found():
    frame = simulated(m=80, n_i=20, omega_variance=0.1, omega_cov=[0, 0]).to_frame()
    frame.loc[frame["id"] == 17, "y"] += np.random.default_rng(0).normal(0, 4, 20)
    subjects = wb.location_scale("y ~ x2 + (1 + z2 | id)", frame, variance="~ w2").subject_effects()
    assert subjects["sd_ratio"].idxmax() == 17 and subjects["sd_ratio"].max() > 2


def test_row_order_labels_and_units_change_nothing():
    data = reference_data("sleepstudy.csv")
    fit = wb.location_scale(SLEEP, data, variance="~ Days")
    shuffled = data.sample(frac=1, random_state=1).assign(Subject=lambda d: "s" + d["Subject"].astype(str))
    assert_same(fit, wb.location_scale(SLEEP, shuffled, variance="~ Days"))

    rescaled = data.assign(Reaction=data["Reaction"] * 1e-6 + 3, Days=data["Days"] * 86_400 + 1.7e9)
    other = wb.location_scale(SLEEP, rescaled, variance="~ Days")
    assert other.loglik == pytest.approx(fit.loglik + len(data) * np.log(1e6), abs=1e-4)
    for key in ("Days", "within.Days", "scale.variance", "scale.cov(Days,scale)"):
        k = [term.key for term in fit.terms].index(key)
        assert other.estimate[k] / other.se[k] == pytest.approx(fit.estimate[k] / fit.se[k], rel=1e-3)


@pytest.mark.parametrize("sandwich", [False, True])
def test_weights_count_as_duplicated_subjects(sandwich):
    panel = simulated(m=60, n_i=(3, 9))
    weights = np.random.default_rng(1).integers(4, size=60)
    weighted = wb.location_scale(replace(panel, weights=weights), sandwich=sandwich)
    assert_same(weighted, wb.location_scale(panel.take(np.repeat(np.arange(60), weights)), sandwich=sandwich))


def test_threads_change_nothing():
    panel = simulated(1, m=400, n_i=(100, 300))
    assert (wb.location_scale(panel, jobs=1).estimate == wb.location_scale(panel, jobs=2).estimate).all()


def test_subjects_whose_response_never_changes_are_named():
    frame = simulated(1, m=30, n_i=30).to_frame()
    frame.loc[frame["id"] == 4, "y"] = 2.0
    with pytest.warns(wb.ConvergenceWarning, match="never changes in subject 4"):
        assert not wb.location_scale("y ~ 1 + (1 | id)", frame).converged


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (SLEEP, {"random_scale": "corelated"}, "Did you mean 'correlated'"),
        ("Reaction ~ Days", {}, "subject|random effects"),
        (SLEEP, {"variance": "~ Nights"}, "Nights"),
    ],
)
def test_bad_input_is_named(formula, options, message):
    with pytest.raises(wb.InputError, match=message):
        wb.location_scale(formula, reference_data("sleepstudy.csv"), **options)


@pytest.mark.parametrize(("random_scale", "label"), [("none", "location"), ("correlated", "scale")])
def test_the_plot_ranks_the_subjects(random_scale, label):
    figure = wb.location_scale(SLEEP, reference_data("sleepstudy.csv"), random_scale=random_scale).plot()
    assert f"Subjects, by predicted {label}" in [axes.get_xlabel() for axes in figure.axes]


def test_the_command_line(cli):
    path = str(reference_path("sleepstudy.csv"))
    code, out, _ = cli("fit", "location_scale", path, SLEEP, "--random-scale", "independent", "--json")
    last = json.loads(out)["table"][-1]
    assert (code, last["component"], last["term"]) == (0, "scale", "variance")


def test_too_few_subjects_get_a_note_in_all_and_for_a_term_of_the_variance():
    few, enough = (simulated(q=1, m=m, n_i=12, omega_variance=0.3) for m in (10, 20))
    assert any("With only 10 subjects" in note for note in wb.location_scale(few).notes)
    assert not any("subjects" in note for note in wb.location_scale(enough).notes)
    assert any("With only 20 subjects" in note for note in wb.location_scale(enough, errors="sandwich").notes)
    many = simulated(q=1, m=80, n_i=12, omega_variance=0.3)
    rare = replace(many, w=np.c_[many.w, many.subject_index < 2], w_names=(*many.w_names, "rare"))
    assert any("Too few subjects determine within.rare" in note for note in wb.location_scale(rare).notes)


def test_a_curvature_that_becomes_singular_ends_in_a_note():
    sleep = wb.example("sleepstudy")
    sleep.loc[sleep["Subject"] == 308, "Reaction"] = 250
    with pytest.warns(wb.ConvergenceWarning, match="never changes in subject 308"):
        assert not wb.location_scale("Reaction ~ 1 + (1 | Subject)", sleep).converged
