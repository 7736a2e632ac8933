"""Score tests of many covariates against one WiSER fit."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import workbench as wb
from workbench.bench.case import Case, Cost, Gate, Work
from workbench.data.panel import Panel

SEED = 2


def _cohort(m: int, count: int) -> tuple[Panel, NDArray[Any]]:
    """Ten visits a subject, and genotypes whose minor alleles have frequencies from 1% to 50%."""
    panel, _ = wb.simulate("normal_normal_lognormal", SEED, m=m, n_i=10)
    rng, percent = np.random.default_rng(SEED), np.linspace(1, 50, count).round().astype(np.int8)
    first, second = (
        (rng.integers(100, size=(m, count), dtype=np.int8) < percent).view(np.int8) for _ in "ab"
    )
    return panel, first + second


def scan(m: int, count: int) -> Work:
    """A new fit each time, so that the time includes the subjects' scores."""
    panel, genotypes = _cohort(m, count)
    fit = wb.wiser(panel, jobs=1)
    return Work(
        lambda: replace(fit).scan(genotypes, subjects=panel.subjects, progress=False),
        answer=lambda table: table[["mean_z", "within_z", "mean_p", "within_p", "joint_p"]].mean(),
        per=count,
    )


def refit(m: int) -> Work:
    """One genotype, added to both the mean and the variance."""
    panel, genotypes = _cohort(m, 2)
    column = genotypes[panel.subject_index, 1]
    x, w = np.column_stack((panel.x, column)), np.column_stack((panel.w, column))
    larger = replace(panel, x=x, w=w, x_names=(*panel.x_names, "g"), w_names=(*panel.w_names, "g"))
    return Work(partial(wb.wiser, larger, jobs=1))


CASES: list[Case] = [
    Gate("wiser_scan", partial(scan, 1000, 50), tolerance=1e-4),
    Cost(
        "A covariate in a scan of 4,000, m = 100,000, n_i = 10",
        partial(scan, 100_000, 4000),
        at_most=1 / 500,
        yardstick=partial(refit, 100_000),
        unit="WiSER refits",
    ),
]
