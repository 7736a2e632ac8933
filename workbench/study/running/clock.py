"""The clock that times fits, in a study and in a benchmark. A busy machine does not make it run faster."""

import time
from collections.abc import Callable
from typing import Any

from workbench.study.queueing import CoreTimes, seconds_helpers_queued
from workbench.study.running.messages import PAUSE, START

COMPILER_LOCK = "numba:compiler_lock"  # the name of Numba's event


class Clock:
    """Wall time, less what the thread that made the clock, or R for it, spends queued behind other programs.

    CPU time would do that too, but would miss sleep, I/O and a method's own processes, such as R.
    """

    def __init__(self) -> None:
        # Under a time limit, this passes START and PAUSE to the supervisor.
        self.tell: Callable[[str], None] = lambda _: None
        self._core_times = CoreTimes()
        self._queued = 0.0  # at the last reading
        self._lock_depth = 0  # Numba takes its lock again to compile each callee
        self._compiling_since = 0.0
        self._seconds_compiling = 0.0

    def __call__(self) -> float:
        while True:
            now = time.perf_counter()
            queued = self._core_times.queued()
            if queued == self._queued:  # else the thread has lost its core, perhaps between the two readings
                return now - queued - seconds_helpers_queued() - self._seconds_compiling
            self._queued = queued

    def leave_out_compiling(self) -> Any:
        """From now on, stop the clock while Numba holds its compiler lock. Returns Numba's listener."""
        from numba.core import event

        class Listener(event.Listener):
            on_start = self._pause
            on_end = self._resume

        listener = Listener()
        event.register(COMPILER_LOCK, listener)
        return listener

    def _pause(self, _event: Any) -> None:
        self._lock_depth += 1
        if self._lock_depth == 1:
            self._compiling_since = self()
            self.tell(PAUSE)

    def _resume(self, _event: Any) -> None:
        self._lock_depth -= 1
        if self._lock_depth == 0:
            self._seconds_compiling += self() - self._compiling_since
            self.tell(START)
