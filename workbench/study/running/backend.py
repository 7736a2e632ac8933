"""Where batches run: on this machine, or on a Dask cluster; or in this process, if the code cannot be sent.

Batches go to threads, ours or Dask's. Those threads only supervise: each drives a worker process, which does
the fitting. See `supervisor.py`.
"""

import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple, Protocol

from workbench.console import say
from workbench.resources import usable_cores
from workbench.study.code.modules import module_digest
from workbench.study.planning.plan import Plan
from workbench.study.records import Row
from workbench.study.running.cluster import open_cluster
from workbench.study.running.messages import Batch, FinishedBatch, Job, UnfinishedBatch
from workbench.study.running.pickling import CannotSend, pickle_with_code
from workbench.study.running.supervisor import run_batch, start_workers, stop_workers

_BATCHES_PER_THREAD = 2  # one waits behind each that runs, so that no worker is idle while rows are stored
_RECOUNT_SECONDS = 1.0  # after which the threads are counted again, as those of a cluster come and go
_OVERDUE_SECONDS = 3.0  # a batch is meant to take two

Outcomes = Iterator[FinishedBatch | UnfinishedBatch]


class Backend(NamedTuple):
    workers: int
    run: Callable[[Iterable[Batch]], Outcomes]  # batches come back as they finish; slow ones also before


class _Threads(Protocol):
    """The threads that supervise workers."""

    def count(self) -> int: ...

    def submit(self, batch: Batch) -> Future[FinishedBatch]: ...

    def was_lost(self, future: Future[FinishedBatch], batch: Batch) -> bool:
        """Whether a batch that has ended must be submitted again."""

    def overdue(self) -> list[UnfinishedBatch]:
        """The batches that have run for long, with their rows so far."""


class _LocalThreads:
    def __init__(self, job: Job, workers: int, pool: ThreadPoolExecutor) -> None:
        self._job = job
        self._workers = workers
        self._pool = pool
        self._running: dict[int, tuple[float, Batch, list[Row]]] = {}  # by thread: its start, batch and rows

    def count(self) -> int:
        return self._workers

    def submit(self, batch: Batch) -> Future[FinishedBatch]:
        return self._pool.submit(self._run, batch)

    def was_lost(self, future: Future[FinishedBatch], batch: Batch) -> bool:
        return False

    def overdue(self) -> list[UnfinishedBatch]:
        return [
            UnfinishedBatch(batch, rows.copy())
            for start, batch, rows in self._running.copy().values()
            if time.monotonic() - start > _OVERDUE_SECONDS
        ]

    def _run(self, batch: Batch) -> FinishedBatch:
        rows: list[Row] = []
        self._running[threading.get_ident()] = (time.monotonic(), batch, rows)
        try:
            return run_batch(self._job, batch, rows)
        finally:
            del self._running[threading.get_ident()]


def local_workers(plan: Plan) -> int:
    jobs = plan.config["jobs"]
    return usable_cores() if jobs in (None, -1) else jobs


def open_backend(plan: Plan) -> AbstractContextManager[Backend]:
    """The back end that the config names. Its workers are stopped when the block ends."""
    is_local = plan.config["backend"]["name"] == "local"
    try:
        job = _make_job(plan, is_local)
    except CannotSend as obstacle:
        from workbench.study.running.own_process import OwnProcess  # which is slow to import

        say(f"The study runs in this process, on one core, because {obstacle}")
        return nullcontext(Backend(1, OwnProcess(plan.spec, plan.config["time_limit"]).run))
    n_fits = sum(unit.replicates for unit in plan.units)
    workers = min(local_workers(plan), n_fits)
    if is_local:
        return _as_backend(_open_local(job, workers))
    return _as_backend(open_cluster(job, workers, plan.config["backend"]))


@contextmanager
def _open_local(job: Job, workers: int) -> Iterator[_LocalThreads]:
    with ThreadPoolExecutor(workers) as pool:
        try:
            start_workers(job.run, workers)
            yield _LocalThreads(job, workers, pool)
        finally:
            stop_workers(job.run)  # which ends the batches that the pool still holds


@contextmanager
def _as_backend(opening: AbstractContextManager[_Threads]) -> Iterator[Backend]:
    with opening as threads:
        yield Backend(threads.count(), partial(_run_batches, threads))


def _run_batches(threads: _Threads, batches: Iterable[Batch]) -> Outcomes:
    """Keep the threads busy, and yield each batch as it finishes. Of a slow one, yield what it has so far."""
    waiting = iter(batches)
    submitted: dict[Future[FinishedBatch], Batch] = {}
    while True:
        room = max(_BATCHES_PER_THREAD * threads.count() - len(submitted), 0)
        submitted |= {threads.submit(batch): batch for batch in islice(waiting, room)}
        if not submitted:
            return
        ended, _ = wait(submitted, _RECOUNT_SECONDS, FIRST_COMPLETED)
        for future in [future for future in submitted if future in ended]:  # in the order of submission
            batch = submitted.pop(future)
            if threads.was_lost(future, batch):
                submitted[threads.submit(batch)] = batch
            else:
                yield future.result()
        yield from threads.overdue()


def _make_job(plan: Plan, is_local: bool) -> Job:
    pickled_spec = pickle_with_code(plan.spec, plan.code)
    files = {}
    modules = {}
    if not is_local:  # another machine has neither our files nor, perhaps, our version of the workbench
        paths = {cell.settings.get("file") for cell in plan.spec.cells}
        files = {path: Path(path).read_bytes() for path in paths if path}
        modules = {name: module_digest(name) for name in plan.code.own_modules}
    return Job(uuid.uuid4().hex, pickled_spec, plan.config["time_limit"], files, modules)
