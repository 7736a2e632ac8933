"""Which figures a study gets without code of its own, with their file names and captions."""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from workbench.display.pivot import nominal_values
from workbench.display.words import Labels, level_text, words
from workbench.report.chart import Chart
from workbench.report.curves import curves, numeric_factors, power_curves
from workbench.report.description import is_difference, labels_of
from workbench.report.lollipop_and_zip import lollipop, zip_plot
from workbench.report.nested_loop import nested_loop
from workbench.report.outputs import Output
from workbench.report.scatter import scatter
from workbench.report.type_one_error import type_one_error
from workbench.study.measures.performance import REJECTION_RATE, RUNTIME
from workbench.study.storage.results import Results

_MAX_PARAMETERS = 4  # a study with more of them chooses by `estimands`
_MAX_AXES = 3  # for the first parameter; the others get one


class _FigureKind(NamedTuple):
    draw: Callable[[Chart], Figure | None]
    caption: str
    has_axis: bool = False  # whether it is drawn against a numeric factor


_FIGURES = {
    "power": _FigureKind(
        power_curves,
        "Rejection rate for {parameter} against {axis}, with 95% Monte Carlo bands. The dotted line is the "
        "level of the test, and the dashed line the target power.",
        has_axis=True,
    ),
    "size": _FigureKind(
        type_one_error,
        "Type I error for {parameter}. A test of exact size stays in the grey band with a probability of "
        "95%. A value that rests on fewer replicates than the band has its own 95% Monte Carlo interval.",
    ),
    "curve": _FigureKind(
        curves, "Each measure for {parameter} against {axis}, with 95% Monte Carlo intervals.", has_axis=True
    ),
    "lollipop": _FigureKind(lollipop, "Each measure for {parameter}, with 95% Monte Carlo intervals."),
    "zip": _FigureKind(
        zip_plot,
        "The intervals for {parameter}, ranked by how nearly they miss. With nominal coverage, the colour "
        "changes at the dashed line.",
    ),
    "scatter": _FigureKind(
        scatter,
        "Each method's estimates of {parameter} against those of one method, in the same replicates. They "
        "are equal on the diagonal. Dotted lines mark each method's true value, if that is constant.",
    ),
    "nested_loop": _FigureKind(
        nested_loop, "Each measure for {parameter} in every cell, with 95% Monte Carlo intervals."
    ),
}


def standard_figures(results: Results, wanted: list[str] | None) -> list[Output]:
    """The figures of the kinds that are `wanted`, or of all kinds, for the first few parameters."""
    kinds = list(_FIGURES) if wanted is None else wanted
    if "power" in kinds and "size" not in kinds:
        kinds = [*kinds, "size"]  # it has the cells that the power curves leave out
    if "power" in kinds and _has_only_power(results.summary):
        kinds = [kind for kind in kinds if kind != "curve"]  # it would repeat the power curve
    parameters = _parameters(results.summary)
    factors = numeric_factors(results)
    labels = labels_of(results)
    outputs = []
    for parameter in parameters:
        n_axes = _MAX_AXES if parameter == parameters[0] else 1
        for kind in kinds:
            if kind == "scatter" and wanted is None and parameter != parameters[0]:
                continue
            axes = factors[:n_axes] if _FIGURES[kind].has_axis else [""]
            outputs += [_output(kind, parameter, axis, labels) for axis in axes]
    return outputs


def _parameters(summary: pd.DataFrame) -> list[str]:
    """The first few, and a blank one for measures of the whole fit. Times alone do not earn figures."""
    rows = summary[summary["value"].notna() & ~is_difference(summary)]
    named = [name for name in rows["parameter"].unique() if name][:_MAX_PARAMETERS]
    of_whole_fit = set(rows["measure"][rows["parameter"] == ""]) - set(RUNTIME)
    return [*named, ""] if of_whole_fit or not named else named


def _has_only_power(summary: pd.DataFrame) -> bool:
    """Whether the one measure is the rejection rate, and the null hypothesis is false somewhere."""
    rows = summary[~is_difference(summary)]
    return bool((rows["measure"] == REJECTION_RATE).all() and nominal_values(rows).isna().any())


def _output(kind: str, parameter: str, axis: str, labels: Labels) -> Output:
    name = "_".join([kind, *re.findall(r"\w+", f"{parameter} {axis}")])
    subject = level_text(parameter, labels) or "the whole fit"
    caption = _FIGURES[kind].caption.format(parameter=subject, axis=words(axis, labels))
    return Output("figure", name, caption, partial(_draw, kind, parameter, axis or None))


def _draw(kind: str, parameter: str, along: str | None, results: Results) -> Figure | None:
    return _FIGURES[kind].draw(Chart(results, parameter, along))
