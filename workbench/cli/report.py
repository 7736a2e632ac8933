"""`workbench report`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from workbench.errors import InputError

if TYPE_CHECKING:
    from workbench.report.draw import Report
    from workbench.study.storage.results import Results

FOLDER_HELP = "A result folder, or an experiment's name with the scale= or out= of its run."


def report(
    folder: Annotated[str, typer.Argument(help=FOLDER_HELP)],
    overrides: Annotated[list[str] | None, typer.Argument(hidden=True)] = None,
) -> None:
    """Redraw the tables, figures and page of a finished study. Nothing is recomputed."""
    from workbench.report.draw import draw_report
    from workbench.study.storage.folder import locked

    results = find_results(folder, overrides or [])
    with locked(results.folder):
        print_report(results, draw_report(results))


def find_results(folder: str, overrides: list[str]) -> Results:
    """The results in a folder, or those that `workbench run` would write for these arguments."""
    from workbench.study.planning.config import load_source
    from workbench.study.storage.results import load_results

    if not (Path(folder) / "provenance.json").exists():
        return load_results(load_source(folder, overrides).config["out"])
    if overrides:
        raise InputError(f"A result folder takes no {overrides[0]}. To change the study, run it again.")
    return load_results(folder)


def print_report(results: Results, drawn: Report) -> None:
    """The first table and where the rest is. Exits with 1 if an output or every fit failed."""
    from workbench.display.tables import to_markdown
    from workbench.report.page import caveat, fit_counts, verdict_counts

    for each in [each for each in drawn.shown if each.kind == "table"][:1]:
        table = each.content if isinstance(each.content, str) else to_markdown(each.content)
        print(f"{each.caption} {caveat(results)}".strip(), table.rstrip(), sep="\n\n", end="\n\n")
    if len(results.comparison):
        agree, differ, other = verdict_counts(results).values()
        print(
            f"Against the published values: {agree} cells agree, {differ} differ, {other} are not comparable."
        )
    attempted, failed = fit_counts(results)
    print(f"{attempted:,} fits, {failed:,} failed.\nReport: {drawn.path}", flush=True)
    if failed:
        unit = next(unit for unit in results.provenance["units"] if "failures" in unit)
        first = f"{unit['method']}, {unit['failures']['status']}: {unit['failures']['message']}"
        print(f"First failure: {first}\nRerun it with: workbench replay {results.folder}", file=sys.stderr)
    for problem in drawn.problems:
        print(f"Error: {problem}", file=sys.stderr)
    if drawn.problems or failed == attempted:
        raise typer.Exit(1)
