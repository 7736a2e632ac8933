"""`nig_process` against exact laws, which share no code with it."""

import numpy as np
import pytest
from scipy import integrate, stats

import workbench as wb
from workbench.data.responses.latent_process import draw_response
from workbench.locations import bundled
from workbench.study.code.loading import load_code

TIMES = np.array([0.5, 0.5, 0.83, 2.0])
KAPPA, SCALE = 1.3, 1.5
# The response of each process of unit scale to a shock that struck s ago.
RESPONSES = {
    "exponential": lambda s: np.sqrt(2 * KAPPA) * np.exp(-KAPPA * abs(s)) * (s > 0),
    "matern": lambda s: np.sqrt(KAPPA) * np.exp(-KAPPA * abs(s)),
    "matern_asymmetric": lambda s: 2 * KAPPA**1.5 * s * np.exp(-KAPPA * abs(s)) * (s > 0),
    "integrated_random_walk": lambda s: s * (s > 0),
}
# The log characteristic function of a unit of time's shocks, with mu = 0.7 and nu = 0.8.
EXPONENTS = {
    "nig": lambda u: 0.8 - np.sqrt(0.8 * (0.8 + u * u - 1.4j * u)) - 0.7j * u,
    "gal": lambda u: -0.8 * np.log(1 + (u * u / 2 - 0.7j * u) / 0.8) - 0.7j * u,
    "cauchy": lambda u: -abs(u) + 0j,
}


def draw(m, process=None, law="normal", times=TIMES, **options):
    """Subjects who share their times, and have no mean and no random effects."""
    time = np.tile(times, m)
    design = wb.Panel(y=time, x=0 * time, time=time, offsets=len(times) * np.arange(m + 1))
    values = {"x1": 0, "process.variance": SCALE**2, "process.kappa": KAPPA, "noise.variance": 0.25}
    values |= {"process.mu": 0.7, "process.nu": 0.8, "noise.mu": 0.0, "noise.nu": 7.0}
    laws = {"process": law, "noise": options.pop("noise", "normal")}
    drawn = draw_response(np.random.default_rng(1), design, values, process, laws, **options)
    return [each.reshape(m, -1) for each in (drawn.y, drawn.signal, drawn.process_slope)]


def nig(variance, mu, nu):
    """mu (V - 1) + sqrt(variance V) N, with V inverse Gaussian of mean 1 and shape nu."""
    skew = mu * np.sqrt(nu / variance)
    return stats.norminvgauss(np.hypot(nu, skew), skew, loc=-mu, scale=np.sqrt(variance * nu))


def assert_law(sample, law):
    """On a grid, since SciPy integrates the NIG density for each point. The bound is DKW's at 0.001."""
    points = np.quantile(sample, shares := np.linspace(0.01, 0.99, 25))
    assert np.abs(law.cdf(points) - shares).max() < 1.95 / np.sqrt(len(sample))


@pytest.mark.parametrize(
    ("law", "exact"),
    [("normal", stats.norm(0, 2)), ("nig", nig(4, -1.5, 0.6)), ("t", stats.t(3.5, scale=2))],
)
def test_effects_and_noise_have_their_laws(law, exact):
    mu, nu = (0.0, 3.5) if law == "t" else (-1.5, 0.6)
    settings = {"law": law, "variance": 4, "mu": mu, "nu": nu}
    both = {f"{part}_{name}": value for part in ("effects", "noise") for name, value in settings.items()}
    panel, truth = wb.simulate("nig_process", m=20_000, n_i=1, process=None, beta=[1, 2, 3], **both)
    assert_law(panel.y - truth["signal"], exact)
    assert_law(truth["signal"] - panel.x @ [1, 2, 3], exact)


def test_skewed_t_noise_is_centred():
    settings = {"noise_law": "t", "noise_mu": 1, "noise_nu": 10}
    panel, truth = wb.simulate("nig_process", m=20_000, n_i=2, process=None, **settings)
    noise = panel.y - truth["signal"]
    assert abs(noise.mean()) < 4 * stats.sem(noise) and stats.skew(noise) > 0.5


def test_noise_mixed_by_subject_is_multivariate_t():
    y, _, _ = draw(20_000, noise="t", noise_mixing="subject")
    assert_law((y**2).mean(axis=1) / 0.25, stats.f(len(TIMES), 7))


def test_two_effects_have_their_covariance_and_add_to_the_slope():
    settings = {"effects_variance": [2, -0.5, 1], "effects_mu": [1, -1], "effects_nu": 4}
    panel, truth = wb.simulate("nig_process", m=40_000, n_i=2, process=None, beta=[0, 3, 0], **settings)
    signal, time = truth["signal"].reshape(-1, 2), panel.time.reshape(-1, 2)
    slope = (signal[:, 1] - signal[:, 0]) / time[:, 1]
    assert truth["slope"][::2] == pytest.approx(slope, abs=1e-6)
    expected = np.array([[2, -0.5], [-0.5, 1]]) + np.outer([1, -1], [1, -1]) / 4
    assert np.cov(signal[:, 0], slope) == pytest.approx(expected, rel=0.05)
    assert truth["random.cov(Intercept,t)"] == -0.5 and truth["random.mu(t)"] == -1


