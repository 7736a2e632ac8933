import numpy as np
import pytest
from pytest import approx
from scipy.special import expit
from scipy.stats import kstest, uniform

import workbench as wb

CENTRES = np.array([[0, -2, 0], [1, 1, 2], [-1, 1, -2]])


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
def test_the_marginal_mean_is_logistic_in_each_group(correlation):
    panel, truth = wb.simulate("correlated_binary", m=9000, n_i=[2, 8], correlation=correlation)
    assert list(truth["groups"]) == [1] * 3000 + [2] * 3000 + [3] * 3000 and truth["group3.x2"] == -2
    assert np.cov(panel.x[:, 1:].T) == approx(np.array([[1, 0.4], [0.4, 1]]), abs=0.025)
    for g, beta in enumerate(CENTRES, 1):
        fit = wb.gee(panel.take(np.flatnonzero(truth["groups"] == g)), family="binomial")
        assert (fit.coef() - beta) / fit.se == approx(0, abs=4)


@pytest.mark.parametrize(
    ("settings", "latent"),
    [
        ({}, [0.5, 0.5, 0.5]),
        ({"correlation": "ar1"}, [0.7, 0.49, 0.343]),
        ({"correlation": "ar1", "rho": -0.5}, [-0.5, 0.25, -0.125]),
    ],
)
def test_the_correlation_is_that_of_a_latent_normal(settings, latent):
    panel, _ = wb.simulate("correlated_binary", m=40_000, n_i=4, coefficients=[[0, 0, 0]], **settings)
    found = np.corrcoef(panel.y.reshape(-1, 4).T)[0, 1:]
    assert found == approx(2 / np.pi * np.arcsin(latent), abs=0.02)  # Sheppard's formula, to 4 SEs


def test_the_scenarios_draw_the_published_coefficients():
    first, second, third = (
        wb.simulate("correlated_binary", m=3000, n_i=1, scenario=name)[1] for name in ("S1", "S2", "S3")
    )
    assert (first["subject_coefficients"] == CENTRES[first["groups"] - 1]).all()
    assert np.bincount(first["groups"][:1000])[1:] == approx(333, abs=60)
    noise = second["subject_coefficients"] - CENTRES[second["groups"] - 1]
    assert kstest(noise.ravel(), uniform(-0.5, 1).cdf).pvalue > 1e-3
    laws = uniform(-0.2, 0.4), uniform(-2, 4), uniform(0, 2)
    for column, law in zip(third["subject_coefficients"].T, laws, strict=True):
        assert kstest(column, law.cdf).pvalue > 1e-3
    assert "groups" not in third
    assert third["new_mean"] == approx(expit((third["new_x"] * third["subject_coefficients"]).sum(axis=1)))


@pytest.mark.parametrize("settings", [{"rho": 1.0}, {"rho": -0.2}, {"coefficients": []}, {"scenario": "S4"}])
def test_bad_settings_are_named(settings):
    with pytest.raises(wb.InputError, match=next(iter(settings))):
        wb.simulate("correlated_binary", **settings)
