"""What the tables of several papers share."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import workbench as wb

# The causes, in the summary's column `unused`, that mean that a method's model has no such parameter.
_NOT_IN_MODEL = "did not return this parameter|had no value for one of the two methods"
_NEGLIGIBLE_SE = 1e-11


def in_the_model(results: wb.Results) -> dict[str, Any]:
    """Keywords for `select` and `pivot` that leave out the parameters which a method never returns."""
    rows = results.summary
    absent = (rows["n_used"] == 0) & rows["unused"].str.contains(_NOT_IN_MODEL)
    return {"unused": list(rows.loc[~absent, "unused"].unique())}


def without_empty_rows(results: wb.Results) -> wb.Results:
    """The results less the summary's rows with no value, for designs that have only some parameters."""
    return replace(results, summary=results.summary.dropna(subset="value"))


def grouped_by(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """The table with rows that agree in these columns next to each other, and otherwise in its own order."""
    group_numbers = table.groupby(columns, sort=False).ngroup()
    return table.iloc[group_numbers.argsort(kind="stable")]


def decimals_for(standard_errors: Iterable[float]) -> int:
    """The decimals at which the median standard error reads from 5 to 49, and the smallest shows a digit."""
    sizes = np.fromiter(standard_errors, float)
    sizes = sizes[(sizes > _NEGLIGIBLE_SE) & (sizes < np.inf)]
    if not len(sizes):
        return 0
    median = np.quantile(sizes, 0.5, method="lower")
    smallest = sizes[sizes > 1e-4 * median].min()
    return math.ceil(math.log10(max(5 / median, 1 / smallest)) - 1e-9)
