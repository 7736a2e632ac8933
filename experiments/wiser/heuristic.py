"""Type I error and power of WiSER and of the residual-SD heuristic (German et al. 2022, Web Appendix F)."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from paper_tools.figures import GREY

import workbench as wb

METHODS = {"wiser": "WiSER", "wiser_two_rounds": "WiSER, two rounds", "residual_sd": "Residual SD"}
RINGS: dict[str, Any] = {"linestyle": "", "marker": "o", "fillstyle": "none", "markersize": 5.5, "mew": 0.5}
PANELS = {
    "tau3": "Type I error\nage, $\\tau_3$",
    "tau2": "Power\nsex, $\\tau_2$",
    "tau4": "Power\n$c$, $\\tau_4$",
    "tau5": "Power\n$u$, $\\tau_5$",
}


@wb.register_table(
    "Type I error: percent of tests that reject tau3 = 0 (Monte Carlo SE) [the authors' runs]."
)
def type_1_error(results: wb.Results) -> pd.DataFrame:
    return _percent(results, ["tau3"])


@wb.register_table("Power: percent of tests that reject zero (Monte Carlo SE) [the authors' runs].")
def power(results: wb.Results) -> pd.DataFrame:
    return _percent(results, ["tau2", "tau4", "tau5"])


@wb.register_figure("Rejection rates with 95% Monte Carlo intervals. Rings are the authors' runs.")
def rejection_rates(results: wb.Results) -> Figure:
    ours = results.select("rejection_rate").merge(results.comparison, how="left")
    visits = ours["n_i"].unique()
    figure = Figure(figsize=(max(6.5 * len(visits) / 5, 4.5), 6.2))
    grid = figure.subplots(len(PANELS), len(visits), sharex=True, sharey="row", squeeze=False)
    handles = {}
    for row, (parameter, label) in zip(grid, PANELS.items(), strict=True):
        row[0].set_ylabel(label)
        for axes, n_i in zip(row, visits, strict=True):
            cells = ours[(ours["parameter"] == parameter) & (ours["n_i"] == n_i)].sort_values("m")
            for k, method in enumerate(results.config["methods"]):
                rates = cells[cells["method"] == method]
                color = wb.house_color(k)
                style = {"marker": wb.house_marker(k), "color": color, "markersize": 2.5, "linewidth": 0.8}
                line = axes.errorbar(rates["m"] / 1000, rates["value"], wb.error_bars(rates), **style)
                handles[METHODS.get(method, method)] = line
                axes.plot(rates["m"] / 1000, rates["published"], color=color, **RINGS)
    for top, n_i in zip(grid[0], visits, strict=True):
        top.axhline(1 - results.config["level"], color=GREY, linewidth=0.6, zorder=0)
        top.set(title=f"$n_i$ = {n_i}", yscale="log", ylim=(0.008, 1.25), xticks=ours["m"].unique() / 1000)
        top.set_yticks([0.01, 0.05, 0.2, 1], ["0.01", "0.05", "0.2", "1"])
    handles["Authors' runs"] = Line2D([], [], color="black", **RINGS)
    for bottom in grid[-1]:
        bottom.set_xlabel("$m$ (thousands)")
        bottom.margins(x=0.08)
    figure.align_ylabels()
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, columnspacing=1)
    return figure


def _percent(results: wb.Results, parameters: list[str]) -> pd.DataFrame:
    several_dgps = results.summary["dgp"].nunique() > 1
    varying = [name for name in results.factors if name != "dgp" or several_dgps]
    rows = [*varying, "parameter"] if len(parameters) > 1 else varying
    table = results.pivot("rejection_rate", rows, "method", 1, 100, published=True, parameter=parameters)
    return table.rename(columns=METHODS)
