"""The tables and the figures of the calibration study."""

import math

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from paper_tools.tables import without_empty_rows

import workbench as wb

ROWS = ["dgp", "method", "m"]
NULLS = ["age", "variance: age", "placebo", "inert arm"]
PANELS_IN_ROW = 4
# The designs of the second figure.
FURTHER_DESIGNS = [
    "nested",
    "nested_binary",
    "crossed",
    "crossed_binary",
    "autoregressive",
    "overdispersed",
    "dropout",
    "jumps",
]


def _effects(results: wb.Results) -> list[str]:
    return [name for name in results.config["estimands"] if name not in NULLS]


def _percentages(results: wb.Results, measure: str, parameters: list[str]) -> pd.DataFrame:
    found = without_empty_rows(results)
    table = found.pivot(measure, [*ROWS, "parameter"], "model", digits=1, scale=100, parameter=parameters)
    return table.rename(columns={"dgp": "design", "own": "own model", "wrong": "wrong model"})


@wb.register_table("Coverage of 95% intervals (%), among the fits that did not fail.")
def coverage(results: wb.Results) -> pd.DataFrame:
    return _percentages(results, "coverage", _effects(results))


@wb.register_table("Size of 5% tests of a covariate with no effect (%).")
def size(results: wb.Results) -> pd.DataFrame:
    return _percentages(results, "rejection_rate", NULLS)


@wb.register_table("Fits that raised an error or did not converge (%).")
def failures(results: wb.Results) -> pd.DataFrame:
    return results.pivot("failed", ROWS, "model", digits=1, scale=100).rename(columns={"dgp": "design"})


@wb.register_table("Fits that carry a note of any kind (%).")
def notes(results: wb.Results) -> pd.DataFrame:
    return results.pivot("noted", ROWS, "model", digits=1, scale=100).rename(columns={"dgp": "design"})


@wb.register_figure(
    "Coverage of 95% intervals, with 95% Monte Carlo intervals, under each estimator's own model (filled) "
    "and a wrong one (open). The parameter is the effect of arm; in the scales design, its effect on the "
    "variance; and in the groups design, the effect of dose."
)
def coverage_by_subjects(results: wb.Results) -> Figure:
    rows = results.select("coverage", parameter=["arm", "variance: arm", "dose"]).dropna(subset="value")
    rows = rows[(rows["dgp"] != "scales") | (rows["parameter"] != "arm")]
    return _coverage_panels(results, rows[~rows["dgp"].isin(FURTHER_DESIGNS)])


@wb.register_figure(
    "Coverage of 95% intervals for the effect of arm, with 95% Monte Carlo intervals, in the designs with "
    "several grouping factors, serial correlation, overdispersion or dropout. Each estimator is under its "
    "own model (filled) and a wrong one (open). The crossed designs have as many items as subjects."
)
def coverage_in_further_designs(results: wb.Results) -> Figure:
    rows = results.select("coverage", parameter=["arm", "effect"]).dropna(subset="value")
    return _coverage_panels(results, rows[rows["dgp"].isin(FURTHER_DESIGNS)])


def _coverage_panels(results: wb.Results, rows: pd.DataFrame) -> Figure:
    """A panel for each method."""
    methods = rows.groupby("method", sort=False)
    n_rows = max(1, math.ceil(len(methods) / PANELS_IN_ROW))  # a block of cells may have no such method
    figure = Figure(figsize=(7, 0.5 + 1.45 * n_rows))
    panels = figure.subplots(n_rows, PANELS_IN_ROW, sharey=True, squeeze=False).ravel()
    for axes, (method, of_method) in zip(panels, methods, strict=False):
        sizes = np.sort(of_method["m"].unique())
        axes.axhline(100 * results.config["level"], color="0.6", linewidth=0.8)
        for k, model in enumerate(["own", "wrong"]):
            part = of_method[of_method["model"] == model].sort_values("m")
            places = np.searchsorted(sizes, part["m"]) + 0.16 * (k - 0.5)
            axes.errorbar(
                places,
                100 * part["value"],
                100 * wb.error_bars(part),
                label=f"{model} model",
                fmt=wb.house_marker(k),
                color=wb.house_color(k),
                markerfacecolor="white" if model == "wrong" else None,
                linewidth=0.8,
            )
        axes.set_xticks(np.arange(len(sizes)), [f"{m:,}" for m in sizes])
        axes.set_xlim(-0.5, len(sizes) - 0.5)
        axes.set_title(str(method), fontsize=8)
    for axes in panels[len(methods) :]:
        axes.remove()
    figure.supxlabel("Subjects", fontsize=9)
    figure.supylabel("Coverage (%)", fontsize=9)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure
