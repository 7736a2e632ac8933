"""The built-in methods of studies. A module is imported when a study names a method that it defines."""

from functools import partial

from workbench.estimators.models import Model, models


def _register(model: Model) -> None:
    from workbench.study.methods.tables import register_estimator

    register_estimator(model.load())


# Every declared model is a method, just as it is unless a module here defines an adapter of its name.
DECLARED = {name: partial(_register, model) for name, model in models().items()}
