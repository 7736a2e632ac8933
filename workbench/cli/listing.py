"""`workbench list`."""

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
    for each in [kind] if kind else KINDS:
        table = Table(box=None)
        table.add_column(each.replace("dgps", "DGPs"), no_wrap=True)
        table.add_column(overflow="fold")
        for name, (about, settings) in catalogue(each).items():
            table.add_row(f"  {name}", f"{about}\n{settings}" if kind and settings else about)
        console.print(table, "")
