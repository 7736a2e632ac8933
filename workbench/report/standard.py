"""What a study's report holds without code of its own: two tables, and the figures that its config asks for.

The tables give each method's performance, and its paired differences from the reference method.
"""

from dataclasses import replace

import pandas as pd

from workbench.display.pivot import COUNT_COLUMNS
from workbench.display.words import setting_text
from workbench.report.description import is_difference, labels_of, varying_factors
from workbench.report.outputs import Output
from workbench.study.measures.performance import DIFFERENCE, RUNTIME
from workbench.study.storage.results import Results

_NEGLIGIBLE = 1e-4  # in Monte Carlo SEs of the measure; a smaller difference is an optimiser's tolerance


def standard_outputs(results: Results, own: list[Output]) -> list[Output]:
    """A study that lays out its own tables, or its own figures, gets only the standard ones it asks for."""
    config = results.config
    own_kinds = {output.kind for output in own}
    outputs = []
    if "table" not in own_kinds:
        caption = "Performance of each method, with Monte Carlo SEs in parentheses."
        outputs.append(Output("table", "performance", caption, _performance_table))
    if is_difference(results.summary).any():
        reference = {"method": config["reference"], **(config.get("reference_options") or {})}
        caption = (
            f"Each method minus {setting_text(reference, labels_of(results))}, paired by replicate, "
            "with Monte Carlo SEs in parentheses."
        )
        outputs.append(Output("table", "paired_differences", caption, _differences_table))
    wants_default_figures = config["plots"] is None and "figure" not in own_kinds
    if config["plots"] or wants_default_figures:
        from workbench.report.standard_figures import standard_figures  # Matplotlib is slow to import

        outputs += standard_figures(results, config["plots"])
    own_names = {(output.kind, output.name) for output in own}
    return [output for output in outputs if (output.kind, output.name) not in own_names]


def _performance_table(results: Results) -> pd.DataFrame:
    return _measures_across(results, results.summary[~is_difference(results.summary)])


def _differences_table(results: Results) -> pd.DataFrame:
    rows = results.summary[is_difference(results.summary)].copy()
    rows["measure"] = rows["measure"].str.removesuffix(DIFFERENCE)
    # A method without any value has no difference. Selecting its rows puts it into the table's note.
    results.select(list(rows["measure"].unique()), n_used=0)

    typical_mcse = results.summary.groupby(["measure", "parameter"])["mcse"].median().rename("_mcse")
    tolerance = _NEGLIGIBLE * rows.join(typical_mcse, on=["measure", "parameter"])["_mcse"]
    is_negligible = (rows["value"].abs() < tolerance) & (rows["mcse"] < tolerance)
    rows.loc[is_negligible, ["value", "mcse"]] = 0.0
    return _measures_across(results, rows)


def _measures_across(results: Results, rows: pd.DataFrame) -> pd.DataFrame:
    """Rows of the summary as a table with a column for each measure."""
    rows = rows.assign(parameter=_parameter_to_show(rows, results.factors))
    row_labels = [*_settings_to_show(results), "method", *results.options]
    if (rows["parameter"] != "").any():
        row_labels.append("parameter")
    present = set(rows["measure"])
    measures = [name for name in results.summary["measure"].unique() if name in present]
    table = replace(results, summary=rows).pivot(measures, row_labels, "measure", digits=None)
    counts = [name for name in COUNT_COLUMNS if name in table]
    return table[[*row_labels, *measures, *counts]]


def _parameter_to_show(rows: pd.DataFrame, factors: list[str]) -> pd.Series:
    """A measure of the whole fit has no parameter, and among several it gets a row of its own.

    Only the time of a fit cannot be mistaken for one parameter's, so alone it stands beside the first.
    """
    parameter = rows["parameter"].mask(rows["parameter"] == "")
    unit = [rows[name] for name in (*factors, "method")]
    by_unit = parameter.groupby(unit, sort=False, dropna=False)
    could_mislead = (
        parameter.isna() & ~rows["measure"].isin(list(RUNTIME)) & (by_unit.transform("nunique") > 1)
    )
    has_own_row = could_mislead.groupby(unit, sort=False, dropna=False).transform("any")
    beside = by_unit.transform("first").mask(has_own_row)
    return parameter.where(parameter.notna(), beside).fillna("")


def _settings_to_show(results: Results) -> list[str]:
    """The settings of the data that vary, or that a scenario names."""
    scenarios = results.config.get("scenarios") or []
    in_scenarios = {name for scenario in scenarios for name in scenario} - {"dgp"}
    shown = {*varying_factors(results), *in_scenarios}
    return [name for name in results.factors if name in shown and name not in results.options]
