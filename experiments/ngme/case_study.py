"""The methods, tables and figures that the two case studies of Asar et al. (2020) share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from ngme.storing import restored, stored
from paper_tools.figures import GREY
from paper_tools.tables import decimals_for, in_the_model
from scipy.special import ndtr

import workbench as wb

MODELS = {"normal": "Normal", "nig": "NIG"}
_LAWS = {**MODELS, "t": "Student t"}
_PARTS = {"noise": "noise", "random": "random effect", "process": "process shocks"}
_COLORS_BEFORE_GREY = 7

Truth = dict[str, Any]


def while_within(panel: wb.Panel, truth: Truth, low: float, high: float) -> tuple[wb.Panel, Truth]:
    """Each simulated patient's visits before the first value outside the range. The model has no bounds."""
    outside = pd.Series((panel.y < low) | (panel.y > high))
    kept = ~outside.groupby(panel.subject_index).cummax().to_numpy()
    counts = np.bincount(panel.subject_index[kept])
    offsets = np.append(0, np.cumsum(counts[counts > 0]))
    columns = {name: getattr(panel, name)[kept] for name in ("y", "x", "z", "time")}
    shorter = wb.Panel(offsets=offsets, x_names=panel.x_names, z_names=panel.z_names, **columns)
    return shorter, truth | {name: truth[name][kept] for name in ("signal", "slope")}


def estimates_and_checks(fit: Any, simulations: int, patients: int | None, seed: int) -> dict[str, Any]:
    """An `ngme` fit's estimates, and each part's Q-Q table among a sample of `patients`, or among all."""
    found: dict[str, Any] = {"converged": fit.converged, "notes": fit.notes}
    for term, estimate, se in zip(fit.terms, fit.estimate, fit.se, strict=True):
        if not np.isinf(estimate):  # the ν of a normal distribution is infinite
            found[term.key] = [estimate, se]
    if simulations and fit.converged:
        sample = np.sort(np.random.default_rng(seed).permutation(fit.n_subjects)[:patients])
        quantiles = replace(fit, panel=fit.panel.take(sample)).qq(simulations, seed=seed)
        for part, rows in quantiles.groupby("component"):
            found |= stored(f"qq {part}", rows[["expected", "observed", "lower", "upper"]])
    return found


@wb.register_method
def cohort_sample(
    panel: wb.Panel, rng: np.random.Generator, rows: int = 6000, patients: int = 6
) -> dict[str, float]:
    """Fits nothing: it counts the cohort, and keeps some rows and a few whole series for its picture."""
    all_rows = pd.DataFrame({"time": panel.time, "y": panel.y})
    some_rows = all_rows.sample(min(rows, panel.n_obs), random_state=rng)
    ranks = (np.linspace(0.25, 0.95, patients) * (panel.n_subjects - 1)).astype(int)  # by number of visits
    few = panel.take(np.argsort(panel.counts, kind="stable")[ranks])
    series = pd.DataFrame({"patient": few.subject_index, "time": few.time, "y": few.y})
    size = {"patients": float(panel.n_subjects), "measurements": float(panel.n_obs)}
    return size | stored("rows", some_rows) | stored("series", series)


def plot_cohort(results: wb.Results, xlabel: str, ylabel: str, origin: float = 0) -> Figure | None:
    """What `cohort_sample` kept: a few patients' series, over a cloud of measurements."""
    rows = restored(results, "sample", "rows")
    if rows.empty:
        return None
    figure = Figure(figsize=(6.5, 3.6))
    axes = figure.subplots()
    axes.plot(origin + rows["time"], rows["y"], ".", color="0.78", markersize=1.5, rasterized=True)
    for k, (_, series) in enumerate(restored(results, "sample", "series").groupby("patient")):
        color = wb.house_color(k % _COLORS_BEFORE_GREY)
        axes.plot(origin + series["time"], series["y"], ".-", color=color, linewidth=0.6, markersize=2)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    return figure


def plot_checks(results: wb.Results, effects_option: str) -> Figure | None:
    """A row of Q-Q plots for each model that was checked. `effects_option` names the effects' law."""
    methods = [name for name in results.config["methods"] if not restored(results, name, "qq noise").empty]
    if not methods:
        return None
    figure = Figure(figsize=(6.5, 0.3 + 2.0 * len(methods)))
    grid = figure.subplots(len(methods), len(_PARTS), squeeze=False)
    for method, panels in zip(methods, grid, strict=True):
        options = results.config["method"][method]
        for axes, (part, name) in zip(panels, _PARTS.items(), strict=True):
            rows = restored(results, method, f"qq {part}")
            if not rows.empty:
                law = options.get(effects_option if part == "random" else "laws", "normal")
                _draw_qq(axes, rows, f"{_LAWS[law]} {name}")
    figure.supxlabel("Quantile of data simulated from the fit, with a joint 95% envelope")
    figure.supylabel("Quantile of the data")
    return figure


def _draw_qq(axes: Axes, rows: pd.DataFrame, title: str) -> None:
    """One part's quantiles. Those outside the envelope are crosses."""
    outside = (rows["observed"] < rows["lower"]) | (rows["observed"] > rows["upper"])
    axes.fill_between(rows["expected"], rows["lower"], rows["upper"], color=GREY, alpha=0.3, linewidth=0)
    axes.plot(rows["expected"], rows["expected"], color=GREY, linewidth=0.6)
    axes.plot("expected", "observed", "o", data=rows[~outside], color=wb.house_color(0), markersize=2)
    axes.plot("expected", "observed", "x", data=rows[outside], color=wb.house_color(1), markersize=3, mew=0.8)
    axes.locator_params(nbins=5)
    axes.set_title(title)


def coefficients(results: wb.Results, of_the_mean: bool) -> pd.DataFrame | None:
    """The fixed effects, or else the other estimands, under both models."""
    estimands: Mapping[str, str] = results.config["estimands"]
    of_random_parts = [name for name, key in estimands.items() if key.partition(".")[0] in _PARTS]
    fixed_effects = [name for name in estimands if name not in of_random_parts]
    names = fixed_effects if of_the_mean else of_random_parts
    table: dict[str, dict[str, str]] = {name: {} for name in names}
    measures = ["estimate", "model_se"]
    for method, model in MODELS.items():
        values = results.select(measures, method=method, parameter=names, **in_the_model(results))
        digits = max(2, decimals_for(values.loc[values["measure"] == "model_se", "value"]))
        for name, rows in values.dropna(subset="value").groupby("parameter"):
            estimate, se = rows.set_index("measure")["value"].reindex(measures)
            table[name][model] = f"{estimate:z.{digits}f}"
            table[name][f"{model} SE"] = f"{se:.{digits}f}" if se > 0 else ""
            if of_the_mean:
                p = 2 * ndtr(-abs(estimate) / se)
                table[name][f"{model} p"] = "<0.001" if p < 0.001 else f"{p:.3f}"
    lines = [{"Parameter": name, **cells} for name, cells in table.items() if cells]
    return pd.DataFrame(lines).fillna("") if lines else None
