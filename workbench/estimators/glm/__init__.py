"""Least squares and generalised linear models: regressions without random effects."""

from workbench.estimators.models import Model

MODELS = [Model("glm", "least squares, or a generalised linear model", f"{__name__}.estimator")]
