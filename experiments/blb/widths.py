"""Figures 1 and 2 of Zhou et al. (2022): the error of interval widths, against time."""

from typing import Any

import numpy as np
import pandas as pd
from blb.true_widths import TITLES, relative_error
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

import workbench as wb


@wb.register_measure
def width_error(fit: Any, truth: dict[str, Any]) -> float | None:
    """|width - true width| / true width of 95% intervals, averaged over the variance components."""
    if not hasattr(fit, "draws"):
        return None
    return relative_error(fit, fit.draws, truth["design"])


@wb.register_measure
def width_error_so_far(fit: Any, truth: dict[str, Any]) -> dict[int, float] | None:
    """The same after each subset, or after ever more resamples, by the number of resamples done."""
    if not hasattr(fit, "draws"):
        return None
    design = truth["design"]
    subsets, resamples, _ = fit.draws.shape
    if subsets > 1:
        return {k * resamples: relative_error(fit, fit.draws[:k], design) for k in range(1, subsets + 1)}
    counts = np.unique(np.geomspace(min(10, resamples), resamples, 12).round().astype(int))
    return {int(count): relative_error(fit, fit.draws[:, :count], design) for count in counts}


def _options(results: wb.Results, method: str) -> dict[str, Any]:
    """A method's options in the config, over their defaults. `use` is the built-in method behind it."""
    return {"use": method, "gamma": 0.6, "centre": "full", **results.config["method"].get(method, {})}


def _methods_using(results: wb.Results, kinds: tuple[str, ...]) -> list[str]:
    return [method for method in results.config["methods"] if _options(results, method)["use"] in kinds]


def _label(results: wb.Results, method: str) -> str:
    options = _options(results, method)
    if options["use"] == "blb":
        return f"BLB, γ = {options['gamma']}" + (", recentred" if options["centre"] == "full" else "")
    names = {"bootstrap": "Bootstrap", "subsampling": f"Subsampling, γ = {options['gamma']}"}
    return names.get(options["use"], method)


def _seconds(results: wb.Results, method: str, cell: dict[str, Any]) -> float:
    """The mean time of a method in one cell, or NaN if it was not run there."""
    return float(results.select("mean_seconds", method=method, **cell)["value"].mean())


def _recentring_seconds(results: wb.Results, method: str, cell: dict[str, Any]) -> float:
    """How much longer a recentred BLB took than the same BLB with the paper's centre. For others it is 0."""
    options = _options(results, method)
    if options["use"] != "blb" or options["centre"] != "full":
        return 0.0
    total = _seconds(results, method, cell)
    for other in _methods_using(results, ("blb",)):
        if _options(results, other) == options | {"centre": "subsets"}:
            return float(np.fmax(total - _seconds(results, other, cell), 0.0))
    return total  # with nothing to subtract, all that is known is when the run ended


def _draw_paths(axes: Axes, results: wb.Results, kind: str, **cell: Any) -> None:
    """The error against time in one cell, for the methods of one kind and for the bootstrap."""
    paths = results.select("width_error_so_far", **cell).dropna(subset="value")
    for k, method in enumerate(_methods_using(results, (kind, "bootstrap"))):
        path = paths[paths["method"] == method]
        if path.empty:
            continue
        path = path.assign(done=path["parameter"].astype(int)).sort_values("done")
        recentring = _recentring_seconds(results, method, cell)
        resampling = _seconds(results, method, cell) - recentring
        # Subsets and resamples cost alike, but no recentred interval exists until all the data are fitted.
        seconds = recentring + resampling * path["done"] / path["done"].max()
        value = path["value"]
        mcse = path["mcse"].fillna(0)
        color = "black" if _options(results, method)["use"] == "bootstrap" else wb.house_color(k)
        marker = wb.house_marker(k)
        axes.plot(seconds, value, marker=marker, markersize=2.5, color=color, label=_label(results, method))
        axes.fill_between(seconds, value - mcse, value + mcse, color=color, alpha=0.15, linewidth=0)
    axes.set(xscale="log", xlabel="Time (s)")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(axis="y")


def _panels(results: wb.Results, kind: str) -> Figure | None:
    """A panel for each cell, or None if no method of this kind was run."""
    if not _methods_using(results, (kind,)):
        return None
    cells = results.summary[results.factors].drop_duplicates().to_dict("records")
    figure = Figure(figsize=(6.5, 3.3))
    panels = figure.subplots(1, len(cells), sharey=True, squeeze=False)[0]
    lines: dict[str, Line2D] = {}
    for axes, cell in zip(panels, cells, strict=True):
        _draw_paths(axes, results, kind, **cell)
        axes.set_title(f"{TITLES.get(cell['dgp'], cell['dgp'])}, N = {cell['m']:,}")
        lines |= {str(line.get_label()): line for line in axes.lines}
    panels[0].set(ylabel="Relative error of width", ylim=(0, None))
    figure.legend(
        lines.values(), lines, loc="outside lower center", ncols=min(len(lines), 6), columnspacing=1
    )
    return figure


@wb.register_figure(
    "Relative error of the variance components' interval widths against time on one core, with one "
    "Monte Carlo SE. Each of BLB's points adds a subset. A point's time is its share of the whole run's, "
    "but a recentred curve starts once all the data are fitted. The bootstrap's first fit is not timed "
    "apart, so its first points are drawn too early."
)
def error_against_time(results: wb.Results) -> Figure | None:
    return _panels(results, "blb")


@wb.register_figure("The same for subsampling, beside the bootstrap.")
def subsampling_against_time(results: wb.Results) -> Figure | None:
    return _panels(results, "subsampling")


@wb.register_table(
    "Relative error of interval width once each method has finished, and its seconds on one core."
)
def final_error(results: wb.Results) -> pd.DataFrame:
    rows = [*results.factors, "method"]
    table = results.pivot(["width_error", "mean_seconds"], rows, "measure", digits=None, published=True)
    table["method"] = [_label(results, method) for method in table["method"]]
    return table.rename(columns={"m": "N", "width_error": "relative error", "mean_seconds": "seconds"})
