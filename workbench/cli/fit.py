"""`workbench fit`."""

import argparse
import gc
import io
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import typer

import workbench as wb
from workbench.cli.flags import Parser, add_flags, described, flag, keywords
from workbench.errors import InputError, require_choice, require_level
from workbench.estimators.models import models
from workbench.locations import write_atomically

_EXPORTS = {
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
        print(_USAGE.format(methods="\n".join(f"  {name:16}{each.about}" for name, each in models().items())))
        raise typer.Exit(0 if context.args else 2)
    require_choice("method", method := method.replace("-", "_"), models())
    estimator = _load(method)
    options = _parser(method, estimator).parse(arguments)
    level, form, picture = options.pop("level"), options.pop("format"), options.pop("plot")
    require_level(level)
    if picture:
        require_choice("ending for --plot", picture.suffix.lower(), (".png", ".pdf", ".svg"))
    try:
        result = fit_file(estimator, options.pop("file"), options.pop("formula"), options)
    except InputError as error:
        raise InputError(with_flags(str(error), {*keywords(estimator), *keywords(wb.read_table)})) from None
    print(getattr(result, _EXPORTS[form])(level=level).rstrip("\n"))
    if picture:
        save_figure(result.plot(level), picture)
    raise typer.Exit(0 if result.converged else 1)


def _load(method: str) -> Callable[..., Any]:
    """Import an estimator. Its libraries leave no garbage, and looking for some would slow the start."""
    gc.disable()
    try:
        return models()[method].load()
    finally:
        gc.freeze()
        gc.enable()


def _parser(method: str, estimator: Callable[..., Any]) -> Parser:
    about, texts = described(estimator)
    parser = Parser(
        prog=f"workbench fit {method}",
        usage="%(prog)s FILE FORMULA [options]",
        description=about,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("file", metavar="FILE", help="a table with one row for each visit")
    parser.add_argument("formula", metavar="FORMULA", help="in quotes")
    reading = keywords(wb.read_table)
    own = {name: each for name, each in keywords(estimator).items() if name not in reading}
    add_flags(parser.add_argument_group("the model"), own, texts)

    about, texts = described(wb.read_table)
    add_flags(parser.add_argument_group("the file", about), reading, texts)
    output = parser.add_argument_group("the output")
    output.add_argument("--format", choices=_EXPORTS, default="text", help="default: text")
    output.add_argument(
        "--json", action="store_const", dest="format", const="json", help="the same as --format json"
    )
    output.add_argument(
        "--level", type=float, default=0.95, metavar="X", help="of the intervals; default: 0.95"
    )
    output.add_argument("--plot", type=Path, metavar="FILE", help="also draw the fit, as .png, .pdf or .svg")
    return parser


def fit_file(estimator: Callable[..., Any], path: str, formula: str, options: dict[str, Any]) -> Any:
    """The estimator gets the path itself, which `blb` needs, unless it lacks an option for reading it."""
    reading = {name: options[name] for name in keywords(wb.read_table) if name in options}
    if reading.keys() <= keywords(estimator).keys():
        return estimator(formula, path, **options)
    others = {name: value for name, value in options.items() if name not in reading}
    return estimator(formula, wb.read_table(path, **reading), **others)


def with_flags(message: str, names: Collection[str]) -> str:
    """Respell the remedy for the command line: `decimal=','` becomes `--decimal ','`."""
    keyword = rf"(?<= )({'|'.join(names)})=(?=([^\s.,]?))"
    return re.sub(keyword, lambda found: flag(found[1]) + " " * bool(found[2]), message)


def save_figure(figure: Any, path: Path) -> None:
    figure.savefig(buffer := io.BytesIO(), format=path.suffix[1:].lower())
    try:
        write_atomically(path.expanduser(), buffer.getvalue())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
