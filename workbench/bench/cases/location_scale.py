"""Benchmark cases for the mixed-effects location-scale model, and for the heuristic that it replaces.

The model is one for the same data as WiSER, so the data and the peer come from `wiser.py`.
"""

from functools import partial
from typing import Literal

import numpy as np

import workbench as wb
from workbench.bench.case import Case, Gate, Scaling, Speedup, Work
from workbench.bench.cases.wiser import (
    FORMULA,
    GLMMTMB,
    SEED,
    VARIANCE,
    normal_panel,
    one_long_subject_targets,
    short_series_table,
    simulate,
)


def fit(m: int, n_i: int, random_scale: Literal["none", "independent", "correlated"] = "correlated") -> Work:
    panel = normal_panel(m, n_i)
    return Work(partial(wb.location_scale, panel, random_scale=random_scale, jobs=1), panel=panel)


def fit_from_table() -> Work:
    return Work(partial(wb.location_scale, FORMULA, short_series_table(), variance=VARIANCE, jobs=1))


def heuristic() -> Work:
    """The regression of each subject's residual SD on its covariates."""
    from workbench.study.methods.location_scale import residual_sd

    panel, _ = wb.simulate("age_dependent_spread", SEED, m=2000, n_i=50)
    return Work(partial(residual_sd, panel), panel=panel)


def draw_from_a_fit() -> Work:
    pilot_fit = fit(m=100, n_i=10).call()
    dgp = wb.resimulate(pilot_fit, name="resimulated_benchmark")
    return Work(lambda: dgp(np.random.default_rng(SEED), m=2000))


CASES: list[Case] = [
    Gate("location_scale", partial(fit, m=150, n_i=10), covers=["location_scale"]),
    Gate("location_scale_long_series", partial(fit, m=40, n_i=200, random_scale="independent")),
    Gate("residual_sd", heuristic, covers=["residual_sd"]),
    Gate(
        "age_dependent_spread",
        partial(simulate, "age_dependent_spread", m=1000, n_i=50),
        covers=["age_dependent_spread"],
    ),
    Gate("resimulate", draw_from_a_fit, covers=["resimulate"]),
    Speedup(
        "Location-scale Model 3 with SEs, against the peer's Model 1, m = 1000, n_i = 10",
        GLMMTMB,
        kernel=partial(fit, m=1000, n_i=10),
        whole=fit_from_table,
        at_least=10,
    ),
    *one_long_subject_targets("Location-scale Model 3", wb.location_scale, per_iteration=False),
    Scaling("Location-scale Model 3", fit, m=(100, 10_000), n_i=(10, 1000)),
]
