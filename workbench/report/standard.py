"""The tables and figures that any study gets without code of its own."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from workbench.display.pivot import COUNT_COLUMNS
from workbench.display.words import level_text, setting_text, words
from workbench.report.chart import Chart, labels_of, varying
from workbench.report.curves import POWER, curves, power_curves, swept_numbers
from workbench.report.nested_loop import nested_loop
from workbench.report.outputs import Output
from workbench.report.plots import lollipop, zip_plot
from workbench.study.analysis.summary import DIFFERENCE
from workbench.study.storage.results import Results

_MOST_PARAMETERS = 4  # a study with more of them chooses by `estimands`
_MOST_AXES = 3  # for the first parameter; the others get one
_NEGLIGIBLE = 1e-4  # in Monte Carlo SEs of the measure; a smaller difference is an optimiser's tolerance

# Each figure's function and caption. Those that name an axis are drawn against the swept numbers.
_FIGURES: dict[str, tuple[Callable[[Chart], Figure | None], str]] = {
    "power": (
        power_curves,
        "Rejection rate for {parameter} against {axis}, with 95% Monte Carlo bands. The dotted line is the "
        "level of the test, and the dashed line the target power.",
    ),
    "curve": (curves, "Each measure for {parameter} against {axis}, with 95% Monte Carlo intervals."),
    "lollipop": (lollipop, "Each measure for {parameter}, with 95% Monte Carlo intervals."),
    "zip": (
        zip_plot,
        "The intervals for {parameter}, ranked by how nearly they miss. With nominal coverage, the colour "
        "changes at the dashed line.",
    ),
    "nested_loop": (
        nested_loop,
        "Each measure for {parameter} in every cell, with 95% Monte Carlo intervals.",
    ),
}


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
    usual = [] if "figure" in kinds else list(_FIGURES)
    outputs += _figures(results, usual if config["plots"] is None else config["plots"])
    taken = {output[:2] for output in own}
    return [output for output in outputs if output[:2] not in taken]


def _figures(results: Results, wanted: list[str]) -> list[Output]:
    summary, labels = results.summary, labels_of(results)
    parameters = [each for each in summary.dropna(subset="value")["parameter"].unique() if each]
    axes = swept_numbers(results)
    plain = summary[~summary["measure"].str.endswith(DIFFERENCE)]
    if "power" in wanted and (plain["measure"] == POWER).all() and plain["nominal"].isna().any():
        wanted = [name for name in wanted if name != "curve"]  # it would repeat the power curve
    outputs = []
    for k, parameter in enumerate(parameters[:_MOST_PARAMETERS] or [""]):
        for name in wanted:
            draw, caption = _FIGURES[name]
            for axis in axes[: 1 if k else _MOST_AXES] if "{axis}" in caption else [""]:
                stem = "_".join([name, *re.findall(r"\w+", f"{parameter} {axis}")])
                text = caption.format(
                    parameter=level_text(parameter, labels) or "the study", axis=words(axis, labels)
                )
                outputs.append(Output("figure", stem, text, partial(_figure, draw, parameter, axis or None)))
    return outputs


def _figure(
    draw: Callable[[Chart], Figure | None], parameter: str, along: str | None, results: Results
) -> Figure | None:
    return draw(Chart(results, parameter, along))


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
