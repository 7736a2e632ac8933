"""How often the intervals of the bag of little bootstraps cover the truth.

The resamples are centred on the estimate from all the data (our default), or on their own subset's estimate,
as in Zhou et al. (2022).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from paper_tools.figures import GREY

import workbench as wb

LABELS = {"blb_full": "BLB, full-data centre", "blb_subsets": "BLB, the paper's centre", "lmm": "Wald"}

Shared = Callable[..., Any]


@wb.register_method
def blb_full(panel: wb.Panel, shared: Shared) -> wb.Fit:
    """The bag of little bootstraps with the paper's subsets of N^0.6, centred on the full-data estimate."""
    return shared(wb.blb, subset_size=round(panel.n_subjects**0.6), progress=False)


@wb.register_method
def blb_subsets(panel: wb.Panel, shared: Shared) -> wb.Fit:
    """The same resamples, each left around its own subset's estimate, as with centre="subsets"."""
    fit: Any = blb_full(panel, shared)
    draws = fit.draws + (fit.subset_estimates - fit.estimate)[:, None]
    return replace(fit, draws=draws, estimate=np.nanmean(draws, axis=(0, 1)))


def _table(results: wb.Results, measure: str, digits: int | None, scale: float) -> pd.DataFrame:
    table = results.pivot(measure, [*results.factors, "parameter"], "method", digits=digits, scale=scale)
    return table.rename(columns={"m": "N", **LABELS})


@wb.register_table("Coverage of the intervals (%).")
def coverage(results: wb.Results) -> pd.DataFrame:
    return _table(results, "coverage", digits=1, scale=100)


@wb.register_table("Mean width of the intervals.")
def width(results: wb.Results) -> pd.DataFrame:
    return _table(results, "width", digits=None, scale=1)


@wb.register_figure(
    "Coverage of the intervals, with 95% Monte Carlo intervals. The line is the nominal level."
)
def coverage_by_centring(results: wb.Results) -> Figure:
    cells = results.select("coverage").groupby(results.factors, sort=False)
    figure = Figure(figsize=(6.5, 3.4))
    panels = figure.subplots(1, len(cells), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (_, cell) in zip(panels, cells, strict=True):
        parameters = pd.Index(cell["parameter"].unique())
        axes.axvline(100 * results.config["level"], color=GREY, linewidth=0.8)
        for k, (method, rows) in enumerate(cell.groupby("method", sort=False)):
            axes.errorbar(
                100 * rows["value"],
                parameters.get_indexer(rows["parameter"]) + 0.22 * (k - 1),
                xerr=100 * wb.error_bars(rows),
                fmt=wb.house_marker(k),
                color=wb.house_color(k),
                linewidth=0.8,
                label=LABELS.get(str(method), method),
            )
        axes.set_yticks(np.arange(len(parameters)), parameters)
        design = cell["dgp"].iloc[0].removeprefix("lmm_").capitalize()
        axes.set(xlabel="Coverage (%)", title=f"{design} design, N = {cell['m'].iloc[0]:,}")
    panels[0].invert_yaxis()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
