import numpy as np
import pytest
from pytest import approx
from scipy import stats

from workbench.kernels.jit import kernel
from workbench.kernels.lanes import WIDTH, as_lanes
from workbench.kernels.links import CLOGLOG, HIGHEST, LOGIT, LOWEST, PROBIT, inverse_link


@kernel
def tails_and_density(link, eta, out):
    given, found = as_lanes(eta), as_lanes(out)
    for k in range(len(given)):
        found[0, k], found[1, k], found[2, k], _, _ = inverse_link(link, given[k])


@pytest.mark.parametrize(
    ("link", "law"), [(LOGIT, stats.logistic), (PROBIT, stats.norm), (CLOGLOG, stats.gumbel_l)]
)
def test_both_tails_keep_their_relative_precision(link, law):
    ends = np.linspace(LOWEST[link], HIGHEST[link], 10 * WIDTH)
    eta = np.append(ends, np.arange(-5, 5, 1 / WIDTH)).reshape(-1, WIDTH)
    out = np.zeros((3, *eta.shape))
    tails_and_density(link, eta, out)
    assert out == approx(np.array([law.cdf(eta), law.sf(eta), law.pdf(eta)]), rel=1e-12, abs=0)
