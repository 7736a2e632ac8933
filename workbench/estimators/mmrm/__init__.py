"""The mixed model for repeated measures."""

from workbench.estimators.models import Model

MODELS = [Model("mmrm", "a mixed model for repeated measures", f"{__name__}.estimator")]
