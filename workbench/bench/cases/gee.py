"""Benchmark cases for GEE, grouped GEE, and the methods with which grouped GEE's paper compares it."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import workbench as wb
from workbench.bench.case import Case, Cost, Gate, Peer, Scaling, Speedup, Work
from workbench.bench.r_peer import in_r
from workbench.bench.shapes import lopsided, lopsided_targets, with_covariates, with_factor

_FORMULA = "y ~ x1 + x2"
_SIZE = "m = 180, n_i = 10"
_COMPETITOR_TITLES = {
    "naive_grouping": "Naive grouping",
    "known_groups": "GEE on the known groups",
    "random_coefficients": "Random-coefficient logistic model",
    "latent_class_mixture": "Latent class mixture",
    "mixed_model_tree": "Mixed model tree",
    "pairwise_lasso": "Pairwise lasso",
}


def _binary_panel(m: int = 180, n_i: int = 10) -> wb.Panel:
    panel, _ = wb.simulate("correlated_binary", m=m, n_i=n_i)
    return panel


def _binary_table() -> pd.DataFrame:
    return _binary_panel().to_frame()


def from_panel(
    estimator: Callable[..., Any],
    m: int = 180,
    n_i: int = 10,
    correlation: str = "exchangeable",
    **options: Any,
) -> Work:
    panel = _binary_panel(m, n_i)
    return Work(partial(estimator, panel, family="binomial", correlation=correlation, **options), panel=panel)


def from_table(estimator: Callable[..., Any], **options: Any) -> Work:
    model = {"subject": "id", "time": "time", "family": "binomial", "correlation": "exchangeable"}
    return Work(partial(estimator, _FORMULA, _binary_table(), **model, **options))


def awkward_shape(make: Callable[..., wb.Panel], size: int, family: Any = "gaussian", **shape: Any) -> Work:
    """GEE on data from one of the functions of `shapes.py`."""
    panel = make(size, family=family, **shape)
    return Work(partial(wb.gee, panel, family=family, correlation="exchangeable"), panel=panel)


def competitor(name: str) -> Work:
    """A method of a study, given those of a study's arguments that it takes. Its answer is predictions."""
    from workbench.study.plugins import METHODS

    panel, truth = wb.simulate("correlated_binary")
    method = METHODS[name].function
    parameters = inspect.signature(method).parameters
    supplied = {"level": 0.95, "truth": truth, "settings": {"correlation": "exchangeable"}, "shared": None}

    def call() -> Any:
        arguments = {**supplied, "rng": np.random.default_rng(1)}
        return method(panel, **{key: value for key, value in arguments.items() if key in parameters})

    return Work(call, answer=lambda fit: fit["predict"](truth["new_x"])[:20])


def simulate() -> Work:
    return Work(partial(wb.simulate, "correlated_binary", m=2000, n_i=20, correlation="ar1", scenario="S2"))


def geepack_fit() -> Work:
    call = f"geeglm({_FORMULA}, binomial, data, id = id, corstr = 'exchangeable')"
    return in_r(_binary_table(), call, answer="coef(fit)", prepare="library(geepack)")


def statsmodels_fit() -> Work:
    from statsmodels.genmod import cov_struct, families
    from statsmodels.genmod.generalized_estimating_equations import GEE

    table = _binary_table()

    def call() -> Any:
        model = {"family": families.Binomial(), "cov_struct": cov_struct.Exchangeable()}
        return GEE.from_formula(_FORMULA, "id", table, **model).fit()

    return Work(call, answer=lambda fit: fit.params)


def many_covariates_target(family: str) -> Cost:
    setup = partial(awkward_shape, with_covariates, 200, family)
    return Cost(f"`gee`, {family}, p = 200, 50,000 rows", setup, at_most=2)


FROM_PANEL = partial(from_panel, wb.gee)
FROM_TABLE = partial(from_table, wb.gee)
GROUPED = partial(from_panel, wb.grouped_gee, groups=3)
COMPETITORS = {name: partial(competitor, name) for name in _COMPETITOR_TITLES}

GEEPACK = Peer("geepack", geepack_fit, requires=["R:geepack"], twin=FROM_PANEL)
# Its α has a degrees-of-freedom correction that geepack's and ours lack.
STATSMODELS = Peer("statsmodels", statsmodels_fit, requires=["statsmodels"], twin=FROM_PANEL, tolerance=1e-2)

CASES: list[Case] = [
    Gate("gee", partial(FROM_PANEL, m=2000, n_i=20), covers=["gee"]),
    Gate("gee_small_table", FROM_TABLE),
    Gate("gee_ar1", partial(FROM_PANEL, m=200, n_i=200, correlation="ar1")),
    Gate("gee_unstructured", partial(FROM_PANEL, m=1000, n_i=10, correlation="unstructured")),
    Gate("gee_wide", partial(awkward_shape, with_covariates, 40, "binomial", rows=5000)),
    Gate("gee_lopsided", partial(awkward_shape, lopsided, 10_000)),
    Gate("gee_bell_mccaffrey", partial(FROM_PANEL, errors="bell_mccaffrey", df="satterthwaite")),
    Gate("grouped_gee", partial(GROUPED, m=900), covers=["grouped_gee"]),
    Gate("grouped_gee_selection", partial(GROUPED, groups=(2, 3, 4), splits=3)),
    Gate("correlated_binary", simulate, covers=["correlated_binary"]),
    *(Gate(name, setup, covers=[name], tolerance=1e-3) for name, setup in COMPETITORS.items()),
    Speedup(f"GEE, exchangeable, {_SIZE}", GEEPACK, kernel=FROM_PANEL, whole=FROM_TABLE, at_least=50),
    Speedup(f"GEE, exchangeable, {_SIZE}", STATSMODELS, kernel=FROM_PANEL, whole=FROM_TABLE),
    Speedup(
        f"Grouped GEE with three groups and its start, against one GEE, {_SIZE}",
        GEEPACK,
        kernel=GROUPED,
        whole=partial(from_table, wb.grouped_gee, groups=3),
        at_least=10,
    ),
    *(
        Cost(f"{title}, {_SIZE}", COMPETITORS[name], at_most=15, yardstick=GEEPACK, unit="geepack fits")
        for name, title in _COMPETITOR_TITLES.items()
    ),
    Cost(
        f"`gee` from a DataFrame, called again, {_SIZE}",
        FROM_TABLE,
        at_most=2,
        yardstick=FROM_PANEL,
        unit="fits from a Panel",
    ),
    *lopsided_targets("`gee`", partial(awkward_shape, lopsided)),
    Cost(
        "`gee`, a factor of 500 levels, 50,000 rows",
        partial(awkward_shape, with_factor, 500),
        at_most=3,
        slow=True,
    ),
    many_covariates_target("gaussian"),
    many_covariates_target("binomial"),
    Scaling("GEE, AR(1)", partial(FROM_PANEL, correlation="ar1"), m=(200, 20_000), n_i=(10, 1000)),
    Scaling("Grouped GEE", GROUPED, m=(200, 20_000), n_i=(10, 1000)),
]
