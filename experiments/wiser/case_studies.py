"""Tables 3 and 4 of German et al. (2022): the Women's Health Study and the ACCORD trial.

Both experiments use this file. A table is left out where its DGP was not run.
"""

import math
from collections.abc import Mapping

import pandas as pd
from paper_tools.tables import decimals_for
from scipy.special import ndtr

import workbench as wb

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
def table3a_mean(results: wb.Results) -> pd.DataFrame | None:
    columns = {method: (method, "") for method in results.summary["method"].unique()}
    return _coefficients(results, "womens_health", WOMENS_HEALTH, columns)


@wb.register_table("Table 3b. Effects on the log within-subject variance of log10 steps (tau).")
def table3b_variance(results: wb.Results) -> pd.DataFrame | None:
    columns = {method: (method, "within.") for method in results.summary["method"].unique()}
    return _coefficients(results, "womens_health", WOMENS_HEALTH, columns)


@wb.register_table("Table 4. Effects on mean glucose (beta) and on its log within-subject variance (tau).")
def table4(results: wb.Results) -> pd.DataFrame | None:
    method = results.summary["method"].iloc[0]
    return _coefficients(results, "accord", ACCORD, {"beta": (method, ""), "tau": (method, "within.")})


def _coefficients(
    results: wb.Results, dgp: str, labels: Mapping[str, str], columns: Mapping[str, tuple[str, str]]
) -> pd.DataFrame | None:
    """A row for each coefficient. `columns` gives each heading's method, and its parameters' prefix."""
    table: dict[str, dict[str, str]] = {}
    for heading, (method, prefix) in columns.items():
        values = results.select(["estimate", "model_se"], dgp=dgp, method=method).dropna(subset="value")
        found = _estimates_by_label(values, prefix, labels)
        digits = max(4, decimals_for(se for _, se in found.values()))  # the paper prints four
        for name, (estimate, se) in found.items():
            row = table.setdefault(name, {})
            row[f"{heading} (SE)"] = f"{estimate:z.{digits}f} ({se:.{digits}f})"
            row[f"{heading}, p"] = _p_value(2 * ndtr(-abs(estimate) / se))
    if not table:
        return None
    return pd.DataFrame.from_dict(table, orient="index").fillna("").rename_axis("Covariate").reset_index()


def _estimates_by_label(values: pd.DataFrame, prefix: str, labels: Mapping[str, str]) -> dict[str, list]:
    """The estimate and SE of each parameter with this prefix, under a label such as `Race: Asian`."""
    found = {}
    for parameter, rows in values.groupby("parameter", sort=False):
        variable, _, level = parameter.removeprefix(prefix).removesuffix("]").partition("[T.")
        if parameter.startswith(prefix) and variable in labels:
            label = f"{labels[variable]}: {level}" if level else labels[variable]
            found[label] = rows.set_index("measure").loc[["estimate", "model_se"], "value"].tolist()
    return found


def _p_value(p: float) -> str:
    """A p-value as the paper prints it: a very small one is bounded by a power of ten."""
    return f"{p:.4f}" if p >= 1e-4 else f"<1e{math.ceil(math.log10(max(p, 1e-99)))}"
