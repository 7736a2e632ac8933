"""Table 3 of Ito and Sugasawa (2023)."""

import pandas as pd

import workbench as wb
from workbench.study.storage.results import Results


@wb.register_table(
    "Table 3: how often (%) each number of groups is chosen, with the intercepts of the authors' script "
    "(all zero) and with the printed ones (0, 1 and −1). The true number is 3. Monte Carlo SEs are in "
    "parentheses, and published values in brackets."
)
def table3_selection(results: Results) -> pd.DataFrame:
    rows = results.select("selection_frequency")
    shown = rows["parameter"][(rows["parameter"] != "other") | (rows["value"] > 0)].unique().tolist()
    design = ["m", "n_i", "method"]
    table = results.pivot(
        "selection_frequency", [*design, "dgp"], "parameter", 1, 100, published=True, parameter=shown
    )
    return table.iloc[table.groupby(design, sort=False).ngroup().argsort(kind="stable")]
