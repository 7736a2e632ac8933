"""What a run says while it works, all on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

_LOG_SECONDS = 30


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


@contextmanager
def progress_bar(name: str, fits: int, quiet: bool = False) -> Iterator[Callable[[int], None]]:
    """A function that counts finished fits: on a bar or, without a terminal, now and then on a line."""
    console = Console(stderr=True, quiet=quiet)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), "fits"
    with Progress(
        *columns, TimeElapsedColumn(), console=console, refresh_per_second=2, redirect_stdout=False
    ) as bar:
        task, logged = bar.add_task(name, total=fits), time.monotonic()

        def advance(count: int) -> None:
            nonlocal logged
            bar.advance(task, count)
            if (
                not (quiet or console.is_terminal or console.is_jupyter)
                and time.monotonic() - logged > _LOG_SECONDS
            ):
                say(f"{name}: {bar.tasks[0].completed:,.0f} of {fits:,} fits")
                logged = time.monotonic()

        yield advance
