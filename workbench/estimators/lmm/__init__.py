"""The linear mixed model."""

from workbench.estimators.models import Model

MODELS = [Model("lmm", "a linear mixed model", f"{__name__}.estimator")]
