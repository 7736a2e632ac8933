"""Maximum likelihood for the mixed-effects location-scale model (Models 1 to 3 of German et al. 2022)."""

from workbench.estimators.models import Model

MODELS = [
    Model(
        "location_scale",
        "the mixed-effects location-scale model, by maximum likelihood",
        f"{__name__}.estimator",
    )
]
