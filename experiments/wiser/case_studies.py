"""Tables 3 and 4 of German et al. (2022). Each is left out of the other's study."""

import math
from collections.abc import Mapping

import pandas as pd
from scipy.special import ndtr

import workbench as wb
from workbench.display.pivot import decimals
from workbench.study.storage.results import Results

WOMENS_HEALTH = {
    "Intercept": "Intercept",
    "bmi": "BMI",
    "weekday": "Weekday",
    "hour": "Hour",
    "race": "Race",
    "stairs": "Stairs",
    "age": "Age",
    "smoker": "Smoker",
    "season": "Season",
    "minutes_worn": "Minutes worn that day",
}
ACCORD = {
    "Intercept": "Intercept",
    "month": "Visit month",
    "bmi": "BMI",
    "female": "Female",
    "age": "Baseline age",
    "race": "Race",
    "cvd_history": "Baseline CVD history",
    "insulin": "Injected insulin (units/kg)",
    "sulphonylureas": "Sulphonylureas",
    "metformin": "Metformin",
    "meglitinides": "Meglitinides",
    "thiazolidinediones": "Thiazolidinediones",
}


@wb.register_table("Table 3a. Effects on the mean of log10 steps (beta).")
def table3a_mean(results: Results) -> pd.DataFrame | None:
    columns = {method: (method, "") for method in results.summary["method"].unique()}
    return _coefficients(results, "womens_health", WOMENS_HEALTH, columns)


@wb.register_table("Table 3b. Effects on the log within-subject variance of log10 steps (tau).")
def table3b_variance(results: Results) -> pd.DataFrame | None:
    columns = {method: (method, "within.") for method in results.summary["method"].unique()}
    return _coefficients(results, "womens_health", WOMENS_HEALTH, columns)


@wb.register_table("Table 4. Effects on mean glucose (beta) and on its log within-subject variance (tau).")
def table4(results: Results) -> pd.DataFrame | None:
    method = results.summary["method"].iloc[0]
    return _coefficients(results, "accord", ACCORD, {"beta": (method, ""), "tau": (method, "within.")})


def _coefficients(
    results: Results, dgp: str, labels: Mapping[str, str], columns: Mapping[str, tuple[str, str]]
) -> pd.DataFrame | None:
    """A row for each coefficient. `columns` gives each heading's method, and its parameters' prefix."""
    table: dict[str, dict[str, str]] = {}
    for heading, (method, prefix) in columns.items():
        values = results.select(["estimate", "model_se"], dgp=dgp, method=method).dropna(subset="value")
        found = {}
        for parameter, own in values.groupby("parameter", sort=False):
            variable, _, level = parameter.removeprefix(prefix).removesuffix("]").partition("[T.")
            if parameter.startswith(prefix) and variable in labels:
                name = labels[variable] + (level and f": {level}")
                found[name] = own.set_index("measure").loc[["estimate", "model_se"], "value"].tolist()
        digits = max(4, decimals([], [se for _, se in found.values()]))  # the paper prints four
        for name, (estimate, se) in found.items():
            row = table.setdefault(name, {})
            row[f"{heading} (SE)"] = f"{estimate:z.{digits}f} ({se:.{digits}f})"
            row[f"{heading}, p"] = _p_value(2 * ndtr(-abs(estimate) / se))
    if not table:
        return None
    return pd.DataFrame.from_dict(table, orient="index").fillna("").rename_axis("Covariate").reset_index()


def _p_value(p: float) -> str:
    """As the paper prints them."""
    return f"{p:.4f}" if p >= 1e-4 else f"<1e{math.ceil(math.log10(max(p, 1e-99)))}"
