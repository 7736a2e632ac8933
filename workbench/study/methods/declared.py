"""Every declared model is a method of a study, just as it is unless it has an adapter."""

from workbench.estimators.models import models
from workbench.study.methods import gee, grouped_gee, location_scale, resampling
from workbench.study.methods.tables import register_estimator

for _model in models().values():
    if not any(hasattr(module, _model.name) for module in (gee, grouped_gee, location_scale, resampling)):
        register_estimator(_model.load())
