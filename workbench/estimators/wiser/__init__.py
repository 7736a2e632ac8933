"""WiSER: the within-subject variance estimator by robust regression (German et al. 2022)."""

from workbench.estimators.wiser.estimator import wiser
from workbench.estimators.wiser.refit import Refitter
from workbench.estimators.wiser.result import WiserFit

__all__ = ["Refitter", "WiserFit", "wiser"]
