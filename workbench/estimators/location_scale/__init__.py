"""Maximum likelihood for the mixed-effects location-scale model (Models 1 to 3 of German et al. 2022)."""

from workbench.estimators.location_scale.estimator import location_scale
from workbench.estimators.location_scale.result import LocationScaleFit

__all__ = ["LocationScaleFit", "location_scale"]
