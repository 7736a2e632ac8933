"""`workbench report`."""

from __future__ import annotations

import shutil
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
    """Redraw a finished study. Given its name, also judge it again by today's notes. Nothing is fitted."""
    from workbench.report.draw import draw_report
    from workbench.report.revise import revised
    from workbench.study.planning.config import load_source
    from workbench.study.storage.folder import locked

    results = find_results(folder, overrides or [])
    with locked(results.folder):
        if not _is_result_folder(folder):
            results = revised(results, load_source(folder, overrides or []))
        print_report(results, draw_report(results))


def find_results(folder: str, overrides: list[str]) -> Results:
    """The results in a folder, or those that `workbench run` would write for these arguments."""
    from workbench.study.planning.config import load_source
    from workbench.study.storage.results import load_results

    if not _is_result_folder(folder):
        return load_results(load_source(folder, overrides).config["out"])
    if overrides:
        raise InputError(f"A result folder takes no {overrides[0]}. To change the study, run it again.")
    return load_results(folder)


def _is_result_folder(folder: str) -> bool:
    return (Path(folder) / "provenance.json").exists()


def print_report(results: Results, drawn: Report) -> None:
    """The start of the first table, and where the rest is. Exits with 1 if an output or every fit failed."""
    from workbench.report.page import caveat, fit_counts
    from workbench.report.shortfalls import count_warned
    from workbench.report.terminal import short_table
    from workbench.report.verdicts import by_measure, in_a_sentence

    for each in [each for each in drawn.shown if each.kind == "table"][:1]:
        caption, whole = f"{each.caption} {caveat(results)}", results.folder / "tables" / f"{each.name}.md"
        width = max(shutil.get_terminal_size((120, 24)).columns - 1, 60)
        print(short_table(each.content, caption, str(whole), width), end="\n\n")
    if len(results.comparison):
        print(f"Against the published values: {in_a_sentence(results.comparison)}")
        for row in by_measure(results, results.comparison):
            if row["Pooled test"] == "differs":
                print(f"{row['Measure']} differs when its cells are pooled: z = {row['Pooled z']}.")
    attempted, failed = fit_counts(results)
    warned = f", {count:,} with warnings" if (count := count_warned(results)) else ""
    print(f"{attempted:,} fits, {failed:,} failed{warned}.\nReport: {drawn.path}", flush=True)
    if failed:
        unit = next(unit for unit in results.provenance["units"] if "failures" in unit)
        first = f"{unit['method']}, {unit['failures']['status']}: {unit['failures']['message']}"
        print(f"First failure: {first}", file=sys.stderr)
        if not results.provenance.get("imported"):
            print(f"Rerun it with: workbench replay {results.folder}", file=sys.stderr)
    for problem in drawn.problems:
        print(f"Error: {problem}", file=sys.stderr)
    if drawn.problems or failed == attempted:
        raise typer.Exit(1)
