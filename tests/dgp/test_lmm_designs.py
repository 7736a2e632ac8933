import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import workbench as wb


@pytest.mark.parametrize("dgp", ["lmm_normal", "lmm_skewed"])
def test_any_subject_can_be_made_on_demand(dgp):
    panel, source = wb.simulate(dgp, m=600)[0], wb.simulate(dgp, m=10**7, on_demand=True)[0]
    chosen = np.array([0, 17, 599])
    assert source.take(chosen).to_frame().equals(panel.take(chosen).to_frame())
    assert source.take(np.array([10**7 - 1])).subjects[0] == 10**7
    assert wb.simulate(dgp, m=600, on_demand=True)[0].to_frame().equals(panel.to_frame())


def test_batches_cover_every_subject_once(monkeypatch):
    monkeypatch.setattr("workbench.data.sources.source.BATCH_VALUES", 1000)
    source, _ = wb.simulate("lmm_normal", m=50, on_demand=True)
    assert_array_equal(np.concatenate([batch.y for batch in source]), source.take_all().y)


def test_the_skewed_columns_have_their_gamma_laws():
    panel, _ = wb.simulate("lmm_skewed", m=1000, p=6, q=3)
    for column, shape in zip([*panel.x.T[1:], *panel.z.T[1:]], [2, 3, 4, 5, 6, 3.5, 6], strict=True):
        assert stats.kstest(column + 2 * shape, stats.gamma(shape, scale=2).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("dgp", "law"), [("lmm_normal", stats.norm(0, 2**0.5)), ("lmm_skewed", stats.laplace(0, 2))]
)
def test_differences_of_the_noise_have_their_law(dgp, law):
    panel, _ = wb.simulate(dgp, m=5000, n_i=2, q=1)
    residuals = panel.y - panel.x.sum(axis=1)
    assert stats.kstest(residuals[::2] - residuals[1::2], law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("dgp", ["lmm_normal", "lmm_skewed"])
def test_the_truth_is_recovered(dgp):
    panel, truth = wb.simulate(dgp, m=3000, q=3)
    fit = wb.bootstrap(panel, resamples=100)
    assert_allclose((fit.estimate - [truth[term.key] for term in fit.terms]) / fit.se, 0, atol=4)


def test_absurd_sizes_are_refused_at_once():
    with pytest.raises(wb.InputError, match="memory"):
        wb.simulate("lmm_normal", m=10**12)
