"""What every declared model's fit must do."""

import inspect
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import workbench as wb
from workbench.estimators.common.notes import SINGULAR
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
    "glm": ("y ~ {}", {"subject": "id", "errors": "sandwich"}),
    "grouped_gee": ("y ~ {}", {"subject": "id", "groups": 2}),
    "mmrm": ("y ~ {}", {"subject": "id", "time": "t", "reml": False}),
    "glmm": ("count ~ {} + (1 | id)", {"family": "poisson"}),
}
MEAN_COLUMNS = {"wiser": "mean", "location_scale": "mean", "ngme": "estimate"}
MIXED_MODELS = ["lmm", "wiser", "location_scale", "ngme", "glmm"]
WEIGHTED_MODELS = [name for name in models() if "weights" in inspect.signature(getattr(wb, name)).parameters]
# The estimates of `impute` are differences between arms, and not the coefficients of its formula.
MODELS = [name for name in models() if name != "impute"]
each_model = pytest.mark.parametrize("name", MODELS)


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


def fit_to(data, name, mean="arm + t + x", **changes):
    formula, options = CALLS[name]
    return getattr(wb, name)(formula.format(mean), data, **{**options, **changes})


@cache
def fit_of(name, mean="arm + t + x"):
    data = table()
    fit = fit_to(data, name, mean)
    pd.testing.assert_frame_equal(data, table())  # the caller's table is as it was
    return fit


def means(name, predicted):
    """Each model's documented shape: a Series, or for three models a table with one column for the mean."""
    if name not in MEAN_COLUMNS:
        assert isinstance(predicted, pd.Series) and predicted.name == "mean"
        return predicted
    assert isinstance(predicted, pd.DataFrame)
    return predicted[MEAN_COLUMNS[name]]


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
    fit, data = fit_of(name), table()
    predicted = means(name, fit.predict(data))
    assert predicted.index.equals(data.index) and list(predicted.index[predicted.isna()]) == ["row7"]
    assert predicted.dropna().to_numpy() == pytest.approx(fit.fitted().dropna().to_numpy())


@each_model
def test_predictions_with_no_table_are_those_of_the_fitted_one(name):
    fit = fit_of(name)
    pd.testing.assert_series_equal(means(name, fit.predict()), means(name, fit.predict(table())))


@pytest.mark.parametrize("name", [name for name in MODELS if name != "grouped_gee"])
def test_a_new_subject_gets_the_fixed_effects(name):
    fit = fit_of(name)
    new = pd.DataFrame({"id": [999], "arm": ["placebo"], "t": [2], "x": [0.0]})
    linear = fit.contrast({"Intercept": 1, "arm[T.placebo]": 1, "t": 2})["estimate"]
    assert means(name, fit.predict(new)).iloc[0] == pytest.approx(
        np.exp(linear) if name == "glmm" else linear
    )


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
def test_a_joint_test_is_walds_statistic_or_its_f(name):
    fit = fit_of(name)
    chosen = [list(fit.params.index).index(key(fit, term)) for term in ("t", "x")]
    estimate, covariance = fit.estimate[chosen], fit.covariance[np.ix_(chosen, chosen)]
    chi_square = estimate @ np.linalg.solve(covariance, estimate)
    test = fit.wald([key(fit, "t"), key(fit, "x")])
    assert test.df == 2 and hasattr(test, "denominator_df") == (fit.df is not None)
    assert test.statistic == pytest.approx(chi_square if fit.df is None else chi_square / 2)
    # Other contrasts of the same hypothesis.
    same = fit.wald([{key(fit, "t"): 1, key(fit, "x"): 1}, {key(fit, "t"): 2, key(fit, "x"): -1}])
    assert same.statistic == pytest.approx(test.statistic)


@each_model
def test_the_marginal_difference_of_an_additive_factor_is_its_coefficient(name):
    fit = fit_of(name)
    found = fit.marginal_differences("arm", by="t")
    assert list(found["t"][:5]) == [0, 1, 2, 3, 4] and set(found["reference"]) == {"drug"}
    assert found["estimate"][:5].to_numpy() == pytest.approx([fit.params[key(fit, "arm[T.placebo]")]] * 5)


@each_model
def test_the_anova_of_additive_terms_is_their_wald_tests(name):
    fit = fit_of(name)
    for type in (2, 3):
        table = fit.anova(type)
        assert list(table.index[:3]) == ["arm", "t", "x"]
        assert list(table.columns[:4]) == ["statistic", "df", "denominator_df", "p_value"]
        test = fit.wald(key(fit, "arm[T.placebo]").removesuffix("[T.placebo]"))
        assert list(table.iloc[0][["statistic", "p_value"]]) == pytest.approx([test.statistic, test.p_value])


@each_model
def test_slopes_and_adjusted_pairs(name):
    fit = fit_of(name)
    assert fit.marginal_means("arm", slope="x")["estimate"][0] == pytest.approx(fit.params[key(fit, "x")])
    plain = fit.marginal_differences("t", pairs="all")
    adjusted = fit.marginal_differences("t", pairs="all", adjust="tukey")
    assert list(adjusted["reference"][:10]) == [0, 0, 0, 0, 1, 1, 1, 2, 2, 3]
    assert (adjusted["lower"] < plain["lower"]).all() and (adjusted["p_value"] >= plain["p_value"]).all()


