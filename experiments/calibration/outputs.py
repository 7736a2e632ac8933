"""The tables and the figure of the calibration study."""

from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import workbench as wb
from workbench.display.style import COLORS, MARKERS
from workbench.study.analysis.shares import error_bars
from workbench.study.storage.results import Results

ROWS = ["dgp", "method", "m"]
NULLS = ["age", "variance: age", "placebo"]
PANELS_IN_ROW = 4


def _effects(results: Results) -> list[str]:
    return [name for name in results.config["estimands"] if name not in NULLS]


def _percentages(results: Results, measure: str, parameters: list[str]) -> pd.DataFrame:
    # Each design has only some of the parameters.
    found = replace(results, summary=results.summary.dropna(subset="value"))
    table = found.pivot(measure, [*ROWS, "parameter"], "model", digits=1, scale=100, parameter=parameters)
    return table.rename(columns={"dgp": "design", "own": "own model", "wrong": "wrong model"})


@wb.register_table("Coverage of 95% intervals (%), among the fits that did not fail.")
def coverage(results: Results) -> pd.DataFrame:
    return _percentages(results, "coverage", _effects(results))


@wb.register_table("Size of 5% tests of a covariate with no effect (%).")
def size(results: Results) -> pd.DataFrame:
    return _percentages(results, "rejection_rate", NULLS)


@wb.register_table("Fits that raised an error or did not converge (%).")
def failures(results: Results) -> pd.DataFrame:
    return results.pivot("failed", ROWS, "model", digits=1, scale=100).rename(columns={"dgp": "design"})


@wb.register_table("Fits that carry a note of any kind (%).")
def notes(results: Results) -> pd.DataFrame:
    return results.pivot("noted", ROWS, "model", digits=1, scale=100).rename(columns={"dgp": "design"})


@wb.register_figure(
    "Coverage of 95% intervals, with 95% Monte Carlo intervals, under each estimator's own model (filled) "
    "and a wrong one (open). The parameter is the effect of arm; in the scales design, its effect on the "
    "variance; and in the groups design, the effect of dose."
)
def coverage_by_subjects(results: Results) -> Figure:
    rows = results.select("coverage", parameter=["arm", "variance: arm", "dose"]).dropna(subset="value")
    rows = rows[(rows["dgp"] != "scales") | (rows["parameter"] != "arm")]
    methods = rows.groupby("method", sort=False)
    height = -(-len(methods) // PANELS_IN_ROW)
    figure = Figure(figsize=(7, 0.5 + 1.45 * height))
    panels = figure.subplots(height, PANELS_IN_ROW, sharey=True, squeeze=False).ravel()
    for axes, (method, own) in zip(panels, methods, strict=False):
        sizes = np.sort(own["m"].unique())
        axes.axhline(100 * results.config["level"], color="0.6", linewidth=0.8)
        for k, model in enumerate(["own", "wrong"]):
            part = own[own["model"] == model].sort_values("m")
            places = np.searchsorted(sizes, part["m"]) + 0.16 * (k - 0.5)
            style = {"fmt": MARKERS[k], "color": COLORS[k], "mfc": "white" if k else None, "linewidth": 0.8}
            axes.errorbar(
                places, 100 * part["value"], 100 * error_bars(part), label=f"{model} model", **style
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
