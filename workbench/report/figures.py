"""The figures that any study gets without code of its own."""

import re
from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from workbench.display.words import level_text, words
from workbench.report.chart import Chart
from workbench.report.curves import POWER, curves, power_curves, swept_numbers
from workbench.report.factors import labels_of
from workbench.report.nested_loop import nested_loop
from workbench.report.outputs import Output
from workbench.report.plots import lollipop, zip_plot
from workbench.study.analysis.summary import DIFFERENCE
from workbench.study.storage.results import Results

_MOST_PARAMETERS = 4  # a study with more of them chooses by `estimands`
_MOST_AXES = 3  # for the first parameter; the others get one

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


def standard_figures(results: Results, wanted: list[str] | None) -> list[Output]:
    """Those that are named, or else all."""
    wanted = list(_FIGURES) if wanted is None else wanted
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
