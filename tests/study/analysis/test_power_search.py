"""The search for a sample size, driven by binomial draws from known power curves."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from workbench.study.analysis.power_search import find_crossing


def t_power(n, effect=0.5):
    return np.nan_to_num(
        stats.nct.sf(stats.t.ppf(0.975, 2 * n - 2), 2 * n - 2, effect * np.sqrt(n / 2)), nan=1
    )


def searches(curve, low, high, seeds, target=0.8):
    """The size, its limits, and the share of replicates spent within a fifth of it, for each seed."""
    sizes = np.arange(low, high + 1)
    power, found = curve(sizes), []
    for rng in map(np.random.default_rng, range(seeds)):
        drawn = {}

        def oracle(wanted, rng=rng, drawn=drawn):
            for place, n in wanted.items():
                count, before = drawn.get(place, (0, 0))
                drawn[place] = count + rng.binomial(n - before, power[place]), n
            return {place: drawn[place][0] for place in wanted}

        crossing = find_crossing(oracle, np.sqrt(sizes), target, 200, 10_000, 10_000)
        near = [abs(sizes[place] / (low + crossing.place) - 1) < 0.2 for place in drawn]
        found.append([*np.add(crossing[:3], low), np.average(near, weights=[n for _, n in drawn.values()])])
    return np.array(found).T


def test_a_t_test_needs_64_a_group():
    size, lower, upper, near = searches(t_power, 10, 500, 100)
    assert (abs(size - 64) <= 2).mean() >= 0.98
    assert ((lower <= 64) & (upper >= 64)).mean() >= 0.93
    assert np.median(upper - lower) <= 4 and near.mean() > 0.8


@pytest.mark.parametrize(
    "curve",
    [
        lambda n: t_power(n, 0.12),  # so large that rounding to whole sizes adds no coverage
        lambda n: 0.86 * t_power(n),  # some fits always fail
        lambda n: ndtr(3.1 / np.sqrt(1 + 20 / n) - 1.96),  # more visits cannot make up for few subjects
    ],
)
def test_the_interval_covers_on_other_curves(curve):
    true = 2 + np.argmax(curve(np.arange(2, 3000)) >= 0.8)
    _, lower, upper, _ = searches(curve, 2, 3000, 100)
    assert ((lower <= true) & (true <= upper)).mean() >= 0.88  # three standard errors below 0.95


@pytest.mark.parametrize(
    ("curve", "low", "high", "answer"),
    [
        (lambda n: np.where(n < 137, 0.0, 1.0), 10, 500, 137),
        (t_power, 80, 500, 80),
        (t_power, 10, 50, 51),
        (lambda n: np.full(len(n), 0.05), 10, 11, 12),
    ],
)
def test_a_jump_and_answers_outside_the_range_are_certain(curve, low, high, answer):
    assert (searches(curve, low, high, 5)[:3] == answer).all()
