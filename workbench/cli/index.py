"""`workbench index`: write the pages that gather the results of the built-in experiments."""

import sys
from pathlib import Path
from typing import Annotated

import typer


def index(
    folder: Annotated[Path, typer.Argument(help="Holds <experiment>/<scale>/ folders.")] = Path("results"),
    scale: Annotated[str, typer.Option(help="smoke, quick or paper.")] = "paper",
    redraw: Annotated[
        bool, typer.Option("--redraw", help="First judge and draw each folder again. Nothing is fitted.")
    ] = False,
) -> None:
    """Write the reproduction report: the findings and verdicts, and a page for each of the four papers."""
    from workbench.report.index import write_index

    errors = _redraw_all(folder, scale) if redraw else []
    print(*write_index(folder, scale), sep="\n")
    if errors:
        print(*errors, sep="\n", file=sys.stderr)
        raise typer.Exit(1)


def _redraw_all(folder: Path, scale: str) -> list[str]:
    """Judge and draw each stored experiment by its current config. Returns a message for each error."""
    from workbench.report.draw import draw_report
    from workbench.report.index import stored_experiments
    from workbench.study.planning.config import load_source
    from workbench.study.storage.folder import locked
    from workbench.workflows.revise import revised

    errors = []
    for name, results in stored_experiments(folder, scale).items():
        with locked(results.folder):
            source = load_source(name, [f"scale={scale}"])
            report = draw_report(revised(results, source))
        errors += [f"Error in {name}: {problem}" for problem in report.problems]
    return errors
