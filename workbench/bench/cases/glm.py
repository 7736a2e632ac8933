"""Benchmark cases for regressions without random effects, and for GEE weighted for dropout."""

from functools import partial
from typing import Any

import workbench as wb
from workbench.bench.case import Case, Gate, Work


def from_panel(**options: Any) -> Work:
    panel, _ = wb.simulate("correlated_binary", m=1000, n_i=10)
    return Work(partial(wb.glm, panel, **options), panel=panel)


def negative_binomial() -> Work:
    return Work(partial(wb.glm, "y ~ trt + lbase", wb.example("epilepsy"), family="negative_binomial"))


def weighted_gee() -> Work:
    from workbench.study.plugins import METHODS

    table, _ = wb.simulate("longitudinal_trial", m=500, dropout=0.3, mechanism="mar")
    method = METHODS["weighted_gee"].function
    return Work(partial(method, table, formula="y ~ base + arm * factor(visit)", time="visit"))


CASES: list[Case] = [
    Gate("glm", partial(from_panel, family="binomial"), covers=["glm"]),
    Gate("glm_kauermann_carroll", partial(from_panel, errors="kauermann_carroll", df="satterthwaite")),
    Gate("glm_negative_binomial", negative_binomial),
    Gate("weighted_gee", weighted_gee, covers=["weighted_gee"]),
]
