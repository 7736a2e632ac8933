"""The built-in methods of studies. A module is imported when a study names a method that it defines."""

from functools import partial

from workbench.estimators.models import Model, models


def _register(model: Model) -> None:
    from workbench.study.methods.adapters import register_estimator

    register_estimator(model.load())


# Every declared model is a method, just as it is unless a module here defines an adapter of its name.
DECLARED = {name: partial(_register, model) for name, model in models().items()}

# No user can register these. Never add a name: a user's study may already have it.
RESERVED = (
    "blb",
    "bootstrap",
    "gee",
    "geepack",
    "glmm",
    "grouped_gee",
    "known_groups",
    "latent_class_mixture",
    "lme4",
    "lmm",
    "location_scale",
    "mixed_model_tree",
    "mmrm",
    "naive_grouping",
    "ngme",
    "pairwise_lasso",
    "random_coefficients",
    "residual_sd",
    "statsmodels",
    "subsampling",
    "wiser",
    "wiser_two_rounds",
)
