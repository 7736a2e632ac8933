"""What every declared model's fit must do."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import workbench as wb
from workbench.estimators.models import models

MIXED = "y ~ {} + (1 | id)"
CALLS = {
    "lmm": (MIXED, {}),
    "wiser": (MIXED, {}),
    "location_scale": (MIXED, {}),
    "ngme": (MIXED, {}),
    "bootstrap": (MIXED, {"resamples": 50}),
    "blb": (MIXED, {"resamples": 50, "subsets": 2, "subset_size": 40}),
    "gee": ("y ~ {}", {"subject": "id"}),
    "grouped_gee": ("y ~ {}", {"subject": "id", "groups": 2}),
    "mmrm": ("y ~ {}", {"subject": "id", "time": "t", "reml": False}),
    "glmm": ("count ~ {} + (1 | id)", {"family": "poisson"}),
}
each_model = pytest.mark.parametrize("name", models())


def table():
    """Shuffled, with labels of its own for rows, and one incomplete row."""
    rng = np.random.default_rng(3)
    ids, t = np.repeat(np.arange(60), 5), np.tile(np.arange(5), 60)
    x, level = rng.normal(size=300), rng.normal(size=60)[ids]
    data = pd.DataFrame({"id": ids, "t": t, "x": x, "arm": np.where(ids % 2, "drug", "placebo")})
    data["y"] = level + 0.5 * t + 0.2 * x + rng.normal(size=300) * rng.lognormal(0, 0.3, 60)[ids]
    data["count"] = rng.poisson(np.exp(0.5 * level + 0.2 * t))
    data.loc[7, "t"] = np.nan
    return data.set_axis([f"row{k}" for k in range(300)]).sample(frac=1, random_state=1)


@cache
def fit_of(name, mean="arm + t + x"):
    formula, options = CALLS[name]
    data = table()
    fit = getattr(wb, name)(formula.format(mean), data, **options)
    pd.testing.assert_frame_equal(data, table())  # the caller's table is as it was
    return fit


def means(predicted):
    if isinstance(predicted, pd.Series):
        return predicted
    return predicted["mean" if "mean" in predicted else "estimate"]


def key(fit, term):
    return next(each.key for each in fit.terms if each.name == term)


@each_model
def test_params_are_labelled(name):
    fit = fit_of(name)
    assert list(fit.params.index) == [term.key for term in fit.terms]
    assert fit.params.to_numpy() == pytest.approx(fit.table()["estimate"].to_numpy())


@each_model
def test_fitted_values_and_residuals_line_up_with_the_table(name):
    fit, data = fit_of(name), table()
    whole, response = fit.fitted() + fit.residuals(), data["count" if name == "glmm" else "y"]
    assert whole.index.equals(data.index) and list(whole.index[whole.isna()]) == ["row7"]
    assert whole.dropna().to_numpy() == pytest.approx(response.drop("row7").to_numpy())
    assert fit.residuals().std() < 0.95 * response.std()


@each_model
def test_predicting_the_fitted_table_gives_the_fitted_values(name):
    fit, data = fit_of(name), table().dropna()
    assert means(fit.predict(data)).to_numpy() == pytest.approx(fit.fitted().dropna().to_numpy())


@pytest.mark.parametrize("name", [name for name in models() if name != "grouped_gee"])
def test_a_new_subject_gets_the_fixed_effects(name):
    fit = fit_of(name)
    new = pd.DataFrame({"id": [999], "arm": ["placebo"], "t": [2], "x": [0.0]})
    linear = fit.contrast({"Intercept": 1, "arm[T.placebo]": 1, "t": 2})["estimate"]
    assert means(fit.predict(new)).iloc[0] == pytest.approx(np.exp(linear) if name == "glmm" else linear)


@each_model
def test_a_contrast_of_one_term_is_its_row_of_the_table(name):
    fit = fit_of(name)
    row, found = fit.table().set_index("term").loc[["t"]].iloc[0], fit.contrast({key(fit, "t"): 1})
    for column in ("estimate", "se", "lower", "upper", "p_value"):
        assert found[column] == pytest.approx(row[column], rel=1e-6)


@each_model
def test_a_difference_has_the_test_of_its_contrast(name):
    fit = fit_of(name)
    weights = {key(fit, "t"): 1, key(fit, "x"): -1}
    found = fit.contrast(weights, null=0.1)
    assert found["estimate"] == pytest.approx(fit.params[key(fit, "t")] - fit.params[key(fit, "x")])
    assert found["p_value"] == pytest.approx(fit.wald([weights], null=0.1).p_value, rel=1e-6)
    with pytest.raises(wb.InputError, match="Unknown parameter"):
        fit.contrast({"age": 1})


@each_model
def test_the_marginal_difference_of_an_additive_factor_is_its_coefficient(name):
    fit = fit_of(name)
    found = fit.marginal_differences("arm", by="t")
    assert list(found["t"][:5]) == [0, 1, 2, 3, 4] and set(found["reference"]) == {"drug"}
    assert found["estimate"][:5].to_numpy() == pytest.approx([fit.params[key(fit, "arm[T.placebo]")]] * 5)


@each_model
def test_a_likelihood_ratio_is_given_or_refused(name):
    larger, smaller = fit_of(name), fit_of(name, "arm + t")
    if larger.loglik is None:
        with pytest.raises(wb.InputError, match="no likelihood"):
            larger.likelihood_ratio(smaller)
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        test = larger.likelihood_ratio(smaller)
    assert bool(caught) == (name == "wiser")
    assert test.df == (1,) and test.statistic == pytest.approx(2 * (larger.loglik - smaller.loglik))
    with pytest.raises(wb.InputError, match="not nested"):
        larger.likelihood_ratio(fit_of(name, "arm + I(t^2)"))


@pytest.mark.parametrize(
    "name", [name for name in models() if name in ("lmm", "wiser", "location_scale", "ngme", "glmm")]
)
def test_random_effects_go_by_the_same_names(name):
    fit = fit_of(name)
    assert fit.singular is False and fit.random_cov.shape == (1, 1)
    assert fit.random_effects.shape == fit.effect_sds.shape and (fit.effect_sds > 0).all()
    assert fit.random_effects["Intercept"].corr(fit_of("lmm").random_effects["Intercept"]) > 0.7