@pytest.mark.parametrize("process", RESPONSES)
def test_a_normal_process_has_its_covariance(process):
    lag, early = KAPPA * abs(TIMES[:, None] - TIMES), np.minimum(TIMES[:, None], TIMES)
    exact = {
        "exponential": np.exp(-lag),
        "integrated_random_walk": early**2 * (np.maximum(TIMES[:, None], TIMES) - early / 3) / 2,
    }.get(process, (1 + lag) * np.exp(-lag))
    _, path, _ = draw(8000, process)
    assert (path[:, 0] == path[:, 1]).all()
    white = np.linalg.solve(SCALE * np.linalg.cholesky(exact[1:, 1:]), path[:, 1:].T)
    assert white @ white.T / 8000 == pytest.approx(np.eye(3), abs=4 * np.sqrt(2 / 8000))


@pytest.mark.parametrize("process", RESPONSES)
@pytest.mark.parametrize("law", EXPONENTS)
def test_a_process_has_the_characteristic_function_of_its_levy_integral(law, process):
    _, path, _ = draw(5000, process, law)
    s = np.linspace(0 if process == "integrated_random_walk" else -15, 15, 30_001)
    for weights in np.array([[0, 0, 0, 0.5], [0, 0, 0, -1.0], [0, 1.2, -1.2, 0], [0.6, 0, 0.5, -0.4]]):
        response = SCALE * weights @ RESPONSES[process](TIMES[:, None] - s)
        exact = np.exp(integrate.trapezoid(EXPONENTS[law](response), s))
        assert abs(np.exp(1j * path @ weights).mean() - exact) < 3 * np.sqrt((1 - abs(exact) ** 2) / 5000)


@pytest.mark.parametrize("process", list(RESPONSES)[1:])
def test_the_slope_is_the_derivative_of_the_path(process):
    _, path, slope = draw(200, process, times=np.array([1.0, 1.0001]))
    assert np.diff(path)[:, 0] / 1e-4 == pytest.approx(slope.mean(axis=1), abs=1e-3)


def test_the_cystic_fibrosis_design_follows_the_printed_summaries():
    panel, truth = wb.simulate("cystic_fibrosis", m=476, all_cohorts=True)
    first, last = panel.offsets[:-1], panel.offsets[1:] - 1
    members = dict(zip(panel.x_names, panel.x[first].sum(axis=0), strict=True))
    sizes = [members[f"cohort{year}"] for year in (1948, 1958, 1978, 1988, 1998)]
    assert sizes == pytest.approx([7, 42, 105, 141, 72], abs=2) and members["sufficiency"] == 20
    assert panel.counts.min() >= 2 and np.median(panel.counts) == pytest.approx(101.5, rel=0.2)
    assert np.median(panel.time[last] - panel.time[first]) == pytest.approx(10.5, rel=0.2)
    assert (truth["cohort1988"], truth["age:cohort1998"], truth["age:sufficiency"]) == (22.52, 0.35, 0.81)


def test_presets_have_the_papers_parameters_and_take_changes():
    panel, truth = wb.simulate("cystic_fibrosis", m=20, laws="normal", kappa=2)
    assert len(panel.x_names) == 10 and "noise.nu" not in truth
    assert (truth["cohort1978"], truth["age:cohort1958"], truth["process.kappa"]) == (18.21, 0.09, 2)
    assert truth["process.variance"] == pytest.approx(100)


def test_the_renal_design_follows_the_printed_summaries():
    panel, truth = wb.simulate("renal", process=None)
    assert panel.counts.min() == 1 and panel.n_obs == pytest.approx(392_870, rel=0.03)
    assert panel.time.max() <= 10 and (np.diff(panel.time)[panel.time[1:] > 0] == 0).any()
    assert panel.x[panel.offsets[:-1], 1:3].mean(axis=0) == pytest.approx([0.483, 65.4], rel=0.03)
    beta = np.array([truth[name] for name in panel.x_names])
    assert truth["slope"] == pytest.approx(
        load_code(bundled("experiments"), ["ngme/renal_mean.py"])[0].mean_slope(panel, beta)
    )


@pytest.mark.parametrize(
    ("dgp", "settings", "message"),
    [
        ("nig_process", {"beta": [1]}, "beta needs 3 values"),
        ("nig_process", {"kappa": 0}, "kappa must be positive"),
        ("nig_process", {"noise_mu": np.nan}, "noise.mu must be finite"),
        ("nig_process", {"noise_law": "t", "noise_nu": 2}, "nu above 2"),
        ("nig_process", {"effects_variance": [1, 2, 1]}, "positive semi-definite"),
        ("nig_process", {"effects_variance": [1, 2]}, "one value or three"),
        ("nig_process", {"kappa": 1e12}, "Lower kappa"),
        ("renal", {"n_i": 5}, "own numbers of visits"),
        ("renal", {"kapa": 1}, "kappa"),
        ("cystic_fibrosis", {"m": 5}, "at least 12"),
    ],
)
def test_bad_settings_are_named(dgp, settings, message):
    with pytest.raises(wb.InputError, match=message):
        wb.simulate(dgp, **settings)
