"""Run a batch of fits in a worker process, so that a hang or a crash costs one row and no more.

`run_batch` is called on a thread of the back end. It borrows an idle process and reads its rows. If the
process dies, or is killed at the time limit, a new one goes on from the fit at which it stopped.
"""

import os
import pickle
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

import psutil

from workbench.console import say
from workbench.errors import InputError
from workbench.study.code.modules import module_digest
from workbench.study.records import Row
from workbench.study.running.launch import launch_worker
from workbench.study.running.messages import COMPILING, START, Batch, FinishedBatch, Job, timeout_row

_HOLD_SECONDS = 0.05  # for which a worker may gather rows before it sends them
_MAX_TICK_SECONDS = 0.05
_MIN_TICKS = 20  # within a time limit


class _WorkerProcess:
    """The supervisor's handle on one worker. A worker serves only one run."""

    def __init__(self, run: str) -> None:
        self.process = launch_worker()
        self.run = run
        self.timed_out = False
        self._has_job = False
        self._timed_fit: object = None  # a token of the current fit; None while the time limit does not run
        self._group_ended = threading.Event()
        threading.Thread(target=self._end_group_after_worker, daemon=True).start()

    def compute(self, job: Job, batch: Batch, hold: float, rows: list[Row]) -> float | None:
        """Add to `rows` as fits end. Returns the batch's seconds, or None if the process died."""
        with self._enforcing(job.time_limit), suppress(EOFError, OSError, pickle.UnpicklingError):
            request = (None if self._has_job else job, batch, hold)
            self.process.stdin.write(pickle.dumps(request))
            self.process.stdin.flush()
            self._has_job = True
            return self._receive(rows)
        return None

    def kill(self) -> None:
        if self.process.poll() is None:
            kill_children(self.process.pid)
            self.process.kill()
        self.process.wait()
        self._group_ended.wait()

    def close(self) -> None:
        self.kill()
        for pipe in (self.process.stdin, self.process.stdout):
            with suppress(OSError):
                pipe.close()

    def _end_group_after_worker(self) -> None:
        """What a dead worker had started, such as a pool, is no longer its child, but is in its group."""
        self.process.wait()
        if hasattr(os, "killpg"):
            with suppress(OSError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self._group_ended.set()

    def _receive(self, rows: list[Row]) -> float:
        """Read the worker's messages, up to the seconds that end a batch."""
        while True:
            message = pickle.load(self.process.stdout)
            if isinstance(message, float):
                return message
            if isinstance(message, InputError):
                raise message
            if message == COMPILING:
                _announce_compiling(self.run)
                continue
            self._timed_fit = object() if message == START else None
            if isinstance(message, list):
                rows += message

    @contextmanager
    def _enforcing(self, limit: float | None) -> Iterator[None]:
        """Within the block, a thread kills the worker if one fit takes longer than `limit` seconds."""
        done = threading.Event()
        if limit:
            threading.Thread(target=self._watch, args=(limit, done), daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def _watch(self, limit: float, done: threading.Event) -> None:
        """This counts ticks and reads no clock, so that a suspension of the job counts as one tick."""
        tick = min(_MAX_TICK_SECONDS, limit / _MIN_TICKS)
        watched = None
        n_ticks = 0
        while not done.wait(tick):
            current = self._timed_fit  # read once, as the other thread may change it
            n_ticks = n_ticks + 1 if current is watched else 0
            watched = current
            if current is not None and n_ticks * tick >= limit:
                self.timed_out = True
                self.kill()
                return


# The workers of all the runs in this process. They are global, as Dask calls `run_batch` with no context.
_lock = threading.Lock()
_idle: list[_WorkerProcess] = []
_busy: set[_WorkerProcess] = set()
_stopped_runs: set[str] = set()


def start_workers(run: str, count: int) -> None:
    """Have processes load their libraries ahead of their first batch."""
    with _lock:
        _idle.extend(_WorkerProcess(run) for _ in range(count))


def stop_workers(run: str) -> None:
    """End a run's workers. A busy one is closed by the thread that borrowed it."""
    with _lock:
        _stopped_runs.add(run)
        idle = [worker for worker in _idle if worker.run == run]
        busy = [worker for worker in _busy if worker.run == run]
        _idle[:] = [worker for worker in _idle if worker.run != run]
    for worker in idle:
        worker.close()
    for worker in busy:
        worker.kill()


def run_batch(job: Job, batch: Batch, rows: list[Row] | None = None) -> FinishedBatch:
    """A row for every fit of the batch, whatever becomes of the processes that compute them.

    In an empty list that is given as `rows`, another thread can see them arrive.
    """
    _require_same_workbench(job)
    fits = batch.fits()
    rows = [] if rows is None else rows
    seconds = 0.0
    crashed_at: int | None = None  # the place of the fit in which a worker last died
    while len(rows) < len(fits):
        rest = batch.after(len(rows))
        # Only if each row is sent alone do we know in which fit a worker hangs or dies.
        hold = 0.0 if job.time_limit or crashed_at is not None else _HOLD_SECONDS
        with _borrow_worker(job.run) as worker:
            spent = worker.compute(job, rest, hold, rows)
            if spent is None:
                with suppress(subprocess.TimeoutExpired):
                    worker.process.wait(1)  # for its own exit code
                worker.kill()
        seconds += spent or 0.0
        if len(rows) == len(fits):
            break
        number, method = fits[len(rows)]
        if worker.timed_out and job.time_limit:
            rows.append(timeout_row(number, method, job.time_limit))
            seconds += job.time_limit
        elif crashed_at == len(rows):
            message = f"The worker died twice in this fit (exit code {worker.process.returncode})."
            rows.append(Row(number, method, "crash", message))
        else:
            crashed_at = len(rows)  # once may be a kill from outside, and no fault of the method
    return FinishedBatch(batch, rows, seconds)


def kill_children(pid: int) -> None:
    """End whatever a worker started, such as R."""
    with suppress(psutil.Error):
        for child in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                child.kill()


@contextmanager
def _borrow_worker(run: str) -> Iterator[_WorkerProcess]:
    """An idle worker of this run, or else a new one. Afterwards it is idle again, if it is still alive."""
    with _lock:
        if run in _stopped_runs:
            raise InterruptedError("the run was stopped")
        worker = next((idle for idle in reversed(_idle) if idle.run == run), None)
        if worker:
            _idle.remove(worker)
        else:
            worker = _WorkerProcess(run)
        _busy.add(worker)
    try:
        yield worker
    finally:
        with _lock:
            _busy.discard(worker)
            is_reusable = worker.process.poll() is None and run not in _stopped_runs
            if is_reusable:
                _idle.append(worker)
        if not is_reusable:
            worker.close()


def _require_same_workbench(job: Job) -> None:
    for name, digest in job.modules.items():
        if module_digest(name) != digest:
            raise InputError(f"A worker has another version of {name}. Install the same workbench on all.")


@cache  # so that it is said once in a run
def _announce_compiling(run: str) -> None:
    say("Compiling kernels. This takes a while, and later runs use the cache.")
