"""What several commands print or write: the summary of a study, a figure, or any other file."""

from __future__ import annotations

import io
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from workbench.console import say
from workbench.errors import InputError, require_choice
from workbench.locations import write_atomically

if TYPE_CHECKING:
    from workbench.report.draw import DrawnReport
    from workbench.study.storage.results import Results

_FIGURE_ENDINGS = (".png", ".pdf", ".svg")
_DEFAULT_TERMINAL = (120, 24)  # columns and lines, where the output is not a terminal
_MIN_TABLE_WIDTH = 60


def write_file(path: Path, content: str | bytes) -> None:
    """Write a file that the user named. A failure is then bad input, and not a traceback."""
    try:
        write_atomically(path.expanduser(), content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def require_figure_ending(path: Path) -> None:
    """Check the value of `--plot`. Call this before fitting, so that no long fit is wasted."""
    require_choice("ending for --plot", path.suffix.lower(), _FIGURE_ENDINGS)


def save_figure(figure: Any, path: Path) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=path.suffix.removeprefix(".").lower())
    write_file(path, buffer.getvalue())


def print_report(results: Results, report: DrawnReport) -> None:
    """Print the start of a study's first table, its counts of fits, and where its report is.

    The command then exits with 1 if a table or figure could not be made, or if every fit failed.
    """
    from workbench.report.description import fit_counts
    from workbench.report.unused_replicates import count_warned

    n_attempted, n_failed = fit_counts(results)
    if n_failed:  # first, so that the output ends on the result
        _print_failures(results, n_failed)
    _print_first_table(results, report)
    if len(results.comparison):
        _print_comparison(results)

    n_warned = count_warned(results)
    counts = f"{n_attempted:,} fits, {n_failed:,} failed"
    if n_warned:
        counts += f", {n_warned:,} with warnings"
    print(f"{counts}.\nReport: {report.path}", flush=True)

    for problem in report.problems:
        print(f"Error: {problem}", file=sys.stderr)
    if report.problems or n_failed == n_attempted:
        raise typer.Exit(1)


def _print_first_table(results: Results, report: DrawnReport) -> None:
    from workbench.report.description import caveat
    from workbench.report.tables import short_table

    tables = [output for output in report.shown if output.kind == "table"]
    if not tables:
        return
    table = tables[0]
    caption = f"{table.caption} {caveat(results)}"
    whole_table = results.folder / "tables" / f"{table.name}.md"
    width = max(shutil.get_terminal_size(_DEFAULT_TERMINAL).columns - 1, _MIN_TABLE_WIDTH)
    print(short_table(table.content, caption, str(whole_table), width), end="\n\n")


def _print_comparison(results: Results) -> None:
    from workbench.report.verdicts import by_measure, in_a_sentence

    print(f"Against the published values: {in_a_sentence(results.comparison)}")
    for row in by_measure(results, results.comparison):
        if row["Pooled test"] == "differs":
            print(f"{row['Measure']} differs when its cells are pooled: z = {row['Pooled z']}.")


def _print_failures(results: Results, n_failed: int) -> None:
    unit = next(unit for unit in results.provenance["units"] if "failures" in unit)
    failure = unit["failures"]
    say(f"The results count {n_failed:,} of the fits as failed.")
    say(f"One is by {unit['method']} ({failure['status']}): {failure['message']}")
    if not results.provenance.get("imported"):
        say(f"Rerun it with: workbench replay {results.folder}")
    say("")
