"""Mixed models with a latent process and non-Gaussian parts (Asar, Bolin, Diggle and Wallin 2020)."""

from workbench.estimators.models import Model

MODELS = [
    Model("ngme", "a mixed model with serial correlation and non-Gaussian parts", f"{__name__}.estimator")
]
