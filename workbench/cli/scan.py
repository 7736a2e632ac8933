"""`workbench scan`."""

import argparse
import io
import sys
from pathlib import Path
from typing import Any

import typer

import workbench as wb
from workbench.cli.fit import fit_file, save_figure, with_flags
from workbench.cli.flags import Parser, add_flags, described, keywords
from workbench.errors import InputError, require_choice
from workbench.locations import write_atomically

_ABOUT = """\
Fit WiSER once, and test many covariates against that fit. The result is a CSV table with a row for each.

  workbench scan visits.csv "y ~ age + (1 | id)" genotypes.parquet --variance "~ age" --out scan.csv"""
_OF_THE_FIT = ("variance", "rounds", "weights", "jobs")
_OF_THE_SCAN = ("subjects", "names")


def scan(context: typer.Context) -> None:
    """Test many covariates against one WiSER fit."""
    options = _parser().parse(context.args)
    file, formula, candidates, out, picture = map(
        options.pop, ("file", "formula", "candidates", "out", "plot")
    )
    subjects, names, code = map(options.pop, (*_OF_THE_SCAN, "missing_code"))
    if out:
        require_choice("ending for --out", out.suffix.lower(), (".csv", ".parquet"))
    if picture:
        require_choice("ending for --plot", picture.suffix.lower(), (".png", ".pdf", ".svg"))
    if subjects and candidates.lower().endswith(".npy"):
        subjects = _lines(subjects)
    try:
        fit = fit_file(wb.wiser, file, formula, options)
        if not fit.converged:  # its warning has said why
            raise typer.Exit(1)
        table = fit.scan(candidates, subjects=subjects, names=names and _lines(names), missing=code)
    except InputError as error:
        flags = {*_OF_THE_FIT, *_OF_THE_SCAN, *keywords(wb.read_table)}
        raise InputError(with_flags(str(error), flags)) from None
    _write(table, out)
    for note in fit.notes:
        print(f"Note: {note}", file=sys.stderr)
    for reason, count in table["note"][table["note"] != ""].value_counts().items():
        print(f"A p-value is missing for {count:,} of {len(table):,} covariates: {reason}.", file=sys.stderr)
    if picture:
        save_figure(wb.plot_scan(table), picture)


def _parser() -> Parser:
    parser = Parser(
        prog="workbench scan",
        usage="%(prog)s FILE FORMULA CANDIDATES [options]",
        description=_ABOUT,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("file", metavar="FILE", help="a table with one row for each visit")
    parser.add_argument("formula", metavar="FORMULA", help="the model without the candidates, in quotes")
    parser.add_argument(
        "candidates",
        metavar="CANDIDATES",
        help="a table or a .npy array, with a row for each subject and a column for each covariate; "
        "Parquet and .npy files are read in batches",
    )
    model = {name: each for name, each in keywords(wb.wiser).items() if name in _OF_THE_FIT}
    add_flags(parser.add_argument_group("the model"), model, described(wb.wiser)[1])
    group = parser.add_argument_group("the candidates")
    group.add_argument(
        "--subjects",
        metavar="COLUMN|FILE",
        help="their column of IDs, if the formula calls it otherwise; for an array, a file with an ID a line",
    )
    group.add_argument("--names", metavar="FILE", help="a file with a name a line, for an array's columns")
    group.add_argument("--missing-code", type=int, metavar="N", help="a number that marks a missing value")
    add_flags(parser.add_argument_group("FILE"), keywords(wb.read_table), described(wb.read_table)[1])
    output = parser.add_argument_group("the output")
    output.add_argument("--out", type=Path, metavar="FILE", help="write the table here, as .csv or .parquet")
    output.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw Manhattan and Q-Q plots, as .png, .pdf or .svg"
    )
    return parser


def _lines(path: str) -> list[str]:
    try:
        text = Path(path).expanduser().read_text("utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', 'it is not UTF-8 text')}."
        ) from None
    return [line.strip() for line in text.strip().splitlines()]


def _write(table: Any, path: Path | None) -> None:
    if path is None:
        print(table.to_csv(lineterminator="\n"), end="")
    elif path.suffix.lower() == ".csv":
        write_atomically(path.expanduser(), table.to_csv(lineterminator="\n"))
    else:
        table.to_parquet(buffer := io.BytesIO())
        write_atomically(path.expanduser(), buffer.getvalue())
