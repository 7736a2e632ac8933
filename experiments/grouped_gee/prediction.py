"""Table 4 of Ito and Sugasawa (2023): how well each method predicts one more visit."""

import pandas as pd

import workbench as wb


@wb.register_table(
    "Table 4: 100 times the RMSE of the predicted success probability. Monte Carlo SEs are in parentheses, "
    "and published values in brackets."
)
def table4_prediction(results: wb.Results) -> pd.DataFrame:
    return results.pivot("prediction_rmse", "method", ["scenario", "n_i"], 1, 100, published=True)
