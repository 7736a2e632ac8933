"""Run batches of resamples on threads, under a progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn
from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def resampling(total: int, progress: bool) -> Iterator[Callable[[int], None]]:
    """A function that counts finished resamples. Meanwhile BLAS keeps to one thread in each of ours."""
    console = Console(stderr=True)
    shown = progress and (console.is_terminal or console.is_jupyter)
    columns = "Resampling", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task = bar.add_task("", total=total)
    with _libraries().limit(limits=1, user_api="blas"), bar if shown else nullcontext():
        yield lambda count: bar.advance(task, count)
