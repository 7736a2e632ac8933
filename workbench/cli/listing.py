"""`workbench list`: print all that a study can name, each with a line about it."""

from typing import Annotated

import typer

from workbench.errors import require_choice

KINDS = ("experiments", "dgps", "methods", "measures")


def listing(
    kind: Annotated[
        str | None, typer.Argument(help=f"One of {', '.join(KINDS)}; then settings show too.")
    ] = None,
) -> None:
    """List the experiments, data-generating processes, methods and measures."""
    from rich.console import Console
    from rich.table import Table

    from workbench.study.planning.catalogue import catalogue

    if kind is not None:
        require_choice("kind", kind, KINDS)
    console = Console(markup=False, highlight=False)
    shown_kinds = [kind] if kind else KINDS
    for shown_kind in shown_kinds:
        table = Table(box=None)
        table.add_column("DGPs" if shown_kind == "dgps" else shown_kind, no_wrap=True)
        table.add_column(overflow="fold")
        for name, (about, settings) in catalogue(shown_kind).items():
            text = f"{about}\n{settings}" if kind and settings else about
            table.add_row(f"  {name}", text)
        console.print(table, "")
