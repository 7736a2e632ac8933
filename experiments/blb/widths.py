"""Figures 1 and 2 of Zhou et al. (2022): the error of interval widths, against time."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator
from scipy.special import ndtri

import workbench as wb
from workbench.arrays import Floats
from workbench.dgp.lmm import SimulatedSubjects
from workbench.display.style import COLORS, MARKERS
from workbench.estimators.resampling.result import ResamplingFit, percentile_limits
from workbench.study.storage.results import Results

LEVEL = 0.95
TITLES = {"lmm_normal": "Normal design", "lmm_skewed": "Skewed design"}
_DESIGNS_AVERAGED = 20_000  # draws of Z; the true widths are then good to about 0.3%


@cache
def _sandwich_sds(design: SimulatedSubjects) -> Floats:
    """The limiting SD of the root of N times each ML variance component, with dense matrices.

    The score for a direction D of V is r'Ar / 2, with A = V⁻¹DV⁻¹. Its variance is the information,
    plus a term in the noise's fourth cumulant, which is 6σ⁴ for the skewed design.
    """
    n, q = design.n_i, design.q
    cumulant = 6 * design.noise_variance**2 * design.skewed
    bread = excess = np.zeros((q * (q + 1) // 2 + 1,) * 2)
    for positions in np.split(np.arange(_DESIGNS_AVERAGED), 20):
        z = design.take(positions).z.reshape(-1, n, q)
        precision = np.linalg.inv(z * design.random_variances @ z.mT + design.noise_variance * np.eye(n))
        halves = [z[:, :, [a]] * z[:, None, :, b] / (1 + (a == b)) for a in range(q) for b in range(a, q)]
        turned = np.array([*(precision @ (each + each.mT) for each in halves), precision])
        diagonals = (turned * precision).sum(axis=3)
        bread = bread + np.tensordot(turned, turned.mT, ([1, 2, 3], [1, 2, 3])) / 2
        excess = excess + cumulant * np.tensordot(diagonals, diagonals, ([1, 2], [1, 2])) / 4
    inverse = np.linalg.inv(bread)
    return np.sqrt(_DESIGNS_AVERAGED * np.diag(inverse @ (bread + excess) @ inverse))


def true_widths(design: SimulatedSubjects) -> Floats:
    """The width of the central 95% of the law of each variance component's estimate."""
    sds = _sandwich_sds(replace(design, key=0, m=_DESIGNS_AVERAGED, p=1))
    return 2 * ndtri(0.5 + LEVEL / 2) * sds / np.sqrt(design.m)


def _error(draws: Floats, design: SimulatedSubjects) -> float:
    lower, upper = percentile_limits(draws[:, :, design.p :], LEVEL)
    return float(np.abs((upper - lower) / true_widths(design) - 1).mean())


@wb.register_measure
def width_error(fit: Any, truth: dict[str, Any]) -> float | None:
    """|width - true width| / true width of 95% intervals, averaged over the variance components."""
    return _error(fit.draws, truth["design"]) if isinstance(fit, ResamplingFit) else None


@wb.register_measure
def width_error_so_far(fit: Any, truth: dict[str, Any]) -> dict[int, float] | None:
    """The same after each subset, or after ever more resamples, by the number of resamples done."""
    if not isinstance(fit, ResamplingFit):
        return None
    subsets, resamples, _ = fit.draws.shape
    if subsets > 1:
        return {k * resamples: _error(fit.draws[:k], truth["design"]) for k in range(1, subsets + 1)}
    counts = np.unique(np.geomspace(min(10, resamples), resamples, 12).round().astype(int))
    return {int(k): _error(fit.draws[:, :k], truth["design"]) for k in counts}


def _options(results: Results, method: str) -> dict[str, Any]:
    return {"use": method, "gamma": 0.6, "centre": "full", **results.config["method"].get(method, {})}


def _label(results: Results, method: str) -> str:
    options = _options(results, method)
    if options["use"] == "blb":
        return f"BLB, γ = {options['gamma']}" + (", recentred" if options["centre"] == "full" else "")
    names = {"bootstrap": "Bootstrap", "subsampling": f"Subsampling, γ = {options['gamma']}"}
    return names.get(options["use"], method)


def _draw_paths(axes: Axes, results: Results, kinds: tuple[str, ...], **cell: Any) -> None:
    """Subsets and resamples cost alike, so the time to a point is its share of the whole fit's."""
    paths = results.select("width_error_so_far", **cell).dropna(subset="value")
    methods = [each for each in results.config["methods"] if _options(results, each)["use"] in kinds]
    for k, method in enumerate(methods):
        path = paths[paths["method"] == method]
        if path.empty:
            continue
        path = path.assign(done=path["parameter"].astype(int)).sort_values("done")
        whole = results.select("mean_seconds", method=method, **cell)["value"].iloc[0]
        seconds, value, mcse = (
            whole * path["done"] / path["done"].max(),
            path["value"],
            path["mcse"].fillna(0),
        )
        color = "black" if _options(results, method)["use"] == "bootstrap" else COLORS[k % len(COLORS)]
        marker = MARKERS[k % len(MARKERS)]
        axes.plot(seconds, value, marker=marker, markersize=2.5, color=color, label=_label(results, method))
        axes.fill_between(seconds, value - mcse, value + mcse, color=color, alpha=0.15, linewidth=0)
    axes.set(xscale="log", xlabel="Time (s)")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(axis="y")


def _panels(results: Results, kinds: tuple[str, ...]) -> Figure | None:
    """A panel for each cell, or None if no method of these kinds but the bootstrap was run."""
    if not any(_options(results, each)["use"] == kinds[0] for each in results.config["methods"]):
        return None
    cells = results.summary[results.factors].drop_duplicates().to_dict("records")
    figure = Figure(figsize=(6.5, 3.3))
    panels = figure.subplots(1, len(cells), sharey=True, squeeze=False)[0]
    lines: dict[str, Line2D] = {}
    for axes, cell in zip(panels, cells, strict=True):
        _draw_paths(axes, results, kinds, **cell)
        axes.set_title(f"{TITLES.get(cell['dgp'], cell['dgp'])}, N = {cell['m']:,}")
        lines |= {str(line.get_label()): line for line in axes.lines}
    panels[0].set(ylabel="Relative error of width", ylim=(0, None))
    figure.legend(
        lines.values(), lines, loc="outside lower center", ncols=min(len(lines), 6), columnspacing=1
    )
    return figure


@wb.register_figure(
    "Relative error of the variance components' interval widths against time on one core, with one "
    "Monte Carlo SE. Each of BLB's points adds a subset. A point's time is its share of the whole run's."
)
def error_against_time(results: Results) -> Figure | None:
    return _panels(results, ("blb", "bootstrap"))


@wb.register_figure("The same for subsampling, beside the bootstrap.")
def subsampling_against_time(results: Results) -> Figure | None:
    return _panels(results, ("subsampling", "bootstrap"))


@wb.register_table(
    "Relative error of interval width once each method has finished, and its seconds on one core."
)
def final_error(results: Results) -> pd.DataFrame:
    rows = [*results.factors, "method"]
    table = results.pivot(["width_error", "mean_seconds"], rows, "measure", digits=None, published=True)
    table["method"] = [_label(results, method) for method in table["method"]]
    return table.rename(columns={"m": "N", "width_error": "relative error", "mean_seconds": "seconds"})
