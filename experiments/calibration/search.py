"""The search of `wb.sample_size`, on power curves that are known exactly."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import workbench as wb

MIN_SIZE = 10


@wb.register_dgp
def power_curve(
    rng: np.random.Generator,
    effect: float = 0.5,
    power: float = 0.8,
    most: int = 500,
    failing: float = 0.0,
    levels_off: bool = False,
) -> tuple[np.ndarray, dict[str, float]]:
    """The power of a two-sample t test at each size, or that of adding visits when subjects are too few."""
    curve = (1 - failing) * _exact_power(effect, most, levels_off)
    return curve, {"size": MIN_SIZE + int(np.flatnonzero(curve >= power)[0])}


@cache
def _exact_power(effect: float, most: int, levels_off: bool) -> np.ndarray:
    n = np.arange(MIN_SIZE, most + 1)
    if levels_off:
        return stats.norm.cdf(3.1 / np.sqrt(1 + 20 / n) - 1.96)
    return stats.nct.sf(stats.t.ppf(0.975, 2 * n - 2), 2 * n - 2, effect * np.sqrt(n / 2))


@wb.register_method
def search(curve: np.ndarray, rng: np.random.Generator, settings: Any) -> dict[str, Any]:
    """The search, with binomial draws in place of a study's rejections."""
    tally: dict[int, int] = {}  # the replicates drawn at each size

    def rejections(size: int, replicates: int) -> int:
        tally[size] = tally.get(size, 0) + replicates
        return rng.binomial(replicates, curve[size - MIN_SIZE])

    end = MIN_SIZE + len(curve)
    found: Any = wb.search_size(rejections, range(MIN_SIZE, end), settings["power"])
    # An answer beyond the range counts as the first size after it, so that the bias is finite.
    size, lower, upper = (min(value, end) for value in (found.estimate, found.lower, found.upper))
    return {"size": wb.Estimate(size, lower=lower, upper=upper), "tally": tally}


@wb.register_measure
def replicates_spent(fit: Any) -> float:
    """The replicates that a search drew, over all sizes."""
    return sum(fit["tally"].values())


@wb.register_table("Searches with the default options. Monte Carlo SEs are in parentheses.")
def searches(results: wb.Results) -> pd.DataFrame:
    rows = ["scenario", "power"]
    columns = {
        "Mean size": ("estimate", 1, 1),
        "Bias": ("bias", 1, 1),
        "SD": ("empirical_se", 2, 1),
        "Coverage (%)": ("coverage", 1, 100),
        "Replicates spent": ("replicates_spent", 0, 1),
    }
    parts = {
        label: results.pivot(measure, rows, "method", digits, scale).set_index(rows)["search"]
        for label, (measure, digits, scale) in columns.items()
    }
    return pd.DataFrame(parts).reset_index()
