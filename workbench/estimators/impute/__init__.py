"""Imputation of a trial's missed visits, at random or by a reference arm."""

from workbench.estimators.models import Model

MODELS = [Model("impute", "a trial's effects, with its missed visits imputed", f"{__name__}.estimator")]
