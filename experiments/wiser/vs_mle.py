"""Table 1 of German et al. (2022), and the same comparison over all replicates."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import workbench as wb
from workbench.display.style import COLORS, MARKERS
from workbench.report.shortfalls import in_the_model
from workbench.study.analysis.shares import error_bars
from workbench.study.storage.results import Results

METHODS = {"wiser": "WiSER", "wiser_two_rounds": "Two rounds"} | {
    f"model{k}": f"Model {k}" for k in (1, 2, 3)
}
DGPS = {"normal_normal_lognormal": "Normal", "mvt_gamma_invgamma": "Heavy-tailed"}
BETA = [f"beta{k}" for k in range(1, 6)]
SLOPES = [f"tau{k}" for k in range(2, 6)]


@wb.register_table(
    "Estimates (standard errors) and run times on the replicate where WiSER's squared error over "
    "tau2 to tau5 is the median. Without a random scale, the estimate of tau1 takes in log E exp(s)."
)
def table1(results: Results) -> pd.DataFrame | None:
    results.select("bias", **in_the_model(results))  # the rows that the table's note is about
    rows = []
    for levels, estimates in results.estimates.groupby(results.factors, sort=False):
        cell = dict(zip(results.factors, levels, strict=True))
        slopes = estimates[(estimates["method"] == "wiser") & estimates["parameter"].isin(SLOPES)]
        if slopes.empty:
            continue
        errors = ((slopes["estimate"] - slopes["truth"]) ** 2).groupby(slopes["replicate"]).mean()
        median = errors.sort_values().index[(len(errors) - 1) // 2]
        chosen = estimates[estimates["replicate"] == median]
        # Sorting puts tau1 before tau1_marginal, which then stands in only for methods that lack it.
        chosen = chosen.sort_values("parameter").replace({"parameter": {"tau1_marginal": "tau1"}})
        label = {**cell, "replicate": median}
        for parameter in [*BETA, "tau1", *SLOPES]:
            found = chosen[chosen["parameter"] == parameter]
            cells: dict[str, str] = {}
            for fit in found.itertuples():
                cells.setdefault(fit.method, f"{fit.estimate:z.3f} ({fit.se:.3f})")
            if cells:
                rows.append(
                    {**label, "parameter": parameter, "truth": f"{found['truth'].iloc[0]:z.1f}", **cells}
                )
        fits = results.fits.merge(pd.DataFrame([label]))
        seconds = {fit.method: f"{fit.seconds:.3f}" for fit in fits.itertuples()}
        rows.append({**label, "parameter": "run time (s)", **seconds})
    columns = [*results.factors, "replicate", "parameter", "truth", *results.config["methods"]]
    return _tidy(pd.DataFrame(rows, columns=columns)) if rows else None


@wb.register_table("Bias, times 100 (Monte Carlo SE).")
def bias(results: Results) -> pd.DataFrame:
    return _by_method(results, "bias", digits=2, scale=100)


@wb.register_table("Coverage of the intervals, in percent (Monte Carlo SE).")
def coverage(results: Results) -> pd.DataFrame:
    return _by_method(results, "coverage", digits=1, scale=100)


@wb.register_table("Efficiency: Model 3's variance over the method's, on the same data (Monte Carlo SE).")
def relative_efficiency(results: Results) -> pd.DataFrame:
    return _by_method(results, "relative_efficiency", digits=3)


@wb.register_table("Mean standard error, times 1000 (Monte Carlo SE) [Table 1's, from one data set].")
def standard_errors(results: Results) -> pd.DataFrame:
    return _by_method(results, "mean_se", digits=2, scale=1000, published=True)


@wb.register_table("Median milliseconds of a fit with its standard errors (Monte Carlo SE).")
def run_time(results: Results) -> pd.DataFrame:
    return _tidy(results.pivot("median_seconds", results.factors, "method", digits=None, scale=1000))


@wb.register_figure("Coverage, and efficiency relative to Model 3, with 95% Monte Carlo intervals.")
def coverage_and_efficiency(results: Results) -> Figure:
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
            axes.axhline(guide, color=COLORS[7], linewidth=0.6)
            shown = summary[(summary["measure"] == measure) & summary["parameter"].isin(places)]
            for k, method in enumerate(methods):
                own = shown[shown["method"] == method]
                at = own["parameter"].map(places).astype(float) + 0.7 * ((k + 0.5) / len(methods) - 0.5)
                style = {"fmt": MARKERS[k % 8], "color": COLORS[k % 8], "markersize": 3, "linewidth": 0.7}
                axes.errorbar(at, own["value"], error_bars(own), label=METHODS.get(method, method), **style)
        column[1].set_xticks(np.arange(len(places)), [rf"$\{name[:-1]}_{name[-1]}$" for name in places])
    grid[0, 0].set_ylabel("Coverage")
    grid[1, 0].set_ylabel("Efficiency relative to Model 3")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=len(methods))
    return figure


def _by_method(
    results: Results, measure: str, digits: int, scale: float = 1, published: bool = False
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
