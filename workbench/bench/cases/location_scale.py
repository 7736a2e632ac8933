"""The location-scale likelihood, and the heuristic that it replaces."""

from functools import partial
from typing import Literal

import numpy as np

import workbench as wb
from workbench.bench.case import Case, Gate, Scaling, Speedup, Work
from workbench.bench.cases.wiser import (
    FORMULA,
    GLMMTMB,
    NORMAL,
    SEED,
    VARIANCE,
    one_long_subject,
    short_series,
    simulate,
)
from workbench.study.methods.location_scale import residual_sd


def fit(m: int, n_i: int, random_scale: Literal["none", "independent", "correlated"] = "correlated") -> Work:
    panel, _ = wb.simulate(NORMAL, SEED, m=m, n_i=n_i)
    return Work(lambda: wb.location_scale(panel, random_scale=random_scale, jobs=1), panel=panel)


def fit_from_frame() -> Work:
    return Work(partial(wb.location_scale, FORMULA, short_series(), variance=VARIANCE, jobs=1))


def heuristic() -> Work:
    panel, _ = wb.simulate("age_dependent_spread", SEED, m=2000, n_i=50)
    return Work(partial(residual_sd, panel), panel=panel)


def resimulated() -> Work:
    dgp = wb.resimulate(fit(100, 10).call(), name="resimulated_benchmark")
    return Work(lambda: dgp(np.random.default_rng(SEED), m=2000))


CASES: list[Case] = [
    Gate("location_scale", partial(fit, 150, 10), covers=["location_scale"]),
    Gate("location_scale_long_series", partial(fit, 40, 200, "independent")),
    Gate("residual_sd", heuristic, covers=["residual_sd"]),
    Gate(
        "age_dependent_spread",
        partial(simulate, "age_dependent_spread", m=1000, n_i=50),
        covers=["age_dependent_spread"],
    ),
    Gate("resimulate", resimulated, covers=["resimulate"]),
    Speedup(
        "Location-scale Model 3 with SEs, against the peer's Model 1, m = 1000, n_i = 10",
        GLMMTMB,
        kernel=partial(fit, 1000, 10),
        whole=fit_from_frame,
        at_least=10,
    ),
    *one_long_subject("Location-scale Model 3", wb.location_scale, per_step=False),
    Scaling("Location-scale Model 3", fit, m=(100, 10_000), n_i=(10, 1000)),
]
