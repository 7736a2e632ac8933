"""Run a batch of fits in a separate process, so that a hang or a crash costs one row and no more."""

import pickle
import subprocess
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from itertools import groupby
from typing import NamedTuple

import psutil

from workbench.errors import InputError
from workbench.study.planning.fingerprint import module_digest
from workbench.study.running.checksum import Checksum
from workbench.study.running.launch import launch
from workbench.study.running.progress import say
from workbench.study.running.replicate import Row

START, PAUSE = "start", "pause"  # what a worker says to the clock of the time limit
COMPILING = "compiling"  # a kernel was not in the cache
_HOLD = 0.05  # seconds for which a worker may gather rows before it sends them


class Job(NamedTuple):
    """A study as it travels to a worker."""

    run: str  # tells one run from another
    recipe: bytes
    time_limit: float | None
    files: dict[str, bytes]  # the DGPs' files, for workers on other machines
    modules: dict[str, str]  # the hashes that such a machine's workbench must have


class Batch(NamedTuple):
    cell: int
    replicates: Sequence[tuple[int, list[str]]]  # each number with the methods that it lacks
    stored: Mapping[tuple[int, str], Row] = {}  # the fits among them that only need new scores
    measures: frozenset[str] | None = None  # the only ones to apply
    first: Checksum = ()  # of the cell's first replicate, as some worker drew it


class Outcome(NamedTuple):
    batch: Batch
    rows: list[Row]
    seconds: float  # of the whole batch, drawing and scoring too, but not compiling


class _Worker:
    def __init__(self, run: str) -> None:
        self.process = launch()
        self.run, self.has_job, self.timed_out = run, False, False
        self._started: float | None = None

    def compute(self, job: Job, batch: Batch, hold: float, rows: list[Row]) -> float | None:
        """Add to `rows` as fits end. Returns the batch's seconds, or None if the process died."""
        with self._watching(job.time_limit), suppress(EOFError, OSError, pickle.UnpicklingError):
            self.process.stdin.write(pickle.dumps((None if self.has_job else job, batch, hold)))
            self.process.stdin.flush()
            self.has_job = True
            while not isinstance(message := pickle.load(self.process.stdout), float):
                if isinstance(message, InputError):
                    raise message
                if message == COMPILING:
                    _announce_compiling(self.run)
                    continue
                self._started = time.monotonic() if message == START else None
                if isinstance(message, list):
                    rows += message
            return message
        return None

    @contextmanager
    def _watching(self, limit: float | None) -> Iterator[None]:
        done = threading.Event()

        def watch() -> None:
            while limit and not done.wait(min(0.1, limit / 10)):
                if (started := self._started) and time.monotonic() - started > limit:
                    self.timed_out = True
                    return self.kill()
            return None

        if limit:
            threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def kill(self) -> None:
        if self.process.poll() is None:
            kill_children(self.process.pid)
            self.process.kill()
        self.process.wait()

    def close(self) -> None:
        self.kill()
        for pipe in (self.process.stdin, self.process.stdout):
            with suppress(OSError):
                pipe.close()


_lock = threading.Lock()
_idle: list[_Worker] = []
_busy: set[_Worker] = set()
_ended: set[str] = set()


@cache
def _announce_compiling(run: str) -> None:
    say("Compiling kernels. This takes a while, and later runs use the cache.")


def start_workers(run: str, count: int) -> None:
    """Have processes load their libraries ahead of their first batch."""
    with _lock:
        _idle.extend(_Worker(run) for _ in range(count))


def stop_workers(run: str) -> None:
    with _lock:
        _ended.add(run)
        idle, busy = ([worker for worker in pool if worker.run == run] for pool in (_idle, _busy))
        _idle[:] = [worker for worker in _idle if worker.run != run]
    for worker in idle:
        worker.close()
    for worker in busy:
        worker.kill()


@contextmanager
def _worker(run: str) -> Iterator[_Worker]:
    with _lock:
        if run in _ended:
            raise InterruptedError("the run was stopped")
        worker = next((each for each in reversed(_idle) if each.run == run), None)
        if worker:
            _idle.remove(worker)
        _busy.add(worker := worker or _Worker(run))
    try:
        yield worker
    finally:
        with _lock:
            _busy.discard(worker)
            if keep := worker.process.poll() is None and run not in _ended:
                _idle.append(worker)
        if not keep:
            worker.close()


def run_batch(job: Job, batch: Batch) -> Outcome:
    """A row for every fit of the batch, whatever becomes of the processes that compute them."""
    if differing := [name for name, code in job.modules.items() if module_digest(name) != code]:
        raise InputError(
            f"A worker has another version of {differing[0]}. Install the same workbench on all."
        )
    fits = [(number, method) for number, methods in batch.replicates for method in methods]
    rows: list[Row] = []
    seconds, crashed_at = 0.0, -1
    while len(rows) < len(fits):
        left = [(n, [name for _, name in each]) for n, each in groupby(fits[len(rows) :], lambda fit: fit[0])]
        with _worker(job.run) as worker:
            hold = 0.0 if job.time_limit or crashed_at >= 0 else _HOLD
            spent = worker.compute(job, batch._replace(replicates=left), hold, rows)
            if spent is None:
                with suppress(subprocess.TimeoutExpired):
                    worker.process.wait(1)  # for its own exit code
                worker.kill()
        seconds += spent or 0.0
        if len(rows) == len(fits):
            break
        if worker.timed_out and job.time_limit:
            message = f"Stopped at the time limit of {job.time_limit:g} s."
            rows.append(Row(*fits[len(rows)], "timeout", message, job.time_limit))
            seconds += job.time_limit
        elif crashed_at == len(rows):
            message = f"The worker died twice in this fit (exit code {worker.process.returncode})."
            rows.append(Row(*fits[len(rows)], "crash", message))
        else:
            crashed_at = len(rows)  # once may be a kill from outside, and no fault of the method
    return Outcome(batch, rows, seconds)


def kill_children(pid: int) -> None:
    """End whatever a worker started, such as R."""
    with suppress(psutil.Error):
        for child in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
