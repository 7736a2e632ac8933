"""What a very wide design costs: one that is slow shows its progress, and one that is hopeless is refused.

The work of a dense fit grows as rows x columns², whatever the model.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from workbench.errors import InputError

WIDE = 24  # columns, from which BLAS forms products faster than a kernel's own loops
MOST_COLUMNS = 5000
MOST_WORK = 5e12  # rows x columns²: a fit of about half an hour on one core
_SLOW_WORK = 1e11  # from here a fit may take a minute

_watched: ContextVar[tuple[str, float] | None] = ContextVar("watched", default=None)


def require_width(rows: int, columns: int) -> None:
    """Refuse a design that is past the limits. It needs only the shape, so it can precede the design."""
    if columns > MOST_COLUMNS or rows * columns**2 > MOST_WORK:
        most = min(MOST_COLUMNS, int((MOST_WORK / max(rows, 1)) ** 0.5))
        raise InputError(
            f"The design has {columns:,} columns, and the limit for {rows:,} rows is {most:,}. A factor "
            "makes a column for each level: merge its levels, or leave it out if it names the subjects."
        )


@contextmanager
def watch_width(model: str, rows: int, columns: int) -> Iterator[None]:
    """Surround a fit. If its design is slow, `show_step` writes to standard error until the fit ends."""
    require_width(rows, columns)
    if (rows + 10 * columns) * columns**2 < _SLOW_WORK:  # the second term is for the factorisations
        yield
        return
    token = _watched.set((model, time.monotonic()))
    try:
        show_step(f"{columns:,} columns on {rows:,} rows may take some minutes")
        yield
    finally:
        _watched.reset(token)


def show_step(step: str) -> None:
    """Name the step that a slow fit now begins. In any other fit this does nothing."""
    if watched := _watched.get():
        model, start = watched
        print(f"{model} [{time.monotonic() - start:.0f} s]: {step}", file=sys.stderr, flush=True)
