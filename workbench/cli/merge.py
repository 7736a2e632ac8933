"""`workbench merge`: put the parts of a study, or later runs on some of its cells, into one result folder."""

from pathlib import Path
from typing import Annotated

import typer

from workbench.cli.output import print_report


def merge(
    whole: Annotated[
        Path, typer.Argument(help="The result folder of the whole study. It is made if need be.")
    ],
    folders: Annotated[
        list[Path] | None,
        typer.Argument(help="Those of its parts, or of runs on some cells. None if the parts ran in WHOLE."),
    ] = None,
) -> None:
    """Gather parts, or runs on some cells, into one folder, and write its report. Nothing is fitted."""
    from workbench.report.draw import draw_report
    from workbench.study.storage.folder import locked
    from workbench.workflows.merge import merge_folders, require_mergeable

    require_mergeable(whole, folders or [])
    with locked(whole):
        results = merge_folders(whole, folders or [])
        print_report(results, draw_report(results))
