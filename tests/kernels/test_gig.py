import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from scipy.special import digamma

from workbench.kernels.ngme.gig import draw_gig
from workbench.kernels.ngme.mixing import gamma_quantile_slope, inverse_gaussian_quantile_slope


def draws(p, a, b, n=20_000):
    return draw_gig(np.random.default_rng(1), *(np.full(n, float(each)) for each in (p, a, b)))


@pytest.mark.parametrize("p", [-60, -3.5, -1, -0.5, 0, 0.3, 4])
@pytest.mark.parametrize(("a", "b"), [(0.01, 0.5), (2, 3), (400, 9)])
def test_draws_follow_scipy_s_law(p, a, b):
    probabilities = np.array([0.002, 0.05, 0.25, 0.5, 0.75, 0.95, 0.998])
    found = stats.geninvgauss.cdf(
        np.quantile(draws(p, a, b), probabilities), p, np.sqrt(a * b), scale=np.sqrt(b / a)
    )
    assert (np.abs(found - probabilities) < 4 * np.sqrt(probabilities * (1 - probabilities) / 20_000)).all()


@pytest.mark.parametrize("p", [-1e4, -1, -0.5, -1e-3, 0, 0.02, 300])
@pytest.mark.parametrize(
    ("a", "b"), [(1e-12, 1e-12), (1e-120, 1e-120), (1e150, 1e-150), (1e8, 1e10), (3, 1e-200)]
)
def test_extreme_parameters(p, a, b):
    """SciPy's integrals fail here, so the density of log v is summed over the draws' range."""
    logs = np.sort(np.log(draws(p, a, b, 5000)))
    grid = np.linspace(logs[0], logs[-1], 20_000)
    reach = np.linspace(0, 0.2 * np.ptp(logs), 4000)[1:]
    grid = np.concatenate([grid[0] - reach[::-1], grid, grid[-1] + reach])
    with np.errstate(over="ignore"):
        density = p * grid - (np.exp(grid + np.log(a)) + np.exp(np.log(b) - grid)) / 2
    cdf = cumulative_trapezoid(np.exp(density - density.max()), grid, initial=0)
    assert stats.kstest(np.interp(logs, grid, cdf / cdf[-1]), "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    ("p", "a", "b", "law"),
    [
        (0.05, 2, 0, stats.gamma(0.05)),
        (-1, 0, 2, stats.invgamma(1)),
        (-0.5, 0, 4, stats.levy(scale=4)),
        (-2.5, 0, 5, stats.invgamma(2.5, scale=2.5)),
    ],
)
def test_the_edges_of_the_family(p, a, b, law):
    assert stats.kstest(draws(p, a, b), law.cdf).pvalue > 1e-4


def test_each_element_has_its_own_parameters():
    rng, p = np.random.default_rng(1), np.resize([-1, -1, -0.5, 2.0], 3001)
    scale = 10.0 ** rng.integers(-9, 9, len(p))
    mixed = draw_gig(rng, p, 2 / scale, 3 * scale) / scale
    for order in (-1, -0.5, 2):
        assert stats.ks_2samp(mixed[p == order], draws(order, 2, 3)).pvalue > 1e-4


@pytest.mark.parametrize("parameters", [(1, 0, 1), (-1, 1, 0), (-1, -1, -1), (-1, np.nan, 1), (np.inf, 1, 1)])
def test_no_law_gives_nan(parameters):
    assert np.isnan(draws(*parameters, 3)).all()


@pytest.mark.parametrize("nu", [0.05, 1.0, 40.0])
def test_quantile_slopes_follow_the_quantiles(nu):
    probabilities, moves = np.array([0.001, 0.2, 0.5, 0.9, 0.9999]), nu * np.exp([[0], [1e-4], [-1e-4]])
    ones = np.ones(len(probabilities))
    v, ahead, behind = stats.gamma.ppf(probabilities, moves, scale=1 / moves)
    assert gamma_quantile_slope(v, nu * ones, digamma(nu) * ones) == pytest.approx(
        np.log(ahead / behind) / 2e-4, rel=1e-5
    )
    v, ahead, behind = stats.invgauss.ppf(probabilities, 1 / moves, scale=moves)
    assert inverse_gaussian_quantile_slope(v, ones, nu) == pytest.approx(
        np.log(ahead / behind) / 2e-4, abs=1e-5
    )
    v, ahead, behind = stats.gamma.isf(1e-20 * ones, moves, scale=1 / moves)
    assert gamma_quantile_slope(v, nu * ones, digamma(nu) * ones) == pytest.approx(
        np.log(ahead / behind) / 2e-4, rel=0.01
    )
