"""`workbench index`."""

from pathlib import Path
from typing import Annotated

import typer


def index(
    folder: Annotated[Path, typer.Argument(help="Holds <experiment>/<scale>/ folders.")] = Path("results"),
    scale: Annotated[str, typer.Option(help="smoke, quick or paper.")] = "paper",
) -> None:
    """Write the reproduction report: each table and figure of the four papers, with its status."""
    from workbench.report.index import write_index

    print(*write_index(folder, scale), sep="\n")
