"""Figures 2 and 3, and Tables S.1 and S.2, of German et al. (2022)."""

import re
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator

import workbench as wb

NORMAL = "normal_normal_lognormal"
HEAVY = "mvt_gamma_invgamma"
LINE_STYLES = ("-", "--", ":", "-.")
TITLES = {NORMAL: "Normal, normal, log-normal", HEAVY: "t, gamma, inverse gamma"}
SYMBOLS = {"beta": r"$\beta$", "tau": r"$\tau$", "sigma_gamma": r"$\Sigma_\gamma$"}
BOX = {"whislo": "mse_q05", "q1": "mse_q25", "med": "median_mse", "q3": "mse_q75", "whishi": "mse_q95"}
BOXES = "Boxes span the quartiles, and whiskers the 5th to 95th percentiles, of the replicates."


@wb.register_table(
    "Median over replicates of the mean squared error, times 1,000 (Monte Carlo SE) [published]."
)
def mse(results: wb.Results) -> pd.DataFrame:
    rows = [*results.factors, "method"]
    return results.pivot("median_mse", rows, "parameter", digits=None, scale=1000, published=True)


@wb.register_figure("Figure 2. Median run time of one fit, and the time for each row, on one thread.")
def figure2_run_time(results: wb.Results) -> Figure | None:
    times = results.select("median_seconds", dgp=results.summary["dgp"].iloc[0])
    times = times[times["method"] != "wiser_one_round"]  # it runs in too few cells for a curve
    if times.empty:
        return None
    figure = Figure(figsize=(6.5, 3.2))
    whole, per_row = figure.subplots(1, 2)
    lengths = list(times["n_i"].unique())
    dashes: dict[str, Any] = dict(zip(times["method"].unique(), cycle(LINE_STYLES)))
    for (n_i, method), cell in times.groupby(["n_i", "method"], sort=False):
        style = {**_series_style(lengths.index(n_i)), "linestyle": dashes[method], "linewidth": 0.9}
        rows = cell["m"] * _mean_visits(n_i)
        whole.errorbar(cell["m"], 1e3 * cell["value"], 1.96e3 * cell["mcse"], **style)
        per_row.errorbar(rows, 1e6 * cell["value"] / rows, 1.96e6 * cell["mcse"] / rows, **style)
    whole.set(xlabel="Subjects, $m$", ylabel="Milliseconds", xscale="log", yscale="log")
    whole.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")
    _tick_at(whole, times["m"].unique())
    per_row.set(xlabel="Rows", ylabel="Microseconds per row", xscale="log", ylim=(0, None))
    handles = [
        Line2D([], [], label=f"$n_i$ = {n_i}", linestyle="", **_series_style(k))
        for k, n_i in enumerate(lengths)
    ]
    labels = results.config.get("labels", {})
    handles += [
        Line2D([], [], label=labels.get(name, name), color="0.2", linestyle=dash)
        for name, dash in dashes.items()
    ]
    figure.legend(
        handles=handles, loc="outside upper center", ncols=len(handles), columnspacing=1, handletextpad=0.3
    )
    return figure


@wb.register_figure(f"Figure 3. Mean squared error of the paper's procedure, two rounds. {BOXES}")
def figure3_mse(results: wb.Results) -> Figure | None:
    return _box_plots(results, "wiser_two_rounds")


@wb.register_figure(f"Figure 3 for the default, scoring to convergence. {BOXES}")
def figure3_mse_default(results: wb.Results) -> Figure | None:
    return _box_plots(results, "wiser")


@wb.register_table("Table S.1. Coverage of 95% intervals with normal data (Monte Carlo SE) [published].")
def coverage_normal(results: wb.Results) -> pd.DataFrame | None:
    return _coverage(results, NORMAL)


@wb.register_table(
    "Table S.2. Coverage of 95% intervals with heavy-tailed data (Monte Carlo SE) [published]."
)
def coverage_heavy_tailed(results: wb.Results) -> pd.DataFrame | None:
    return _coverage(results, HEAVY)


@wb.register_table("Fits that failed, or whose mean squared error of tau exceeds 1 [published, of 1,000].")
def wild_fits(results: wb.Results) -> pd.DataFrame:
    return results.pivot("failed_or_mse_above_1", results.factors, "method", digits=0, published=True)


def _coverage(results: wb.Results, dgp: str) -> pd.DataFrame | None:
    if results.select("coverage", dgp=dgp).empty:
        return None
    rows = [*(name for name in results.factors if name != "dgp"), "method"]
    return results.pivot("coverage", rows, "parameter", digits=3, published=True, dgp=dgp)


def _box_plots(results: wb.Results, method: str) -> Figure | None:
    rows = results.select(list(BOX.values()), method=method).dropna(subset="value")
    if rows.empty:
        return None
    dgps = list(rows["dgp"].unique())
    sizes = list(rows["m"].unique())
    lengths = list(rows["n_i"].unique())
    figure = Figure(figsize=(7.2, 6.4))
    grid = figure.subplots(len(SYMBOLS), len(dgps), sharex=True, sharey="row", squeeze=False)
    width = 0.8 / len(lengths)
    for (parameter, dgp, m, n_i), cell in rows.groupby(["parameter", "dgp", "m", "n_i"], sort=False):
        values = dict(zip(cell["measure"], cell["value"], strict=True))
        k = lengths.index(n_i)
        color = wb.house_color(k)
        axes = grid[list(SYMBOLS).index(parameter), dgps.index(dgp)]
        axes.bxp(
            [{part: values[measure] for part, measure in BOX.items()}],
            [sizes.index(m) - 0.4 + (k + 0.5) * width],
            widths=0.8 * width,
            patch_artist=True,
            showfliers=False,
            showcaps=False,
            manage_ticks=False,
            boxprops={"facecolor": color, "linewidth": 0},
            whiskerprops={"color": color, "linewidth": 0.7},
            medianprops={"color": "black", "linewidth": 0.8, "solid_capstyle": "butt"},
        )
    for axes in grid.flat:
        axes.set_yscale("log")
        axes.set_xticks(range(len(sizes)), map(str, sizes))
        axes.grid(axis="y")
    for axes, symbol in zip(grid[:, 0], SYMBOLS.values(), strict=True):
        axes.set_ylabel(f"MSE of {symbol}")
    for column, dgp in zip(grid.T, dgps, strict=True):
        column[0].set_title(TITLES.get(dgp, dgp))
        column[-1].set_xlabel("Subjects, $m$")
    handles = [Patch(color=wb.house_color(k), label=f"$n_i$ = {n_i}") for k, n_i in enumerate(lengths)]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles))
    return figure


def _series_style(k: int) -> dict[str, Any]:
    return {"color": wb.house_color(k), "marker": wb.house_marker(k), "markersize": 3}


def _mean_visits(n_i: object) -> float:
    """A swept range of visits is labelled by its two ends."""
    return float(np.mean([int(end) for end in re.findall(r"\d+", str(n_i))]))


def _tick_at(axes: Axes, sizes: Any) -> None:
    """Label the swept sizes, less those that would crowd the one before."""
    kept: list[int] = []
    for size in sorted(sizes):
        if not kept or size >= 2 * kept[-1]:
            kept.append(size)
    axes.set_xticks(kept, map(str, kept))
    axes.set_xticks([], minor=True)
