"""Let a run that gets SIGTERM, as a cluster's job does at its time limit, store its work before it dies."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _Terminated(BaseException):
    """Not a SystemExit, which a study counts as the failure of the method that raised it."""


@contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """SIGTERM leaves the block as an exception would, and only then ends the process.

    A program that has its own handler keeps it.
    """
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, _raise_once)
    try:
        yield
    finally:
        was_terminated = signal.signal(signal.SIGTERM, signal.SIG_DFL) == signal.SIG_IGN
        if was_terminated:
            signal.raise_signal(signal.SIGTERM)
            raise SystemExit(128 + signal.SIGTERM)  # the first process of a container survives the signal


def _raise_once(*_: object) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second signal must not break off the writing
    raise _Terminated
