"""Limits on the size of a job. One that cannot finish is refused at once, and a slow fit shows its progress.

There are two limits: the machine's memory, and the width of a design. The work of a dense fit grows as
rows x columns², whatever the model.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

from workbench.errors import InputError
from workbench.resources import usable_bytes

WIDE = 24  # from this many columns, BLAS forms products faster than a kernel's own loops
_MAX_COLUMNS = 5000
_MAX_WORK = 5e12  # rows x columns²: a fit of about half an hour on one core
_SLOW_WORK = 1e11  # from here a fit may take a minute

# While a slow fit runs: the name of its model, and the time at which it started.
_slow_fit: ContextVar[tuple[str, float] | None] = ContextVar("slow_fit", default=None)


def require_memory(n_bytes: float, what: str, remedy: str = "Ask for less.") -> None:
    """Refuse a job that needs more memory than it may use. `what` names the job in the message."""
    if n_bytes > usable_bytes():
        raise InputError(
            f"{what} needs about {_gigabytes(n_bytes)} of memory, "
            f"and this machine or job has {_gigabytes(usable_bytes())}. {remedy}"
        )


def _gigabytes(n_bytes: float) -> str:
    decimals = 1 if n_bytes < 1e10 else 0
    return f"{n_bytes / 1e9:,.{decimals}f} GB"


def require_width(rows: int, columns: int) -> None:
    """Refuse a design that is too wide. Only its shape is needed, so call this before building it."""
    if columns > _MAX_COLUMNS or rows * columns**2 > _MAX_WORK:
        limit = min(_MAX_COLUMNS, int((_MAX_WORK / max(rows, 1)) ** 0.5))
        raise InputError(
            f"The design has {columns:,} columns, and the limit for {rows:,} rows is {limit:,}. A factor "
            "makes a column for each level: merge its levels, or leave it out if it names the subjects."
        )


def watch_width(model: str, rows: int, columns: int) -> AbstractContextManager[None]:
    """Surround a fit. If its design makes it slow, `show_step` writes to standard error until it ends."""
    require_width(rows, columns)
    work = (rows + 10 * columns) * columns**2  # the second term is for the factorisations
    return nullcontext() if work < _SLOW_WORK else _showing_steps(model, rows, columns)


@contextmanager
def _showing_steps(model: str, rows: int, columns: int) -> Iterator[None]:
    token = _slow_fit.set((model, time.monotonic()))
    try:
        show_step(f"{columns:,} columns on {rows:,} rows may take some minutes")
        yield
    finally:
        _slow_fit.reset(token)


def is_slow_fit() -> bool:
    """Whether `show_step` would write anything."""
    return _slow_fit.get() is not None


def show_step(step: str) -> None:
    """Name the step that a slow fit now begins. In any other fit this does nothing."""
    slow_fit = _slow_fit.get()
    if slow_fit:
        model, start = slow_fit
        print(f"{model} [{time.monotonic() - start:.0f} s]: {step}", file=sys.stderr, flush=True)
