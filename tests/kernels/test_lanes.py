import numpy as np

from workbench.kernels.jit import kernel
from workbench.kernels.lanes import WIDTH, as_lanes, exp, log


@kernel
def exp_and_log(values):
    lanes = as_lanes(values)
    for j in range(lanes.shape[1]):
        lanes[0, j], lanes[1, j] = exp(lanes[0, j]), log(lanes[1, j])


def applied(exponents, positives):
    values = np.array([exponents, positives]).reshape(2, -1, WIDTH)
    exp_and_log(values)
    return values.reshape(2, -1)


def test_exp_and_log_are_accurate_over_their_whole_range():
    x = np.r_[np.linspace(-700, 700, 100 * WIDTH), np.linspace(-1, 1, 100 * WIDTH)]
    powers, logs = applied(x, np.exp(x))
    assert (np.abs(powers / np.exp(x) - 1) < 4e-16 * (2 + np.abs(x))).all()
    np.testing.assert_allclose(logs, np.log(np.exp(x)), rtol=1e-15)


def test_exp_saturates_and_keeps_nan():
    powers, _ = applied(np.resize([np.inf, -np.inf, 1e300, np.nan], WIDTH), np.ones(WIDTH))
    np.testing.assert_allclose(powers[:4], np.exp([700, -700, 700, np.nan]), rtol=1e-12)
