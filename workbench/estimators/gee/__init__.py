"""Generalised estimating equations (Liang and Zeger 1986)."""

from workbench.estimators.models import Model

MODELS = [Model("gee", "generalised estimating equations", f"{__name__}.estimator")]
