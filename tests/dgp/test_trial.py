"""The built-in trial against its exact law."""

import numpy as np
import pytest
from scipy.special import expit, ndtri
from scipy.stats import multivariate_normal

import workbench as wb

M = 60_000
MATRIX = np.array([[1.0, 0.2, -0.5], [0.2, 2.0, 0.9], [-0.5, 0.9, 3.0]])


def draw(seed=1, **settings):
    table, truth = wb.simulate("longitudinal_trial", seed, **{"m": M, **settings})
    subjects = table[table["visit"] == 1]
    y = table["y"].to_numpy().reshape(len(subjects), -1)
    return y, subjects["arm"].to_numpy(), subjects["base"].to_numpy(), truth


@pytest.mark.parametrize(
    "settings, covariance",
    [
        ({"covariance": MATRIX.tolist()}, MATRIX),
        ({"sd": 2, "correlation": -0.3}, 4 * (1.3 * np.eye(3) - 0.3)),
        ({"covariance": "ar1", "sd": [1, 2, 3]}, np.array([[1, 1, 0.75], [1, 4, 3], [0.75, 3, 9]])),
    ],
)
def test_a_continuous_response_has_the_stated_moments(settings, covariance):
    means, slopes = np.array([[0, 1, 2], [0, 3, 1], [5, 5, 5]]), np.array([1, 0.5, 0])
    y, arm, base, truth = draw(means=means.tolist(), effect=[3, 0], baseline_effect=list(slopes), **settings)
    means[1] += [1, 2, 3]
    errors = y - means[arm] - np.outer(base, slopes)
    white = np.column_stack([base, np.linalg.solve(np.linalg.cholesky(covariance), errors.T).T])
    assert np.bincount(arm).tolist() == [M // 3] * 3
    assert max(np.abs(white[arm == k].mean(axis=0)).max() for k in range(3)) < 4 / np.sqrt(M / 3)
    assert np.abs(np.cov(white.T) - np.eye(4)).max() < 4 * np.sqrt(2 / M)
    assert truth["effect"] == 2 and truth["effect.arm2.visit2"] == 4


def test_a_binary_response_has_the_stated_margins_and_a_normal_copula():
    y, arm, _, truth = draw(response="binary", means=[0.2, 0.5], effect=1, sd=2, baseline_effect=1)
    shares = np.array([[0.2, 0.5], expit([np.log(0.25) + 0.5, 1])])
    latent = (4 * 0.5 + 1) / (4 + 1)
    for k, own in enumerate(shares):
        both = multivariate_normal(cov=[[1, latent], [latent, 1]]).cdf(ndtri(own))
        found = [*y[arm == k].mean(axis=0), y[arm == k].all(axis=1).mean()]
        assert found == pytest.approx([*own, both], abs=4 * 0.5 / np.sqrt(M / 2))
    assert truth["effect"] == pytest.approx(1)


@pytest.mark.parametrize(
    "mean", ["arm * t", "t * arm", "arm * factor(visit)", "factor(visit) + factor(visit):arm"]
)
def test_the_truth_names_the_coefficients_of_the_usual_formulas(mean):
    table, truth = wb.simulate("longitudinal_trial", m=40, means=[1, 2, 3], effect=6, sd=1e-6)
    panel = wb.make_panel(f"y ~ base + {mean} + (1 | id)", table)
    fitted = dict(zip(panel.x_names, np.linalg.lstsq(panel.x, panel.y)[0], strict=True))
    interactions = {name: value for name, value in fitted.items() if ":" in name}
    assert interactions and interactions == pytest.approx({key: truth[key] for key in interactions}, abs=1e-4)


def test_a_curved_effect_has_no_true_slope():
    assert "arm:t" not in draw(m=4, means=[[0, 0, 0], [0, 1, 1]])[3]


@pytest.mark.parametrize("response", ["continuous", "binary"])
@pytest.mark.parametrize("mechanism", ["mcar", "mar", "mnar"])
def test_dropout_is_monotone_and_at_the_stated_rate(mechanism, response):
    settings = {"effect": 2, "response": response, "mechanism": mechanism}
    complete = draw(**settings)[0]
    for dropout in (0.3, [0.1, 0.5]):
        y, arm, *_ = draw(dropout=dropout, **settings)
        gone = np.isnan(y)
        assert (y == complete)[~gone].all() and not gone[:, 0].any() and (gone[:, 1:] >= gone[:, :-1]).all()
        found = gone[:, -1].mean() if dropout == 0.3 else [gone[arm == k, -1].mean() for k in (0, 1)]
        assert found == pytest.approx(dropout, abs=4 * 0.5 / np.sqrt(M / 2))


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"dropout": 30}, "dropout is a share"),
        ({"dropout": 0.2, "visits": 1}, "no subject has a second visit"),
        ({"means": [0, 1], "visits": 3}, "2 by 3, not 2"),
        ({"means": [[0, 1], [0]]}, "equal length"),
        ({"means": [0, 1], "response": "binary"}, "probabilities"),
        ({"effect": [1, 2], "arms": 2}, "arm but the control"),
        ({"correlation": -0.5}, "impossible for 4 exchangeable visits"),
        ({"covariance": [[1, 2], [2, 1]]}, "positive definite"),
        ({"covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"covariance": [[1, 0], [0, 1]], "sd": 2}, "Leave out sd"),
        ({"sd": 0}, "positive"),
        ({"strategy": "copy_reference", "response": "binary"}, "needs a continuous response"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(wb.InputError, match=message):
        wb.simulate("longitudinal_trial", **settings)


@pytest.mark.parametrize("strategy", ["mar", "jump_to_reference", "copy_reference", "copy_increments"])
def test_responses_after_dropout_follow_the_strategy(strategy):
    means = np.array([[0, 1, 1], [2, 4, 7]])
    settings = {"means": means.tolist(), "covariance": MATRIX.tolist(), "dropout": 0.4, "mechanism": "mar"}
    table, truth = wb.simulate("longitudinal_trial", m=M, strategy=strategy, **settings)
    assert table["y_full"].where(table["y"].notna()).equals(table["y"])
    full = (table["y_full"] - 0.5 * table["base"]).to_numpy().reshape(M, 3)
    attended = table["y"].notna().to_numpy().reshape(M, 3).sum(axis=1)
    arm = np.arange(M) % 2

    for k, visits in [(0, 1), (1, 1), (1, 2)]:
        own, control = means[k], means[0]
        mean = {
            "mar": own,
            "jump_to_reference": np.append(own[:visits], control[visits:]),
            "copy_reference": control,
            "copy_increments": np.append(own[:visits], control[visits:] + (own - control)[visits - 1]),
        }[strategy]
        white = np.linalg.solve(
            np.linalg.cholesky(MATRIX), (full - mean)[(arm == k) & (attended == visits)].T
        )
        assert np.abs(white[visits:].mean(axis=1)).max() < 4 / np.sqrt(white.shape[1])
        assert np.abs(white[visits:].var(axis=1) - 1).max() < 4 * np.sqrt(2 / white.shape[1])
    effects = full[arm == 1].mean(axis=0) - full[arm == 0].mean(axis=0)
    errors = np.sqrt((full[arm == 1].var(axis=0) + full[arm == 0].var(axis=0)) / (M / 2))
    true_effects = [truth[f"factor(visit)[{visit}]:arm"] for visit in (1, 2, 3)]
    assert (np.abs(effects - true_effects) < 4 * errors).all() and truth["effect"] == true_effects[-1]
