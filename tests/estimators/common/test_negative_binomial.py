import numpy as np
import pytest
from pytest import approx
from scipy import stats

import workbench as wb
from workbench.estimators.common.families import NegativeBinomial

Y = np.array([0.0, 0, 1, 3, 7, 40, 41, 900])
MEANS = np.array([0.01, 30, 1, 2.9, 0.2, 55, 41, 700])


def log_density(alpha):
    family = NegativeBinomial(alpha)
    return family.loglik_constant(Y, None) + family.loglik_of_alpha(Y)[0] - family.half_deviance(Y, MEANS)


@pytest.mark.parametrize("alpha", [1e-3, 0.04, 0.3, 25.0])
def test_the_density_and_its_scores_are_scipys(alpha):
    def scipys(alpha, means=MEANS):
        return stats.nbinom.logpmf(Y, 1 / alpha, 1 / (1 + alpha * means))

    family = NegativeBinomial(alpha)
    up, down = np.exp([1e-4, -1e-4])
    in_alpha = (scipys(alpha * up) - scipys(alpha * down)) / (2e-4 * alpha)
    in_eta = (scipys(alpha, MEANS * up) - scipys(alpha, MEANS * down)) / 2e-4
    assert log_density(alpha) == approx(scipys(alpha), abs=1e-10)
    assert family.alpha_score(Y, MEANS) == approx(in_alpha, rel=1e-5, abs=1e-4)
    assert family.row_loglik(Y, np.log(MEANS)).score == approx(in_eta, abs=1e-5)


@pytest.mark.parametrize("alpha", [0.0, 1e-15])
def test_an_infinite_theta_is_the_poisson_law(alpha):
    assert log_density(alpha) == approx(stats.poisson.logpmf(Y, MEANS), abs=1e-9)
    assert NegativeBinomial(alpha).alpha_score(Y, MEANS) == approx(((Y - MEANS) ** 2 - Y) / 2)


def test_draws_follow_the_law():
    counts = NegativeBinomial(0.5).draw(np.random.default_rng(1), np.full(40_000, 3.0), None)
    shares = np.bincount(counts.astype(int))[:8] / len(counts)
    assert shares == approx(stats.nbinom.pmf(np.arange(8), 2, 0.4), abs=0.007)


@pytest.mark.parametrize(("model", "options"), [(wb.gee, {}), (wb.grouped_gee, {"groups": 2})])
def test_a_gee_refuses_it_by_name(model, options):
    with pytest.raises(wb.InputError, match="Only glm and glmm"):
        model("y ~ trt", wb.example("epilepsy"), subject="subject", family="negative_binomial", **options)
