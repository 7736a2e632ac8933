"""The coverage of intervals after grouping, which Ito and Sugasawa (2023) do not study."""

import pandas as pd

import workbench as wb


@wb.register_table(
    "Coverage (%) of 95% intervals for the nine coefficients, with 180 subjects. Monte Carlo SEs are in "
    "parentheses."
)
def coverage(results: wb.Results) -> pd.DataFrame:
    return results.pivot("group_coverage", ["correlation", "n_i"], "method", 1, 100)
