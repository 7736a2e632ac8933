"""`workbench new`: copy the template study into a new folder."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from workbench.errors import InputError
from workbench.locations import bundled


def new(folder: Annotated[Path, typer.Argument(help="The folder to make.")]) -> None:
    """Write a small study that runs as it is, to grow your own from."""
    is_empty_folder = folder.is_dir() and not any(folder.iterdir())
    if folder.exists() and not is_empty_folder:
        raise InputError(f"{folder} exists, and is not an empty folder. Choose another name.")
    template = bundled("experiments") / "template"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in ("study.yaml", "study.py"):
            (folder / name).write_bytes((template / name).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from None
    print(f"Wrote {folder / 'study.yaml'} and {folder / 'study.py'}.")
    print(f"Run them with: workbench run {shlex.quote(str(folder))}")
