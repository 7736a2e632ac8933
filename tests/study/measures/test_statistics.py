"""Each Monte Carlo SE is held against the real spread of its statistic over repeated studies."""

import numpy as np
import pytest

from workbench.study.measures import statistics

STUDIES, REPLICATES = 1500, 400
LAWS = {
    "normal": lambda rng, size: rng.normal(3, 1, size),
    "skewed": lambda rng, size: rng.exponential(1, size),  # a normal-theory SE of the SD would be half
}


def assert_honest(estimates):
    values, errors = np.array([each[:2] for each in estimates]).T
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.1)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    ("statistic", "twin"),
    [
        (statistics.mean, np.mean),
        (statistics.count, np.sum),
        (statistics.median, np.median),
        (statistics.named(0.25), lambda x: np.quantile(x, 0.25)),
        (statistics.root_mean, lambda x: np.sqrt(x.mean())),
        (statistics.standard_deviation, lambda x: x.std(ddof=1)),
    ],
)
def test_the_se_is_the_spread(statistic, twin, law):
    studies = LAWS[law](np.random.default_rng(1), (STUDIES, REPLICATES))
    assert statistic(studies[0]).value == pytest.approx(twin(studies[0]))
    assert_honest(map(statistic, studies))


def test_the_se_of_a_share_is_binomial():
    assert statistics.proportion(np.repeat([1.0, 0.0], [90, 10]))[:2] == pytest.approx((0.9, 0.03))


@pytest.mark.parametrize(
    ("statistic", "contrast"),
    [
        (statistics.mean, statistics.difference),
        (statistics.median, statistics.difference),
        (statistics.standard_deviation, statistics.difference),
        (statistics.standard_deviation, statistics.variance_ratio),
    ],
)
def test_paired_contrasts_have_honest_ses(statistic, contrast):
    common, own = np.random.default_rng(2).normal(size=(2, STUDIES, REPLICATES))
    assert_honest(contrast(statistic(a), statistic(a + 0.6 * b)) for a, b in zip(common, own, strict=True))


def test_one_replicate_has_no_se():
    for statistic in (statistics.mean, statistics.median, statistics.standard_deviation):
        assert np.isnan(statistic(np.ones(1)).mcse)


@pytest.mark.parametrize("law", LAWS)
def test_the_relative_error_has_an_honest_se_when_ses_follow_their_estimates(law):
    estimates = LAWS[law](np.random.default_rng(3), (STUDIES, REPLICATES))
    assert_honest(statistics.relative_se_error(np.column_stack([b, 1 + b**2])) for b in estimates)
