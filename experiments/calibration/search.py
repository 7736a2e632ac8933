"""The search of `wb.sample_size`, on power curves that are known exactly."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import workbench as wb
from workbench.arrays import Floats
from workbench.study.analysis.search import find_crossing
from workbench.study.storage.results import Results

LEAST = 10
BATCH, BUDGET = 200, 10_000  # the defaults of `sample_size`


@wb.register_dgp
def power_curve(
    rng: np.random.Generator,
    effect: float = 0.5,
    power: float = 0.8,
    most: int = 500,
    failing: float = 0.0,
    levels_off: bool = False,
) -> tuple[Floats, dict[str, float]]:
    """The power of a two-sample t test at each size, or that of adding visits when subjects are too few."""
    curve = (1 - failing) * _exact(effect, most, levels_off)
    return curve, {"size": LEAST + int(np.flatnonzero(curve >= power)[0])}


@cache
def _exact(effect: float, most: int, levels_off: bool) -> Floats:
    n = np.arange(LEAST, most + 1)
    if levels_off:
        return stats.norm.cdf(3.1 / np.sqrt(1 + 20 / n) - 1.96)
    return stats.nct.sf(stats.t.ppf(0.975, 2 * n - 2), 2 * n - 2, effect * np.sqrt(n / 2))


@wb.register_method
def search(curve: Floats, rng: np.random.Generator, settings: Any) -> dict[str, Any]:
    """The search, with binomial draws in place of a study's rejections."""
    drawn: dict[int, tuple[int, int]] = {}

    def rejections(wanted: Mapping[int, int]) -> dict[int, int]:
        for place, n in wanted.items():
            count, before = drawn.get(place, (0, 0))
            drawn[place] = count + rng.binomial(n - before, curve[place]), n
        return {place: drawn[place][0] for place in wanted}

    grid = np.sqrt(LEAST + np.arange(len(curve)))
    found = find_crossing(rejections, grid, settings["power"], BATCH, BUDGET, BUDGET)
    size = wb.Estimate(LEAST + found.place, lower=LEAST + found.lower, upper=LEAST + found.upper)
    return {"size": size, "tally": found.tally}


@wb.register_measure
def replicates_spent(fit: Any) -> float:
    """The replicates that a search drew, over all sizes."""
    return sum(n for _, n in fit["tally"].values())


@wb.register_table("Searches with the default options. Monte Carlo SEs are in parentheses.")
def searches(results: Results) -> pd.DataFrame:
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
