"""Table 1 of Zhou et al. (2022): three kinds of interval for the ACCORD trial."""

import pandas as pd

import workbench as wb

METHODS = {"blb": "BLB", "bootstrap": "Bootstrap", "lmm": "Wald"}
ROWS = {
    "Intercept": "Intercept",
    "month": "Visit (month)",
    "bmi": "BMI",
    "female": "Female",
    "age": "Baseline age",
    "race[T.Black]": "Race: Black",
    "race[T.Hispanic]": "Race: Hispanic",
    "race[T.Other]": "Race: Other",
    "cvd_history": "CVD history",
    "insulin": "Adjusted insulin (units/kg)",
    "sulphonylureas": "Sulphonylureas",
    "metformin": "Metformin",
    "meglitinides": "Meglitinides",
    "thiazolidinediones": "Thiazolidinediones",
    "random.var(Intercept)": "Variance: intercept",
    "random.var(month)": "Variance: visit",
    "random.cov(Intercept,month)": "Covariance: intercept, visit",
    "noise.variance": "Variance: residual",
}


@wb.register_table(
    "Intervals for the linear mixed model of fasting plasma glucose (mg/dL), by three methods."
)
def intervals(results: wb.Results) -> pd.DataFrame:
    table = pd.DataFrame({"parameter": [*ROWS.values(), "Run time (s)"]})
    first_replicate = results.estimates.query("replicate == replicate.min()")
    for method, rows in first_replicate.groupby("method", sort=False):
        if method == "lmm":  # as in the paper, Wald's intervals are for the fixed effects only
            rows = rows[~rows["parameter"].str.startswith(("random.", "noise."))]
        limits = {row.parameter: f"({row.lower:z.2f}, {row.upper:z.2f})" for row in rows.itertuples()}
        cells = [limits.get(parameter, "") for parameter in ROWS]
        seconds = results.select("mean_seconds", method=method)["value"].iloc[0]
        table[METHODS.get(str(method), method)] = [*cells, f"{seconds:.2f}"]
    return table
