"""Compute batches in the user's own process, for a study whose code cannot be sent to a worker.

They run on the calling thread, since a connection may belong to it. The rows are those that a worker would
give. But nothing here outlives a crash, and a fit can be stopped only while it runs Python.
"""

import signal
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from typing import Any

from threadpoolctl import threadpool_limits

from workbench.console import say
from workbench.dgp.generators import seeded_globals
from workbench.study.planning.spec import StudySpec
from workbench.study.records import Row
from workbench.study.running.batches import compute_batch, prepare_methods
from workbench.study.running.clock import COMPILER_LOCK, Clock
from workbench.study.running.messages import START, Batch, FinishedBatch, timeout_row


class _TimeLimitPassed(BaseException):
    """No Exception, so that a method's own handlers let it through."""


class OwnProcess:
    """The back end of one run."""

    def __init__(self, spec: StudySpec, time_limit: float | None) -> None:
        can_interrupt = hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()
        if time_limit and not can_interrupt:
            say("Warning: time_limit is not applied. Without workers, it needs Unix and the main thread.")
        self._spec = spec
        self._time_limit = time_limit if can_interrupt else None
        self._drawn_first: set[int] = set()
        self._clock = Clock()
        self._clock.tell = self._set_alarm
        prepare_methods(spec, bool(self._time_limit))

    def run(self, batches: Iterable[Batch]) -> Iterator[FinishedBatch]:
        return map(self._run_batch, batches)

    def _run_batch(self, batch: Batch) -> FinishedBatch:
        fits = batch.fits()
        rows: list[Row] = []

        def receive(message: Any) -> None:
            self._set_alarm(message)
            if isinstance(message, list):
                rows.extend(message)

        with self._as_in_a_worker():
            start = self._clock()
            while len(rows) < len(fits):
                try:
                    compute_batch(
                        self._spec, batch.after(len(rows)), 0, self._clock, receive, self._drawn_first
                    )
                except _TimeLimitPassed:
                    assert self._time_limit
                    rows.append(timeout_row(*fits[len(rows)], self._time_limit))
            return FinishedBatch(batch, rows, self._clock() - start)

    def _set_alarm(self, message: Any) -> None:
        """START starts the time limit, and any other message stops it."""
        if self._time_limit:
            signal.setitimer(signal.ITIMER_REAL, self._time_limit if message == START else 0)

    @contextmanager
    def _as_in_a_worker(self) -> Iterator[None]:
        """Set this process up as a worker is. Afterwards it is as the user had it, generators included."""
        from numba.core import event

        with ExitStack() as stack:
            stack.enter_context(seeded_globals(0))
            stack.enter_context(threadpool_limits(1))
            stack.enter_context(redirect_stdout(sys.stderr))
            stack.enter_context(warnings.catch_warnings(action="ignore"))
            stack.callback(event.unregister, COMPILER_LOCK, self._clock.leave_out_compiling())
            if self._time_limit:
                stack.callback(signal.signal, signal.SIGALRM, signal.signal(signal.SIGALRM, _interrupt))
                stack.callback(signal.setitimer, signal.ITIMER_REAL, *signal.getitimer(signal.ITIMER_REAL))
            yield


def _interrupt(*_: object) -> None:
    raise _TimeLimitPassed
