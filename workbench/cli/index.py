"""`workbench index`."""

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
    from workbench.report.draw import draw_report
    from workbench.report.index import stored_experiments, write_index
    from workbench.report.revise import revised
    from workbench.study.planning.config import load_source
    from workbench.study.storage.folder import locked

    problems = []
    for name, results in stored_experiments(folder, scale).items() if redraw else ():
        with locked(results.folder):
            drawn = draw_report(revised(results, load_source(name, [f"scale={scale}"])))
        problems += [f"Error in {name}: {problem}" for problem in drawn.problems]
    print(*write_index(folder, scale), sep="\n")
    if problems:
        print(*problems, sep="\n", file=sys.stderr)
        raise typer.Exit(1)
