"""`cluster_trial` against its stated law."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit, logit

import workbench as wb


def trial(**settings):
    return wb.simulate("cluster_trial", **settings)


@pytest.mark.parametrize(
    ("design", "periods", "sequences"),
    [
        ("parallel", None, [[0], [1]]),
        ("parallel", 2, [[0, 0], [1, 1]]),
        ("crossover", None, [[0, 1], [1, 0]]),
        ("crossover", 3, [[0, 1, 0], [1, 0, 1]]),
        ("stepped_wedge", 4, [[0, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 1]]),
    ],
)
def test_clusters_take_the_sequences_in_turn(design, periods, sequences):
    table, _ = trial(design=design, periods=periods, m=2 * len(sequences), size=3)
    cells = table.groupby(["cluster", "period"])["treated"]
    assert cells.mean().unstack().to_numpy().tolist() == 2 * sequences
    assert (cells.size() == 3).all()


def test_a_continuous_response_has_the_stated_means_and_covariances():
    m = 40_000
    table, truth = trial(design="crossover", m=m, size=2, means=[1, 3], effect=0.5, sd=2, icc=0.4, cac=0.6)
    errors = (table["y"] - (2 * table["period"] - 1) - 0.5 * table["treated"]).to_numpy().reshape(m, 4)
    correlation = np.kron([[0.4, 0.24], [0.24, 0.4]], np.ones((2, 2))) + 0.6 * np.eye(4)
    assert_allclose(errors.mean(axis=0), 0, atol=4 * 2 / m**0.5)
    assert_allclose(np.cov(errors.T), 4 * correlation, atol=4 * 4 * (2 / m) ** 0.5)
    assert stats.kstest(errors[:, 0] / 2, "norm").pvalue > 0.001
    assert truth["factor(period)[T.2]"] == 2 and truth["noise.variance"] == pytest.approx(2.4)
    assert not {"Intercept", "random.var(Intercept)"} & truth.keys()


def test_unequal_clusters_have_the_stated_mean_and_spread_in_every_period():
    table, _ = trial(m=5000, periods=2, size=30, size_cv=0.6)
    sizes = table.groupby(["cluster", "period"]).size().unstack()
    assert (sizes[1] == sizes[2]).all() and len(sizes) == 5000
    assert sizes[1].mean() == pytest.approx(30, abs=4 * 18 / 5000**0.5)
    assert sizes[1].std() == pytest.approx(18, rel=0.06)


def moment(power, log_odds, variance):
    def integrand(u):
        return expit(log_odds + variance**0.5 * u) ** power * stats.norm.pdf(u)

    return integrate.quad(integrand, -10, 10, epsabs=1e-12)[0]


@pytest.mark.parametrize("scale", ["latent", "proportions"])
def test_a_binary_response_has_its_icc_on_the_stated_scale(scale):
    m = 100_000
    table, truth = trial(m=m, size=2, response="binary", means=0.2, effect=1, icc=0.3, icc_scale=scale)
    variance = truth["random.var(Intercept)"]
    means = [moment(1, logit(0.2) + arm, variance) for arm in (0, 1)]
    both = [moment(2, logit(0.2) + arm, variance) for arm in (0, 1)]
    icc = {
        "latent": variance / (variance + np.pi**2 / 3),
        "proportions": (both[0] - means[0] ** 2) / (means[0] * (1 - means[0])),
    }
    assert icc[scale] == pytest.approx(0.3)
    assert truth["marginal_effect"] == pytest.approx(logit(means[1]) - logit(means[0]))
    pairs = table["y"].to_numpy().reshape(m // 2, 2, 2)  # by pair of clusters, arm and person
    assert_allclose(pairs.mean(axis=(0, 2)), means, atol=4 * 0.5 / (m / 2) ** 0.5)
    assert_allclose(pairs.prod(axis=2).mean(axis=0), both, atol=4 * 0.5 / (m / 2) ** 0.5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"design": "stepped_wedge", "periods": 2}, "at least 3"),
        ({"cac": 0.8}, "there is one"),
        ({"periods": 2, "cac": 1.2}, "between 0 and 1"),
        ({"icc": 5}, "below 1"),
        ({"periods": 3, "means": [0, 1]}, "each of 3 periods"),
        ({"response": "binary", "means": 30}, "probabilities"),
        ({"response": "binary", "sd": 2}, "no sd"),
        ({"response": "binary", "icc": 0.95}, "at most 0.88"),
        ({"icc_scale": "proportions"}, "for a binary response"),
        ({"size_cv": -1}, "zero or more"),
        ({"sd": 0}, "positive"),
        ({"effect": float("nan")}, "finite"),
        ({"m": 10**12}, "memory"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(wb.InputError, match=message):
        trial(**settings)


@pytest.mark.parametrize(
    ("groups", "cac"),
    [("(1 | cluster)", 1), ("(1 | cluster/period)", 0.6), ("(1 | cluster) + (1 | cluster:period)", 0.6)],
)
def test_every_estimate_of_the_right_model_has_a_true_value(groups, cac):
    settings = {"design": "stepped_wedge", "m": 40, "size": 8, "size_cv": 0.5, "means": 2, "effect": 0.3}
    errors = []
    for seed in range(60):
        table, truth = trial(seed=seed, icc=0.2, cac=cac, **settings)
        fit = wb.lmm(f"y ~ treated + factor(period) + {groups}", table, reml=True)
        errors.append(fit.estimate - [truth[key] for key in fit.params.index])
    assert stats.ttest_1samp(errors, 0).pvalue.min() > 0.0005
