"""The registry of data-generating processes (DGPs).

A DGP is a function `(rng, **settings) -> (data, truth)`. The numbers in `truth` are the estimands,
under the names of `Term.key`; anything else in it is for measures to read.
"""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar, overload

import numpy as np

from workbench.dgp.generators import seeded_globals
from workbench.errors import InputError, require_count
from workbench.registry import Registry, named
from workbench.settings import resolve

Truth = dict[str, Any]
Dgp = Callable[..., tuple[Any, Truth]]
F = TypeVar("F", bound=Dgp)

DGPS: Registry[Dgp] = Registry("DGP", "workbench.dgp")


@overload
def register_dgp(function: F, *, name: str | None = None) -> F: ...
@overload
def register_dgp(*, name: str | None = None) -> Callable[[F], F]: ...
def register_dgp(function: Any = None, *, name: str | None = None) -> Any:
    """Make a function available to studies as a data-generating process. Use it as a decorator, or call it.

    Parameters
    ----------
    function : callable
        `function(rng, **settings)` draws from the NumPy generator `rng`, and returns the data and a dict of
        true values. The data are a pandas table, which may have missing values, or a `Panel`, or
        anything else that the study's methods take.
    name : str, optional
        What studies call the DGP. The default is the function's own name.

    Returns
    -------
    callable
        The function, unchanged.

    Examples
    --------
    >>> import pandas as pd
    >>> import workbench as wb
    >>> @wb.register_dgp
    ... def one_sample(rng, n: int = 10, mu: float = 0.0):
    ...     return pd.DataFrame({"y": rng.normal(mu, size=n)}), {"mu": mu}
    >>> table, truth = wb.simulate("one_sample", n=3, mu=2)
    >>> table["y"].round(2).tolist(), truth
    ([2.35, 2.82, 2.33], {'mu': 2.0})
    """
    if function is None:
        return lambda later: register_dgp(later, name=name)
    plugin = named(function, name)
    DGPS.add(plugin.__name__, plugin, plugin.__module__, function)
    return function


def simulate(dgp: str | Dgp, /, seed: int | np.random.Generator = 1, **settings: Any) -> tuple[Any, Truth]:
    """Draw one data set from a data-generating process.

    Parameters
    ----------
    dgp : str or callable
        The name of a registered DGP (see `workbench list dgps`), or the function itself.
    seed : int or numpy.random.Generator, default 1
        The same seed gives the same data. A DGP that builds on another passes its own `rng` here.
    **settings
        The DGP's own settings, such as `m=500`.

    Returns
    -------
    data : DataFrame, Panel or other
        The data, as the DGP returned them.
    truth : dict
        The true value of each parameter.

    Examples
    --------
    >>> import workbench as wb
    >>> panel, truth = wb.simulate("normal_normal_lognormal", m=50, n_i=4)
    >>> panel.n_subjects, panel.n_obs, float(truth["x2"])
    (50, 200, 6.5)
    """
    global_seeds: AbstractContextManager[None]
    if isinstance(seed, np.random.Generator):
        global_seeds = nullcontext()  # the study that made this generator has seeded the global ones too
    else:
        require_count("seed", seed, least=0)
        global_seeds = seeded_globals(seed)
    function = dgp if callable(dgp) else DGPS[dgp]
    name = str(getattr(dgp, "__name__", dgp))
    with global_seeds:
        drawn = function(np.random.default_rng(seed), **resolve(function, settings, name))
    return data_and_truth(drawn, name)


def data_and_truth(drawn: Any, dgp: str) -> tuple[Any, Truth]:
    """Check that a DGP returned a pair of data and true values, and return that pair."""
    if isinstance(drawn, tuple) and len(drawn) == 2 and isinstance(drawn[1], Mapping):
        return drawn[0], dict(drawn[1])
    returned = type(drawn).__name__
    if type(drawn) is tuple:
        returned += " of " + ", ".join(type(item).__name__ for item in drawn[:4])
    raise InputError(
        f"The DGP {dgp} must return its data and a dict of true values, such as "
        f"`return table, {{'x': 0.5}}`, not a {returned}."
    )
