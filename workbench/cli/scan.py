"""`workbench scan`: score tests of many covariates, such as genotypes, against one WiSER fit."""

import io
import sys
from pathlib import Path
from typing import Any

import typer

import workbench as wb
from workbench.cli.fit import fit_file
from workbench.cli.flags import FlagParser, add_flags, keywords, read_docstring, respell_as_flags
from workbench.cli.output import require_figure_ending, save_figure, write_file
from workbench.errors import InputError, require_choice

_ABOUT = """\
Fit WiSER once, and test many covariates against that fit. The result is a CSV table with a row for each.

  workbench scan visits.csv "y ~ age + (1 | id)" genotypes.parquet --variance "~ age" --out scan.csv"""
_FIT_KEYWORDS = ("variance", "rounds", "weights", "jobs")  # those of `wiser` that are flags here
_SCAN_KEYWORDS = ("subjects", "names")


def scan(context: typer.Context) -> None:
    """Test many covariates against one WiSER fit."""
    options = _parser().parse(context.args)
    file = options.pop("file")
    formula = options.pop("formula")
    candidates = options.pop("candidates")
    subjects = options.pop("subjects")
    names_file = options.pop("names")
    missing_code = options.pop("missing_code")
    out = options.pop("out")
    plot_file = options.pop("plot")
    if out:
        require_choice("ending for --out", out.suffix.lower(), (".csv", ".parquet"))
    if plot_file:
        require_figure_ending(plot_file)
    if subjects and candidates.lower().endswith(".npy"):  # an array has no column of IDs, so this is a file
        subjects = _read_lines(subjects)

    try:
        fit = fit_file(wb.wiser, file, formula, options)
        if not fit.converged:  # its warning has said why
            raise typer.Exit(1)
        names = _read_lines(names_file) if names_file else names_file
        table = fit.scan(candidates, subjects=subjects, names=names, missing=missing_code)
    except InputError as error:
        with_flags = {*_FIT_KEYWORDS, *_SCAN_KEYWORDS, *keywords(wb.read_table)}
        raise InputError(respell_as_flags(str(error), with_flags)) from None
    _write_table(table, out)
    _print_notes(fit, table)
    if plot_file:
        save_figure(wb.plot_scan(table), plot_file)


def _parser() -> FlagParser:
    _, model_texts = read_docstring(wb.wiser)
    _, reading_texts = read_docstring(wb.read_table)
    for_model = {name: keyword for name, keyword in keywords(wb.wiser).items() if name in _FIT_KEYWORDS}

    parser = FlagParser("scan", "FILE FORMULA CANDIDATES", _ABOUT)
    parser.add_argument("file", metavar="FILE", help="a table with one row for each visit")
    parser.add_argument("formula", metavar="FORMULA", help="the model without the candidates, in quotes")
    parser.add_argument(
        "candidates",
        metavar="CANDIDATES",
        help="a table or a .npy array, with a row for each subject and a column for each covariate; "
        "Parquet and .npy files are read in batches",
    )
    add_flags(parser.add_argument_group("the model"), for_model, model_texts)

    group = parser.add_argument_group("the candidates")
    group.add_argument(
        "--subjects",
        metavar="COLUMN|FILE",
        help="their column of IDs, if the formula calls it otherwise; for an array, a file with an ID a line",
    )
    group.add_argument("--names", metavar="FILE", help="a file with a name a line, for an array's columns")
    group.add_argument("--missing-code", type=int, metavar="N", help="a number that marks a missing value")
    add_flags(parser.add_argument_group("FILE"), keywords(wb.read_table), reading_texts)

    output = parser.add_argument_group("the output")
    output.add_argument("--out", type=Path, metavar="FILE", help="write the table here, as .csv or .parquet")
    output.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw Manhattan and Q-Q plots, as .png, .pdf or .svg"
    )
    return parser


def _read_lines(path: str) -> list[str]:
    try:
        text = Path(path).expanduser().read_text("utf-8-sig")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeError:
        raise InputError(f"Cannot read {path}: it is not UTF-8 text.") from None
    return [line.strip() for line in text.strip().splitlines()]


def _write_table(table: Any, path: Path | None) -> None:
    """As CSV on standard output, or to a file in the format of its ending."""
    if path is None:
        print(table.to_csv(lineterminator="\n"), end="")
    elif path.suffix.lower() == ".csv":
        write_file(path, table.to_csv(lineterminator="\n"))
    else:
        buffer = io.BytesIO()
        table.to_parquet(buffer)
        write_file(path, buffer.getvalue())


def _print_notes(fit: Any, table: Any) -> None:
    """The notes of the fit, and each reason for which some covariates have no p-value."""
    for note in fit.notes:
        print(f"Note: {note}", file=sys.stderr)
    reasons = table.loc[table["note"] != "", "note"]
    for reason, count in reasons.value_counts().items():
        print(f"A p-value is missing for {count:,} of {len(table):,} covariates: {reason}.", file=sys.stderr)
