"""The tables and figures that any study gets without code of its own."""

from dataclasses import replace
from functools import partial

import pandas as pd

from workbench.display.pivot import COUNT_COLUMNS
from workbench.display.words import setting_text
from workbench.report.factors import labels_of, varying
from workbench.report.outputs import Output
from workbench.study.analysis.summary import DIFFERENCE
from workbench.study.storage.results import Results

_NEGLIGIBLE = 1e-4  # in Monte Carlo SEs of the measure; a smaller difference is an optimiser's tolerance


def standard_outputs(results: Results, own: list[Output]) -> list[Output]:
    """A study that lays out its own tables, or its own figures, gets only the standard ones it asks for."""
    kinds, config = {output.kind for output in own}, results.config
    outputs = []
    if "table" not in kinds:
        caption = "Performance of each method, with Monte Carlo SEs in parentheses."
        outputs.append(Output("table", "performance", caption, partial(_table, paired=False)))
    if results.summary["measure"].str.endswith(DIFFERENCE).any():
        reference = {"method": config["reference"], **(config.get("reference_options") or {})}
        caption = (
            f"Each method minus {setting_text(reference, labels_of(results))}, paired by replicate, "
            "with Monte Carlo SEs in parentheses."
        )
        outputs.append(Output("table", "paired_differences", caption, partial(_table, paired=True)))
    if config["plots"] or config["plots"] is None and "figure" not in kinds:
        from workbench.report.figures import standard_figures  # Matplotlib is slow to import

        outputs += standard_figures(results, config["plots"])
    taken = {output[:2] for output in own}
    return [output for output in outputs if output[:2] not in taken]


def _table(results: Results, paired: bool) -> pd.DataFrame:
    """Measures across; a measure of the whole fit, such as its time, stands beside the first parameter."""
    summary = results.summary[results.summary["measure"].str.endswith(DIFFERENCE) == paired].copy()
    summary["measure"] = summary["measure"].str.removesuffix(DIFFERENCE)
    if paired:
        # A method without any value has no difference. Taking its rows puts it into the table's note.
        results.select(list(summary["measure"].unique()), n_used=0)
        errors = results.summary.groupby(["measure", "parameter"])["mcse"].median()
        least = _NEGLIGIBLE * summary.join(errors.rename("_error"), on=["measure", "parameter"])["_error"]
        summary.loc[(summary["value"].abs() < least) & (summary["mcse"] < least), ["value", "mcse"]] = 0.0
    unit = [summary[name] for name in (*results.factors, "method")]
    named = summary["parameter"].mask(summary["parameter"] == "")
    first = named.groupby(unit, sort=False, dropna=False).transform("first")
    summary["parameter"] = named.where(named.notna(), first).where(first.notna(), "")

    in_scenarios = {name for row in results.config.get("scenarios") or [] for name in row} - {"dgp"}
    shown = {*varying(results), *in_scenarios}
    settings = [name for name in results.factors if name in shown and name not in results.options]
    rows = [*settings, "method", *results.options, *["parameter"] * bool(first.notna().any())]
    measures = [name for name in results.summary["measure"].unique() if name in set(summary["measure"])]
    table = replace(results, summary=summary).pivot(measures, rows, "measure", digits=None)
    return table[[*rows, *measures, *(name for name in COUNT_COLUMNS if name in table)]]
