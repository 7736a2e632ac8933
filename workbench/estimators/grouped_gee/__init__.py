"""Grouped GEE (Ito and Sugasawa 2023): subjects fall into latent groups, each with its own coefficients."""

from workbench.estimators.models import Model

MODELS = [
    Model(
        "grouped_gee",
        "generalised estimating equations, with latent groups of subjects",
        f"{__name__}.estimator",
    )
]
