"""`workbench combine`: one fit from the files that several sites saved with `fit blb --save-site`."""

from pathlib import Path
from typing import Annotated

import typer


def combine(
    files: Annotated[list[Path], typer.Argument(help="Each site's file, from `fit blb --save-site FILE`.")],
    level: Annotated[float, typer.Option(help="The level of the intervals.")] = 0.95,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Combine the bags of little bootstraps that several sites ran on their own data."""
    import workbench as wb

    fit = wb.combine_sites(files)
    text = fit.to_json(level=level) if as_json else fit.summary(level=level)
    print(text.rstrip("\n"))
    raise typer.Exit(0 if fit.converged else 1)
