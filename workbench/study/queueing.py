"""How long a thread, or a process that works for it, has waited for a core. Only Linux says; elsewhere, 0."""

import os
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_SCHEDSTAT_BYTES = 80
_RUNNING, _QUEUED = range(2)  # the places of these figures, in nanoseconds, in a schedstat file


class _Helpers(threading.local):
    seconds = 0.0


_helpers = _Helpers()


class CoreTimes:
    """The seconds that a process, or by default the calling thread, has run and has been queued."""

    def __init__(self, pid: int | None = None) -> None:
        self._file: int | None = None
        with suppress(OSError):
            self._file = os.open(f"/proc/{pid or 'thread-self'}/schedstat", os.O_RDONLY)
            weakref.finalize(self, os.close, self._file).atexit = False

    def running(self) -> float:
        return self._read(_RUNNING)

    def queued(self) -> float:
        return self._read(_QUEUED)

    def _read(self, place: int) -> float:
        if self._file is None:
            return 0.0
        try:
            return int(os.pread(self._file, _SCHEDSTAT_BYTES, 0).split()[place]) / 1e9
        except OSError:  # the process has ended
            return 0.0


def seconds_helpers_queued() -> float:
    """What the calling thread has lost so far in `waiting_for` blocks, beyond its own time in the queue."""
    return _helpers.seconds


@contextmanager
def waiting_for(helper: CoreTimes) -> Iterator[None]:
    """Surround an exchange with another process, such as R, so that a `Clock` leaves out its queueing too."""
    own = CoreTimes()

    def readings() -> list[float]:
        return [time.perf_counter() - own.queued(), helper.running(), helper.queued()]

    before = readings()
    try:
        yield
    finally:
        elapsed, running, queued = (now - then for now, then in zip(readings(), before, strict=True))
        # The two may have been queued at once, or for each other. What the helper ran is never taken off.
        _helpers.seconds += max(min(queued, elapsed - running), 0.0)
