"""The coverage of intervals after grouping. Ito and Sugasawa (2023) study it in a supplement that we lack."""

import pandas as pd

import workbench as wb


@wb.register_table(
    "Coverage (%) of 95% intervals for the nine coefficients, with 180 subjects. Monte Carlo SEs are in "
    "parentheses."
)
def coverage(results: wb.Results) -> pd.DataFrame:
    return results.pivot("group_coverage", ["correlation", "n_i"], "method", 1, 100)
