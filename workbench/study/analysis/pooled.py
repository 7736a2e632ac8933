"""One test for many compared cells, which can each agree while all lean the same way."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr

from workbench.study.analysis.comparison import COUNTS, LIMIT
from workbench.study.analysis.shares import Counts, exact_z


def judged(comparison: pd.DataFrame) -> pd.DataFrame:
    return comparison[comparison["verdict"] != "not comparable"]


def by_chance(comparison: pd.DataFrame) -> float:
    """How many cells would differ, on average, if none truly did. Exact tests give somewhat fewer."""
    return float(2 * ndtr(-LIMIT) * len(judged(comparison)))


def pooled_z(comparison: pd.DataFrame, design: Sequence[str]) -> float:
    """Whether our values of one measure lie above the published ones, or below.

    Rows that share their levels of `design` come from the same data sets. Their correlation is not in a
    summary, so it is taken to be 1, which can only shrink z.
    """
    rows = judged(comparison)
    if rows.empty:
        return np.nan
    if rows.reindex(columns=COUNTS).notna().all(axis=None):
        numbers = rows[[COUNTS[0], "n_used", *COUNTS[1:]]].to_numpy(int).tolist()
        tables = [Counts(*each) for each in numbers]
        z, sds = exact_z(tables), np.array([each.sd for each in tables])
    else:
        z, sds = rows["z"].sum() / np.sqrt(len(rows)), np.ones(len(rows))
    of_data = np.bincount(rows.groupby(list(design), dropna=False).ngroup(), sds)
    return float(z * np.sqrt((sds @ sds) / (of_data @ of_data))) if sds.any() else 0.0
