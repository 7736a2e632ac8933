"""GEE, grouped GEE and their competitors."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from workbench.bench.case import Case, Cost, Gate, Peer, Scaling, Speedup, Work
from workbench.bench.r_peer import in_r
from workbench.bench.shapes import lopsided, lopsided_targets, with_covariates, with_factor
from workbench.data.panel import Panel
from workbench.dgp.registry import simulate
from workbench.estimators.gee.estimator import gee
from workbench.estimators.grouped_gee.estimator import grouped_gee
from workbench.settings import defaults
from workbench.study.plugins import METHODS

_FORMULA = "y ~ x1 + x2"
_COMPETITORS = {
    "naive_grouping": "Naive grouping",
    "known_groups": "GEE on the known groups",
    "random_coefficients": "Random-coefficient logistic model",
    "latent_class_mixture": "Latent class mixture",
    "mixed_model_tree": "Mixed model tree",
    "pairwise_lasso": "Pairwise lasso",
}
_SIZE = "m = 180, n_i = 10"


def _panel(m: int = 180, n_i: int = 10) -> Panel:
    return simulate("correlated_binary", m=m, n_i=n_i)[0]


def _frame() -> pd.DataFrame:
    return _panel().to_frame()


def from_panel(estimator: Callable[..., Any], m: int = 180, n_i: int = 10, **options: Any) -> Work:
    panel, options = _panel(m, n_i), {"correlation": "exchangeable", **options}
    return Work(lambda: estimator(panel, family="binomial", **options), panel=panel)


def from_frame(estimator: Callable[..., Any], **options: Any) -> Work:
    frame, model = (
        _frame(),
        {"subject": "id", "time": "time", "family": "binomial", "correlation": "exchangeable"},
    )
    return Work(lambda: estimator(_FORMULA, frame, **model, **options))


def shaped(make: Callable[..., Panel], size: int, family: Any = "gaussian", **shape: Any) -> Work:
    panel = make(size, family=family, **shape)
    return Work(partial(gee, panel, family=family, correlation="exchangeable"), panel=panel)


def competitor(name: str) -> Work:
    panel, truth = simulate("correlated_binary")
    function = METHODS[name].function
    supplies = {"level": 0.95, "truth": truth, "settings": {"correlation": "exchangeable"}, "shared": None}
    wanted = defaults(function)

    def call() -> Any:
        given = {**supplies, "rng": np.random.default_rng(1)}
        return function(panel, **{key: value for key, value in given.items() if key in wanted})

    return Work(call, answer=lambda fit: fit["predict"](truth["new_x"])[:20])


def draw() -> Work:
    return Work(lambda: simulate("correlated_binary", m=2000, n_i=20, correlation="ar1", scenario="S2"))


def geepack() -> Work:
    call = f"geeglm({_FORMULA}, binomial, data, id = id, corstr = 'exchangeable')"
    return in_r(_frame(), call, answer="coef(fit)", prepare="library(geepack)")


def statsmodels() -> Work:
    from statsmodels.genmod import cov_struct, families
    from statsmodels.genmod.generalized_estimating_equations import GEE

    frame = _frame()

    def call() -> Any:
        parts = {"family": families.Binomial(), "cov_struct": cov_struct.Exchangeable()}
        return GEE.from_formula(_FORMULA, "id", frame, **parts).fit()

    return Work(call, answer=lambda fit: fit.params)


ONE = partial(from_panel, gee)
WHOLE = partial(from_frame, gee)
GEEPACK = Peer("geepack", geepack, requires=["R:geepack"], twin=ONE)
# Its α has a degrees-of-freedom correction that geepack's and ours lack.
STATSMODELS = Peer("statsmodels", statsmodels, requires=["statsmodels"], twin=ONE, tolerance=1e-2)
_SETUPS = {name: partial(competitor, name) for name in _COMPETITORS}

CASES: list[Case] = [
    Gate("gee", partial(from_panel, gee, 2000, 20), covers=["gee"]),
    Gate("gee_ar1", partial(from_panel, gee, 200, 200, correlation="ar1")),
    Gate("gee_unstructured", partial(from_panel, gee, 1000, 10, correlation="unstructured")),
    Gate("gee_wide", partial(shaped, with_covariates, 40, "binomial", rows=5000)),
    Gate("gee_lopsided", partial(shaped, lopsided, 10_000)),
    Gate("grouped_gee", partial(from_panel, grouped_gee, 900, groups=3), covers=["grouped_gee"]),
    Gate("grouped_gee_selection", partial(from_panel, grouped_gee, groups=(2, 3, 4), splits=3)),
    Gate("correlated_binary", draw, covers=["correlated_binary"]),
    *(Gate(name, setup, covers=[name], tolerance=1e-3) for name, setup in _SETUPS.items()),
    Speedup(f"GEE, exchangeable, {_SIZE}", GEEPACK, kernel=ONE, whole=WHOLE, at_least=50),
    Speedup(f"GEE, exchangeable, {_SIZE}", STATSMODELS, kernel=ONE, whole=WHOLE),
    Speedup(
        f"Grouped GEE with three groups and its start, against one GEE, {_SIZE}",
        GEEPACK,
        kernel=partial(from_panel, grouped_gee, groups=3),
        whole=partial(from_frame, grouped_gee, groups=3),
        at_least=10,
    ),
    *(
        Cost(f"{title}, {_SIZE}", _SETUPS[name], at_most=15, yardstick=GEEPACK, unit="geepack fits")
        for name, title in _COMPETITORS.items()
    ),
    Cost(
        f"`gee` from a DataFrame, called again, {_SIZE}",
        WHOLE,
        at_most=2.5,
        yardstick=ONE,
        unit="fits from a Panel",
    ),
    *lopsided_targets("`gee`", partial(shaped, lopsided)),
    Cost(
        "`gee`, a factor of 500 levels, 50,000 rows", partial(shaped, with_factor, 500), at_most=3, slow=True
    ),
    *(
        Cost(
            f"`gee`, {family}, p = 200, 50,000 rows", partial(shaped, with_covariates, 200, family), at_most=2
        )
        for family in ("gaussian", "binomial")
    ),
    Scaling("GEE, AR(1)", partial(from_panel, gee, correlation="ar1"), m=(200, 20_000), n_i=(10, 1000)),
    Scaling("Grouped GEE", partial(from_panel, grouped_gee, groups=3), m=(200, 20_000), n_i=(10, 1000)),
]
