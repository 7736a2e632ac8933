"""Table 1 of German et al. (2022), and the same comparison over all replicates."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from paper_tools.figures import GREY
from paper_tools.tables import in_the_model

import workbench as wb

METHODS = {
    "wiser": "WiSER",
    "wiser_two_rounds": "Two rounds",
    "model1": "Model 1",
    "model2": "Model 2",
    "model3": "Model 3",
}
DGPS = {"normal_normal_lognormal": "Normal", "mvt_gamma_invgamma": "Heavy-tailed"}
BETA = [f"beta{k}" for k in range(1, 6)]
SLOPES = [f"tau{k}" for k in range(2, 6)]


@wb.register_table(
    "Estimates (standard errors) and run times on the replicate where WiSER's squared error over "
    "tau2 to tau5 is the median. Without a random scale, the estimate of tau1 takes in log E exp(s)."
)
def table1(results: wb.Results) -> pd.DataFrame | None:
    # The report's note on unused replicates covers the rows that a table selects.
    results.select("bias", **in_the_model(results))
    rows = []
    for levels, estimates in results.estimates.groupby(results.factors, sort=False):
        replicate = _median_replicate(estimates)
        if replicate is None:
            continue
        label = dict(zip(results.factors, levels, strict=True)) | {"replicate": replicate}
        rows += [label | row for row in _estimate_rows(estimates[estimates["replicate"] == replicate])]
        fits = results.fits.merge(pd.DataFrame([label]))
        seconds = {fit.method: f"{fit.seconds:.3f}" for fit in fits.itertuples()}
        rows.append({**label, "parameter": "run time (s)", **seconds})
    columns = [*results.factors, "replicate", "parameter", "truth", *results.config["methods"]]
    return _tidy(pd.DataFrame(rows, columns=columns)) if rows else None


def _median_replicate(estimates: pd.DataFrame) -> int | None:
    """The replicate of one cell in which WiSER's mean squared error over tau2 to tau5 is the median."""
    slopes = estimates[(estimates["method"] == "wiser") & estimates["parameter"].isin(SLOPES)]
    if slopes.empty:
        return None
    errors = ((slopes["estimate"] - slopes["truth"]) ** 2).groupby(slopes["replicate"]).mean()
    return errors.sort_values().index[(len(errors) - 1) // 2]


def _estimate_rows(estimates: pd.DataFrame) -> list[dict[str, Any]]:
    """A row for each parameter of one replicate, with a cell `estimate (SE)` for each method."""
    # Sorting puts tau1 before tau1_marginal, which then stands in only for methods that lack it.
    estimates = estimates.sort_values("parameter").replace({"parameter": {"tau1_marginal": "tau1"}})
    rows = []
    for parameter in [*BETA, "tau1", *SLOPES]:
        found = estimates[estimates["parameter"] == parameter]
        cells: dict[str, str] = {}
        for fit in found.itertuples():
            cells.setdefault(fit.method, f"{fit.estimate:z.3f} ({fit.se:.3f})")
        if cells:
            rows.append({"parameter": parameter, "truth": f"{found['truth'].iloc[0]:z.1f}", **cells})
    return rows


@wb.register_table("Bias, times 100 (Monte Carlo SE).")
def bias(results: wb.Results) -> pd.DataFrame:
    return _by_method(results, "bias", digits=2, scale=100)


@wb.register_table("Coverage of the intervals, in percent (Monte Carlo SE).")
def coverage(results: wb.Results) -> pd.DataFrame:
    return _by_method(results, "coverage", digits=1, scale=100)


@wb.register_table("Efficiency: Model 3's variance over the method's, on the same data (Monte Carlo SE).")
def relative_efficiency(results: wb.Results) -> pd.DataFrame:
    return _by_method(results, "relative_efficiency", digits=3)


@wb.register_table("Mean standard error, times 1000 (Monte Carlo SE) [Table 1's, from one data set].")
def standard_errors(results: wb.Results) -> pd.DataFrame:
    return _by_method(results, "mean_se", digits=2, scale=1000, published=True)


@wb.register_table("Median milliseconds of a fit with its standard errors (Monte Carlo SE).")
def run_time(results: wb.Results) -> pd.DataFrame:
    return _tidy(results.pivot("median_seconds", results.factors, "method", digits=None, scale=1000))


@wb.register_figure("Coverage, and efficiency relative to Model 3, with 95% Monte Carlo intervals.")
def coverage_and_efficiency(results: wb.Results) -> Figure:
    cells = list(results.summary.groupby(results.factors, sort=False))
    figure = Figure(figsize=(max(3.25 * len(cells), 4.5), 4.4))
    grid = figure.subplots(2, len(cells), sharex=True, sharey="row", squeeze=False)
    places = {name: k for k, name in enumerate([*BETA, *SLOPES])}
    methods = results.config["methods"]
    guides = {"coverage": results.config["level"], "relative_efficiency": 1}
    for (levels, summary), column in zip(cells, grid.T, strict=True):
        cell = dict(zip(results.factors, levels, strict=True))
        column[0].set_title(f"{DGPS.get(cell['dgp'], cell['dgp'])}, $m$ = {cell['m']}, $n_i$ = {cell['n_i']}")
        for axes, (measure, guide) in zip(column, guides.items(), strict=True):
            axes.axhline(guide, color=GREY, linewidth=0.6)
            shown = summary[(summary["measure"] == measure) & summary["parameter"].isin(places)]
            for k, method in enumerate(methods):
                part = shown[shown["method"] == method]
                x = part["parameter"].map(places).astype(float) + 0.7 * ((k + 0.5) / len(methods) - 0.5)
                style = {
                    "fmt": wb.house_marker(k),
                    "color": wb.house_color(k),
                    "markersize": 3,
                    "linewidth": 0.7,
                }
                axes.errorbar(
                    x, part["value"], wb.error_bars(part), label=METHODS.get(method, method), **style
                )
        column[1].set_xticks(np.arange(len(places)), [rf"$\{name[:-1]}_{name[-1]}$" for name in places])
    grid[0, 0].set_ylabel("Coverage")
    grid[1, 0].set_ylabel("Efficiency relative to Model 3")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=len(methods))
    return figure


def _by_method(
    results: wb.Results, measure: str, digits: int, scale: float = 1, published: bool = False
) -> pd.DataFrame:
    rows = [*results.factors, "parameter"]
    table = results.pivot(measure, rows, "method", digits, scale, published, **in_the_model(results))
    order = table["parameter"].map({name: k for k, name in enumerate(results.config["estimands"] or {})})
    cell = table.groupby(results.factors, sort=False).ngroup()
    return _tidy(table.iloc[np.lexsort((order, cell))])


def _tidy(table: pd.DataFrame) -> pd.DataFrame:
    """The paper's names, and no column for a size that never changes."""
    fixed = [name for name in ("m", "n_i") if name in table and table[name].nunique() == 1]
    named = table.drop(columns=fixed).replace({"dgp": DGPS}).rename(columns={**METHODS, "dgp": "data"})
    return named.fillna("").reset_index(drop=True)
