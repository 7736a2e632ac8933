"""`workbench status`: show how far a study has come, during its run or after a kill."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from workbench.console import duration

if TYPE_CHECKING:
    from workbench.workflows.status import Status

_MAX_ROWS = 40


def status(folder: Annotated[Path, typer.Argument(help="A result folder.")]) -> None:
    """Show a study's fits done and failed, the time left, and the summary so far. Nothing is changed."""
    from workbench.workflows.status import status_of

    found = status_of(folder)
    print(f"{found.name}: {found.n_done:,} of {found.n_planned:,} fits done, {found.n_failed:,} failed.")
    if found.is_finished:
        print("The study is finished.")
    elif found.missing:
        _print_what_is_left(found)
    else:
        print(f"No fit is left. If no run is writing the report, `workbench merge {folder}` does so.")
    if len(found.summary):
        _print_summary(found)


def _print_what_is_left(found: Status) -> None:
    print(f"Missing: {found.missing}. {found.outdated}".rstrip())
    if math.isnan(found.cpu_seconds_left):
        print("The time left is not known until a fit is stored.")
        return
    seconds = found.cpu_seconds_left
    workers = "1 worker" if found.n_workers == 1 else f"{found.n_workers:,} workers"
    print(
        f"Time left: about {duration(seconds / found.n_workers)} on {workers} ({duration(seconds)} of CPU)."
    )
    print(f"The last fit was stored {duration(found.idle_seconds)} ago.")


def _print_summary(found: Status) -> None:
    from workbench.display.pivot import pivot
    from workbench.display.tables import to_text

    summary = found.summary
    varying = [name for name in found.factors if summary[name].nunique(dropna=False) > 1]
    rows = [*varying, "method", "parameter"]
    row_numbers = summary.groupby(rows, sort=False, dropna=False).ngroup()
    shown = summary[row_numbers < _MAX_ROWS]
    table = pivot(shown, rows, "measure", factors=found.factors, replicates=found.replicates)
    title = "Summary" if found.is_finished else "Summary so far"
    print(f"\n{title}, with Monte Carlo SEs:")
    print(to_text(table))
    if len(shown) < len(summary):
        print(f"These are the first {_MAX_ROWS} of {row_numbers.max() + 1:,} rows.")
