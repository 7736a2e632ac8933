"""`workbench report`: draw the tables, figures and report of a finished study again."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from workbench.cli.output import print_report
from workbench.errors import InputError

if TYPE_CHECKING:
    from workbench.study.storage.results import Results

FOLDER_HELP = "A result folder, or an experiment's name with the scale= or out= of its run."


def report(
    folder: Annotated[str, typer.Argument(help=FOLDER_HELP)],
    overrides: Annotated[list[str] | None, typer.Argument(hidden=True)] = None,
) -> None:
    """Redraw a finished study. Given its name, also judge it again by today's notes. Nothing is fitted."""
    from workbench.report.draw import draw_report
    from workbench.study.planning.config import load_source
    from workbench.study.storage.folder import locked
    from workbench.workflows.revise import revised

    overrides = overrides or []
    results = find_results(folder, overrides)
    with locked(results.folder):
        if not _is_result_folder(folder):
            results = revised(results, load_source(folder, overrides))
        print_report(results, draw_report(results))


def find_results(folder: str, overrides: list[str]) -> Results:
    """The results in a folder, or those that `workbench run` would write for these arguments."""
    from workbench.study.planning.config import load_source
    from workbench.study.storage.results import load_results

    if not _is_result_folder(folder):
        source = load_source(folder, overrides)
        return load_results(source.config["out"])
    if overrides:
        raise InputError(f"A result folder takes no {overrides[0]}. To change the study, run it again.")
    return load_results(folder)


def _is_result_folder(folder: str) -> bool:
    return (Path(folder) / "provenance.json").exists()
