"""The clock that times fits, in a study and in a benchmark."""

import os
import time
from collections.abc import Callable
from typing import Any

from workbench.study.running.supervisor import PAUSE, START

_SCHEDULER = "/proc/thread-self/schedstat"  # on Linux; its second figure is nanoseconds queued for a core


class Clock:
    """Wall time, less what the thread that made the clock spends queued behind other programs.

    CPU time would do that too, but would miss sleep, I/O and a method's own processes, such as R.
    """

    def __init__(self) -> None:
        self.tell: Callable[[str], None] = lambda _: None  # hears when compilation starts and ends
        self._scheduler = os.open(_SCHEDULER, os.O_RDONLY) if os.path.exists(_SCHEDULER) else None
        self._depth, self._since, self._compiling = 0, 0.0, 0.0

    def __call__(self) -> float:
        while True:
            queued, now = self._queued(), time.perf_counter()
            if queued == self._queued():  # else the thread lost its core between the readings
                return now - queued - self._compiling

    def _queued(self) -> float:
        return 0.0 if self._scheduler is None else int(os.pread(self._scheduler, 80, 0).split()[1]) / 1e9

    def leave_out_compiling(self) -> None:
        """Stop the clock from now on while Numba holds its compiler lock."""
        from numba.core import event

        class Listener(event.Listener):
            on_start, on_end = self._pause, self._resume

        event.register("numba:compiler_lock", Listener())

    def _pause(self, _: Any) -> None:
        self._depth += 1
        if self._depth == 1:
            self._since = self()
            self.tell(PAUSE)

    def _resume(self, _: Any) -> None:
        self._depth -= 1
        if self._depth == 0:
            self._compiling += self() - self._since
            self.tell(START)
