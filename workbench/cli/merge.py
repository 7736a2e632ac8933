"""`workbench merge`: put the cells of a later, partial run into the summary of a whole study."""

from pathlib import Path
from typing import Annotated

import typer

from workbench.cli.output import print_report


def merge(
    whole: Annotated[Path, typer.Argument(help="The result folder of the whole study, which is changed.")],
    block: Annotated[Path, typer.Argument(help="The result folder of a run on some of its cells.")],
) -> None:
    """Replace some cells of a study's summary by those of a later run, and redraw. It needs no replicates."""
    from workbench.report.draw import draw_report
    from workbench.study.storage.folder import locked
    from workbench.study.storage.results import load_results
    from workbench.workflows.merge import merged

    later = load_results(block)
    folder = load_results(whole).folder
    with locked(folder):
        # Load it again, since another run may have written to it before we had the lock.
        results = merged(load_results(folder), later)
        print_report(results, draw_report(results))
