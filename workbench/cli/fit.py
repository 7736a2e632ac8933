"""`workbench fit`: fit any model to a file. Its flags are made from the estimator's own keywords."""

import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import typer

import workbench as wb
from workbench.cli.flags import FlagParser, add_flags, keywords, read_docstring, respell_as_flags
from workbench.cli.output import require_figure_ending, save_figure
from workbench.errors import InputError, require_choice, require_level
from workbench.estimators.models import models

# The method of a Fit that gives each --format.
_FORMATS = {
    "text": "summary",
    "markdown": "to_markdown",
    "latex": "to_latex",
    "csv": "to_csv",
    "json": "to_json",
}
_USAGE = """\
Usage: workbench fit METHOD FILE FORMULA [options]

  workbench fit wiser visits.csv "y ~ x + (1 + t | id)" --variance "~ w"

Methods:
{methods}

`workbench fit METHOD --help` lists a method's options."""


def fit(context: typer.Context) -> None:
    """Fit a model to a file."""
    method, *arguments = context.args or ["--help"]
    if method in ("-h", "--help"):
        lines = [f"  {name:16}{model.about}" for name, model in models().items()]
        print(_USAGE.format(methods="\n".join(lines)))
        raise typer.Exit(0 if context.args else 2)
    method = method.replace("-", "_")
    require_choice("method", method, models())
    estimator = _import_estimator(method)

    options = _parser(method, estimator).parse(arguments)
    file = options.pop("file")
    formula = options.pop("formula")
    level = options.pop("level")
    output_format = options.pop("format")
    plot_file = options.pop("plot")
    require_level(level)
    if plot_file:
        require_figure_ending(plot_file)

    try:
        result = fit_file(estimator, file, formula, options)
    except InputError as error:
        with_flags = {*keywords(estimator), *keywords(wb.read_table)}
        raise InputError(respell_as_flags(str(error), with_flags)) from None
    export = getattr(result, _FORMATS[output_format])
    print(export(level=level).rstrip("\n"))
    if plot_file:
        save_figure(result.plot(level), plot_file)
    raise typer.Exit(0 if result.converged else 1)


def fit_file(estimator: Callable[..., Any], path: str, formula: str, options: dict[str, Any]) -> Any:
    """Fit a file, with `options` that are for the estimator or for `read_table`.

    The estimator gets the path itself, which `blb` needs, unless it lacks one of the options for reading.
    """
    for_reading = {name: options[name] for name in keywords(wb.read_table) if name in options}
    if for_reading.keys() <= keywords(estimator).keys():
        return estimator(formula, path, **options)
    for_model = {name: value for name, value in options.items() if name not in for_reading}
    return estimator(formula, wb.read_table(path, **for_reading), **for_model)


def _import_estimator(method: str) -> Callable[..., Any]:
    """The garbage collector is off meanwhile: imports leave no garbage, and looking for some is slow."""
    gc.disable()
    try:
        return models()[method].load()
    finally:
        gc.freeze()
        gc.enable()


def _parser(method: str, estimator: Callable[..., Any]) -> FlagParser:
    about_model, model_texts = read_docstring(estimator)
    about_reading, reading_texts = read_docstring(wb.read_table)
    for_reading = keywords(wb.read_table)
    for_model = {name: keyword for name, keyword in keywords(estimator).items() if name not in for_reading}

    parser = FlagParser(f"fit {method}", "FILE FORMULA", about_model)
    parser.add_argument("file", metavar="FILE", help="a table with one row for each visit")
    parser.add_argument("formula", metavar="FORMULA", help="in quotes")
    add_flags(parser.add_argument_group("the model"), for_model, model_texts)
    add_flags(parser.add_argument_group("the file", about_reading), for_reading, reading_texts)

    output = parser.add_argument_group("the output")
    output.add_argument("--format", choices=_FORMATS, default="text", help="default: text")
    output.add_argument(
        "--json", action="store_const", dest="format", const="json", help="the same as --format json"
    )
    output.add_argument(
        "--level", type=float, default=0.95, metavar="X", help="of the intervals; default: 0.95"
    )
    output.add_argument("--plot", type=Path, metavar="FILE", help="also draw the fit, as .png, .pdf or .svg")
    return parser
