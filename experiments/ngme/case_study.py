"""What the two case studies of Asar et al. (2020) share.

A study stores numbers, so the tables behind their figures travel as entries `table/column/row`.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtr

import workbench as wb
from workbench.data.panel import Panel, offsets_from_counts
from workbench.dgp.registry import Truth
from workbench.display.pivot import decimals
from workbench.display.style import COLORS
from workbench.estimators.ngme.plots import draw_qq
from workbench.estimators.ngme.result import NgmeFit
from workbench.report.shortfalls import in_the_model
from workbench.study.storage.results import Results

MODELS = {"normal": "Normal", "nig": "NIG"}
_PARTS = ("noise", "random", "process")


def stored(name: str, table: pd.DataFrame) -> dict[str, float]:
    columns = table.reset_index(drop=True).astype(float).items()
    return {f"{name}/{key}/{row}": value for key, column in columns for row, value in column.dropna().items()}


def restored(results: Results, method: str, name: str) -> pd.DataFrame:
    """The first replicate's table, which is empty if the method failed or did not run."""
    rows = results.estimates
    rows = rows[(rows["method"] == method) & (rows["replicate"] == rows["replicate"].min())]
    parts = (
        rows["parameter"]
        .str.extract(f"^{name}/(?P<column>.+)/(?P<row>[0-9]+)$")
        .assign(value=rows["estimate"])
    )
    return parts.dropna().astype({"row": int}).pivot(index="row", columns="column", values="value")


def while_within(panel: Panel, truth: Truth, low: float, high: float) -> tuple[Panel, Truth]:
    """Each simulated patient's visits before the first value outside the range. The model has no bounds."""
    outside = pd.Series((panel.y < low) | (panel.y > high))
    kept = ~outside.groupby(panel.subject_index).cummax().to_numpy()
    counts = np.bincount(panel.subject_index[kept])
    columns = {name: getattr(panel, name)[kept] for name in ("y", "x", "z", "time")}
    columns |= {"x_names": panel.x_names, "z_names": panel.z_names}
    shorter = Panel(offsets=offsets_from_counts(counts[counts > 0]), **columns)
    return shorter, truth | {name: truth[name][kept] for name in ("signal", "slope")}


def estimates_and_checks(fit: NgmeFit, simulations: int, patients: int | None, seed: int) -> dict[str, Any]:
    """A fit's estimates, and each part's quantiles among a random sample of `patients`, or among all."""
    found: dict[str, Any] = {"converged": fit.converged, "notes": fit.notes}
    pairs = zip(fit.terms, fit.estimate, fit.se, strict=True)
    found |= {
        term.key: pair for term, *pair in pairs if not np.isinf(pair[0])
    }  # a normal law's ν is infinite
    if simulations and fit.converged:
        sample = np.sort(np.random.default_rng(seed).permutation(fit.n_subjects)[:patients])
        quantiles = replace(fit, panel=fit.panel.take(sample)).qq(simulations, seed=seed)
        for part, rows in quantiles.groupby("component"):
            found |= stored(f"qq {part}", rows[["expected", "observed", "lower", "upper"]])
    return found


@wb.register_method
def cohort_sample(
    panel: Panel, rng: np.random.Generator, rows: int = 6000, patients: int = 6
) -> dict[str, float]:
    """Fits nothing: it counts the cohort, and keeps some rows and a few whole series for its picture."""
    some = pd.DataFrame({"time": panel.time, "y": panel.y}).sample(min(rows, panel.n_obs), random_state=rng)
    ranks = (np.linspace(0.25, 0.95, patients) * (panel.n_subjects - 1)).astype(int)
    few = panel.take(np.argsort(panel.counts, kind="stable")[ranks])
    series = pd.DataFrame({"patient": few.subject_index, "time": few.time, "y": few.y})
    size = {"patients": float(panel.n_subjects), "measurements": float(panel.n_obs)}
    return size | stored("rows", some) | stored("series", series)


def plot_cohort(results: Results, xlabel: str, ylabel: str, origin: float = 0) -> Figure | None:
    if (rows := restored(results, "sample", "rows")).empty:
        return None
    figure = Figure(figsize=(6.5, 3.6))
    axes = figure.subplots()
    axes.plot(origin + rows["time"], rows["y"], ".", color="0.78", markersize=1.5, rasterized=True)
    for k, (_, own) in enumerate(restored(results, "sample", "series").groupby("patient")):
        color = COLORS[k % (len(COLORS) - 1)]
        axes.plot(origin + own["time"], own["y"], ".-", color=color, linewidth=0.6, markersize=2)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    return figure


def plot_checks(results: Results, effects_option: str) -> Figure | None:
    """A row of Q-Q plots for each model that was checked. `effects_option` names the effects' law."""
    methods = [each for each in results.config["methods"] if not restored(results, each, "qq noise").empty]
    if not methods:
        return None
    figure = Figure(figsize=(6.5, 0.3 + 2.0 * len(methods)))
    for method, panels in zip(methods, figure.subplots(len(methods), 3, squeeze=False), strict=True):
        options = results.config["method"][method]
        for axes, part in zip(panels, _PARTS, strict=True):
            if not (rows := restored(results, method, f"qq {part}")).empty:
                draw_qq(
                    axes, rows, part, options.get(effects_option if part == "random" else "laws", "normal")
                )
    figure.supxlabel("Quantile of data simulated from the fit, with a joint 95% envelope")
    figure.supylabel("Quantile of the data")
    return figure


def coefficients(results: Results, of_the_mean: bool) -> pd.DataFrame | None:
    """The fixed effects, or else the other estimands, under both models."""
    keys: Mapping[str, str] = results.config["estimands"]
    table: dict[str, dict[str, str]] = {
        name: {} for name, key in keys.items() if (key.partition(".")[0] not in _PARTS) == of_the_mean
    }
    for method, model in MODELS.items():
        values = results.select(
            ["estimate", "model_se"], method=method, parameter=list(table), **in_the_model(results)
        )
        digits = max(2, decimals([], values.loc[values["measure"] == "model_se", "value"]))
        for name, rows in values.dropna(subset="value").groupby("parameter"):
            estimate, se = rows.set_index("measure")["value"].reindex(["estimate", "model_se"])
            table[name] |= {
                model: f"{estimate:z.{digits}f}",
                f"{model} SE": f"{se:.{digits}f}" if se > 0 else "",
            }
            if of_the_mean:
                p = 2 * ndtr(-abs(estimate) / se)
                table[name][f"{model} p"] = "<0.001" if p < 0.001 else f"{p:.3f}"
    rows = [{"Parameter": name, **cells} for name, cells in table.items() if cells]
    return pd.DataFrame(rows).fillna("") if rows else None
