"""Benchmark cases for `scan`: score tests of many covariates, such as genotypes, against one WiSER fit."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import workbench as wb
from workbench.bench.case import Case, Cost, Gate, Work

_SEED = 2


def _cohort(m: int, n_variants: int) -> tuple[wb.Panel, NDArray[Any]]:
    """Ten visits a subject, and genotypes (m, n_variants) with allele frequencies from 1% to 50%."""
    panel, _ = wb.simulate("normal_normal_lognormal", _SEED, m=m, n_i=10)
    rng = np.random.default_rng(_SEED)
    percent = np.linspace(1, 50, n_variants).round().astype(np.int8)

    def draw_alleles() -> NDArray[Any]:
        is_minor = rng.integers(100, size=(m, n_variants), dtype=np.int8) < percent
        return is_minor.view(np.int8)

    return panel, draw_alleles() + draw_alleles()


def scan(m: int, n_variants: int) -> Work:
    panel, genotypes = _cohort(m, n_variants)
    fit = wb.wiser(panel, jobs=1)

    def call() -> Any:
        # A copy of the fit has not cached its subjects' scores, so that their time counts too.
        return replace(fit).scan(genotypes, subjects=panel.subjects, progress=False)

    compared = ["mean_z", "within_z", "mean_p", "within_p", "joint_p"]
    return Work(call, answer=lambda table: table[compared].mean(), per=n_variants)


def refit(m: int) -> Work:
    """What a scan saves: a whole new fit, with one genotype added to both the mean and the variance."""
    panel, genotypes = _cohort(m, n_variants=2)
    genotype = genotypes[panel.subject_index, 1]  # the common variant
    larger = replace(
        panel,
        x=np.column_stack((panel.x, genotype)),
        w=np.column_stack((panel.w, genotype)),
        x_names=(*panel.x_names, "g"),
        w_names=(*panel.w_names, "g"),
    )
    return Work(partial(wb.wiser, larger, jobs=1))


CASES: list[Case] = [
    Gate("wiser_scan", partial(scan, m=1000, n_variants=50), tolerance=1e-4),
    Cost(
        "A covariate in a scan of 4,000, m = 100,000, n_i = 10",
        partial(scan, m=100_000, n_variants=4000),
        at_most=1 / 500,
        yardstick=partial(refit, m=100_000),
        unit="WiSER refits",
    ),
]
