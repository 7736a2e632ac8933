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

LEVEL = 0.95
TITLES = {"lmm_normal": "Normal design", "lmm_skewed": "Skewed design"}
_DESIGNS_AVERAGED = 20_000  # draws of Z; the true widths are then good to about 0.3%

Design = Any  # the entry `design` of the truth of lmm_normal or lmm_skewed, which makes subjects on demand


@cache
def _sandwich_sds(design: Design) -> np.ndarray:
    """The limiting SD of the root of N times each ML variance component, with dense matrices.

    The score for a derivative D of V is r'Ar / 2, with A = V⁻¹DV⁻¹. Its variance is the information,
    plus a term in the noise's fourth cumulant, which is 6σ⁴ for the skewed design.
    """
    n_components = design.q * (design.q + 1) // 2 + 1
    cumulant = 6 * design.noise_variance**2 if design.skewed else 0.0
    information = np.zeros((n_components, n_components))
    kurtosis_term = np.zeros((n_components, n_components))
    for positions in np.split(np.arange(_DESIGNS_AVERAGED), 20):
        z = design.take(positions).z.reshape(-1, design.n_i, design.q)
        covariance = z * design.random_variances @ z.mT + design.noise_variance * np.eye(design.n_i)
        precision = np.linalg.inv(covariance)
        # V⁻¹D for each component. For the last, the noise's variance, D is the identity.
        products = np.array([*(precision @ derivative for derivative in _derivatives(z)), precision])
        diagonals = (products * precision).sum(axis=3)  # of A
        information += np.tensordot(products, products.mT, ([1, 2, 3], [1, 2, 3])) / 2
        kurtosis_term += cumulant * np.tensordot(diagonals, diagonals, ([1, 2], [1, 2])) / 4
    inverse = np.linalg.inv(information)
    return np.sqrt(_DESIGNS_AVERAGED * np.diag(inverse @ (information + kurtosis_term) @ inverse))


def _derivatives(z: np.ndarray) -> list[np.ndarray]:
    """The derivative of V = ZΣZ' + σ²I by each entry of Σ's upper triangle, for z of (subjects, n_i, q)."""
    derivatives = []
    for a, b in zip(*np.triu_indices(z.shape[2]), strict=True):
        outer = z[:, :, [a]] * z[:, None, :, b]
        derivatives.append(outer if a == b else outer + outer.mT)
    return derivatives


def true_widths(design: Design) -> np.ndarray:
    """The width of the central 95% of the distribution of each variance component's estimate."""
    sds = _sandwich_sds(replace(design, key=0, m=_DESIGNS_AVERAGED, p=1))
    return 2 * ndtri(0.5 + LEVEL / 2) * sds / np.sqrt(design.m)


def _relative_error(fit: Any, draws: np.ndarray, design: Design) -> float:
    """That of the variance components' widths, if the fit had only these (subsets, resamples, k) draws."""
    lower, upper = replace(fit, draws=draws[:, :, design.p :]).interval(LEVEL)
    return float(np.abs((upper - lower) / true_widths(design) - 1).mean())


@wb.register_measure
def width_error(fit: Any, truth: dict[str, Any]) -> float | None:
    """|width - true width| / true width of 95% intervals, averaged over the variance components."""
    if not hasattr(fit, "draws"):
        return None
    return _relative_error(fit, fit.draws, truth["design"])


@wb.register_measure
def width_error_so_far(fit: Any, truth: dict[str, Any]) -> dict[int, float] | None:
    """The same after each subset, or after ever more resamples, by the number of resamples done."""
    if not hasattr(fit, "draws"):
        return None
    design = truth["design"]
    subsets, resamples, _ = fit.draws.shape
    if subsets > 1:
        return {k * resamples: _relative_error(fit, fit.draws[:k], design) for k in range(1, subsets + 1)}
    counts = np.unique(np.geomspace(min(10, resamples), resamples, 12).round().astype(int))
    return {int(count): _relative_error(fit, fit.draws[:, :count], design) for count in counts}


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


def _draw_paths(axes: Axes, results: wb.Results, kind: str, **cell: Any) -> None:
    """The error against time in one cell, for the methods of one kind and for the bootstrap."""
    paths = results.select("width_error_so_far", **cell).dropna(subset="value")
    for k, method in enumerate(_methods_using(results, (kind, "bootstrap"))):
        path = paths[paths["method"] == method]
        if path.empty:
            continue
        path = path.assign(done=path["parameter"].astype(int)).sort_values("done")
        total_seconds = results.select("mean_seconds", method=method, **cell)["value"].iloc[0]
        # Subsets and resamples cost alike, so the time to a point is its share of the whole fit's.
        seconds = total_seconds * path["done"] / path["done"].max()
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
    "Monte Carlo SE. Each of BLB's points adds a subset. A point's time is its share of the whole run's."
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
