"""Section S6 of Zhou et al. (2022): the error of interval widths, against the resamples of each subset."""

from typing import Any

import pandas as pd
from blb.true_widths import TITLES, relative_error
from matplotlib.figure import Figure

import workbench as wb

COUNTS = (10, 20, 50, 100, 200, 500, 1000)


@wb.register_measure
def width_error_by_resamples(fit: Any, truth: dict[str, Any]) -> dict[int, float]:
    """The relative error of the variance components' widths, from the first r resamples of each subset."""
    available = fit.draws.shape[1]
    return {r: relative_error(fit, fit.draws[:, :r], truth["design"]) for r in COUNTS if r <= available}


@wb.register_table("Relative error of interval width (%), by the resamples of each subset.")
def error_by_resamples(results: wb.Results) -> pd.DataFrame:
    table = results.pivot("width_error_by_resamples", "parameter", "dgp", digits=1, scale=100)
    return table.rename(columns={"parameter": "resamples"})


@wb.register_figure(
    "Relative error of the variance components' interval widths against the resamples of each subset, with "
    "95% Monte Carlo intervals."
)
def error_against_resamples(results: wb.Results) -> Figure:
    rows = results.select("width_error_by_resamples")
    figure = Figure(figsize=(4.5, 3.0))
    axes = figure.subplots()
    for k, (dgp, path) in enumerate(rows.groupby("dgp", sort=False)):
        axes.errorbar(
            path["parameter"].astype(int),
            path["value"],
            wb.error_bars(path),
            marker=wb.house_marker(k),
            color=wb.house_color(k),
            label=TITLES.get(str(dgp), dgp),
        )
    axes.set(xscale="log", xlabel="Resamples of each subset, $r$")
    axes.set(ylabel="Relative error of width", ylim=(0, None))
    counts = rows["parameter"].astype(int).unique()
    axes.set_xticks(counts, [f"{r:,}" for r in counts])
    axes.set_xticks([], minor=True)
    axes.grid(axis="y")
    axes.legend()
    return figure
