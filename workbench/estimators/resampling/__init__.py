"""The bootstrap and the bag of little bootstraps (Zhou et al. 2022), in memory, on disk and across sites."""

from workbench.estimators.models import Model

MODELS = [
    Model("bootstrap", "a mixed model, with intervals from resampling subjects", f"{__name__}.bootstrap"),
    Model(
        "blb", "a mixed model by the bag of little bootstraps, for files of any size", f"{__name__}.estimator"
    ),
]
