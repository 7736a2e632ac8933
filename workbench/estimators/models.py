"""The models that the workbench fits. Each package declares its own, as `MODELS` in its `__init__.py`."""

import pkgutil
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple


class Model(NamedTuple):
    """A public estimator. Declaring one imports none of its numerics."""

    name: str  # of the function, the `workbench fit` command and the method of a study
    about: str
    module: str  # where the function is defined

    def load(self) -> Callable[..., Any]:
        return getattr(import_module(self.module), self.name)


@cache
def models() -> dict[str, Model]:
    """Every declared model, by name."""
    packages = (module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]) if module.ispkg)
    declared = (getattr(import_module(f"workbench.estimators.{name}"), "MODELS", ()) for name in packages)
    return {model.name: model for group in declared for model in group}
