"""The generalised linear mixed model, for binomial responses and counts."""

from workbench.estimators.models import Model

MODELS = [Model("glmm", "a mixed model for a binary, binomial or count response", f"{__name__}.estimator")]
