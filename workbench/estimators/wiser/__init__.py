"""WiSER: the within-subject variance estimator by robust regression (German et al. 2022)."""

from workbench.estimators.models import Model

MODELS = [
    Model(
        "wiser",
        "the mean and the within-subject variance, with no distribution assumed",
        f"{__name__}.estimator",
    )
]
