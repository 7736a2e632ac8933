"""Assignment by residuals against assignment by a copula, which Ito and Sugasawa (2023) do not study."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import workbench as wb
from workbench.dgp.correlated_binary import correlated_binary
from workbench.study.storage.results import Results

ROWS = ["dgp", "correlation"]


@wb.register_dgp
def repeated_draws(rng: np.random.Generator, m: int = 180, n_i: int = 10) -> tuple[wb.Panel, dict[str, Any]]:
    """Dependence that is no Gaussian copula: a visit repeats the last one's uniform draw with chance 1/2."""
    panel, truth = correlated_binary(rng, m, n_i)
    chance = expit((panel.x * truth["subject_coefficients"].repeat(n_i, axis=0)).sum(axis=1))
    sources = np.maximum.accumulate(np.arange(n_i) * (rng.random((m, n_i)) < 0.5), axis=1)
    draws = np.take_along_axis(rng.random((m, n_i)), sources, axis=1)
    return replace(panel, y=1.0 * (draws.ravel() < chance)), truth


def _with_difference(results: Results, measure: str, **where: Any) -> pd.DataFrame:
    each, paired = (
        results.pivot(name, ROWS, "method", 1, 100, **where) for name in (measure, f"{measure}_difference")
    )
    return each.merge(paired.rename(columns={"by_likelihood": "Paired difference"}), on=ROWS)


@wb.register_table("Subjects in the wrong group (%), with Monte Carlo SEs in parentheses.")
def misplaced(results: Results) -> pd.DataFrame:
    return _with_difference(results, "classification_error")


@wb.register_table("100 times a group's squared error loss, with Monte Carlo SEs in parentheses.")
def loss(results: Results) -> pd.DataFrame:
    return _with_difference(results, "squared_error_loss", parameter="all")
