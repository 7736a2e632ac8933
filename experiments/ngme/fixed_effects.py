"""Tables 5 and 6 of Asar et al. (2020), and how well the NIG fit finds its other parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from paper_tools.figures import GREY

import workbench as wb

MODELS = {
    "linear": "Linear",
    "random_intercept": "Random intercept",
    "random_slope": "Random slope, pseudomonas",
    "random_slope_in_age": "Random slope, age",
    "normal": "Normal process",
    "nig": "NIG process",
}
DATA = {"cystic_fibrosis_normal": "Normal data", "cystic_fibrosis_nig": "NIG data"}


@dataclass(frozen=True)
class Recovery:
    """How to judge whether the NIG fit has found a parameter."""

    key: str
    power: float  # that turns the parameter into a scale
    tolerance: float  # of the relative error


RECOVERED = {
    "kappa": Recovery("process.kappa", 1, 0.1),
    "process scale": Recovery("process.variance", 0.5, 0.1),
    "sigma": Recovery("noise.variance", 0.5, 0.1),
    "noise nu": Recovery("noise.nu", 1, 0.1),
    "process nu": Recovery("process.nu", 1, 0.3),
}


@wb.register_method
def least_squares(panel: wb.Panel) -> dict[str, tuple[float, float]]:
    """Multiple regression, which takes all rows to be independent."""
    inverse = np.linalg.inv(panel.x.T @ panel.x)
    beta = inverse @ (panel.x.T @ panel.y)
    variance = np.square(panel.y - panel.x @ beta).sum() / (panel.n_obs - len(beta))
    se = np.sqrt(variance * inverse.diagonal())
    return {name: (beta[k], se[k]) for k, name in enumerate(panel.x_names)}


@wb.register_method
def intercept_and_slope(panel: wb.Panel, column: str = "age") -> wb.Fit:
    """The linear mixed model with a random intercept, and a random slope in one column of the mean."""
    names = ("Intercept", column)
    z = panel.x[:, [panel.x_names.index(name) for name in names]]
    return wb.lmm(replace(panel, z=z, z_names=names))


def _ratios(estimates: Mapping[str, float], truth: Mapping[str, Any]) -> dict[str, float]:
    """Estimate over truth, where both the data and the fit are NIG."""
    if "process.nu" not in estimates or "process.nu" not in truth:
        return {}
    return {name: (estimates[rule.key] / truth[rule.key]) ** rule.power for name, rule in RECOVERED.items()}


@wb.register_measure(summary={"ratio_q05": 0.05, "ratio_median": "median", "ratio_q95": 0.95})
def ratio_to_truth(estimates: Mapping[str, float], truth: Mapping[str, Any]) -> dict[str, float]:
    """The NIG fit's scales and shapes over their true values."""
    return _ratios(estimates, truth)


@wb.register_measure
def recovered(estimates: Mapping[str, float], truth: Mapping[str, Any]) -> dict[str, float]:
    """Whether each is within 10% of the truth, or the process's nu within 30%."""
    ratios = _ratios(estimates, truth)
    near = {name: abs(ratio - 1) <= RECOVERED[name].tolerance for name, ratio in ratios.items()}
    return {**near, "all five": all(near.values())} if near else {}


_LEGEND = (
    "Bi is the relative bias and C the coverage of 90% intervals, both in per cent, and Se the mean standard "
    "error. Monte Carlo SEs are in parentheses, and published values in brackets."
)


@wb.register_table(f"Table 5: fixed effects when the data are normal. {_LEGEND}")
def table5_normal_data(results: wb.Results) -> pd.DataFrame | None:
    return _fixed_effects(results, "cystic_fibrosis_normal")


@wb.register_table(f"Table 6: fixed effects when the data are NIG. {_LEGEND}")
def table6_nig_data(results: wb.Results) -> pd.DataFrame | None:
    return _fixed_effects(results, "cystic_fibrosis_nig")


def _fixed_effects(results: wb.Results, dgp: str) -> pd.DataFrame | None:
    if results.select("coverage", dgp=dgp).empty:
        return None
    columns = {"Bi": ("relative_bias", 0, 100), "C": ("coverage", 0, 100), "Se": ("mean_se", 4, 1)}
    cells = {}
    for heading, (measure, digits, scale) in columns.items():
        table = results.pivot(measure, ["method", "parameter"], "dgp", digits, scale, published=True, dgp=dgp)
        cells[heading] = table.pop(dgp)
    cells["Se"] = cells["Se"].str.replace("00]", "]")  # the paper prints two decimals
    names = table[["method", "parameter"]].replace({"method": MODELS})
    return names.assign(**cells).join(table.drop(columns=names.columns))


@wb.register_table(
    "The default NIG fit on NIG data: quantiles of estimate over truth, and the percentage of replicates "
    "within 10% of the truth (30% for the process's nu). Monte Carlo SEs are in parentheses."
)
def recovery(results: wb.Results) -> pd.DataFrame | None:
    where: dict[str, Any] = {"dgp": "cystic_fibrosis_nig", "method": "nig"}
    if results.select("recovered", **where).empty:
        return None
    ratios = results.pivot(["ratio_q05", "ratio_median", "ratio_q95"], "parameter", "measure", 3, **where)
    near = results.pivot("recovered", "parameter", "measure", 0, 100, **where)
    headings = {"ratio_q05": "5%", "ratio_median": "median", "ratio_q95": "95%"}
    return ratios[["parameter", *headings]].merge(near, how="right").fillna("").rename(columns=headings)


@wb.register_table("Median seconds of a fit, on one thread.")
def run_time(results: wb.Results) -> pd.DataFrame:
    table = results.pivot("median_seconds", "method", "dgp", digits=None)
    return table.replace({"method": MODELS}).rename(columns=DATA)


@wb.register_figure("Coverage of each model's 90% intervals, with 95% Monte Carlo limits.")
def coverage(results: wb.Results) -> Figure:
    rows = results.select("coverage")
    terms = list(results.config["estimands"])
    figure = Figure(figsize=(7.0, 4.0))
    panels = figure.subplots(1, rows["dgp"].nunique(), sharey=True, squeeze=False)[0]
    for axes, (dgp, of_dgp) in zip(panels, rows.groupby("dgp", sort=False), strict=True):
        axes.axvline(100 * results.config["level"], color=GREY, linewidth=0.6)
        for k, (method, part) in enumerate(of_dgp.groupby("method", sort=False)):
            heights = part["parameter"].map(terms.index) + 0.11 * (k - 2.5)
            axes.errorbar(
                100 * part["value"],
                heights,
                xerr=100 * wb.error_bars(part),
                fmt=wb.house_marker(k),
                color=wb.house_color(k),
                markersize=3.5,
                elinewidth=0.6,
                label=MODELS.get(method, method),
            )
        axes.hlines(np.arange(len(terms) - 1) + 0.5, 0, 100, color="0.9", linewidth=0.5, zorder=0)
        axes.set(
            title=DATA.get(dgp, dgp), xlabel="Coverage (%)", xlim=(0, 100), ylim=(len(terms) - 0.5, -0.5)
        )
        axes.tick_params(axis="y", length=0)
    panels[0].set_yticks(range(len(terms)), terms)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
