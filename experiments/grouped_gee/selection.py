"""Table 3 of Ito and Sugasawa (2023): how often each number of groups is chosen."""

import pandas as pd
from paper_tools.tables import grouped_by

import workbench as wb


@wb.register_table(
    "Table 3: how often (%) each number of groups is chosen, with the intercepts of the authors' script "
    "(all zero) and with the printed ones (0, 1 and −1). The true number is 3. Monte Carlo SEs are in "
    "parentheses, and published values in brackets."
)
def table3_selection(results: wb.Results) -> pd.DataFrame:
    rows = results.select("selection_frequency")
    is_shown = (rows["parameter"] != "other") | (rows["value"] > 0)
    shown = rows.loc[is_shown, "parameter"].unique().tolist()
    design = ["m", "n_i", "method"]
    table = results.pivot(
        "selection_frequency", [*design, "dgp"], "parameter", 1, 100, published=True, parameter=shown
    )
    return grouped_by(table, design)
