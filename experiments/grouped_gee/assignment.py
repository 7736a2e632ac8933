"""Assignment by residuals against assignment by a copula, which Ito and Sugasawa (2023) do not study."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import workbench as wb

ROWS = ["dgp", "correlation"]


@wb.register_dgp
def repeated_draws(rng: np.random.Generator, m: int = 180, n_i: int = 10) -> tuple[wb.Panel, dict[str, Any]]:
    """Dependence that is no Gaussian copula: a visit repeats the last one's uniform draw with chance 1/2."""
    panel, truth = wb.simulate("correlated_binary", seed=rng, m=m, n_i=n_i)
    chance = expit((panel.x * truth["subject_coefficients"].repeat(n_i, axis=0)).sum(axis=1))
    draws_anew = rng.random((m, n_i)) < 0.5
    last_new_draw = np.maximum.accumulate(np.where(draws_anew, np.arange(n_i), 0), axis=1)
    draws = np.take_along_axis(rng.random((m, n_i)), last_new_draw, axis=1)
    return replace(panel, y=1.0 * (draws.ravel() < chance)), truth


def _with_difference(results: wb.Results, measure: str, **where: Any) -> pd.DataFrame:
    """A measure in per cent for both methods, and then their paired difference."""
    by_method = results.pivot(measure, ROWS, "method", digits=1, scale=100, **where)
    paired = results.pivot(f"{measure}_difference", ROWS, "method", digits=1, scale=100, **where)
    return by_method.merge(paired.rename(columns={"by_likelihood": "Paired difference"}), on=ROWS)


@wb.register_table("Subjects in the wrong group (%), with Monte Carlo SEs in parentheses.")
def misplaced(results: wb.Results) -> pd.DataFrame:
    return _with_difference(results, "classification_error")


@wb.register_table("100 times a group's squared error loss, with Monte Carlo SEs in parentheses.")
def loss(results: wb.Results) -> pd.DataFrame:
    return _with_difference(results, "squared_error_loss", parameter="all")
