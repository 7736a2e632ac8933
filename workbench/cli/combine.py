"""`workbench combine`."""

from pathlib import Path
from typing import Annotated

import typer


def combine(
    files: Annotated[list[Path], typer.Argument(help="Each site's file, from `blb` with `save_site`.")],
    level: Annotated[float, typer.Option(help="The level of the intervals.")] = 0.95,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Combine the bags of little bootstraps that several sites ran on their own data."""
    import workbench as wb

    print(wb.combine_sites(files))
