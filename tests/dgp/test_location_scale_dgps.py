import numpy as np
import pytest
from scipy import stats
from scipy.special import digamma, polygamma

import workbench as wb
from workbench.dgp.accord import accord_table
from workbench.dgp.draws import fill_normal, fill_t
from workbench.dgp.womens_health import womens_health_table

NORMAL, HEAVY = "normal_normal_lognormal", "mvt_gamma_invgamma"
NOISE_ONLY = {"beta": (0,), "tau": (0,), "random_cov": ((0,),)}
LEAST_P = 1e-3


def follows(draws, law):
    return stats.kstest(draws, law.cdf).pvalue > LEAST_P


def test_normal_draws_follow_their_law_and_pairs_are_independent():
    fill_normal(np.random.default_rng(1), draws := np.empty(400_007))
    assert follows(draws, stats.norm) and np.mean(np.abs(draws) > 3.5) == pytest.approx(4.65e-4, rel=0.25)
    first, second = draws[:400_000].reshape(-1, 2, 16).transpose(1, 0, 2).reshape(2, -1)
    assert follows(first**2 + second**2, stats.chi2(2)) and follows(first + second, stats.norm(0, 2**0.5))


@pytest.mark.parametrize("df", [2.5, 6, 300])
def test_t_draws_follow_their_law(df):
    fill_t(np.random.default_rng(2), draws := np.empty(200_003), df)
    assert follows(draws, stats.t(df))


@pytest.mark.parametrize("dgp", [NORMAL, HEAVY])
def test_a_large_sample_gives_back_the_truth(dgp):
    panel, truth = wb.simulate(dgp, m=20_000, n_i=(1, 12))
    fit = wb.wiser(panel)
    assert np.abs((fit.estimate - [truth[term.key] for term in fit.terms]) / fit.se).max() < 3.5
    assert set(panel.counts) == set(range(1, 13)) and panel.z_names == ("Intercept", "z2", "z3")


@pytest.mark.parametrize("dgp", [NORMAL, HEAVY])
def test_a_seed_fixes_the_data(dgp):
    first, again, other = (wb.simulate(dgp, seed, m=20)[0].to_frame() for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)


def test_the_random_scale_is_omega_plus_its_share_of_gamma():
    settings = {"beta": (0,), "tau": (-6,), "random_cov": ((4,),), "omega_cov": (1,), "omega_variance": 0.5}
    panel, truth = wb.simulate(NORMAL, m=4000, n_i=200, **settings)
    y = panel.y.reshape(4000, -1)
    # l = 1 / 2, so var(s) = 4 / 4 + 0.5 + 2 / 2, and cov(gamma, s) = 4 / 2 + 1.
    assert [truth["scale.variance"], truth["scale.cov(Intercept,scale)"]] == pytest.approx([2.5, 3])
    assert [truth["within.Intercept"], truth["scale.intercept"]] == pytest.approx([-4.75, -6])
    np.testing.assert_allclose(np.cov(y.mean(axis=1), np.log(y.var(axis=1))), [[4, 3], [3, 2.5]], rtol=0.08)


def test_the_heavy_tailed_effects_follow_their_laws():
    effects = wb.simulate(HEAVY, m=20_000, n_i=1, beta=(0,), tau=(-60,), random_cov=((1,),))[0].y
    assert follows(effects, stats.gamma(4, loc=-2, scale=0.5))
    shape = 3.0
    panel, truth = wb.simulate(
        HEAVY, m=2000, n_i=1000, df=1e3, omega_variance=float(polygamma(1, shape)), **NOISE_ONLY
    )
    law = stats.invgamma(shape, scale=np.exp(digamma(shape)))
    assert follows(panel.y.reshape(2000, -1).var(axis=1), law)
    assert truth["within.Intercept"] == pytest.approx(np.log(law.mean()))


@pytest.mark.parametrize("multivariate", [False, True])
def test_t_errors_have_unit_variance_and_share_a_divisor_only_if_asked(multivariate):
    panel, _ = wb.simulate(
        HEAVY, m=20_000, n_i=2, omega_variance=0, multivariate_t=multivariate, **NOISE_ONLY
    )
    pairs = panel.y.reshape(-1, 2)
    assert follows(pairs[:, 0], stats.t(6, scale=(4 / 6) ** 0.5))
    assert (stats.spearmanr(np.abs(pairs)).pvalue < LEAST_P) == multivariate


@pytest.mark.parametrize(
    ("dgp", "settings", "message"),
    [
        (NORMAL, {"omega_variance": 0}, "semi-definite"),
        (NORMAL, {"random_cov": ((1, 0), (0, 1))}, "omega_cov needs one entry for each of the 2"),
        (NORMAL, {"random_cov": ((1, 0), (0,))}, "symmetric square"),
        (NORMAL, {"tau": (2000,)}, "not finite"),
        (NORMAL, {"beta": ()}, "entry for the intercept"),
        (HEAVY, {"df": 2}, "df must be"),
        (HEAVY, {"omega_variance": 2}, "omega_variance must be"),
        (HEAVY, {"random_cov": ((1, 2), (2, 1))}, "semi-definite"),
    ],
)
def test_bad_settings_name_their_cause(dgp, settings, message):
    with pytest.raises(wb.InputError, match=message):
        wb.simulate(dgp, m=5, **settings)


def test_simulated_accord_has_the_published_shape_and_gives_back_its_truth():
    panel, truth = wb.simulate("accord")
    fit = wb.wiser(panel)
    assert (panel.n_subjects, panel.n_obs, panel.x.shape[1], panel.w.shape[1]) == (10_195, 67_063, 14, 14)
    assert truth["within.Intercept"] == pytest.approx(8.48)
    assert np.abs((fit.estimate - [truth[term.key] for term in fit.terms]) / fit.se).max() < 3.5


@pytest.mark.parametrize(("dgp", "make"), [("accord", accord_table), ("womens_health", womens_health_table)])
def test_a_file_gives_the_panel_of_the_simulated_cohort(dgp, make, tmp_path):
    table, path = make(np.random.default_rng(1), 600), tmp_path / "cohort.parquet"
    table.astype({"race": str}).to_parquet(path)
    (read, truth), (simulated, _) = wb.simulate(dgp, file=str(path)), wb.simulate(dgp, 1, m=600)
    assert truth == {} and read.x_names == simulated.x_names and np.array_equal(read.w, simulated.w)
    np.testing.assert_allclose(read.y, simulated.y, atol=1e-9)
    table.assign(race="white").to_parquet(path)
    with pytest.raises(wb.InputError, match="'race' holds 'white'. Recode it as one of: White"):
        wb.simulate(dgp, file=str(path))


@pytest.mark.parametrize(
    ("dgp", "m", "low", "high"), [("accord", 10_195, 20, 600), ("womens_health", 1000, -0.302, 3.001)]
)
def test_a_plausible_cohort_is_bounded_and_keeps_its_truth(dgp, m, low, high):
    panel, truth = wb.simulate(dgp, m=m, plausible=True)
    fit = wb.wiser(panel)
    assert low <= panel.y.min() and panel.y.max() <= high
    z = (fit.estimate - [truth[term.key] for term in fit.terms]) / fit.se
    common = ["race" not in term.key for term in fit.terms]  # a race of five women has no reliable SE
    assert np.abs(z[common]).max() < 3.5
