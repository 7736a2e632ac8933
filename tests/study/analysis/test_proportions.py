import pandas as pd
import pytest
from scipy.stats import binomtest

from workbench.study.analysis.proportions import error_bars


@pytest.mark.parametrize("k", [0, 1, 19, 20])
def test_the_interval_of_a_share_is_exact_and_never_vanishes(k):
    rows = pd.DataFrame({"measure": ["coverage", "bias"], "value": k / 20, "mcse": [0, 0.1], "n_used": 20})
    (below, other), (above, _) = error_bars(rows)
    assert (k / 20 - below, k / 20 + above) == pytest.approx(tuple(binomtest(k, 20).proportion_ci()))
    assert other == pytest.approx(0.196)
