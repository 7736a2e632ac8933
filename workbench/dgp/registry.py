"""The registry of data-generating processes (DGPs).

A DGP is a function `(rng, **settings) -> (Panel, truth)`. The numbers in `truth` are the estimands,
under the names of `Term.key`; anything else in it is for measures to read.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from workbench.errors import require_count
from workbench.registry import Registry
from workbench.settings import resolve

Truth = dict[str, Any]
Dgp = Callable[..., tuple[Any, Truth]]
F = TypeVar("F", bound=Dgp)

DGPS: Registry[Dgp] = Registry("DGP", "workbench.dgp")


def register_dgp(function: F) -> F:
    """Make a function `(rng, **settings) -> (Panel, truth)` available to studies under its name."""
    DGPS.add(function.__name__, function, function.__module__)
    return function


def simulate(dgp: str, /, seed: int = 1, **settings: Any) -> tuple[Any, Truth]:
    """One data set from a registered DGP, and its truth."""
    require_count("seed", seed, least=0)
    function = DGPS[dgp]
    return function(np.random.default_rng(seed), **resolve(function, settings, dgp))
