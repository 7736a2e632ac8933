"""Mixed models with a latent process and non-Gaussian parts (Asar, Bolin, Diggle and Wallin 2020)."""

from workbench.estimators.ngme.estimator import ngme
from workbench.estimators.ngme.result import NgmeFit

__all__ = ["NgmeFit", "ngme"]