@each_model
def test_an_empty_cell_costs_one_coefficient_and_its_own_mean(name):
    data = table().assign(late=lambda data: data["t"] > 2)
    fit = fit_to(data[data["late"] | (data["arm"] == "drug")], name, "arm * late")
    assert "Left out of the mean" in fit.notes[0] and "arm[T.placebo]:late" in fit.notes[0]
    found = fit.marginal_means("arm", by="late")[:4]
    assert list(found["estimable"]) == list(found["se"].notna()) == [True, False, True, True]


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("wiser", "ngme", "grouped_gee")])
def test_the_limits_of_a_predicted_mean_are_those_of_its_contrast(name):
    fit = fit_of(name)
    new = pd.DataFrame({"arm": "placebo", "t": [2, np.nan], "x": 0.0}, index=["a", "b"])
    found = fit.predict(new, interval="confidence", level=0.9)[["mean", "lower", "upper"]]
    linear = fit.contrast({"Intercept": 1, "arm[T.placebo]": 1, "t": 2}, level=0.9)[
        ["estimate", "lower", "upper"]
    ]
    assert list(found.loc["a"]) == pytest.approx(list(np.exp(linear) if name == "glmm" else linear))
    assert found.loc["b"].isna().all()


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("bootstrap", "blb")])
@pytest.mark.parametrize("kind", ["pearson", "scaled"])
def test_standardised_residuals_line_up_with_the_table(name, kind):
    residuals = fit_of(name).residuals(kind)
    assert residuals.index.equals(table().index) and list(residuals.index[residuals.isna()]) == ["row7"]
    assert kind == "pearson" or 0.8 < residuals.std() < 1.05


@each_model
def test_a_fit_can_stand_beside_another(name):
    fit = fit_of(name)
    cells = wb.compare({"this": fit, "lmm": fit_of("lmm")}, exponentiate=True).cells.set_index("term")
    assert float(cells.loc[key(fit, "x"), "this"].split()[0]) == pytest.approx(
        np.exp(fit.params[key(fit, "x")]), abs=0.01
    )
    assert ("AIC" in cells.index) == (fit.loglik is not None and name != "glmm")


@pytest.mark.parametrize("name", ["lmm", "wiser", "location_scale"])
def test_the_icc_is_about_the_same_by_every_model(name):
    assert fit_of(name).facts()["ICC"] == fit_of(name).icc == pytest.approx(fit_of("lmm").icc, abs=0.03)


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
    assert bool(caught) == (name in ("wiser", "glm"))  # their likelihoods ignore what their errors allow for
    assert test.df == (1,) and test.statistic == pytest.approx(2 * (larger.loglik - smaller.loglik))
    with pytest.raises(wb.InputError, match="not nested"):
        larger.likelihood_ratio(fit_of(name, "arm + I(t^2)"))


@pytest.mark.parametrize("name", MIXED_MODELS)
def test_random_effects_go_by_the_same_names(name):
    fit = fit_of(name)
    assert fit.singular is False and fit.random_cov.shape == (1, 1)
    assert fit.random_effects.shape == fit.effect_sds.shape and (fit.effect_sds > 0).all()
    assert fit.random_effects["Intercept"].corr(fit_of("lmm").random_effects["Intercept"]) > 0.7


@pytest.mark.parametrize("name", WEIGHTED_MODELS)
@pytest.mark.parametrize("bad", [-1.0, np.inf])
def test_a_bad_weight_is_refused(name, bad):
    data = table()
    with pytest.raises(wb.InputError, match="weight|'w'"):
        fit_to(data.assign(w=np.where(data["id"] == 3, bad, 1.0)), name, weights="w")
    with pytest.raises(wb.InputError, match="weight"):
        fit_to(data.assign(w=0.0), name, weights="w")


@pytest.mark.parametrize("name", WEIGHTED_MODELS)
def test_a_weight_counts_copies_of_a_subject(name):
    data = table()
    weighted = fit_to(data.assign(w=data["id"] % 3), name, weights="w")
    second_copies = data[data["id"] % 3 == 2].assign(id=lambda rows: rows["id"] + 100)
    copied = fit_to(pd.concat([data[data["id"] % 3 > 0], second_copies]), name)
    assert weighted.estimate == pytest.approx(copied.estimate, rel=1e-4, abs=1e-6)
    assert weighted.se == pytest.approx(copied.se, rel=1e-3, nan_ok=True)


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("blb", "grouped_gee")])
def test_eight_subjects_get_the_same_note(name):
    data = table()
    notes = fit_to(data[data["id"] < 8], name).notes
    assert any(note.startswith("With only 8 subjects, the standard errors are unreliable") for note in notes)


@each_model
def test_a_term_that_one_subject_carries_gets_the_same_note(name):
    data = table()
    data["rare"] = (data["id"] == 4) * (1.0 + data["x"] ** 2)
    notes = fit_to(data, name, "t + rare").notes
    assert any(note.startswith("Too few subjects determine rare (about 1)") for note in notes)


@pytest.mark.parametrize("name", MIXED_MODELS)
def test_a_variance_of_zero_gets_the_same_note(name):
    data = table().dropna()
    data["y"] -= data.groupby("id")["y"].transform("mean")
    data["count"] = (data["id"] + data["t"]) % 5
    # A random scale has no correlation with an intercept that does not vary.
    fit = fit_to(data, name, "t", **({"random_scale": "none"} if name == "location_scale" else {}))
    assert fit.singular and any(note.startswith(SINGULAR) for note in fit.notes)
