"""`workbench archive`: pack a finished study, with its code and its results, into one zip file."""

from pathlib import Path
from typing import Annotated

import typer

from workbench.cli.report import FOLDER_HELP, find_results
from workbench.console import say

_INCLUDE_HELP = "A further file or folder that the study needs. It may be given several times."


def archive(
    folder: Annotated[str, typer.Argument(help=FOLDER_HELP)],
    overrides: Annotated[list[str] | None, typer.Argument(hidden=True)] = None,
    out: Annotated[Path | None, typer.Option(help="The zip file. Default: the study's name.")] = None,
    include: Annotated[list[Path] | None, typer.Option(help=_INCLUDE_HELP)] = None,
    data: Annotated[
        bool, typer.Option(help="Whether to include the study's data files, or only name them.")
    ] = True,
) -> None:
    """Make one file from which anyone can redraw a study's report and run the study again."""
    from workbench.workflows.archive import write_archive

    results = find_results(folder, overrides or [])
    path = (out or Path(f"{results.config['name']}.zip")).expanduser()
    files = write_archive(results, path, include or [], with_data=data)
    for sentence in files.lacking:
        say(f"Warning: {sentence}")
    if files.data:
        say(f"It includes these data files: {', '.join(files.data)}. To leave them out, add --no-data.")
    print(f"Wrote {path} ({path.stat().st_size / 1e6:.1f} MB).")
