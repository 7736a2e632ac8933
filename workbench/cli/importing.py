"""`workbench import`: summarise and report a table of replicates that other software made."""

from pathlib import Path
from typing import Annotated

import typer

from workbench.cli.output import print_report

Names = list[str] | None


def import_command(
    file: Annotated[
        Path, typer.Argument(help="A row for each replicate and method: CSV, Stata, SAS, R, ...")
    ],
    estimate: Annotated[str | None, typer.Option(help="The column of estimates.")] = None,
    se: Annotated[str | None, typer.Option(help="The column of their standard errors.")] = None,
    truth: Annotated[str | None, typer.Option(help="The true value, or a column of them.")] = None,
    method: Annotated[str | None, typer.Option(help="The column that names the method.")] = None,
    replicate: Annotated[str | None, typer.Option(help="The column that names the data set.")] = None,
    by: Annotated[Names, typer.Option(help="The columns of the design, as in --by n,effect.")] = None,
    parameter: Annotated[str | None, typer.Option(help="The column that names the parameter.")] = None,
    df: Annotated[str | None, typer.Option(help="The column of degrees of freedom.")] = None,
    lower: Annotated[str | None, typer.Option(help="The column of lower confidence limits.")] = None,
    upper: Annotated[str | None, typer.Option(help="The column of upper confidence limits.")] = None,
    p_value: Annotated[str | None, typer.Option(help="The column of p-values.")] = None,
    converged: Annotated[str | None, typer.Option(help="A column that is 0 where the fit failed.")] = None,
    measures: Annotated[Names, typer.Option(help="As in --measures bias,coverage.")] = None,
    reference: Annotated[str | None, typer.Option(help="The method to take paired differences from.")] = None,
    level: Annotated[float, typer.Option(help="The level of the intervals.")] = 0.95,
    null_value: Annotated[float, typer.Option(help="The value that is tested.")] = 0,
    alternative: Annotated[str, typer.Option(help="two-sided, greater or less.")] = "two-sided",
    title: Annotated[str | None, typer.Option(help="The title of the report.")] = None,
    plots: Annotated[Names, typer.Option(help="As in --plots zip,lollipop, or none. Default: all.")] = None,
    out: Annotated[Path | None, typer.Option(help="The result folder.")] = None,
) -> None:
    """Summarise and report replicates made in Stata, SAS, R or elsewhere.

    A column that has the name of an option, such as se, need not be named.
    """
    from workbench.workflows.importing import import_table

    columns = {
        "estimate": estimate,
        "se": se,
        "truth": _number_or_column(truth),
        "method": method,
        "replicate": replicate,
        "parameter": parameter,
        "df": df,
        "lower": lower,
        "upper": upper,
        "p_value": p_value,
        "converged": converged,
    }
    options = {
        "measures": _split(measures),
        "reference": reference,
        "level": level,
        "null_value": null_value,
        "alternative": alternative,
        "title": title,
        "out": out,
        "plots": [] if plots == ["none"] else _split(plots),
    }
    results, report = import_table(file, columns, _split(by), options)
    print_report(results, report)


def _split(values: Names) -> Names:
    """A flag may be repeated, or hold several names with commas between them."""
    if not values:
        return None
    names = [name.strip() for name in ",".join(values).split(",")]
    return [name for name in names if name]


def _number_or_column(text: str | None) -> float | str | None:
    if text is None:
        return None
    try:
        return float(text)
    except ValueError:
        return text
